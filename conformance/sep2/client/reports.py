"""What a client tells of its DER."""

from collections.abc import Mapping
from typing import Any

from conformance.cases import case
from conformance.sep2.client import actions
from conformance.sep2.client.connecting import LONG
from conformance.sep2.client.trial import Client
from conformance.sep2.client.world import Device, Group, Program
from conformance.sep2.documents import Node, new_mrid, node_of

_CSIP: Mapping[str, Any] = {"profiles": ["csip"], "seconds": LONG}
_UNITS = {38: "real power", 63: "reactive power", 33: "frequency", 29: "voltage"}


async def _put(t: Client, name: str, device: Device | None = None) -> Node:
    path = f"{(device or t.device).href}/{name}"
    sent = await t.awaited(f"PUT {name} to its link", lambda: t.requests("PUT", path), "DER-1")
    node = node_of(sent[-1])
    if node is None or node.name != name:
        t.fail(f"expected a {name} as the body", sent[-1], rule="DER-1")
    return node


def _watts(node: Node, name: str) -> float:
    return (node.number(f"{name}.value") or 0) * 10.0 ** (node.number(f"{name}.multiplier") or 0)


@case("CORE-009", "SEC-14", "DER-1", area="end-device", **_CSIP)
async def registered(t: Client) -> None:
    """The client finds its EndDevice, reads its PIN and reports its DER."""
    await t.start(report=True)
    path = "/device/registration"
    await t.awaited("read its Registration", lambda: t.requests("GET", path), "SEC-14")
    for name in ("DERCapability", "DERSettings", "DERStatus"):
        await _put(t, name)


@case("CORE-014", "DER-1", "DER-14", area="der", **_CSIP)
async def ratings(t: Client) -> None:
    """DERCapability and DERSettings are sent, with a setting within its rating."""
    await t.start(report=True)
    rating, settings = await _put(t, "DERCapability"), await _put(t, "DERSettings")
    most, chosen = _watts(rating, "rtgMaxW"), _watts(settings, "setMaxW")
    t.check(most > 0, "expected rtgMaxW above 0", rating.exchange, "rtgMaxW", rule="DER-14")
    text = f"setMaxW is {chosen:g} W, above the rating of {most:g} W"
    t.should(chosen <= most, text, settings.exchange, "setMaxW", rule="DER-14")


@case("BASIC-028", "DER-1", "DER-15", area="der", **_CSIP)
async def status(t: Client) -> None:
    """DERStatus is sent, with defined codes and the time of its reading."""
    await t.start(report=True)
    sent = await _put(t, "DERStatus")
    mode, age = sent.number("operationalModeStatus.value"), sent.number("readingTime") or 0
    text = f"expected an operationalModeStatus from 0 to 3, got {mode}"
    t.check(mode in (None, 0, 1, 2, 3), text, sent.exchange, "operationalModeStatus", rule="DER-15")
    age = int(sent.exchange.time) - age
    t.should(abs(age) < 900, f"readingTime is {age} s old", sent.exchange, "readingTime")


@case("BASIC-007", "DER-4", area="der", **_CSIP)
async def ramp_rates(t: Client) -> None:
    """A ramp rate in the default control becomes the DER's setting."""
    default = {"mRID": new_mrid(), "DERControlBase": {}, "setGradW": 271}
    t.assign(Program(100, default=default))
    await t.following(report=True)
    await t.awaited(
        "report the default control's setGradW in DERSettings",
        lambda: [one for one in t.sent("DERSettings") if one.number("setGradW") == 271],
    )


@case("BASIC-027", "LOG-1", "LOG-3", area="log", **_CSIP)
async def alarms(t: Client) -> None:
    """An alarm is logged when it is raised, and with the next code when it is cleared."""
    await t.start(report=True)
    await _put(t, "DERStatus")

    def logged() -> list[Node]:
        entries = [one for one in t.sent("LogEvent") if one.number("functionSet") == 11]
        return entries if len(entries) > 1 else []

    if not await t.eventually(logged, t.slot / t.options.pace):  # some log one as they start
        await t.act(actions.RAISE_ALARM)
    raised, cleared, *_ = await t.awaited("post two LogEvents of DER", logged, "LOG-3")
    first, second = (one.number("logEventCode") or 0 for one in (raised, cleared))
    text = f"expected an even code and then the next, got {first} and {second}"
    t.check(first % 2 == 0 and second == first + 1, text, cleared.exchange, "logEventCode")
    text = f"expected profileID 2, got {raised['profileID']}"
    t.check(raised.number("profileID") == 2, text, raised.exchange, "profileID", rule="LOG-1")


@case("BASIC-029", "MUP-1", "MUP-5", "MUP-8", "MTR-2", "CSIP-5", area="mirror", **_CSIP)
async def mirroring(t: Client) -> None:
    """The client makes a mirror, and posts power, reactive power, frequency and voltage to it."""
    await t.start(report=True)
    mirror = (await t.awaited("post a mirror", lambda: t.sent("MirrorUsagePoint"), "MUP-1"))[0]
    text = "expected the mirror's deviceLFDI to be the client's"
    own = mirror.holds("deviceLFDI", t.device.lfdi)
    t.check(own, text, mirror.exchange, "deviceLFDI", rule="MUP-8")

    def data() -> list[Node]:
        return t.sent("MirrorMeterReading") + t.sent("MirrorMeterReadingList")

    await t.awaited("post readings to its mirror twice", lambda: data()[1:], "MUP-5")
    await t.until(t.soon())
    meters = [m for n in t.sent("MirrorUsagePoint") + data() for m in n.below("MirrorMeterReading")]
    units = {m["mRID"]: m.number("ReadingType.uom") for m in meters if m.every("ReadingType")}
    for meter in meters:
        text = "a MirrorMeterReading was never given a ReadingType"
        t.check(meter["mRID"] in units, text, meter.exchange, meter.mark("mRID"), rule="MUP-1")
    for unit, name in _UNITS.items():
        text = f"no reading of {name} (uom {unit}) is mirrored"
        t.check(unit in units.values(), text, mirror.exchange, rule="CSIP-5")


@case("UTIL-002", "CSIP-2", "DER-1", area="end-device", needs=["aggregator"], **_CSIP)
async def commissioning(t: Client) -> None:
    """An aggregator reports the DER of each of its devices."""
    devices = [t.manage(Group([Program(100)])) for _ in range(2)]
    await t.following(report=True, rule="CSIP-2")
    for device in devices:
        await _put(t, "DERCapability", device)
        await _put(t, "DERSettings", device)
