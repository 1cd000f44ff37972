"""Readings, capabilities, offers and jobs as a VEN's reports."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from decimal import Decimal
from typing import Any
from urllib.parse import quote, unquote

from msgspec.structs import asdict

from gridcore.vocabulary import UNITS, Capability, Job, Offer, Quality, Reading
from openadr.errors import ApplicationError, Code
from openadr.reports import NO_DATA, UNCHANGED, Offering, Point, ResourceStatus, Sample
from openadr.terms import ZERO, Item, Target, Unit
from openadr.wire.reports import LOAD_STATES

# quantity: its unit item and reportType
_FORMS: dict[str, tuple[Item | None, str]] = {
    "power": ("powerReal", "usage"),
    "energy": ("energyReal", "usage"),
    "energy_total": ("energyReal", "reading"),
    "reactive_power": ("powerReactive", "usage"),
    "reactive_energy": ("energyReactive", "usage"),
    "apparent_power": ("powerApparent", "usage"),
    "apparent_energy": ("energyApparent", "usage"),
    "voltage": ("voltage", "reading"),
    "current": ("current", "reading"),
    "frequency": ("frequency", "reading"),
    "temperature": ("temperature", "reading"),
    "stored_energy": ("energyReal", "storedEnergy"),
    "power_factor": (None, "powerFactor"),
}
_MEASURES = {item: quantity for quantity, (item, _) in reversed(_FORMS.items()) if item}
_PLAIN = ("usage", "reading", "demand", "avgUsage", "avgDemand", "deltaUsage")
_QUALITIES = {"estimated": "x-Estimated", "questionable": "Quality Uncertain - Non Specific"}
_KINDS = ("generator", "storage", "load", "virtual")
_SHEDDABLE = "upRegulationCapacityAvailable"
_OWN, _JOB = "series/", "job:"
_WH_PER_THERM = 29_307.1

Points = tuple[str, tuple[Point, ...]]  # a report's name, and its points


def _source(resource: str) -> Target:
    return Target(resources=(resource,) if resource else ())


def whole_seconds(span: timedelta) -> timedelta:
    return timedelta(0, round(span.total_seconds()))


def series_of(reading: Reading) -> str:
    """An rID for all readings like this one. It ends in the channel, which has no other place."""
    shape = "forecast-" * (reading.quality == "forecast") + ("span" if reading.duration else "at")
    parts = (reading.quantity, reading.unit_symbol, reading.resource, shape, reading.channel)
    return _OWN + "/".join(quote(part, safe="") for part in parts)


def reading_points(reading: Reading) -> Points:
    quantity, forecast = reading.quantity, reading.quality == "forecast"
    if quantity in _FORMS and reading.unit_symbol == UNITS[quantity]:
        item, report_type = _FORMS[quantity]
        unit = Unit(item) if item else None
    else:
        unit, report_type = Unit("customUnit", reading.unit_symbol, description=quantity), "reading"
    usage = report_type == "usage" and quantity in ("power", "energy") and not forecast
    reading_type = "Projected" if forecast else "Direct Read"
    point = Point(series_of(reading), unit, report_type, reading_type, _source(reading.resource))
    return "TELEMETRY_USAGE" if usage else "x-READINGS", (point,)


def reading_sample(reading: Reading) -> Sample:
    quality, length = _QUALITIES.get(reading.quality, ""), whole_seconds(reading.duration)
    return Sample(series_of(reading), reading.start, float(reading.value), length, quality)


def capability_points() -> Points:
    names = [name for name in Capability.__struct_fields__ if name != "device"]
    return "x-CAPABILITY", tuple(Point(name, None, f"x-{name}", "Contract") for name in names)


def capability_samples(capability: Capability, now: datetime) -> list[Sample]:
    values = asdict(capability) | {"device": None}
    if capability.kind is not None:
        values["kind"] = _KINDS.index(capability.kind)
    return [Sample(name, now, float(value)) for name, value in values.items() if value is not None]


def offer_points() -> Points:
    return "x-AVAILABILITY", (Point("sheddable", Unit("powerReal"), _SHEDDABLE, "Estimated"),)


def offer_sample(offer: Offer, now: datetime) -> Sample:
    return Sample("sheddable", now, float(offer.watts), whole_seconds(offer.duration or ZERO))


def job_points(job: Job, currency: str) -> Points:
    forms = [
        ("energy", Unit("energyReal"), "usage"),
        ("power", Unit("powerReal"), "demand"),
        ("withdrawn", None, "x-withdrawn"),
    ]
    if job.price_per_kwh is not None:
        forms.append(("price", Unit("currencyPerKWh", currency), "price"))
    name = "JOB" if job.price_per_kwh is None else "BID"
    prefix, source = f"{name.lower()}/{quote(job.resource, safe='')}/", _source(job.resource)
    return f"x-{name}", tuple(
        Point(prefix + role, unit, kind, "Projected", source) for role, unit, kind in forms
    )


def job_samples(job: Job, points: Sequence[Point]) -> list[Sample]:
    values = (job.energy_wh, job.watts, job.withdrawn, job.price_per_kwh or 0)
    length, label = whole_seconds(job.end - job.start), _JOB + quote(job.id, safe="")
    return [
        Sample(point.id, job.start, float(value), length, label=label)
        for point, value in zip(points, values, strict=False)
    ]


def job_id_of(label: str) -> str | None:
    return unquote(label.removeprefix(_JOB)) if label.startswith(_JOB) else None


@dataclass(frozen=True, slots=True)
class Meaning:
    """What a point's values are in the fleet's terms."""

    point: Point
    quantity: str
    symbol: str
    resource: str
    channel: str
    quality: Quality

    def si(self, value: float) -> float:
        if (unit := self.point.unit) is None:
            return value
        value = unit.unscaled(value)
        if unit.item == "pulseCount":
            value *= unit.pulse_factor * 1000
        elif unit.item == "Therm":
            value *= _WH_PER_THERM
        elif unit.item == "temperature" and unit.symbol == "fahrenheit":
            value = (value - 32) / 1.8
        if not math.isfinite(value):
            raise ApplicationError(Code.INVALID_DATA, f"a value of {self.point.id!r} is too large")
        return value

    def reading(self, sample: Sample, value: float, quantity: str = "") -> Reading:
        quality = self.quality
        if quality != "forecast" and sample.quality:
            if sample.quality.startswith("Quality Uncertain"):
                quality = "questionable"
            elif sample.quality in (_QUALITIES["estimated"], UNCHANGED):
                quality = "estimated"
        return Reading(
            quantity=quantity or self.quantity,
            value=value,
            start=sample.start,
            duration=sample.duration,
            unit=self.symbol,
            resource=self.resource,
            channel=self.channel,
            quality=quality,
        )


def meaning_of(point: Point) -> Meaning:
    unit, kind = point.unit, point.report_type
    named = re.sub("(?<=[a-z])(?=[A-Z])", "_", kind.removeprefix("x-")).lower()
    if unit is None:
        quantity, symbol = named, ""
    elif unit.item == "customUnit":
        quantity, symbol = unit.description or named, unit.symbol
    elif unit.item.startswith("currency"):
        per = unit.item.removeprefix("currency").replace("PerK", "/k").replace("PerT", "/t")
        quantity, symbol = "price", unit.symbol + per
    else:
        measure = "energy" if unit.item in ("pulseCount", "Therm") else _MEASURES[unit.item]
        quantity, symbol = measure if kind in _PLAIN else named, UNITS[measure]
        if (measure, kind) == ("energy", "reading"):
            quantity = "energy_total"
        if unit.item == "Therm":
            quantity = f"gas_{quantity}"
    if point.reading_type == "Peak":
        quantity = f"peak_{quantity}"
    qualities: dict[str, Quality] = {"Projected": "forecast", "Estimated": "estimated"}
    return Meaning(
        point,
        quantity,
        symbol,
        "+".join(point.source.resources or point.subject.device_classes),
        unquote(point.id.rpartition("/")[2]) if point.id.startswith(_OWN) else point.id,
        qualities.get(point.reading_type, "good"),
    )


@dataclass(slots=True)
class Told:
    """What reports say, in the fleet's terms."""

    readings: list[Reading] = field(default_factory=list)
    capability: dict[str, Any] = field(default_factory=dict)
    offers: list[Offer] = field(default_factory=list)
    jobs: list[Job] = field(default_factory=list)


