"""Readings as mirrors, and samples as averages. No I/O."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any

from gridcore.vocabulary import Reading
from ieee2030_5 import model as m
from ieee2030_5.values import text

_POWER, _ENERGY = 37, 12  # kinds
_DELTA, _SUMMATION, _INSTANT = 4, 9, 12
# By quantity: uom, kind and, unless it is a level, accumulationBehaviour.
_TYPES: dict[str, tuple[int, int | None, int | None]] = {
    "power": (38, _POWER, None),
    "reactive_power": (63, _POWER, None),
    "apparent_power": (61, _POWER, None),
    "energy": (72, _ENERGY, _DELTA),
    "reactive_energy": (73, _ENERGY, _DELTA),
    "apparent_energy": (71, _ENERGY, _DELTA),
    "energy_total": (72, _ENERGY, _SUMMATION),
    "stored_energy": (72, _ENERGY, _INSTANT),
    "power_factor": (65, None, None),
    "voltage": (29, _POWER, None),
    "current": (5, None, None),
    "frequency": (33, None, None),
    "temperature": (23, None, None),
}
_DIRECTED = ("power", "reactive_power", "energy", "reactive_energy", "energy_total")
_QUALIFIERS = {"max": 8, "min": 9}
_AVERAGE, _FORWARD, _NET, _REVERSE = 2, 1, 4, 19
_PHASES = {"A": 128, "AN": 129, "AB": 132, "B": 64, "BN": 65, "BC": 66, "C": 32, "CN": 33, "CA": 40}
_PHASED = re.compile(rf"(?:(.+) )?phase ({'|'.join(_PHASES)})")
_FLAGS = {"good": 1, "estimated": 1 << 3, "questionable": 1 << 4, "forecast": 1 << 6}
_ROLES = {"": b"\x00\x03", "der": b"\x00\x49"}
_SUBMETER = b"\x00\x41"
_OUTWARD = ("export", "reverse")
_IN_ONE_POST = 500

Namer = Callable[..., bytes]


def _describe(reading: Reading) -> tuple[str, str, m.ReadingType]:
    """The part of the site that it is of, the meter reading's description, and its type."""
    quantity, part, phase = reading.quantity, reading.resource, None
    phased = _PHASED.fullmatch(part)
    if phased and quantity not in ("power", "energy", "energy_total"):
        part, phase = phased[1] or "", _PHASES[phased[2]]
        quantity = quantity.removeprefix("phase_")
    stem, _, last = quantity.rpartition("_")
    qualifier = _QUALIFIERS.get(last) if stem in _TYPES else None
    if (name := stem if qualifier else quantity) not in _TYPES:
        unit = f" [{text(reading.unit_symbol, 12)}]"
        named = text(reading.quantity, 32 - len(unit.encode())) + unit
        return reading.resource, named, m.ReadingType(uom=0, power_of_ten_multiplier=-4)
    uom, kind, behaviour = _TYPES[name]
    direction = _REVERSE if reading.channel in _OUTWARD else _FORWARD
    averaged = behaviour is None and reading.duration
    described = m.ReadingType(
        accumulation_behaviour=behaviour or _INSTANT,
        commodity=1,
        data_qualifier=qualifier or (_AVERAGE if averaged else None),
        flow_direction=direction if name in _DIRECTED else None,
        kind=kind,
        phase=phase,
        power_of_ten_multiplier=-1 if uom in (71, 72, 73) and behaviour != _DELTA else -3,
        uom=uom,
    )
    return part, text(quantity), described


def _value(reading: Reading, kind: m.ReadingType) -> m.Reading:
    scale = 10 ** -(kind.power_of_ten_multiplier or 0)
    period = m.DateTimeInterval(
        start=int(reading.start.timestamp()), duration=round(reading.duration.total_seconds())
    )
    return m.Reading(
        quality_flags=_FLAGS[reading.quality].to_bytes(2),
        time_period=period,
        value=round(reading.value * scale) * (-1 if kind.flow_direction == _REVERSE else 1),
    )


def _meter(namer: Namer, mrid: bytes, name: str, kind: m.ReadingType, values: list[Any]) -> Any:
    meter = m.MirrorMeterReading(mrid=mrid, description=name, reading_type=kind)
    start = min(value.time_period.start for value in values)
    end = max(value.time_period.start + value.time_period.duration for value in values)
    period = m.DateTimeInterval(start=start, duration=end - start)
    own = namer(mrid, [(v.time_period.start, v.quality_flags) for v in values])
    meter.mirror_reading_set = [m.MirrorReadingSet(mrid=own, time_period=period, reading=values)]
    return meter


def mirrors_of(
    readings: Iterable[Reading], lfdi: bytes, namer: Namer
) -> Iterator[m.MirrorUsagePoint]:
    """A mirror for the site and for each of its parts. The same series gets the same mRID."""
    remaining = iter(readings)
    while batch := list(islice(remaining, _IN_ONE_POST)):
        found: dict[tuple[str, str], dict[bytes, Any]] = defaultdict(dict)
        for reading in batch:
            part, name, kind = _describe(reading)
            key = part, "" if kind.flow_direction == _REVERSE else reading.channel
            mrid = namer("meter", key, name, kind.phase, kind.flow_direction)
            _, kind, values = found[key].setdefault(mrid, (name, kind, []))
            values.append(_value(reading, kind))
        for key, meters in found.items():
            yield m.MirrorUsagePoint(
                mrid=namer("mirror", key),
                description=text(key[0]) or "Site",
                role_flags=_ROLES.get(key[0], _SUBMETER),
                service_category_kind=0,
                status=1,
                device_lfdi=lfdi,
                mirror_meter_reading=[
                    _meter(namer, mrid, *parts) for mrid, parts in meters.items()
                ],
            )


def in_dialect(mirror: m.MirrorUsagePoint, edition: str, profile: str | None) -> None:
    """Adjust a mirror made by `mirrors_of` to the server, which may be known only later."""
    if edition == "2023":
        _as_2023(mirror)
    for meter in mirror.mirror_meter_reading if (profile or "").startswith("csip-aus") else ():
        if (kind := meter.reading_type) and kind.uom == _TYPES["voltage"][0]:
            phase = kind.phase or _PHASES["A"]
            kind.phase = phase + (phase in (_PHASES["A"], _PHASES["B"], _PHASES["C"]))


def _as_2023(mirror: m.MirrorUsagePoint) -> None:
    """Forward and reverse are never negative there, and forward is a DER's output."""
    directed = [
        (kind, [reading for one in meter.mirror_reading_set for reading in one.reading])
        for meter in mirror.mirror_meter_reading
        if (kind := meter.reading_type) and kind.flow_direction in (_FORWARD, _REVERSE)
    ]
    reversed_ = {_measure(kind) for kind, _ in directed if kind.flow_direction == _REVERSE}
    is_der = mirror.role_flags == _ROLES["der"]
    for kind, readings in directed:
        one_way = _measure(kind) in reversed_ or (
            kind.accumulation_behaviour == _SUMMATION and all((r.value or 0) >= 0 for r in readings)
        )
        if not one_way:
            kind.flow_direction = _NET
            for reading in readings if is_der else ():
                reading.value = reading.value and -reading.value
        elif is_der:
            kind.flow_direction = _FORWARD if kind.flow_direction == _REVERSE else _REVERSE


def _measure(kind: m.ReadingType) -> object:
    return kind.uom, kind.accumulation_behaviour, kind.phase
