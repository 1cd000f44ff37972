"""Each broken client is caught by the case for its rule."""

import collections
import contextlib
import re

import pytest

from conformance import tls
from conformance.http import HttpClient
from conformance.sep2.documents import XML, write
from conformance.sep2.exi import to_exi
from gridcore.binding import parse
from ieee2030_5.client import modes
from ieee2030_5.exi import decode
from tests.support.conformance import (
    assert_caught,
    faulty,
    in_answers,
    in_requests,
    other_than,
    sound,
    status_becomes,
)
from tests.support.conformance_client import run_client

pytestmark = pytest.mark.invalid_payloads  # the runner validates them itself


def through(fault, suites=tls.ANY_SUITE):
    """Our client behind a layer that hides things from it, or garbles what it sends."""

    @contextlib.asynccontextmanager
    async def between(url, identity):
        async with (
            HttpClient(tls.client_context(identity.credential, suites), 30) as http,
            faulty(url, identity.credential, lambda caller: http, fault) as relayed,
        ):
            yield relayed

    return between


def swallows(pattern):
    async def fault(request, relay):
        if re.search(pattern, request.request.body.decode("latin-1")):
            return 201, {"Location": "/nowhere"}, b""
        return await relay()

    return fault


def repeats(method):
    async def fault(request, relay):
        if request.method == method:
            await relay()
        return await relay()

    return fault


async def mislabels(request, relay):
    return await relay(headers={"Accept": "application/sep+xml", "Content-Type": "text/xml"})


def shifts(name, seconds):
    def shifted(body):
        number = rf"(?<=<{name}>)\d+".encode()
        return re.sub(number, lambda found: b"%d" % (int(found[0]) + seconds), body)

    async def fault(request, relay):
        status, headers, body = await relay(body=shifted(request.request.body))
        return status, headers, shifted(body)

    return fault


async def cancels_by_post(request, relay):
    return await relay(method="POST" if "FlowReservation" in request.path else request.method)


async def answers_the_default(request, relay):
    status, headers, body = await relay()
    if request.path.endswith("/default"):
        fields = {"endDeviceLFDI": "00", "status": 1, "subject": parse(body).findtext("{*}mRID")}
        await relay(method="POST", target="/replies", body=write("DERControlResponse", fields))
    return status, headers, body


async def loads_in_one_piece(request, relay):
    status, headers, body = await relay(headers={"Accept": "*/*", "Content-Type": XML})
    return status, headers, re.sub(rb"(?<=<fileURI>)https://[^/]*", b"", body)


def keeps_its_groups(after):
    """It learns of so many changes, and of no more."""
    seen = collections.defaultdict(list)

    async def fault(request, relay):
        status, headers, body = await relay()
        if request.path.endswith("/groups"):
            known = seen[request.request.header("Host")]
            if body not in known:
                known.append(body)
            body = known[: after + 1][-1]
        return status, headers, body

    return fault


def writes_exi(change):
    async def fault(request, relay):
        body = request.request.body
        return await relay(body=change(body) if body else body)

    return fault


def flips(place, bit):
    return writes_exi(lambda exi: exi[:place] + bytes([exi[place] ^ 1 << bit]) + exi[place + 1 :])


def in_grammar_of_2018(body):
    xml = re.sub(rb' schemaVer="2.2"|<modesResponded>.*</modesResponded2>', b"", decode(body)[0])
    return to_exi(xml)