class Interpreter:
    """Reads the reports of one offering."""

    def __init__(self, offering: Offering) -> None:
        self._name = offering.name
        self._meanings = {point.id: meaning_of(point) for point in offering.points}
        projected = [each for each in self._meanings.values() if each.quality == "forecast"]
        # A bid's points share the digits that end their rIDs: q1 goes with p1.
        priced = {_step(each.point.id) for each in projected if each.quantity == "price"}
        self._job_points = {
            each.point.id
            for each in projected
            if offering.name in ("x-JOB", "x-BID") or _step(each.point.id) in priced
        }

    def read(self, samples: Sequence[Sample], told: Told) -> None:
        jobs: dict[object, dict[str, tuple[Sample, Meaning]]] = defaultdict(dict)
        storage: dict[str, float] = {}
        for sample in samples:
            if (meaning := self._meanings.get(sample.point)) is None:
                raise ApplicationError(Code.INVALID_ID, f"the rID {sample.point!r} was not offered")
            if sample.missing:
                continue
            if isinstance(sample.value, ResourceStatus):
                told.readings += _status_readings(sample, sample.value, meaning)
                told.capability["online"] = sample.value.online
            elif sample.point in self._job_points:
                key = (sample.start, sample.duration, sample.label, meaning.resource)
                jobs[*key, _step(sample.point)][meaning.quantity] = sample, meaning
            elif self._name == "x-CAPABILITY":
                told.capability |= _capability(meaning.quantity, sample.value)
            elif meaning.point.report_type == _SHEDDABLE and meaning.quality != "forecast":
                told.offers.append(
                    Offer(watts=meaning.si(sample.value), duration=sample.duration or None)
                )
            else:
                told.readings.append(meaning.reading(sample, meaning.si(sample.value)))
                if meaning.quality != "forecast":
                    storage[meaning.quantity] = told.readings[-1].value
        if "stored_energy" in storage and "available_energy_storage" in storage:
            stored = storage["stored_energy"]
            if (capacity := stored + storage["available_energy_storage"]) > 0:
                told.capability |= {"capacity_wh": capacity, "state_of_charge": stored / capacity}
        told.jobs += map(_job, jobs.values())


