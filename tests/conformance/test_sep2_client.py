"""The client suite: our client passes it, and each broken client is caught by its rule's case."""

import contextlib
import re

import pytest

from conformance import Done, Driver, TielineDriver, tls
from conformance.http import HttpClient
from gridcore.clock import SimulatedClock
from tests.support.conformance import (
    assert_caught,
    faulty,
    in_answers,
    in_requests,
    other_than,
    run,
    sound,
    status_becomes,
)
from tests.support.conformance_client import OurClient, run_client
from tests.support.headend import NOON

pytestmark = pytest.mark.invalid_payloads  # the runner validates them itself


async def test_our_client_passes():
    report = await run_client()
    assert not other_than(report, "pass", "warning", "not applicable")
    # SunSpec's procedures disagree on 7 or 14, and our client has one setting for all of them.
    assert set(other_than(report, "pass")) == {"AGG-007", "AGG-008", "COMM-001"}


async def test_the_real_command_passes_in_real_time(tmp_path):
    only = ("BASIC-016", "BASIC-028")
    settings = {"poll_rate": "1"}
    report = await run("sep2-client", *only, driver=TielineDriver(tmp_path), settings=settings)
    assert not other_than(report, "pass")


async def test_a_client_that_is_only_an_aggregator_passes():
    supports = {"aggregator": True, "direct": False}
    report = await run_client("BASIC-017", "CORE-014", "BASIC-029", supports=supports)
    assert not other_than(report, "pass")


async def test_without_a_driver_one_client_runs_through_the_cases(tmp_path):
    clock, started, folder = SimulatedClock(NOON), [], tmp_path / "device"

    def start_by_hand(said):
        line = ["sep2", "run", re.search(r"https\S+dcap", said)[0], "--identity", str(folder)]
        started.append(clock.spawn(OurClient(clock).invoke([*line, "--simulate"], lasting=True)))

    only = ("COMM-00[34]", "CORE-0[01][349]", "BASIC-0[12][79]", "BASIC-018", "BASIC-001")
    options = {"identities": [folder], "say": start_by_hand, "driver": None, "supports": {}}
    report = await run_client(*only, clock=clock, **options)
    await started[0].result().stop()
    unseen = {"BASIC-001", "BASIC-018", "CORE-019"}
    assert set(other_than(report, "pass")) == unseen, other_than(report, "pass")
    assert not report.failed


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
        if re.search(pattern, request.request.body.decode()):
            return 201, {"Location": "/nowhere"}, b""
        return await relay()

    return fault


async def says_all_twice(request, relay):
    if request.method == "POST":
        await relay()
    return await relay()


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
    "responds twice": ("BASIC-017", "RSP-6", says_all_twice),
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
}


@pytest.mark.parametrize("name", BROKEN)
async def test_a_broken_client_is_caught(name):
    case, rule, fault = BROKEN[name]
    only = "paging" if case in ("requests", "schema") else case
    assert_caught(await run_client(only, between=through(fault)), case, rule)


async def test_a_client_without_ccm8_is_caught():
    report = await run_client("COMM-003", between=through(sound, "ECDHE-ECDSA-AES128-GCM-SHA256"))
    assert_caught(report, "COMM-003", "SEC-1")


async def test_the_layer_itself_breaks_nothing():
    cases = {case for case, _, _ in BROKEN.values()} - {"COMM-004"}
    assert not other_than(await run_client(*cases, between=through(sound)), "pass")


async def test_a_client_that_never_comes_passes_nothing():
    class Idle(Driver):
        name = "idle"

        async def perform(self, action, values):
            return Done()

    report = await run_client(driver=Idle())
    assert report["COMM-002"].verdict == "fail"
    assert report.counts["pass"] == report.counts["warning"] == 0
