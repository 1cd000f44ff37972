"""The server suite: our server passes it, and each broken server is caught by its rule's case."""

import asyncio
import contextlib
import re
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import pytest
import pytest_asyncio
from lxml import etree, html

from conformance import Done, tls, write_reports
from conformance.http import HttpClient
from conformance.sep2 import exi
from conformance.suites import load_suite
from gridcore.vocabulary import Grant
from ieee2030_5.exi import decode
from tests.support.conformance import (
    Idle,
    InProcess,
    assert_caught,
    faulty,
    in_answers,
    in_requests,
    other_than,
    run,
    sound,
    status_becomes,
)
from tests.support.environment import free_port
from tests.support.headend import enroll, make_head_end, same_ports

pytestmark = [
    pytest.mark.invalid_payloads,  # the runner validates them itself
    pytest.mark.asyncio(loop_scope="module"),
]

STORAGE = "csip-aus-storage"


async def test_each_rule_has_a_case_or_a_reason():
    suite = load_suite("sep2-server")
    assert [rule.id for rule, cases in suite.coverage() if not (cases or rule.unseen)] == []
    assert {one for case in suite.cases for one in case.rules} <= {r.id for r in suite.rules}


async def regrant(head_end, values):
    """What a market's handler does; no command does it."""
    start, watts = datetime.now(UTC) + timedelta(hours=1), values["watts"]
    end = start + timedelta(hours=2 * bool(watts))
    grant = Grant(job=values["request"], energy_wh=2 * watts, watts=watts, start=start, end=end)
    await head_end.operator.fleet.send(grant, to=values["name"])
    return Done()


async def test_our_server_passes_and_is_left_as_it_was(tmp_path):
    sep2, running = {"http_port": free_port()}, contextlib.AsyncExitStack()

    class Restarting(InProcess):
        async def perform(self, action, values):
            nonlocal head_end
            if action.name == "regrant":
                return await regrant(head_end, values)
            if action.name != "restart":
                return await super().perform(action, values)
            again = make_head_end(tmp_path, server=same_ports(head_end), sep2=sep2)
            await running.aclose()
            head_end = await running.enter_async_context(again)
            return Done()

    async with running:
        head_end = await running.enter_async_context(make_head_end(tmp_path, sep2=sep2))
        me = await enroll(head_end, "inverter", profile="csip-aus-storage")
        report = await run(
            "sep2-server",
            url=me.url,
            identities=[me.folder],
            driver=Restarting(tmp_path),
            pace=0.4,
            timeout=60,
            supports={"restart": True, "plain-http": True, "regrants": True, "edition-2023": True},
            settings={
                "profile": "csip-aus-storage",
                "http_url": f"http://127.0.0.1:{sep2['http_port']}/dcap",
            },
        )
        left = other_than(report, "pass")
        assert set(left) == {"COMM-001", "subtypes"}, left  # test_dns_sd.py runs those
        assert "not validated" not in report["schema"].detail
        assert await head_end.sep2.programs() == []
        assert [device.name for device in await head_end.operator.fleet.devices()] == ["inverter"]
        assert await head_end.operator.groups() == []


class Untidy(InProcess):
    async def perform(self, action, values):
        return Done() if action.name == "remove" else await super().perform(action, values)


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def site(tmp_path_factory):
    """A head-end with something to list, and a way to test it through a fault."""
    folder = tmp_path_factory.mktemp("head-end")
    async with make_head_end(folder) as head_end, contextlib.AsyncExitStack() as stack:
        me = await enroll(head_end, "inverter", profile=STORAGE)
        other = await enroll(head_end, "neighbour")
        new = await enroll(head_end, "new", edition="2023")
        aus = await enroll(head_end, "aus", profile="csip-aus")
        content = ("BASIC-006", "BASIC-019", "pricing-published")
        options = {"url": me.url, "identities": [me.folder], "driver": Untidy(folder)}
        await run("sep2-server", *content, **options)
        callers = {
            one and one.der: await stack.enter_async_context(
                HttpClient(tls.client_context(one), 60)
            )
            for one in (me.credential, other.credential, None)
        }

        class Granting(InProcess):
            async def perform(self, action, values):
                if action.name == "regrant":
                    return await regrant(head_end, values)
                return await super().perform(action, values)

        async def through(fault, *only, suites=tls.ANY_SUITE, **options):
            credential = head_end.folder.sep2_credential()
            async with faulty(me.url, credential, callers.get, fault, suites, me.roots) as url:
                options = {"driver": Granting(folder), "pace": 0.1, "timeout": 60, **options}
                options |= {"supports": {"regrants": True}, "settings": {"profile": STORAGE}}
                options = {"identities": [me.folder, other.folder], **options}
                return await run("sep2-server", *only, url=url, **options)

        yield SimpleNamespace(through=through, me=me, new=new, aus=aus, folder=folder)