def _step(rid: str) -> str:
    return rid[len(rid.rstrip("0123456789")) :]


def _capability(name: str, value: float) -> dict[str, Any]:
    if name == "kind":
        return {name: _KINDS[int(value)]} if value in range(len(_KINDS)) else {}
    if name == "device" or name not in Capability.__struct_fields__:
        return {}
    return {name: bool(value) if name == "online" else value}


def _status_readings(sample: Sample, status: ResourceStatus, meaning: Meaning) -> Iterator[Reading]:
    yield meaning.reading(sample, float(status.online), "online")
    yield meaning.reading(sample, float(status.manual_override), "manual_override")
    for name in LOAD_STATES:
        if (state := getattr(status, name)) is not None:
            for part, value in asdict(state).items():
                if value is not None and math.isfinite(value):
                    quantity = f"load_{name}_{part}".removesuffix("_current")
                    yield meaning.reading(sample, value, quantity)


def _job(parts: dict[str, tuple[Sample, Meaning]]) -> Job:
    values = {
        role: meaning.si(sample.value)
        for role, (sample, meaning) in parts.items()
        if not isinstance(sample.value, ResourceStatus)
    }
    if "energy" not in values or not parts["energy"][0].duration:
        raise ApplicationError(
            Code.INVALID_DATA, "a job or a bid needs a Projected energy, and a duration"
        )
    sample, meaning = parts["energy"]
    even = abs(values["energy"]) / (sample.duration / timedelta(hours=1))
    return Job(
        id=job_id_of(sample.label) or f"{sample.point}@{sample.start:%Y%m%dT%H%M%SZ}",
        energy_wh=values["energy"],
        watts=values.get("power", even),
        start=sample.start,
        end=sample.start + sample.duration,
        price_per_kwh=Decimal(repr(values["price"])) if "price" in values else None,
        resource=meaning.resource,
        withdrawn=bool(values.get("withdrawn")),
    )


def placeholder(point: Point, start: datetime, duration: timedelta = ZERO) -> Sample:
    """What stands for a requested point that has no data (rule 318)."""
    value = ResourceStatus(online=False) if point.report_type == "x-resourceStatus" else 0.0
    return Sample(point.id, start, value, duration, NO_DATA)
