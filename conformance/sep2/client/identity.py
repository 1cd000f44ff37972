"""How a client makes sure of its server, and finds or registers itself there."""

from collections.abc import Callable, Mapping
from typing import Any

from conformance.cases import Case, case
from conformance.sep2.client.connecting import LONG
from conformance.sep2.client.context import Client
from conformance.sep2.client.mock_server import DEVICES, Device, Program
from conformance.sep2.documents import Node
from conformance.sep2.scenarios import limit
from gridcore.identity import sfdi_of, with_check_digit

_AFRESH: Mapping[str, Any] = {"area": "end-device", "driven": True, "seconds": LONG}


def _other_pin(id: str, rule: str, title: str, other: Callable[[int], int], *profiles: str) -> Case:
    @case(id, rule, title=title, profiles=profiles, **_AFRESH)
    async def procedure(t: Client) -> None:
        t.mock.pin = other(t.endpoint.pin)
        event = t.control(t.assign(Program(100)), limit(5000), t.soon(0), 20 * t.slot)
        await t.start()
        await t.awaited("read its Registration", lambda: t.requests("GET", "/device/registration"))
        await t.until(t.soon(2))
        await t.reported(event, rule=rule)

    return procedure


OTHER_PINS = (
    _other_pin(
        "BASIC-001",
        "SEC-14",
        "The client reads its Registration, and does not follow a server that has another PIN.",
        lambda pin: with_check_digit(pin // 10 + 1),
        "csip",
    ),
    _other_pin(
        "pin-check-digit",
        "SEC-13",
        "A PIN that differs only in its check digit is another PIN.",
        lambda pin: pin ^ 1,
    ),
)


def check_sfdi(t: Client, device: Node, lfdi: str, rule: str) -> None:
    wanted = sfdi_of(bytes.fromhex(lfdi.zfill(40)))
    text = f"expected the sFDI {wanted} for the LFDI {lfdi}, got {device['sFDI']}"
    t.check(device.number("sFDI") == wanted, text, device.exchange, "sFDI", rule=rule)


@case("own-identifiers", "SEC-11", "SEC-12", needs=["direct"], **_AFRESH)
async def own_identifiers(t: Client) -> None:
    """Listed second and by SFDI alone, the client finds itself and works out its LFDI."""
    t.mock.strangers.append(Device(f"{1:09X}".ljust(40, "0"), "/stranger"))
    t.mock.shows_lfdi = False
    event = t.control(t.assign(Program(100)), limit(5000), t.soon(40), 5)
    await t.following(rule="SEC-12")
    said = await t.awaited("respond to its event", lambda: t.responses_to(event["mRID"]), "SEC-11")
    text = f"expected its certificate's LFDI {t.device.lfdi}, got {said[0]['endDeviceLFDI']}"
    own = said[0].holds("endDeviceLFDI", t.device.lfdi)
    t.check(own, text, said[0].exchange, "endDeviceLFDI", rule="SEC-11")


@case(
    "registers", "EDEV-1", "EDEV-2", "SEC-11", "SEC-12", needs=["in-band-registration"], **_AFRESH
)
async def registers(t: Client) -> None:
    """A client that is not listed looks first, posts its identifiers once, and carries on."""
    t.mock.listed = False
    t.assign(Program(100))
    await t.following(rule="EDEV-2")
    posts = [one for one in t.sent("EndDevice") if one.exchange.method == "POST"]
    t.expect(len(posts) == 1, f"expected one POST of an EndDevice, got {len(posts)}", rule="EDEV-2")
    sent, got, lfdi = posts[0], posts[0].exchange, t.mock.own.lfdi
    looked = any(one.path == DEVICES for one in t.endpoint.seen[: t.endpoint.seen.index(got)])
    t.check(looked, "it registered before it had looked for itself", got, rule="EDEV-2")
    check_sfdi(t, sent, lfdi, "SEC-12")
    text = f"expected its certificate's LFDI {lfdi}, got {sent['lFDI']}"
    t.check(sent["lFDI"] is None or sent.holds("lFDI", lfdi), text, got, "lFDI", rule="SEC-11")
    t.check(sent["changedTime"], "the EndDevice has no changedTime", got, rule="EDEV-1")
    text = "the EndDevice registers as no longer registered"
    t.check(sent["enabled"] not in ("false", "0"), text, got, "enabled", rule="EDEV-1")
