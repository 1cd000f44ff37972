"""What a client tells of its DER."""

from collections.abc import Mapping
from typing import Any

from conformance.cases import case
from conformance.sep2.client import actions
from conformance.sep2.client.connecting import LONG
from conformance.sep2.client.context import Client
from conformance.sep2.client.mock_server import Group, Program
from conformance.sep2.documents import PEN, Node, new_mrid

_CSIP: Mapping[str, Any] = {"profiles": ["csip"], "seconds": LONG}
_UNITS = {38: "real power", 63: "reactive power", 33: "frequency", 29: "voltage"}


def watts(node: Node, name: str) -> float:
    return (node.number(f"{name}.value") or 0) * 10.0 ** (node.number(f"{name}.multiplier") or 0)


@case("CORE-009", "SEC-14", "DER-1", area="end-device", **_CSIP)
async def registered(t: Client) -> None:
    """The client finds its EndDevice, reads its PIN and reports its DER."""
    await t.start(report=True)
    path = "/device/registration"
    await t.awaited("read its Registration", lambda: t.requests("GET", path), "SEC-14")
    for name in ("DERCapability", "DERSettings", "DERStatus"):
        await t.put(name)


@case("CORE-014", "DER-1", "DER-14", area="der", **_CSIP)
async def ratings(t: Client) -> None:
    """DERCapability and DERSettings are sent, with a setting within its rating."""
    await t.start(report=True)
    rating, settings = await t.put("DERCapability"), await t.put("DERSettings")
    most, chosen = watts(rating, "rtgMaxW"), watts(settings, "setMaxW")
    t.check(most > 0, "expected rtgMaxW above 0", rating.exchange, "rtgMaxW", rule="DER-14")
    text = f"setMaxW is {chosen:g} W, above the rating of {most:g} W"
    t.should(chosen <= most, text, settings.exchange, "setMaxW", rule="DER-14")


@case("BASIC-028", "DER-1", "DER-15", area="der", **_CSIP)
async def status(t: Client) -> None:
    """DERStatus is sent, with defined codes and the time of its reading."""
    await t.start(report=True)
    sent = await t.put("DERStatus")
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
    await t.put("DERStatus")

    def logged() -> list[Node]:
        entries = [one for one in t.sent("LogEvent") if one.number("functionSet") == 11]
        return entries if len(entries) > 1 else []

    what = "post two LogEvents of DER"
    raised, cleared, *_ = await t.prompted(actions.RAISE_ALARM, what, logged, "LOG-3")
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
    meters = t.meters()
    units = {m["mRID"]: m.number("ReadingType.uom") for m in meters if m.every("ReadingType")}
    for meter in meters:
        text = "a MirrorMeterReading was never given a ReadingType"
        t.check(meter["mRID"] in units, text, meter.exchange, meter.mark("mRID"), rule="MUP-1")
    for unit, name in _UNITS.items():
        text = f"no reading of {name} (uom {unit}) is mirrored"
        t.check(unit in units.values(), text, mirror.exchange, rule="CSIP-5")


@case("mirror-names", "TYPE-1", "MTR-5", area="mirror", seconds=LONG)
async def mirror_names(t: Client) -> None:
    """A mirror has defined roles, and its mRIDs end in one enterprise number."""
    await t.start(report=True)
    await t.awaited("post a mirror with meters", t.meters, "MTR-5", slots=12)
    for mirror in (mirrors := t.sent("MirrorUsagePoint")):
        roles, got = mirror.number("roleFlags", 16) or 0, mirror.exchange
        text = f"expected roleFlags with no bit above 6, got {mirror['roleFlags']}"
        t.check(roles < 1 << 7, text, got, "roleFlags", rule="MTR-5")
        text = "expected roleFlags to have bit 0, for a mirror"
        t.should(roles & 1, text, got, "roleFlags", rule="MTR-5")
    named = [(one, (one.number("mRID", 16) or 0) % 2**32) for one in mirrors + t.meters()]
    maker = int(t.run.setting("maker"))
    number = named[0][1] if maker == PEN else maker  # the default says nothing of the product
    for one, ending in named:
        text = f"expected each mRID to end in the enterprise number {number:08X}, got {one['mRID']}"
        t.check(ending == number, text, one.exchange, one.mark("mRID"), rule="TYPE-1")


@case("UTIL-002", "CSIP-2", "DER-1", area="end-device", needs=["aggregator"], **_CSIP)
async def commissioning(t: Client) -> None:
    """An aggregator reports the DER of each of its devices."""
    devices = [t.manage(Group([Program(100)])) for _ in range(2)]
    await t.following(report=True, rule="CSIP-2")
    for device in devices:
        await t.put("DERCapability", device=device)
        await t.put("DERSettings", device=device)


@case("device-information", "INFO-1", area="end-device", needs=["device-information"], seconds=LONG)
async def information(t: Client) -> None:
    """DeviceInformation names the device, defined power sources and the DER function set."""
    await t.start(report=True)
    sent = await t.put("DeviceInformation", "INFO-1")
    got, sets = sent.exchange, sent.number("functionsImplemented", 16)
    t.check(sent.holds("lFDI", t.device.lfdi), "expected the device's own lFDI", got, "lFDI")
    for name in ("primaryPower", "secondaryPower"):
        text = f"expected a {name} from 0 to 6, got {sent[name]}"
        t.check(sent.number(name) in range(7), text, got, name)
    text = "expected functionsImplemented to have bit 20, for DER, and none above it"
    t.check(sets is None or sets >> 20 == 1, text, got, "functionsImplemented")


@case("power-status", "PWR-1", area="end-device", needs=["power-status"], driven=True, seconds=LONG)
async def power_status(t: Client) -> None:
    """PowerStatus is sent, with defined codes for its battery and its source."""
    t.mock.offers.add("PowerStatus")
    await t.start(feature="power-status")
    sent = await t.put("PowerStatus", "PWR-1")
    for name, codes in (("batteryStatus", range(5)), ("currentPowerSource", range(7))):
        text = f"expected a {name} from 0 to {codes[-1]}, got {sent[name]}"
        t.check(sent.number(name) in codes, text, sent.exchange, name)


@case(
    "network-status",
    "NET-1",
    area="end-device",
    needs=["network-status"],
    driven=True,
    seconds=LONG,
)
async def network(t: Client) -> None:
    """An IPInterface is posted, and a link layer below it has an address of 64 bits."""
    t.mock.offers.add("IPInterfaceList")
    await t.start(feature="network-status")
    await t.awaited("post an IPInterface to its list", lambda: t.posted("IPInterface"))
    await t.until(t.soon())
    for layer in t.sent("LLInterface"):
        got, digits = layer.exchange, len(layer["EUI64"] or "")
        t.check(got.path in t.mock.collections, "an LLInterface is not under its interface", got)
        text = "EUI64 holds a 48-bit MAC address, which needs FFFE in its middle"
        t.check(digits != 12, text, got, "EUI64")
