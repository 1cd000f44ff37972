"""How a client connects, finds its way and keeps to the server's pace."""

import functools
import itertools
import statistics
from dataclasses import replace

from conformance.cases import Case, case
from conformance.exchange import Exchange
from conformance.http import Answer
from conformance.sep2.bounds import check_bounds
from conformance.sep2.certificates import chains, check_device_certificate
from conformance.sep2.client import serving
from conformance.sep2.client.context import Client
from conformance.sep2.client.mock_server import DEVICES, MIRRORS, REPLY_TO, ROOT, TIME, Program
from conformance.sep2.documents import EXI, XML, Node, node_of, write
from conformance.sep2.scenarios import limit

LONG = 900.0
_LONGEST_URI = 255
_PERCENTAGES = (
    *("stateOfChargeStatus.value", "reserveChargePercent", "reservePercent"),
    *("sheddablePercent", "estimatedChargeRemaining"),
)


@case("COMM-002", "HTTP-1", area="capability", profiles=["csip"], stage="first", seconds=LONG)
async def entry_point(t: Client) -> None:
    """The client reads DeviceCapability at the configured address, and follows a link."""
    await t.start()
    await t.awaited(f"ask for {t.endpoint.url}", lambda: t.requests("GET", ROOT), slots=20)
    await t.awaited("follow the link to EndDeviceList", lambda: t.requests("GET", DEVICES))


@case("schema", "HTTP-10", "TYPE-3", "TYPE-4", "TYPE-8", area="http", stage="last")
async def schema(t: Client) -> None:
    """Every message of the run is valid under the official schema."""
    t.check_schema_verdicts("TYPE-8")


@case(
    "requests",
    "HTTP-10",
    "HTTP-11",
    "HTTP-16",
    "EDEV-2",
    "ED-1",
    "HTTP-19",
    "TYPE-5",
    "TYPE-6",
    "TYPE-7",
    area="http",
    stage="last",
)
async def requests(t: Client) -> None:
    """Requests name their media types, keep values in bounds, and repeat no registration."""
    for one in (one for one in t.run.exchanges if one.request.from_target):
        what, media = f"{one.method} {one.path}", one.request.header("Content-Type") or "none"
        text = f"a request's URI has {len(one.target)} bytes, and 255 are the most"
        t.check(len(one.target) <= _LONGEST_URI, text, one, rule="HTTP-19")
        if one.method == "GET":
            t.check(one.request.header("Accept"), "a GET has no Accept", one, rule="HTTP-11")
        if one.request.body:
            text = f"{what}: expected Content-Type {XML}, got {media}"
            t.check(media.startswith((XML, EXI)), text, one, "Content-Type", rule="HTTP-10")
        if node := node_of(one):
            t.check(not node.href, f"a {node.name} has an href", one, node.mark(), rule="HTTP-16")
            check_bounds(t, node)
            _check_percentages(t, node)
            _check_edition(t, node)
            again = (one.method, one.path, one.status) == ("POST", DEVICES, 409)
            t.check(not again, "it registers a device although listed", one, rule="EDEV-2")


def _check_percentages(t: Client, root: Node) -> None:
    for node in (node for path in _PERCENTAGES for node in root.every(path)):
        text = (node.element.text or "").strip()
        over = text.isdecimal() and int(text) > 10_000  # the schema's case reports what is worse
        text = f"expected a percentage up to 10000 in {root.name}, got {text}"
        t.check(not over, text, root.exchange, node.mark(), rule="TYPE-6")


def _check_edition(t: Client, node: Node) -> None:
    got, version = node.exchange, node["@schemaVer"]
    if got.response and got.response.header("Server") == serving.server_name("2023"):
        held, text = version == "2.2", f"a {node.name} for a 2023 server lacks schemaVer 2.2"
    else:
        held, text = version in (None, "2.1"), f"a {node.name} for a 2018 server is of 2023"
    t.check(held, text, got, node.mark(), rule="ED-1")


@case(
    "COMM-003", "SEC-1", "SEC-5", "SEC-6", "SEC-7", area="security", profiles=["csip"], seconds=LONG
)
async def cipher(t: Client) -> None:
    """The client shakes hands with CCM8 alone, and shows its certificate."""
    await t.endpoint.listen(suites="ECDHE-ECDSA-AES128-CCM8")
    t.exchanges.clear()
    await t.start()
    got = (await t.awaited("connect with TLS 1.2 and CCM8", lambda: t.exchanges, "SEC-1", 12))[0]
    t.expect(got.certificate, "the client showed no certificate", got, rule="SEC-1")
    check_device_certificate(t, got.certificate or b"")


