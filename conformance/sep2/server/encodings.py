"""EXI, judged against the schema and against the same server's XML."""

from conformance.cases import case
from conformance.exchange import Exchange, load_schema
from conformance.sep2 import exi
from conformance.sep2.documents import NS, XSI_TYPE, Node, node_of, scaled
from conformance.sep2.server.context import STEERED, Server
from conformance.sep2.server.crawl import crawl
from conformance.sep2.server.mock_client import MockClient, with_query
from conformance.sep2.server.subscriptions import add_control, watched_program
from schemas.locate import find_xsd

_HEADER_BITS = 39
_HEADERS = {"2018": ("a030114cc6", "a030114cc7"), "2023": ("a030114cca", "a030114ccb")}
_UNCHANGING = ("DeviceCapability", "EndDevice", "Registration", "DERProgram", "DERCurve")


async def _fetch(t: Server, caller: MockClient, href: str, edition: str) -> Exchange:
    got = await caller.request("GET", href, Accept=exi.media_type(edition))
    media = got.theirs.header("Content-Type") or ""
    text = f"{got}: expected {exi.EXI}, got {media or got.outcome}"
    held = got.status == 200 and media.startswith(exi.EXI)
    t.expect(held, text, got, "Content-Type", rule="HTTP-11")
    return got


def _has_header(got: Exchange, edition: str) -> tuple[bool, str]:
    begins, wanted = got.theirs.body[:5].hex(), _HEADERS[edition]
    return begins in wanted, f"{got}: expected EXI to begin {' or '.join(wanted)}, got {begins}"


async def _check_roots(t: Server, caller: MockClient, edition: str, rule: str) -> None:
    """The numbers come from the official schema, not from our codec."""
    elements = load_schema(find_xsd(edition)).maps.elements
    names = sorted(tag.partition("}")[2] for tag in elements if tag.startswith(f"{{{NS}}}"))
    width, root = len(names).bit_length(), await caller.root()
    for name, href in {"DeviceCapability": caller.url, "Time": root.link("Time")}.items():
        if href:
            got = await _fetch(t, caller, href, edition)
            bits = "".join(f"{byte:08b}" for byte in got.theirs.body[:8])
            number = int(bits[_HEADER_BITS : _HEADER_BITS + width] or "0", 2)
            text = f"{got}: expected {name} as root {names.index(name)}, got {number}"
            t.check(number == names.index(name), text, got, rule=rule)
            readable = got.theirs.decoded is not None
            t.check(readable, f"{got}: it is not in the grammar of {edition}", got, rule=rule)


@case("exi", "HTTP-11", "EXI-1", "EXI-2", "EXI-3", area="exi")
async def header(t: Server) -> None:
    """EXI is served, with the prescribed header, and its root's number in the schema."""
    got = await _fetch(t, t.me, t.me.url, "2018")
    options = got.theirs.body[:1] == b"\xa0"
    t.expect(options, f"{got}: expected EXI 1.0 with options and no cookie", got, rule="EXI-1")
    t.expect(*_has_header(got, "2018"), got, rule="EXI-2")
    await _check_roots(t, t.me, "2018", "EXI-3")


@case("exi-2023", "EXI-6", area="exi", needs=["edition-2023"])
async def grammar_of_2023(t: Server) -> None:
    """Level S2 is served in the grammar of the 2023 schema."""
    caller = await t.in_2023()
    got = await _fetch(t, caller, caller.url, "2023")
    t.should(*_has_header(got, "2023"), got)  # the name S2 is unconfirmed
    await _check_roots(t, caller, "2023", "EXI-6")


@case("exi-values", "EXI-5", "HTTP-11", area="exi", stage="alone")
async def values(t: Server) -> None:
    """A resource has the same values in EXI as in XML."""
    for visit in (await crawl(t)).one_of_each():
        if visit.kind.removesuffix("List") in _UNCHANGING:
            href = with_query(visit.href, "l=3") if visit.kind.endswith("List") else visit.href
            plain = await t.me.get(href)
            got = await _fetch(t, t.me, href, "2023" if plain["@schemaVer"] else "2018")
            if not (packed := node_of(got)):
                t.fail(f"{got}: the EXI cannot be read", got, rule="EXI-5")
            t.same(packed, _fields(plain), "EXI-5")


def _fields(node: Node) -> dict[str, list[object]]:
    fields: dict[str, list[object]] = {}
    for child in node.items:
        text = (child.element.text or "").strip()
        value = {"true": True, "false": False}.get(text, text)
        fields.setdefault(child.name, []).append(_fields(child) if child.items else value)
    return fields


@case("exi-put", "EXI-5", "HTTP-11", area="exi", writes=True, stage="alone")
async def put(t: Server) -> None:
    """What is sent in EXI, with small, wide and negative numbers, reads back the same in XML."""
    href = t.me.follow(await t.me.der(), "DERAvailability")
    fields = {"availabilityDuration": 70_000, "readingTime": t.time(), "reservePercent": 2500}
    sent = {**fields, "statVarAvail": scaled(-300, -1), "statWAvail": scaled(129, 2)}
    body = exi.to_exi(t.me.write("DERAvailability", sent))
    got = await t.me.request("PUT", href, body, Content_Type=exi.media_type("2018"))
    if t.me.answers(got, 201, 204, rule="HTTP-11"):
        t.same(await t.me.get(href), sent, "EXI-5")


@case("exi-notification", "SUB-3", "EXI-4", area="exi", needs=["subscription"], **STEERED)
async def notification(t: Server) -> None:
    """A subscription with encoding 1 is notified in EXI, which names the resource's type."""
    program, made = await watched_program(t, encoding=1)
    control = await add_control(t, program)
    if not await t.eventually(lambda: made.inbox.posted, 60):
        t.fail("no notification arrived", rule="SUB-3")
    got = made.inbox.posted[0]
    media = got.request.header("Content-Type") or "none"
    text = f"expected a notification as {exi.EXI}, got {media}"
    t.expect(media.startswith(exi.EXI), text, got, "Content-Type", rule="SUB-3")
    kinds = [one.element.get(XSI_TYPE) for n in made.inbox.received for one in n.every("Resource")]
    text = f"expected EXI whose Resource has xsi:type DERControlList, got {kinds[:1] or 'none'}"
    t.expect(kinds[:1] == ["DERControlList"], text, got, "Resource", rule="EXI-4")
    await made.carrying(control)
