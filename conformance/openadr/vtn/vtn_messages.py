"""The form of every event that the VTN sent."""

from conformance.openadr.documents import Doc
from conformance.openadr.message_checks import check_device_classes, check_numbered, echo_of, watch
from conformance.openadr.party import Party

_EVENTS = ["oadrDistributeEvent"]
_POWER = {"powerReal", "powerApparent", "powerReactive"}
_ENERGY = {"energyReal", "energyApparent", "energyReactive"}
_PER_KWH, _PER_KW = {"currencyPerKWh"}, {"currencyPerKW"}


def _units(name: str) -> dict[str, set[str]]:
    """The types of a standard signal, each with its units. An empty set is no unit."""
    match name:
        case "ELECTRICITY_PRICE" | "ENERGY_PRICE":
            return {"price": _PER_KWH, "priceRelative": _PER_KWH, "priceMultiplier": set()}
        case "DEMAND_CHARGE":
            return {"price": _PER_KW, "priceRelative": _PER_KW, "priceMultiplier": set()}
        case "BID_PRICE":
            return {"price": {"currency", "currencyPerThm"} | _PER_KWH | _PER_KW}
        case "BID_LOAD" | "BID_ENERGY":
            return {"setpoint": _POWER if name == "BID_LOAD" else _ENERGY}
        case "CHARGE_STATE":
            return {"setpoint": _ENERGY, "delta": _ENERGY, "multiplier": set()}
        case "LOAD_DISPATCH":
            return {"setpoint": _POWER, "delta": _POWER, "level": _POWER, "multiplier": set()}
        case "LOAD_CONTROL":
            kinds = ("Capacity", "LevelOffset", "Setpoint", "PercentOffset")
            return {f"x-loadControl{kind}": set() for kind in kinds}
    return {}


@watch("distribution-form", 40, 41, 70, 115, payloads=_EVENTS)
def distribution_form(t: Party, doc: Doc) -> None:
    """A distribution has its IDs, one createdDateTime, and an eiResponse if it is an answer."""
    if echo_of(doc) is not None:
        t.holds(doc.one("./eiResponse"), "eiResponse is missing", doc, 40)
    if doc.code in ("", "200"):
        t.holds(doc["./requestID"], "the requestID is empty", doc, 41)
    names = doc.texts("eventID")
    t.holds(len(set(names)) == len(names), "an eventID is repeated", doc, 70)
    times = {event.time("createdDateTime") for event in doc.all("oadrEvent")}
    t.holds(len(times) < 2, "the events differ in createdDateTime", doc, 115)


@watch("event-form", 63, 105, 107, payloads=_EVENTS, part="oadrEvent")
def event_form(t: Party, event: Doc) -> None:
    """An event names one VEN at most, and has x-eiNotification and distinct signalIDs."""
    t.holds(len(event.all("eiTarget/venID")) < 2, "several venIDs", event.one("eiTarget"), 63)
    t.holds(event.one("x-eiNotification"), "x-eiNotification is missing", event, 105)
    names = event.texts("signalID")
    t.holds(len(set(names)) == len(names), "a signalID is repeated", event, 107)


@watch("interval-form", 2, 8, 100, 102, 103, payloads=_EVENTS, part="oadrEvent")
def interval_form(t: Party, event: Doc) -> None:
    """Intervals are numbered, hold one float and no start, and fill the event."""
    for interval in event.all("interval"):
        single = len(interval.all("signalPayload")) == len(interval.all("payloadFloat")) == 1
        t.holds(single, "expected one signalPayload with a float", interval, 100)
        t.holds(interval.one("./duration"), "an interval has no duration", interval, 102)
        t.holds(not interval.one("dtstart"), "an interval has a dtstart", interval, 103)
    whole = event.seconds("properties/duration")
    for signal in event.all("eiEventSignal"):
        check_numbered(t, signal.all("interval"), 2)
        total = sum(each.seconds("./duration") or 0 for each in signal.all("interval"))
        text = f"the intervals total {total} s, and the event lasts {whole} s"
        t.holds(total == whole or not whole, text, signal, 8)


@watch("signal-form", 9, 104, 111, 116, payloads=_EVENTS, part="eiEventSignal")
def signal_form(t: Party, signal: Doc) -> None:
    """Standard signals have their types, units and values."""
    name, kind = signal["signalName"], signal["signalType"]
    check_device_classes(t, signal, "eiTarget", 111)
    if name.upper() == "SIMPLE":
        t.field_is(signal, "signalType", "level", 116)
        for value in signal.all("payloadFloat"):
            t.holds(value.number("value") in (0, 1, 2, 3), f"SIMPLE is {value.text}", value, 9)
    elif types := _units(name):
        units = {child.name for child in signal.children if child.one("./itemUnits")}
        fits = kind in types and units <= types[kind] and bool(units) == bool(types[kind])
        t.holds(fits, f"{name} cannot be {kind} in {', '.join(units) or 'no unit'}", signal, 104)
