"""What a mirror's readings mean in the fleet's vocabulary. No I/O."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from gridcore.telemetry.aggregation import AMOUNTS, Aggregation, aggregation_of
from gridcore.telemetry.samples import (
    ESTIMATED,
    FORECAST,
    GOOD,
    QUESTIONABLE,
    Sample,
    SeriesKey,
    shortest,
)
from gridcore.telemetry.usage import TELLS_DEMAND
from gridcore.vocabulary import UNITS
from ieee2030_5 import model as m
from ieee2030_5.server import values
from ieee2030_5.server.errors import RequestError

_QUANTITIES = {
    5: "current",
    23: "temperature",
    29: "voltage",
    33: "frequency",
    38: "power",
    61: "apparent_power",
    63: "reactive_power",
    65: "power_factor",
    71: "apparent_energy",
    72: "energy",
    73: "reactive_energy",
}
_OTHER_UNITS = {
    6: "K",
    31: "J",
    42: "m3",
    67: "V2",
    69: "A2",
    106: "Ah",
    119: "ft3",
    122: "ft3/h",
    125: "m3/h",
    128: "US gal",
    129: "US gal/h",
    130: "imp gal",
    131: "imp gal/h",
    132: "BTU",
    133: "BTU/h",
    134: "L",
    137: "L/h",
    140: "Pa gauge",
    155: "Pa",
    169: "therm",
}
_DIRECTED = ("power", "energy", "reactive_power", "reactive_energy")
_PHASES = {32: "C", 33: "CN", 40: "CA", 64: "B", 65: "BN", 66: "BC", 128: "A", 129: "AN", 132: "AB"}
_ALL_PHASES = (None, 0, 224, 225)
_PREMISES, _DER, _DC = 1 << 1, 1 << 3, 1 << 5
_PARTS = ((1 << 2, "ev"), (_DER, "der"), (1 << 6, "submeter"))
_REGISTERS, _DELTA, _LEVELS = (1, 3, 9), 4, (6, 12)  # accumulationBehaviour
_AVERAGE, _DEMAND, _CURRENCY = 2, 8, 3  # a dataQualifier, and two kinds
_FORWARD, _NET, _REVERSE = 1, 4, 19
# What each code adds to a quantity's name. One that is not here adds its own number.
_QUALIFIERS = {0: "", 2: "", 12: "", 8: "_max", 9: "_min", 29: "_deviation", 30: "_deviation"}
_KINDS = {0: "", _DEMAND: "", 12: "", 37: "", _CURRENCY: "_currency"}
_FLOWS = {
    **dict.fromkeys((0, _FORWARD, _NET, _REVERSE), ""),
    2: "_lagging",
    3: "_leading",
    20: "_gross",
    21: "_gross_by_phase",
}
_NAMED = re.compile(r"(.+) \[(.*)\]")  # a quantity that has no uom, and its unit
LAST_SECOND = 253_370_764_800  # the start of the year 9999


class SeriesMeaning(NamedTuple):
    quantity: str
    unit: str
    resource: str
    channel: str
    sign: int
    kind: m.ReadingType


def part_of(mirror: m.MirrorUsagePoint) -> str:
    """What a mirror meters: "der", "ev", "submeter", or nothing for the whole site."""
    roles = values.bits(mirror.role_flags)
    return "" if roles & _PREMISES else next((name for bit, name in _PARTS if roles & bit), "")


def is_of_der(mirror: m.MirrorUsagePoint) -> bool:
    return bool(part_of(mirror) and values.bits(mirror.role_flags) & _DER)


def _accumulated(quantity: str, unit: str, kind: m.ReadingType) -> str:
    """The name by which a series is summed, averaged or keeps its last value."""
    behaviour, is_amount = kind.accumulation_behaviour, unit in AMOUNTS
    if not behaviour:
        return quantity
    if behaviour in _REGISTERS:
        return quantity + ("_total" if is_amount else "_cumulative")
    if behaviour in _LEVELS:
        if quantity == "energy" and not kind.flow_direction:
            return "stored_energy"
        return quantity + "_level" * is_amount
    if behaviour == _DELTA:  # of a rate it is the change, unless it says that it is a mean
        return quantity if is_amount or _is_mean(kind) else f"{quantity}_delta"
    return f"{quantity}_accumulation_{behaviour}"


def _meaning(
    mirror: m.MirrorUsagePoint, kind: m.ReadingType, description: str, edition: str
) -> SeriesMeaning:
    part, uom, flow = part_of(mirror), kind.uom or 0, kind.flow_direction or 0
    quantity = _QUANTITIES.get(uom, f"uom_{uom}")
    unit, sign = UNITS.get(quantity) or _OTHER_UNITS.get(uom, ""), 1
    if not uom and (named := _NAMED.fullmatch(description)) and named[1] not in UNITS:
        quantity, unit = named[1], named[2]
    directed = quantity in _DIRECTED
    if directed and _FLOWS.get(flow) == "":
        # From 2023 on, forward runs from generator to load, so it is a DER's output.
        outward = edition == "2023" and is_of_der(mirror)
        is_stored = _accumulated(quantity, unit, kind) == "stored_energy"
        sign = -1 if (flow == _REVERSE) != outward and not is_stored else 1
    quantity = _accumulated(quantity, unit, kind) + _FLOWS.get(flow, f"_flow_{flow}")
    if directed or kind.kind == _CURRENCY:  # other standards' kinds only repeat the unit
        quantity += _KINDS.get(kind.kind or 0, f"_kind_{kind.kind}")
    quantity += _QUALIFIERS.get(kind.data_qualifier or 0, f"_qualifier_{kind.data_qualifier}")
    resource = part and (mirror.description or part)
    electric = mirror.service_category_kind == 0 and (kind.commodity or 0) <= 2
    if quantity in TELLS_DEMAND and not electric:
        quantity = f"non_electric_{quantity}"
    if quantity in TELLS_DEMAND and values.bits(mirror.role_flags) & _DC:
        quantity = f"dc_{quantity}"
    if kind.phase not in _ALL_PHASES:
        resource = f"{resource} phase {_PHASES.get(kind.phase or 0, kind.phase)}".strip()
        quantity = f"phase_{quantity}" if quantity in TELLS_DEMAND else quantity
    # Two mirrors of the whole site measure one thing, and two of parts measure two.
    channel = [mirror.mrid.hex().upper()] * bool(part) + ["reverse"] * (flow == _REVERSE)
    return SeriesMeaning(quantity, unit, resource, " ".join(channel), sign, kind)


def _declared(mirror: m.MirrorUsagePoint, edition: str) -> dict[bytes, SeriesMeaning]:
    return {
        meter.mrid: _meaning(mirror, meter.reading_type, meter.description or "", edition)
        for meter in mirror.mirror_meter_reading
        if meter.reading_type
    }


def meanings_of(
    mirror: m.MirrorUsagePoint, edition: str, site_mirrors: Iterable[m.MirrorUsagePoint] = ()
) -> dict[bytes, SeriesMeaning]:
    """By mRID. Of series that would pass for one another, an average keeps the plain name.

    A net series holds both directions, so these get names of their own beside it, also where it is
    in another of `site_mirrors`.
    """
    own = _declared(mirror, edition)
    others = [x for one in site_mirrors for x in _declared(one, edition).values()]
    flows: dict[tuple[str, str], set[int]] = defaultdict(set)
    for meaning in (*own.values(), *others):
        flows[meaning.quantity, meaning.resource].add(meaning.kind.flow_direction or 0)
    found, taken = {}, set()
    for mrid, meaning in sorted(own.items(), key=lambda x: x[1].kind.data_qualifier != _AVERAGE):
        flow, beside = meaning.kind.flow_direction, flows[meaning.quantity, meaning.resource]
        if flow in (_FORWARD, _REVERSE) and (_NET in beside or {0, _FORWARD, _REVERSE} <= beside):
            way = "forward" if flow == _FORWARD else "reverse"
            meaning = meaning._replace(quantity=f"{meaning.quantity}_{way}")
        if meaning[:4] in taken:
            meaning = meaning._replace(
                quantity=f"{meaning.quantity}_other", channel=mrid.hex().upper()
            )
        taken.add(meaning[:4])
        found[mrid] = meaning
    return found


def _quality(flags: bytes) -> int:
    bits = values.bits(flags)
    if bits & 1 << 6:
        return FORECAST
    return QUESTIONABLE if bits & 1 << 4 else ESTIMATED if bits & 0b1100 else GOOD


def _aggregation(unit: str, kind: m.ReadingType) -> Aggregation:
    qualifier, behaviour = kind.data_qualifier or 0, kind.accumulation_behaviour or 0
    if qualifier in (8, 9):
        return "maximum" if qualifier == 8 else "minimum"
    if qualifier not in _QUALIFIERS or behaviour not in (0, _DELTA, *_LEVELS):
        return "last"
    if _QUALIFIERS[qualifier] or behaviour in _LEVELS:
        return "mean"
    return "sum" if unit in AMOUNTS or (behaviour == _DELTA and not _is_mean(kind)) else "mean"


def _is_mean(kind: m.ReadingType) -> bool:
    return kind.data_qualifier == _AVERAGE or kind.kind == _DEMAND


def _has_tiers(kind: m.ReadingType) -> bool:
    return bool(kind.number_of_tou_tiers or kind.number_of_consumption_blocks)


def _is_tiered(kind: m.ReadingType, reading: m.Reading) -> bool:
    """Whether it is one tier's or block's share, which must not be added to the total."""
    tier = reading.tou_tier and kind.number_of_tou_tiers
    block = reading.consumption_block and kind.number_of_consumption_blocks
    return bool(tier or block) and reading.local_id is None


def _timed(
    meter: m.MirrorMeterReading, kind: m.ReadingType, now: int
) -> Iterator[tuple[m.Reading, int, int]]:
    """Each reading with the start and the duration that it has if it names none."""
    has_tiers = _has_tiers(kind)
    for one in meter.mirror_reading_set:
        period, readings = one.time_period, one.reading
        if all(reading.local_id is not None for reading in readings):
            readings = sorted(readings, key=lambda reading: values.bits(reading.local_id))
        step = kind.interval_length or period.duration // max(1, len(readings))
        for index, reading in enumerate(readings):
            if has_tiers and _is_tiered(kind, reading):
                yield reading, period.start, period.duration
            else:
                yield reading, period.start + index * step, step
    if meter.reading is not None:
        snapshot = kind.accumulation_behaviour in (*_REGISTERS, *_LEVELS)
        length = 0 if snapshot else kind.interval_length or 0
        yield meter.reading, (meter.last_update_time or now) - length, length


def samples_of(meter: m.MirrorMeterReading, meaning: SeriesMeaning, now: int) -> list[Sample]:
    quantity, unit, resource, channel, sign, kind = meaning
    # With no uom, a quantity's own name is all that is declared of it.
    by_name = not (kind.uom or kind.accumulation_behaviour or kind.data_qualifier)
    aggregation = aggregation_of(quantity, unit) if by_name else _aggregation(unit, kind)
    whole = SeriesKey(quantity, resource, channel, unit, aggregation)
    exponent, has_tiers = kind.power_of_ten_multiplier or 0, _has_tiers(kind)
    found: list[Sample] = []
    for reading, start, duration in _timed(meter, kind, now):
        if reading.value is None:
            continue
        if reading.time_period is not None:
            start, duration = reading.time_period.start, reading.time_period.duration
        if not 0 <= start <= start + duration < LAST_SECOND:
            raise RequestError(
                f"a reading starts at {start}, which is no time in seconds since 1970"
            )
        key, value, flags = whole, sign * reading.value, reading.quality_flags
        if has_tiers and _is_tiered(kind, reading):
            share = f"tier {reading.tou_tier or 0} block {reading.consumption_block or 0}"
            key = key._replace(quantity=f"{quantity}_tier", channel=f"{channel} {share}".strip())
        scaled = shortest(values.times_ten(value, exponent)) if exponent else value
        found.append((key, start, duration, scaled, _quality(flags) if flags else GOOD))
    return found