def without(header):
    async def fault(request, relay):
        status, headers, body = await relay()
        return status, {k: v for k, v in headers.items() if k != header}, body

    return fault


async def reverses_lists(request, relay):
    status, headers, body = await relay()
    if b"<DERProgramList " in body:
        root = etree.fromstring(body)
        root[:] = root[::-1]
        body = etree.tostring(root)
    return status, headers, body


async def lists_everything(request, relay):
    return await relay(target=request.target if "?" in request.target else request.path + "?l=9")


async def forgets_puts(request, relay):
    return (204, {}, b"") if request.method == "PUT" else await relay()


def serves_all_as(identity, callers):
    async def fault(request, relay):
        return await (relay(caller=identity.credential.der) if callers(request) else relay())

    return fault


def in_exi(change):
    async def fault(request, relay):
        status, headers, body = await relay()
        packed = headers.get("Content-Type", "").startswith(exi.EXI)
        return status, headers, change(body) if packed else body

    return fault


def flips(at, bits):
    return in_exi(lambda body: body[:at] + bytes([body[at] ^ bits]) + body[at + 1 :])


def exi_with_another_pin(body):
    return exi.to_exi(re.sub(rb"<pIN>\d+", b"<pIN>7", decode(body)[0]))


async def old_grammar(request, relay):
    accept = request.request.header("Accept")
    return await relay(headers={"Accept": accept.replace("exi; level=-S2", "exi; level=-S1")})


async def ignores_ranges(request, relay):
    """The content is fetched through this layer too."""
    headers = {k: v for k, v in request.request.headers if k in ("Accept", "Content-Type")}
    status, fields, body = await relay(headers=headers)
    here = request.request.header("Host").encode()
    return status, fields, re.sub(rb"(?<=<fileURI>https://)[^/]*", here, body)


