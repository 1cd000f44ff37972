"""A client under CSIP-AUS."""

import re
from collections.abc import Mapping
from typing import Any

from conformance.cases import case
from conformance.sep2.client.connecting import LONG
from conformance.sep2.client.context import Client
from conformance.sep2.client.events import ran
from conformance.sep2.client.mock_server import Program
from conformance.sep2.documents import AUS, STORAGE, Node, scaled

_SITE, _DEVICE, _AVERAGE, _WATTS = 0x03, 0x49, 2, 38


def _of_aus(area: str, *needs: str, driven: bool = True) -> Mapping[str, Any]:
    given = {"area": area, "needs": ["csip-aus", *needs], "driven": driven}
    return {**given, "profiles": ["csip-aus"], "seconds": LONG}


def _extension(node: Node, namespace: str, name: str) -> int | None:
    """A bitmap, if it is there and in that namespace."""
    return None if node.element.find(f"{{{namespace}}}{name}") is None else node.number(name, 16)


@case("export-limit", "AUS-1", "AUS-2", **_of_aus("events", driven=False))
async def export_limit(t: Client) -> None:
    """An export limit of CSIP-AUS is run."""
    t.mock.profile, program = "csip-aus", t.assign(Program(100))
    await t.following()
    event = t.control(program, {"aus:opModExpLimW": scaled(1500)}, t.soon(), t.slot)
    await ran(t, event, rule="AUS-2")


@case("envelope-modes", "AUS-3", **_of_aus("der"))
async def envelope_modes(t: Client) -> None:
    """DERCapability names its envelope modes, export as bit 0, and no others are enabled."""
    t.mock.profile = "csip-aus"
    await t.start(report=True)
    rating, settings = await t.put("DERCapability"), await t.put("DERSettings")
    supported = _extension(rating, AUS, "doeModesSupported")
    if supported is None:
        t.fail(f"DERCapability has no doeModesSupported in {AUS}", rating.exchange)
    text = f"expected bit 0, for export, and none above bit 3; got {supported:02X}"
    t.check(supported & 1 and supported < 16, text, rating.exchange, "doeModesSupported")
    beyond = (_extension(settings, AUS, "doeModesEnabled") or 0) & ~supported
    text = "doeModesEnabled has a mode that is not supported"
    t.check(not beyond, text, settings.exchange, "doeModesEnabled")


def _is_nmi(text: str) -> bool:
    """Ten characters without I and O, and perhaps Luhn's check digit over their codes."""
    if not re.fullmatch(r"[0-9A-HJ-NP-Z]{10}[0-9]?", text):
        return False
    digits = "".join(str(ord(letter) << place % 2) for place, letter in enumerate(text[:10]))
    return text[10:] in ("", str(-sum(map(int, digits)) % 10))


@case("connection-point", "AUS-4", **_of_aus("end-device", "connection-point"))
async def connection_point(t: Client) -> None:
    """The client PUTs a ConnectionPoint with its NMI."""
    t.mock.profile = "csip-aus"
    await t.start(report=True)
    sent = await t.put("ConnectionPoint", "AUS-4")
    got, given = sent.exchange, sent["connectionPointId"] or ""
    text = f"expected a connectionPointId of 1 to 32 characters, got {len(given)}"
    t.expect(0 < len(given) <= 32, text, got, "connectionPointId")
    t.should(_is_nmi(given), f"{given} is not a valid NMI", got, "connectionPointId")


@case("storage-target", "AUS-5", **_of_aus("der", "csip-aus-storage"))
async def storage_target(t: Client) -> None:
    """Under the storage draft, DERCapability has vppModesSupported, and a target is run."""
    t.mock.profile, program = "csip-aus-storage", t.assign(Program(100))
    await t.following(report=True)
    rating = await t.put("DERCapability")
    text = f"DERCapability names no mode in vppModesSupported of {STORAGE}"
    t.check(_extension(rating, STORAGE, "vppModesSupported"), text, rating.exchange)
    event = t.control(program, {"aus:opModStorageTargetW": scaled(1500)}, t.soon(), t.slot)
    await ran(t, event, rule="AUS-5")


@case("site-and-device", "AUS-6", **_of_aus("mirror"))
async def site_and_device(t: Client) -> None:
    """The site and the device have a mirror each, whose real power is an average."""
    t.mock.profile = "csip-aus"
    await t.start(report=True)

    def mirrors() -> dict[int | None, Node]:
        found = {one.number("roleFlags", 16): one for one in t.sent("MirrorUsagePoint")}
        return found if {_SITE, _DEVICE} <= found.keys() else {}

    found = await t.awaited("post mirrors with roleFlags 03 and 49", mirrors, slots=12)
    site, device = found[_SITE], found[_DEVICE]
    t.check(site["mRID"] != device["mRID"], "both mirrors have one mRID", device.exchange, "mRID")
    for kind in (one for mirror in (site, device) for one in mirror.below("ReadingType")):
        if kind.number("uom") == _WATTS:
            text = f"expected dataQualifier 2, an average, got {kind['dataQualifier']}"
            t.check(kind.number("dataQualifier") == _AVERAGE, text, kind.exchange, kind.mark())
