"""The server suite: our server passes it, and each broken server is caught by its rule's case."""

import asyncio
import contextlib
import re
from types import SimpleNamespace

import pytest
import pytest_asyncio
from lxml import etree

from conformance import Done, tls
from conformance.http import HttpClient
from tests.support.conformance import (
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


async def test_our_server_passes_and_is_left_as_it_was(tmp_path):
    sep2, running = {"http_port": free_port()}, contextlib.AsyncExitStack()

    class Restarting(InProcess):
        async def perform(self, action, values):
            nonlocal head_end
            if action.name != "restart":
                return await super().perform(action, values)
            again = make_head_end(tmp_path, server=same_ports(head_end), sep2=sep2)
            await running.aclose()
            head_end = await running.enter_async_context(again)
            return Done()

    async with running:
        head_end = await running.enter_async_context(make_head_end(tmp_path, sep2=sep2))
        me = await enroll(head_end, "inverter", profile="csip-aus")
        report = await run(
            "sep2-server",
            url=me.url,
            identities=[me.folder],
            driver=Restarting(tmp_path),
            pace=0.4,
            timeout=60,
            supports={"restart": True, "plain-http": True},
            settings={
                "profile": "csip-aus",
                "http_url": f"http://127.0.0.1:{sep2['http_port']}/dcap",
            },
        )
        assert set(other_than(report, "pass")) == {"COMM-001", "deprecated"}, other_than(
            report, "pass"
        )
        assert await head_end.sep2.operator.programs() == []
        assert [device.name for device in await head_end.operator.fleet.devices()] == ["inverter"]


class Untidy(InProcess):
    async def perform(self, action, values):
        return Done() if action.name == "remove" else await super().perform(action, values)


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def site(tmp_path_factory):
    """A head-end with something to list, and a way to test it through a fault."""
    folder = tmp_path_factory.mktemp("head-end")
    async with make_head_end(folder) as head_end, contextlib.AsyncExitStack() as stack:
        me, other = [await enroll(head_end, name) for name in ("inverter", "neighbour")]
        new = await enroll(head_end, "new", edition="2023")
        content = ("BASIC-006", "BASIC-019", "pricing-published")
        await run(
            "sep2-server", *content, url=me.url, identities=[me.folder], driver=Untidy(folder)
        )
        callers = {
            one and one.der: await stack.enter_async_context(
                HttpClient(tls.client_context(one), 60)
            )
            for one in (me.credential, other.credential, None)
        }

        async def through(fault, *only, suites=tls.ANY_SUITE, **options):
            credential = head_end.folder.sep2_credential()
            async with faulty(me.url, credential, callers.get, fault, suites, me.roots) as url:
                options = {"driver": InProcess(folder), "pace": 0.1, "timeout": 60, **options}
                identities = [me.folder, other.folder]
                return await run("sep2-server", *only, url=url, identities=identities, **options)

        yield SimpleNamespace(through=through, me=me, new=new, folder=folder)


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
}


@pytest.mark.parametrize("name", BROKEN)
async def test_a_broken_server_is_caught(site, name):
    case, rule, fault = BROKEN[name]
    assert_caught(await site.through(fault, case), case, rule)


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
    cases = {case for case, _, _ in BROKEN.values()} | {"isolation", "strangers", "COMM-003"}
    report = await site.through(sound, *cases, pace=1)
    # The layer's own HTTP parser answers this before it can be relayed.
    assert other_than(report, "pass") == {"CORE-002": "fail: PONDER /dcap: expected 501, got 400"}


async def test_an_unconfirmed_rule_only_warns(site):
    report = await site.through(status_becomes(406, 200), "negotiation")
    assert (report["negotiation"].verdict, report.failed) == ("warning", False)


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

    report = await site.through(noting, read_only=True)
    assert methods == {"GET", "HEAD"}
    assert report["BASIC-027"].verdict == "skipped"
    assert report.counts["pass"] > 15


async def test_a_link_to_another_server_is_not_followed(site):
    elsewhere = f"https://127.0.0.1:{free_port()}/tm"
    report = await site.through(in_answers('href="/tm"', f'href="{elsewhere}"'), "CORE-005")
    assert report["CORE-005"].detail == f"{elsewhere} is on another server"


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