BROKEN = {
    "wrong list order": ("list-order", "LIST-9", reverses_lists),
    "no Allow": ("CORE-002", "HTTP-3", without("Allow")),
    "no Location": ("BASIC-027", "HTTP-6", without("Location")),
    "no Content-Type": ("headers", "HTTP-10", without("Content-Type")),
    "l is not 1 by default": ("CORE-004", "LIST-1", lists_everything),
    "s is ignored": ("CORE-004", "LIST-1", in_requests(r"\bs=1&", "")),
    "a is ignored": ("list-after", "LIST-2", in_requests(r"\ba=\d+&", "")),
    "results miscounts": ("list-counts", "LIST-4", in_answers('results="2"', 'results="1"')),
    "links have no count": (
        "link-counts",
        "LIST-5",
        in_answers(r'(ListLink [^>]*?) ?all="\d+"', r"\1"),
    ),
    "a dead link": ("links", "DCAP-1", in_answers('href="/sdev"', 'href="/gone"')),
    "no href": ("hrefs", "HTTP-15", in_answers('(?<=<Time )([^>]*?)href="/tm"', r"\1")),
    "no HEAD": ("head", "HTTP-2", status_becomes(200, 405, "HEAD")),
    "a list can be deleted": ("CORE-001", "LIST-8", status_becomes(405, 204, "DELETE")),
    "500 to bad XML": ("malformed-body", "HTTP-4", status_becomes(400, 500)),
    "an invalid element": ("schema", "HTTP-5", in_answers("<dstOffset>", "<dstOffset>x")),
    "the draft namespace": (
        "COMM-002",
        "HTTP-10",
        in_answers("urn:ieee:std:2030.5:ns", "http://ieee.org/2030.5"),
    ),
    "a wrong local time": ("CORE-005", "TIME-1", in_answers("<tzOffset>0", "<tzOffset>3600")),
    "a wrong SFDI": ("BASIC-001", "SEC-12", in_answers("</sFDI>", "0</sFDI>")),
    "reports are forgotten": ("put-DeviceStatus", "EDEV-5", forgets_puts),
    "settings are altered": ("CORE-014", "EDEV-5", in_answers("<setGradW>100", "<setGradW>0")),
    "a mirror is made twice": ("mirror-again", "MUP-2", status_becomes(204, 201, "POST")),
    "a limit in the wrong unit": (
        "values",
        "TYPE-6",
        in_answers("<opModMaxLimW>5000", "<opModMaxLimW>50000"),
    ),
    "a curve of the wrong type": ("curves", "DER-10", in_answers("<curveType>11", "<curveType>0")),
    "price blocks from 1": (
        "price-blocks",
        "PRICE-3",
        in_answers("<startValue>0", "<startValue>1"),
    ),
    "no replyTo": ("event-status", "RSP-1", in_answers(' replyTo="[^"]*"', "")),
    "a cancellation is ignored": (
        "event-cancelled",
        "EVT-4",
        in_answers("(?<=currentStatus>)2", "1"),
    ),
    "the server randomizes": (
        "CORE-021",
        "EVT-20",
        in_answers("<randomizeStart>30", "<randomizeStart>0"),
    ),
    "a response gets 200": ("CORE-022", "RSP-5", status_becomes(201, 200)),
    "a notification's limit is ignored": (
        "notification-limit",
        "SUB-5",
        in_requests("<limit>1<", "<limit>9<"),
    ),
    "an EXI cookie": ("exi", "EXI-1", in_exi(lambda body: b"$EXI" + body)),
    "another schemaId": ("exi", "EXI-2", flips(3, 0x01)),
    "EXI roots miscounted": ("exi", "EXI-3", flips(5, 0x01)),
    "EXI cut short": ("schema", "HTTP-5", in_exi(lambda body: body[:9]), "exi"),
    "2023 in the old grammar": ("exi-2023", "EXI-6", old_grammar),
    "notifies in XML only": ("exi-notification", "SUB-3", in_requests("encoding>1", "encoding>0")),
    "takes any Condition": (
        "condition-refused",
        "SUB-12",
        in_requests("<Condition>.*ion>(?=<e)", ""),
    ),
    "a Condition never fires": ("condition", "SUB-12", in_requests("shold>200", "shold>9000")),
    "a vendor's code as standard": ("log-codes", "LOG-1", in_answers("PEN>32473", "PEN>40732")),
    "flow has one direction": ("reading-codes", "MTR-2", in_answers("ection>19", "ection>1")),
    "a credit is not counted": ("prepayment-credit", "PPY-2", in_answers(">1000<", ">200<")),
    "credit is never low": ("prepayment-credit", "PPY-3", in_answers("itStatus>1", "itStatus>0")),
    "proxies are forgotten": (
        "proxied-devices",
        "ED-3",
        in_answers("<ProxiedDevice .*Device>", ""),
    ),
    "priority outlasts its use": ("aggregation-priority", "ED-4", in_requests("tion>1", "tion>3")),
    "two DERs": ("der-components", "ED-5", in_answers("<DER .*</DER>", r"\g<0>\g<0>")),
    "a disabled mode is on": ("modes-2023", "ED-6", in_answers(' disabled="true"', "")),
    "storage has the wrong sign": ("storage", "AUS-5", in_answers(">-2500<", ">2500<")),
}
# These rules are unconfirmed, so breaking one only warns.
DOUBTFUL = {
    "any Accept": ("negotiation", "HTTP-11", status_becomes(406, 200)),
    "EXI differs from XML": ("exi-values", "EXI-5", in_exi(exi_with_another_pin)),
    "files are not filtered": ("software-filter", "FILE-4", in_requests("&mfVer=.*", "")),
    "no ranges": ("software-range", "FILE-4", ignores_ranges),
    "a refusal lasts": ("flow-revised", "FLOW-4", in_answers("<duration>0", "<duration>60")),
}


@pytest.mark.parametrize("name", BROKEN)
async def test_a_broken_server_is_caught(site, name):
    case, rule, fault, *provoking = BROKEN[name]
    assert_caught(await site.through(fault, case, *provoking), case, rule)


@pytest.mark.parametrize(
    ("case", "callers"),
    [("isolation", lambda r: r.certificate), ("strangers", lambda r: not r.certificate)],
)
async def test_a_leak_of_another_devices_data_is_caught(site, case, callers):
    assert_caught(await site.through(serves_all_as(site.me, callers), case), case, "SEC-15")


async def test_a_server_without_ccm8_is_caught(site):
    report = await site.through(sound, "COMM-003", suites="ECDHE-ECDSA-AES128-GCM-SHA256")
    assert_caught(report, "COMM-003", "SEC-1")


async def test_the_layer_itself_breaks_nothing(site):
    cases = {case for case, *_ in BROKEN.values()} | {"isolation", "strangers", "COMM-003"}
    report = await site.through(sound, *cases, pace=1)
    # The layer's own HTTP parser answers this before it can be relayed.
    assert other_than(report, "pass") == {"CORE-002": "fail: PONDER /dcap: expected 501, got 400"}


