"""What a mirror's readings mean in the fleet's vocabulary. No I/O."""

from __future__ import annotations

import re
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from gridcore.vocabulary import UNITS, Quality, Reading
from ieee2030_5 import model as m
from ieee2030_5.server import values
from ieee2030_5.server.refusal import Refusal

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
_OTHER_UNITS = {6: "K", 31: "J", 42: "m3", 106: "Ah", 119: "ft3", 134: "L", 169: "therm"}
_DIRECTED = ("power", "energy", "reactive_power", "reactive_energy")
_TELLS_DEMAND = ("power", "energy", "energy_total")
_QUALIFIERS = {8: "_max", 9: "_min", 16: "_deviation", 17: "_deviation"}
_PHASES = {32: "C", 33: "CN", 40: "CA", 64: "B", 65: "BN", 66: "BC", 128: "A", 129: "AN", 132: "AB"}
_ALL_PHASES = (None, 0, 224, 225)
_PREMISES, _DER = 1 << 1, 1 << 3
_PARTS = ((1 << 2, "ev"), (_DER, "der"), (1 << 6, "submeter"))
_REGISTERS, _LEVELS = (3, 9), (6, 12)  # accumulationBehaviour
_AVERAGE, _REVERSE = 2, 19
_NAMED = re.compile(r"(.+) \[(.*)\]")  # a quantity that has no uom, and its unit
LAST_SECOND = 253_370_764_800  # the start of the year 9999


class Meaning(NamedTuple):
    quantity: str
    unit: str
    resource: str
    channel: str
    sign: int
    kind: m.ReadingType


def _meaning(mirror: m.MirrorUsagePoint, kind: m.ReadingType, edition: str) -> Meaning:
    roles, uom = values.bits(mirror.role_flags), kind.uom or 0
    part = "" if roles & _PREMISES else next((name for bit, name in _PARTS if roles & bit), "")
    quantity = _QUANTITIES.get(uom, f"uom_{uom}")
    unit, sign = UNITS.get(quantity) or _OTHER_UNITS.get(uom, ""), 1
    if quantity in _DIRECTED and kind.flow_direction:
        # From 2023 on, forward runs from generator to load, so it is a DER's output.
        outward = edition == "2023" and bool(part and roles & _DER)
        sign = -1 if (kind.flow_direction == _REVERSE) != outward else 1
    if quantity.endswith("energy") and kind.accumulation_behaviour in _REGISTERS:
        quantity += "_total"
    elif (
        quantity == "energy" and kind.accumulation_behaviour in _LEVELS and not kind.flow_direction
    ):
        quantity = "stored_energy"
    quantity += _QUALIFIERS.get(kind.data_qualifier or 0, "")
    resource = part and (mirror.description or part)
    electric = mirror.service_category_kind == 0 and (kind.commodity or 0) <= 2
    if quantity in _TELLS_DEMAND and not electric:
        quantity = f"non_electric_{quantity}"
    if kind.phase not in _ALL_PHASES:
        resource = f"{resource} phase {_PHASES.get(kind.phase or 0, kind.phase)}".strip()
        quantity = f"phase_{quantity}" if quantity in _TELLS_DEMAND else quantity
    # Two mirrors of the whole site measure one thing, and two of parts measure two.
    channel = [mirror.mrid.hex().upper()] * bool(part) + ["reverse"] * (
        kind.flow_direction == _REVERSE
    )
    return Meaning(quantity, unit, resource, " ".join(channel), sign, kind)


def meanings(mirror: m.MirrorUsagePoint, edition: str) -> dict[bytes, Meaning]:
    """By mRID. Of series that would pass for one another, an average keeps the plain name."""
    typed = [
        (meter.mrid, meter.reading_type, _NAMED.fullmatch(meter.description or ""))
        for meter in mirror.mirror_meter_reading
        if meter.reading_type
    ]
    typed.sort(key=lambda pair: pair[1].data_qualifier != _AVERAGE)
    found, taken = {}, set()
    for mrid, kind, named in typed:
        meaning = _meaning(mirror, kind, edition)
        if named and not kind.uom and named[1] not in UNITS:
            meaning = meaning._replace(quantity=named[1], unit=named[2])
        if meaning[:4] in taken:
            meaning = meaning._replace(
                quantity=f"{meaning.quantity}_other", channel=mrid.hex().upper()
            )
        taken.add(meaning[:4])
        found[mrid] = meaning
    return found


def _quality(flags: bytes | None) -> Quality:
    bits = values.bits(flags)
    if bits & 1 << 6:
        return "forecast"
    return "questionable" if bits & 1 << 4 else "estimated" if bits & 0b1100 else "good"


def _is_tiered(kind: m.ReadingType, reading: m.Reading) -> bool:
    """Whether it is one tier's or block's share, which must not be added to the total."""
    tier = reading.tou_tier and kind.number_of_tou_tiers
    block = reading.consumption_block and kind.number_of_consumption_blocks
    return bool(tier or block) and reading.local_id is None


def _timed(
    meter: m.MirrorMeterReading, kind: m.ReadingType, now: int
) -> Iterator[tuple[m.Reading, int, int]]:
    """Each reading with the start and the duration that it has if it names none."""
    for one in meter.mirror_reading_set:
        period, readings = one.time_period, one.reading
        if all(reading.local_id is not None for reading in readings):
            readings = sorted(readings, key=lambda reading: values.bits(reading.local_id))
        step = kind.interval_length or period.duration // max(1, len(readings))
        for index, reading in enumerate(readings):
            if _is_tiered(kind, reading):
                yield reading, period.start, period.duration
            else:
                yield reading, period.start + index * step, step
    if meter.reading is not None:
        snapshot = kind.accumulation_behaviour in (*_REGISTERS, *_LEVELS)
        length = 0 if snapshot else kind.interval_length or 0
        yield meter.reading, (meter.last_update_time or now) - length, length


def readings_of(meter: m.MirrorMeterReading, meaning: Meaning, now: int) -> Iterator[Reading]:
    exponent = meaning.kind.power_of_ten_multiplier or 0
    for reading, start, duration in _timed(meter, meaning.kind, now):
        if reading.value is None:
            continue
        if reading.time_period is not None:
            start, duration = reading.time_period.start, reading.time_period.duration
        if not 0 <= start <= start + duration < LAST_SECOND:
            raise Refusal(f"a reading starts at {start}, which is no time in seconds since 1970")
        quantity, channel = meaning.quantity, meaning.channel
        if _is_tiered(meaning.kind, reading):
            quantity += "_tier"
            channel += f" tier {reading.tou_tier or 0} block {reading.consumption_block or 0}"
        yield Reading(
            quantity=quantity,
            value=values.times_ten(meaning.sign * reading.value, exponent),
            start=datetime.fromtimestamp(start, UTC),
            duration=timedelta(0, duration),
            unit=meaning.unit,
            resource=meaning.resource,
            channel=channel.strip(),
            quality=_quality(reading.quality_flags) if reading.quality_flags else "good",
        )