BROKEN = {
    "ignores a cancellation": ("CORE-022", "EVT-14", in_answers("(?<=currentStatus>)2", "1")),
    "inverts primacy": ("CORE-013", "EVT-7", in_answers("(?<=<primacy>)120", "10")),
    "runs a beaten event": (
        "BASIC-021",
        "EVT-10",
        in_answers("opModMaxLimW>4000<.*?>", "opModFixedW>1</opModFixedW>"),
    ),
    "never says completed": ("BASIC-017", "RSP-6", swallows("<status>3<")),
    "starts late": ("BASIC-017", "RSP-3", shifts("start", 15)),
    "dates responses in local time": (
        "BASIC-017",
        "RSP-3",
        shifts("createdDateTime", -3600),
    ),
    "ignores the server's clock": (
        "CORE-005",
        "EVT-21",
        shifts("currentTime", -3600),
    ),
    "ignores pollRate": ("CORE-003", "HTTP-18", in_answers(r'pollRate="10"', 'pollRate="2"')),
    "reads one page": ("paging", "LIST-7", in_answers('all="24"', 'all="5"')),
    "ignores a wrong PIN": ("BASIC-001", "SEC-14", in_answers(r"(?<=<pIN>)\d+", "111115")),
    "responds unasked": ("response-bits", "RSP-1", in_answers('Required="0."', 'Required="03"')),
    "responds twice": ("BASIC-017", "RSP-6", repeats("POST")),
    "takes the worse default": ("BASIC-016", "DER-2", in_answers("(?<=<primacy>)120", "10")),
    "follows no redirect": ("ERR-001", "HTTP-9", status_becomes(302, 404)),
    "completes an expired event": ("expired", "EVT-16", in_requests("<status>254", "<status>3")),
    "randomizes too far": ("CORE-021", "EVT-18", shifts("duration", -50)),
    "accepts any server": ("COMM-004", "SEC-4", sound),
    "mirrors no voltage": ("BASIC-029", "CSIP-5", in_requests("<uom>29<", "<uom>5<")),
    "sends no settings": ("CORE-014", "DER-1", swallows("<DERSettings")),
    "logs the wrong code": ("BASIC-027", "LOG-3", in_requests("(?<=<logEventCode>)19", "3")),
    "subscribes with a query": (
        "CORE-018",
        "SUB-3",
        in_requests("</subscribedR", "?l=1</subscribedR"),
    ),
    "mislabels its bodies": ("requests", "HTTP-10", mislabels),
    "misspells an element": ("schema", "TYPE-8", in_requests("createdDateTime", "createdTime")),
    "takes every replyTo for a path": (
        "absolute-reply",
        "RSP-1",
        in_answers('replyTo="', 'replyTo="/'),
    ),
    "reports no status": ("csip-sets", "CSIP-1", swallows("<DERStatus")),
    "ignores a PIN's last digit": ("pin-check-digit", "SEC-13", in_answers("111114", "111115")),
    "miscalculates its LFDI": (
        "own-identifiers",
        "SEC-11",
        in_requests("(?<=<endDeviceLFDI>)....", "0000"),
    ),
    "cannot find its SFDI": ("own-identifiers", "SEC-12", shifts("sFDI", 1)),
    "registers with no check digit": ("registers", "SEC-12", in_requests(".</sFDI>", "</sFDI>")),
    "registers with no time": ("registers", "EDEV-1", in_requests("<changedTime>.*Time>", "")),
    "registers twice": ("registers", "EDEV-2", repeats("POST")),
    "deletes twice": ("MAINT-002", "HTTP-8", repeats("DELETE")),
    "subscribes to anything": ("not-subscribable", "SUB-1", in_answers('ble="[02]"', 'ble="1"')),
    "reads no prefixed type": ("typed-resource", "SUB-6", keeps_its_groups(after=1)),
    "runs any category's DER control": (
        "der-category",
        "RSP-2",
        in_answers("<deviceCategory>.*?y>", ""),
    ),
    "runs any category's load control": (
        "load-category",
        "DRLC-1",
        in_answers("03DFFFFF", "FFFFFFFF"),
    ),
    "tells of each small change of load": (
        "shed-availability",
        "DRLC-8",
        in_answers(">500<", ">100<"),
    ),
    "cannot show a message": ("two-messages", "MSG-1", in_requests("<status>2<", "<status>12<")),
    "keeps a confirmation to itself": ("confirmed", "MSG-2", swallows("<status>11<")),
    "allows no opting out": ("short-override", "DRLC-2", swallows("<status>4<")),
    "miscounts an override": ("short-override", "DRLC-7", shifts("overrideDuration", 60)),
    "plays an override down": ("long-override", "DRLC-7", in_requests("<status>10<", "<status>8<")),
    "stays limited after an override": (
        "prompt-override",
        "EVT-20",
        in_answers(">8000<", ">5000<"),
    ),
    "drops a price's sign": ("prices", "PRICE-2", in_answers("<price>-", "<price>")),
    "misreads a block": ("prices", "PRICE-3", in_answers("<startValue>300", "<startValue>3")),
    "charges in the negative": ("flow-reservation", "FLOW-1", in_requests("<value>", "<value>-")),
    "cancels by POST": ("flow-reservation", "FLOW-3", cancels_by_post),
    "loads another model's file": ("file-load", "FILE-1", in_answers(">Another<", ">Example<")),
    "activates early": ("file-activation", "FILE-2", shifts("activateTime", -60)),
    "counts no 503": ("file-busy", "FILE-3", in_requests("503Count>1", "503Count>0")),
    "takes a damaged file": ("file-damaged", "FILE-3", in_requests("<status>4<", "<status>5<")),
    "responds to a default": ("silent-default", "DER-3", answers_the_default),
    "chokes on vRef": ("reference-voltage", "DER-12", in_answers("<vRef>", "<vRef>?")),
    "misjudges a share": ("limited-output", "DER-7", in_answers(">1500<", ">3000<")),
    "stays energized": ("de-energized", "DER-8", in_answers("Energize>false", "Energize>true")),
    "ends its mRIDs anyhow": (
        "mirror-names",
        "TYPE-1",
        in_requests("7ED9(?=</mRID><description>Site)", "0001"),
    ),
    "makes up a role": ("mirror-names", "MTR-5", in_requests("<roleFlags>00", "<roleFlags>01")),
    "makes up a battery status": ("power-status", "PWR-1", shifts("batteryStatus", 4)),
    "makes up a power source": ("device-information", "INFO-1", shifts("primaryPower", 6)),
    "sends a bare MAC address": (
        "network-status",
        "NET-1",
        in_requests("(?<=<EUI64>.{6})FFFE", ""),
    ),
    "keeps a vanished event in 2023": ("vanished-2023", "EVT-15", swallows("<status>6<")),
    "numbers its modes wrongly": (
        "modes-responded",
        "DER-6",
        in_requests(">00100020<", ">00080010<"),
    ),
    "gives up both modes": ("modes-responded", "ED-7", in_requests(">00100000<", ">00100020<")),
    "answers no default in 2023": ("default-response", "ED-7", swallows("<DefaultDERControlR")),
    "knows no new mode": ("new-mode", "ED-6", in_answers("<opModMaxLimWInject>.*Inject>", "")),
    "sends a deprecated status": (
        "deprecated",
        "ED-8",
        in_requests("connectStatus", "genConnectStatus"),
    ),
    "proxies with a wrong SFDI": ("proxied-devices", "ED-3", in_requests(".</sFDI>", "</sFDI>")),
    "ranks one member only": (
        "aggregated-devices",
        "ED-4",
        in_requests("</PriorityData>.*</PriorityData>", "</PriorityData>"),
    ),
    "names no component": ("der-components", "ED-5", in_requests("<lFDI>.*</lFDI>", "")),
    "reports an ended control": (
        "current-controls",
        "ED-5",
        swallows("<CurrentDERControls[^>]*><up"),
    ),
    "sends the EXI cookie": ("exi", "EXI-1", writes_exi(lambda exi: b"$EXI" + exi)),
    "names another schema": ("exi", "EXI-2", flips(4, 3)),
    "numbers its root wrongly": ("exi", "EXI-3", flips(5, 2)),
    "learns nothing from EXI": ("exi-notification", "EXI-4", keeps_its_groups(after=0)),
    "writes 2018's grammar in 2023": ("exi-2023", "EXI-6", writes_exi(in_grammar_of_2018)),
    "swaps export and import": (
        "envelope-modes",
        "AUS-3",
        in_requests("Supported>0F", "Supported>02"),
    ),
    "names no connection point": (
        "connection-point",
        "AUS-4",
        in_requests(r"(?<=PointId>)\d+", ""),
    ),
    "names no storage mode": (
        "storage-target",
        "AUS-5",
        in_requests("Supported>01", "Supported>00"),
    ),
}
# Against a recommendation or an unconfirmed rule.
LAX = {
    "cuts long addresses": ("long-address", "HTTP-19", in_answers("(?<=x{100})x+", "")),
    "does not wait after an Error": ("error-body", "HTTP-14", shifts("maxRetryDuration", -50)),
    "loads a file in one piece": ("file-load", "FILE-4", loads_in_one_piece),
    "resumes nothing in 2023": ("resumes", "EVT-12", swallows("<status>15<")),
    "garbles hex in EXI": ("exi-values", "EXI-5", flips(20, 0)),
    "gets its NMI's checksum wrong": (
        "connection-point",
        "AUS-4",
        in_requests(r"(?<=PointId>)\d+", "20019857321"),
    ),
    "mirrors no site": ("site-and-device", "AUS-6", swallows("<roleFlags>0003")),
}


@pytest.mark.parametrize("name", BROKEN)
async def test_a_broken_client_is_caught(name):
    case, rule, fault = BROKEN[name]
    only = "paging" if case in ("requests", "schema") else case
    assert_caught(await run_client(only, between=through(fault)), case, rule)


@pytest.mark.parametrize("name", LAX)
async def test_a_lax_client_is_warned(name):
    case, rule, fault = LAX[name]
    assert_caught(await run_client(case, between=through(fault)), case, rule, "warning")


async def test_a_client_that_runs_a_disabled_mode_is_caught(monkeypatch):
    monkeypatch.setattr(modes, "disabled_by", lambda settings: frozenset())
    assert_caught(await run_client("disabled-mode"), "disabled-mode", "DER-5")


async def test_a_client_without_ccm8_is_caught():
    report = await run_client("COMM-003", between=through(sound, "ECDHE-ECDSA-AES128-GCM-SHA256"))
    assert_caught(report, "COMM-003", "SEC-1")


async def test_the_layer_itself_breaks_nothing():
    cases = {case for case, _, _ in (BROKEN | LAX).values()} - {"COMM-004"}
    assert not other_than(await run_client(*cases, between=through(sound)), "pass")