@case("COMM-004", "SEC-3", "SEC-4", "SEC-10", area="security", profiles=["csip"], seconds=4 * LONG)
async def server_chains(t: Client) -> None:
    """Chains of 2, 3 and 4 are accepted, and chains with a forbidden extension refused."""
    for what, credential, good in chains(t.endpoint.specimens):
        await t.stop()
        await t.endpoint.listen(credential)
        t.exchanges.clear()
        t.endpoint.hellos = 0
        await t.start()
        await t.awaited(
            f"try to connect, when shown {what}", lambda: t.endpoint.hellos, "SEC-3", 12
        )
        patience = (4 * t.slot if good else t.rate) / t.options.pace
        came = await t.eventually(lambda: t.exchanges, patience)
        if good:
            t.check(came, f"the client refused a server with {what}", rule="SEC-3")
        else:
            text = f"the client sent a request to a server with {what}"
            t.check(not came, text, came[0] if came else None, rule="SEC-4")


@case("CORE-003", "HTTP-18", "FSA-1", area="capability", profiles=["csip"], seconds=LONG)
async def poll_rate(t: Client) -> None:
    """The client walks to its programs, and polls them at their pollRate."""
    t.assign(Program(100))
    await t.following()
    path = f"{t.device.groups[0].href}/DERProgram"
    await t.until(t.soon())
    before = len(t.requests("GET", path))
    await t.awaited("poll its programs", lambda: t.requests("GET", path)[before + 3 :], "HTTP-18")
    polls = t.requests("GET", path)[before:]
    usual = statistics.median(b.time - a.time for a, b in itertools.pairwise(polls))
    text = f"expected a poll every {t.rate} s, got one every {usual:.1f} s"
    t.check(t.rate / 2 <= usual <= 1.5 * t.rate + 1, text, polls[-1], rule="HTTP-18")


@case(
    "CORE-005",
    "TIME-3",
    "EVT-21",
    "RSP-3",
    area="time",
    profiles=["csip"],
    driven=True,
    seconds=LONG,
)
async def server_time(t: Client) -> None:
    """Events run on the server's clock, which is an hour ahead, and Time is read seldom."""
    t.mock.skew, t.mock.quality = 3600, 7
    program = t.assign(Program(100))
    await t.following()
    await t.awaited("read Time", lambda: t.requests("GET", TIME), "TIME-3")
    event = t.control(program, limit(5000), start := t.soon(), t.slot)
    await t.until(start)
    t.timed(await t.response(event, 2, rule="EVT-21"), start, start, "RSP-3")
    reads = t.requests("GET", TIME)
    text = f"Time was read {len(reads)} times in {t.now() - reads[0].time:.0f} s"
    allowed = 2 + (t.now() - reads[0].time) / 15
    t.check(len(reads) <= allowed, text, reads[-1], rule="TIME-3")


def _groups(id: str, count: int, title: str) -> Case:
    @case(
        id,
        "FSA-1",
        *["FSA-2"] * (count == 15),
        area="assignments",
        title=title,
        profiles=["csip"],
        seconds=LONG,
    )
    async def procedure(t: Client) -> None:
        programs = [t.assign(Program(100 + level)) for level in range(count)]
        await t.following()
        start = t.soon(40)  # they are only to be received
        events = [t.control(p, limit(5000), start + 10 * n, 5) for n, p in enumerate(programs)]
        for event in events:
            await t.response(event, 1, rule="FSA-1")

    return procedure


GROUPS = (
    _groups("BASIC-002", 2, "The client follows the programs of each of its groups."),
    _groups("CORE-010", 7, "The client follows seven levels of groups."),
    _groups("CORE-011", 15, "The client follows fifteen groups."),
)


@case("BASIC-003", "FSA-1", area="assignments", profiles=["csip"], seconds=LONG)
async def regrouped(t: Client) -> None:
    """Moved to another group, the client drops the old group's event and runs the new one's."""
    old = t.assign(Program(90))
    await t.following()
    dropped = t.control(old, limit(3000), start := t.soon(3), t.slot)
    await t.response(dropped, 1)
    t.device.groups.clear()
    kept = t.control(t.assign(Program(100)), limit(5000), start, t.slot)
    await t.until(start)
    await t.response(kept, 2, rule="FSA-1")
    ran = [one for one in t.responses(dropped) if one.number("status") == 2]
    t.check(
        not ran, "it ran the event of a group that it has left", ran[0].exchange if ran else None
    )


@case("paging", "LIST-7", "CSIP-4", area="lists", seconds=LONG)
async def paging(t: Client) -> None:
    """The client pages through 24 events when the server gives five at a time."""
    t.mock.page, program = 5, t.assign(Program(100))
    events = [t.control(program, limit(5000), t.soon(40) + 10 * n, 5) for n in range(24)]
    await t.following()
    for event in events:
        await t.response(event, 1, rule="LIST-7")


