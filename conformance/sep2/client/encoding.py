"""A client under a server that speaks EXI alone."""

from collections.abc import Mapping
from typing import Any

from conformance.cases import case
from conformance.exchange import Exchange, load_schema
from conformance.sep2.client.connecting import LONG
from conformance.sep2.client.context import Client
from conformance.sep2.client.events import ran
from conformance.sep2.client.mock_server import REPLY_TO, Program
from conformance.sep2.client.subscriptions import acts_on_regrouping, subscribing
from conformance.sep2.documents import EXI, NS, node_of
from conformance.sep2.exi import LEVELS
from conformance.sep2.scenarios import limit
from schemas.locate import find_xsd

_EXI: Mapping[str, Any] = {"area": "exi", "driven": True, "seconds": LONG}
_WITH_OPTIONS = "10100000"  # EXI 1.0, with no cookie before it


def _bits(data: bytes) -> str:
    return "".join(f"{byte:08b}" for byte in data)


def _header(edition: str) -> str:
    """The only option is the schemaId, whose length is written with 2 added."""
    return f"{_WITH_OPTIONS}001100{_bits(bytes([4]) + LEVELS[edition].encode())}1"


async def _first_response(t: Client, edition: str, rule: str) -> tuple[Exchange, str]:
    """With the first bits of its body."""
    t.mock.edition, t.mock.encoding = edition, "exi"
    t.control(t.assign(Program(100)), limit(5000), t.soon(40), 5)
    await t.following(rule=rule)
    got = (await t.awaited("respond to a control", lambda: t.requests("POST", REPLY_TO), rule))[0]
    media = got.request.header("Content-Type") or "none"
    t.expect(media.startswith(EXI), f"expected {EXI}, got {media}", got, "Content-Type", rule=rule)
    return got, _bits(got.request.body[:8])


def _check_root(t: Client, got: Exchange, bits: str, rule: str) -> None:
    """By the official schema's list of roots, so that our own codec has no say."""
    schema, prefix = load_schema(find_xsd(t.mock.edition)), f"{{{NS}}}"
    roots = sorted(tag.removeprefix(prefix) for tag in schema.maps.elements if prefix in tag)
    number = int(bits[len(_header(t.mock.edition)) :][: len(roots).bit_length()] or "0", 2)
    wanted = [roots.index(name) for name in ("DERControlResponse", "Response") if name in roots]
    text = f"expected a response to be root {' or '.join(map(str, wanted))}, got {number}"
    t.check(number in wanted, text, got, rule=rule)


@case("exi", "EXI-1", "EXI-2", "EXI-3", needs=["exi"], **_EXI)
async def header(t: Client) -> None:
    """The client reads EXI, and writes the prescribed header and its root's number."""
    got, bits = await _first_response(t, "2018", "EXI-1")
    text = "expected EXI 1.0 with options and no cookie"
    t.expect(bits.startswith(_WITH_OPTIONS), text, got, rule="EXI-1")
    text = f"expected the header {_header('2018')}, got {bits[:39]}"
    t.expect(bits.startswith(_header("2018")), text, got, rule="EXI-2")
    _check_root(t, got, bits, "EXI-3")


@case("exi-2023", "EXI-6", needs=["exi", "edition-2023"], **_EXI)
async def grammar_of_2023(t: Client) -> None:
    """Under a 2023 server the client reads and writes that edition's grammar."""
    got, bits = await _first_response(t, "2023", "EXI-6")
    text = f"expected the header {_header('2023')}, got {bits[:39]}"
    t.should(bits.startswith(_header("2023")), text, got)  # the name S2 is unconfirmed
    _check_root(t, got, bits, "EXI-6")
    t.check(node_of(got), "the response is not in the grammar of 2023", got)


@case("exi-values", "EXI-5", needs=["exi"], **_EXI)
async def values(t: Client) -> None:
    """Hex, small, wide and negative numbers in EXI are read and written as what they are."""
    t.mock.encoding, program = "exi", t.assign(Program(200))
    await t.following(rule="EXI-5")
    event = t.control(program, limit(5000), t.soon(), t.slot, spread_duration=-1)
    await ran(t, event, rule="EXI-5")


@case("exi-notification", "EXI-4", needs=["exi", "subscription"], **_EXI)
async def notification(t: Client) -> None:
    """A notification in EXI is read, whose Resource changes grammar by its xsi:type."""
    t.mock.encoding = "exi"
    device = await subscribing(t, Program(100))
    if not any(one.number("encoding") == 1 for one in t.sent("Subscription")):
        t.not_applicable("it asks to be notified in XML")
    heard, got = await acts_on_regrouping(t, device)
    t.check(heard, f"it answered {got.outcome}, and did not take up its new group", got)