@pytest.mark.parametrize("name", DOUBTFUL)
async def test_an_unconfirmed_rule_only_warns(site, name):
    case, rule, fault = DOUBTFUL[name]
    report = await site.through(fault, case)
    assert_caught(report, case, rule, "warning")
    assert not report.failed


async def test_exi_is_readable_in_the_report(site, tmp_path):
    write_reports(await site.through(in_exi(exi_with_another_pin), "exi-values"), tmp_path)
    page = html.parse(tmp_path / "report.html").find(".//*[@id='exi-values']")
    assert "a0 30 11 4c" in page.text_content()
    assert [mark.text.strip() for mark in page.iter("mark")] == ["<pIN>7</pIN>"]


async def test_a_server_of_csip_aus_without_storage_passes(site):
    options = {"url": site.aus.url, "identities": [site.aus.folder], "timeout": 60}
    options |= {"settings": {"profile": "csip-aus"}, "driver": InProcess(site.folder)}
    report = await run("sep2-server", "AUS-*", "CORE-014", **options)
    assert set(other_than(report, "pass")) == {"storage"}


async def test_a_2023_server_passes(site):
    only = ("event-*", "list*", "links", "deprecated", "sfdi-filter", "CORE-014", "BASIC-029")
    options = {"url": site.new.url, "identities": [site.new.folder], "timeout": 60, "pace": 0.3}
    report = await run("sep2-server", *only, driver=InProcess(site.folder), **options)
    assert not other_than(report, "pass")


async def test_a_read_only_run_only_reads(site):
    methods = set()

    async def noting(request, relay):
        methods.add(request.method)
        return await relay()

    driver = Idle()
    report = await site.through(noting, read_only=True, driver=driver, identities=[site.me.folder])
    assert (methods, driver.asked) == ({"GET", "HEAD"}, [])
    assert report["BASIC-027"].verdict == "skipped"
    assert report.counts["pass"] > 15


async def test_every_notification_comes_to_the_one_port_that_was_given(site):
    port, only = free_port(), ("CORE-018", "CORE-019", "MAINT-004")
    report = await site.through(sound, *only, port=port, pace=1)
    assert other_than(report, "pass") == {}
    posted = [e.request for r in report.results for e in r.exchanges if e.request.from_target]
    assert {request.header("Host") for request in posted} == {f"127.0.0.1:{port}"}


async def test_a_link_to_another_server_is_not_followed(site):
    elsewhere = f"https://127.0.0.1:{free_port()}/tm"
    report = await site.through(in_answers('href="/tm"', f'href="{elsewhere}"'), "CORE-005")
    assert report["CORE-005"].detail == f"{elsewhere} is on another server"


@pytest.mark.parametrize(("times", "verdict"), [(1, "pass"), (1000, "fail")])
async def test_an_assignment_may_end_while_it_is_followed(site, times, verdict):
    left = iter(range(times))

    async def stale(request, relay):
        status, headers, body = await relay()
        if b"<FunctionSetAssignmentsList " in body and next(left, None) is not None:
            body = re.sub(rb'(<DERProgramListLink [^>]*href=")[^"]*', rb"\1/gone", body)
        return status, headers, body

    result = (await site.through(stale, "CORE-012"))["CORE-012"]
    assert (result.verdict, "gone" in result.detail) == (verdict, verdict == "fail"), result.detail


async def test_a_server_that_answers_200_to_everything_passes_no_refusal(site):
    async def empty(request, relay):
        return 200, {}, b""

    async def always_the_root(request, relay):
        caller = site.me.credential.der
        return await relay(method="GET", target="/dcap", body=b"", headers={}, caller=caller)

    report = await site.through(empty)
    assert (report.failed, report.counts["pass"]) == (True, 0)
    report = await site.through(always_the_root, driver=None)
    passed = {result.case.id for result in report.results if result.verdict == "pass"}
    truly_held = {"COMM-002", "COMM-003", "server-chain", "schema", "headers", "head", "hrefs"}
    assert passed <= truly_held | {"unknown-query", "no-host"}


async def test_a_server_that_never_answers_passes_nothing(site):
    async def never(request, relay):
        await asyncio.Event().wait()

    report = await site.through(never, timeout=0.3)
    assert re.search("silent for 0.3 s", report["COMM-002"].detail)
    assert (report.counts["fail"], report.counts["pass"]) == (1, 0)
