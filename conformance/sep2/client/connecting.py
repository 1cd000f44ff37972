"""How a client connects, finds its way and keeps to the server's pace."""

import itertools
import statistics
from dataclasses import replace

from conformance.cases import Case, case
from conformance.exchange import Exchange
from conformance.http import Answer
from conformance.sep2.bounds import check_bounds
from conformance.sep2.certificates import chains, check_device_certificate
from conformance.sep2.client import actions, serving
from conformance.sep2.client.trial import Client
from conformance.sep2.client.world import DEVICES, REPLY_TO, ROOT, TIME, Program
from conformance.sep2.documents import EXI, XML, node_of
from conformance.sep2.scenarios import limit
from gridcore.identity import lfdi_of, sfdi_of, with_check_digit
from ieee2030_5.discovery import advertise

LONG = 900.0


@case("COMM-002", "HTTP-1", area="capability", profiles=["csip"], stage="first", seconds=LONG)
async def entry_point(t: Client) -> None:
    """The client reads DeviceCapability at the configured address, and follows a link."""
    await t.start()
    await t.awaited(f"ask for {t.lane.url}", lambda: t.requests("GET", ROOT), slots=20)
    await t.awaited("follow the link to EndDeviceList", lambda: t.requests("GET", DEVICES))


@case(
    "COMM-001",
    "DNS-1",
    "DNS-3",
    "DNS-4",
    area="dns",
    profiles=["csip"],
    needs=["dns-sd"],
    stage="alone",
    seconds=LONG,
)
async def discovers(t: Client) -> None:
    """The client finds the server by DNS-SD."""
    sfdi = sfdi_of(lfdi_of(t.lane.credential.der))
    t.lane.seen.clear()
    async with advertise(t.lane.host, sfdi, https_port=t.lane.port, dcap=ROOT, name="conformance"):
        await t.act(actions.DISCOVER, identity=t.lane.folder)
        await t.awaited("come to the announced address", lambda: t.requests("GET", ROOT))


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
    "TYPE-5",
    "TYPE-7",
    area="http",
    stage="last",
)
async def requests(t: Client) -> None:
    """Requests name their media types, keep values in bounds, and repeat no registration."""
    for one in (one for one in t.run.exchanges if one.request.from_target):
        what, media = f"{one.method} {one.path}", one.request.header("Content-Type") or "none"
        if one.method == "GET":
            t.check(one.request.header("Accept"), "a GET has no Accept", one, rule="HTTP-11")
        if one.request.body:
            text = f"{what}: expected Content-Type {XML}, got {media}"
            t.check(media.startswith((XML, EXI)), text, one, "Content-Type", rule="HTTP-10")
        if node := node_of(one):
            t.check(not node.href, f"a {node.name} has an href", one, node.mark(), rule="HTTP-16")
            check_bounds(t, node)
            newer = node["@schemaVer"] not in (None, "2.1")
            t.check(
                not newer,
                f"a {node.name} for a 2018 server is of 2023",
                one,
                node.mark(),
                rule="ED-1",
            )
            again = (one.method, one.path) == ("POST", DEVICES)
            t.check(not again, "it registers a device although listed", one, rule="EDEV-2")


@case(
    "COMM-003", "SEC-1", "SEC-5", "SEC-6", "SEC-7", area="security", profiles=["csip"], seconds=LONG
)
async def cipher(t: Client) -> None:
    """The client shakes hands with CCM8 alone, and shows its certificate."""
    await t.lane.listen(suites="ECDHE-ECDSA-AES128-CCM8")
    t.exchanges.clear()
    await t.start()
    got = (await t.awaited("connect with TLS 1.2 and CCM8", lambda: t.exchanges, "SEC-1", 12))[0]
    t.expect(got.certificate, "the client showed no certificate", got, rule="SEC-1")
    check_device_certificate(t, got.certificate or b"")


@case("COMM-004", "SEC-3", "SEC-4", "SEC-10", area="security", profiles=["csip"], seconds=4 * LONG)
async def server_chains(t: Client) -> None:
    """Chains of 2, 3 and 4 are accepted, and chains with a forbidden extension refused."""
    for what, credential, good in chains(t.lane.specimens):
        await t.stop()
        await t.lane.listen(credential)
        t.exchanges.clear()
        t.lane.hellos = 0
        await t.start()
        await t.awaited(f"try to connect, when shown {what}", lambda: t.lane.hellos, "SEC-3", 12)
        patience = (4 * t.slot if good else t.rate) / t.options.pace
        came = await t.eventually(lambda: t.exchanges, patience)
        if good:
            t.check(came, f"the client refused a server with {what}", rule="SEC-3")
        else:
            text = f"the client sent a request to a server with {what}"
            t.check(not came, text, came[0] if came else None, rule="SEC-4")


@case("BASIC-001", "SEC-14", area="end-device", profiles=["csip"], driven=True, seconds=LONG)
async def wrong_pin(t: Client) -> None:
    """The client reads its Registration, and does not follow a server that has another PIN."""
    t.world.pin = with_check_digit(t.lane.pin // 10 + 1)
    event = t.control(t.assign(Program(100)), limit(5000), t.soon(0), 20 * t.slot)
    await t.start()
    await t.awaited("read its Registration", lambda: t.requests("GET", "/device/registration"))
    await t.until(t.soon(2))
    await t.reported(event, rule="SEC-14")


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
    t.world.skew, t.world.quality = 3600, 7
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
    t.world.page, program = 5, t.assign(Program(100))
    events = [t.control(program, limit(5000), t.soon(40) + 10 * n, 5) for n in range(24)]
    await t.following()
    for event in events:
        await t.response(event, 1, rule="LIST-7")


@case("extensions", "HTTP-12", "HTTP-13", area="http", seconds=LONG)
async def extensions(t: Client) -> None:
    """A media type with a level is read, and an unknown extension element is skipped."""

    def extend(exchange: Exchange) -> Answer:
        status, headers, body = serving.answer(t.world, exchange)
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
            return 302, {"Location": f"{t.lane.origin}/moved{exchange.target}"}, b""
        if not exchange.path.startswith("/moved/"):
            return None
        request = replace(exchange.request, start=exchange.request.start.replace("/moved", "", 1))
        return serving.answer(t.world, Exchange(request))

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