@case("extensions", "HTTP-12", "HTTP-13", area="http", seconds=LONG)
async def extensions(t: Client) -> None:
    """A media type with a level is read, and an unknown extension element is skipped."""

    def extend(exchange: Exchange) -> Answer:
        status, headers, body = serving.answer(t.mock, exchange)
        foreign = b'<x:note xmlns:x="urn:example:extension">1</x:note></DERControl>'
        leveled = {**headers, "Content-Type": f"{XML}; level=+S1"} if body else headers
        return status, leveled, body.replace(b"</DERControl>", foreign)

    t.intercept = extend
    event = t.control(t.assign(Program(100)), limit(5000), t.soon(40), 5)
    await t.following(rule="HTTP-12")
    await t.response(event, 1, rule="HTTP-13")


@case("ERR-001", "HTTP-9", area="http", profiles=["csip"], seconds=LONG)
async def redirect(t: Client) -> None:
    """The client follows a redirect of a GET, and repeats a redirected POST."""
    program = t.assign(Program(100))

    def move(exchange: Exchange) -> Answer | None:
        if exchange.path in (program.events_href, REPLY_TO):
            return 302, {"Location": f"{t.endpoint.origin}/moved{exchange.target}"}, b""
        if not exchange.path.startswith("/moved/"):
            return None
        request = replace(exchange.request, start=exchange.request.start.replace("/moved", "", 1))
        return serving.answer(t.mock, Exchange(request))

    t.intercept = move
    t.control(program, limit(5000), t.soon(40), 5)
    await t.start()
    await t.awaited("follow a 302", lambda: t.requests("GET", f"/moved{program.events_href}"))
    await t.awaited("repeat its POST after a 302", lambda: t.requests("POST", f"/moved{REPLY_TO}"))


@case("refused-post", "HTTP-9", area="http", seconds=LONG)
async def refused_post(t: Client) -> None:
    """A response that is refused with 405 is not sent again and again."""
    t.intercept = lambda one: (405, {"Allow": "GET"}, b"") if one.path == REPLY_TO else None
    event = t.control(t.assign(Program(100)), limit(5000), t.soon(40), 5)
    await t.start()
    await t.response(event, 1)
    await t.until(t.soon(2))
    await t.reported(event, 1, rule="HTTP-9")


@case("error-body", "HTTP-14", area="http", seconds=LONG)
async def error_body(t: Client) -> None:
    """Told by an Error that it asks too often, the client waits as long as that says."""
    program, refused = t.assign(Program(100)), list[Exchange]()
    error = write("Error", {"maxRetryDuration": 2 * t.slot, "reasonCode": 4})

    def refuse_once(exchange: Exchange) -> Answer | None:
        if exchange.path != program.events_href or refused:
            return None
        refused.append(exchange)
        return 429, {"Content-Type": XML}, error

    t.intercept = refuse_once
    t.control(program, limit(5000), t.soon(40), 5)
    await t.following()
    again = await t.awaited(
        "ask again after the Error", lambda: t.requests("GET", program.events_href)[1:], slots=6
    )
    waited = again[0].time - refused[0].time
    text = f"asked to wait {2 * t.slot} s, it asked again after {waited:.0f} s"
    t.should(waited >= 2 * t.slot - t.slack, text, again[0])


@case("long-address", "HTTP-19", area="http", seconds=LONG)
async def long_address(t: Client) -> None:
    """A replyTo that makes a URI of 255 bytes is used whole."""
    path = f"{REPLY_TO}-".ljust(_LONGEST_URI - len(t.endpoint.origin), "x")
    t.intercept = lambda one: (
        (201, {"Location": f"{REPLY_TO}/1"}, b"") if one.path == path else None
    )
    event = t.control(t.assign(Program(100)), limit(5000), t.soon(40), 5)
    event["@replyTo"] = path
    await t.following()
    await t.awaited("respond to an address of 255 bytes", lambda: t.requests("POST", path))


@case("absolute-reply", "RSP-1", area="response", seconds=LONG)
async def absolute_reply(t: Client) -> None:
    """A replyTo may be an absolute URI."""
    event = t.control(t.assign(Program(100)), limit(5000), t.soon(40), 5)
    event["@replyTo"] = t.endpoint.origin + REPLY_TO
    await t.following()
    await t.response(event, 1, rule="RSP-1")


@case("csip-sets", "CSIP-1", area="capability", profiles=["csip"], driven=True, seconds=LONG)
async def csip_sets(t: Client) -> None:
    """With a server that speaks XML alone, the client uses each of CSIP's function sets."""
    t.mock.encoding, program = "xml", t.assign(Program(100))
    t.control(program, limit(5000), t.soon(40), 5)
    await t.start(report=True)
    for name, method, path in (
        ("Time", "GET", TIME),
        ("FunctionSetAssignments", "GET", f"{t.device.href}/groups"),
        ("DER controls", "GET", program.events_href),
        ("DER status", "PUT", f"{t.device.href}/DERStatus"),
        ("Response", "POST", REPLY_TO),
        ("mirrors", "POST", MIRRORS),
    ):
        await t.awaited(f"use {name}", functools.partial(t.requests, method, path))
