"""A VEN's reports as readings, capabilities, offers and jobs."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import timedelta
from decimal import Decimal
from typing import Any

from msgspec.structs import asdict

from gridcore.vocabulary import Capability, Job, Offer, Reading, require_identifier
from openadr.errors import ApplicationError, Code
from openadr.mapping.quantities import Meaning, meanings_of
from openadr.mapping.telemetry import CAPABILITY, DEVICE_KINDS, SHEDDABLE, job_id_of
from openadr.reports import Offering, Point, ResourceStatus, Sample
from openadr.wire.reports import LOAD_STATES

_JobParts = dict[str, tuple[Sample, Meaning]]  # by quantity


@dataclass(slots=True)
class ParsedReport:
    """What a report says, in the fleet's terms."""

    readings: list[Reading] = field(default_factory=list)
    capability: dict[str, Any] = field(default_factory=dict)
    offers: list[Offer] = field(default_factory=list)
    jobs: list[Job] = field(default_factory=list)


class ReportParser:
    """Reads the reports of one offering. `currency` is the head-end's."""

    def __init__(
        self, offering: Offering, meanings: Mapping[Point, Meaning], currency: str
    ) -> None:
        self._name = offering.name
        self._meanings = {point.id: meanings[point] for point in offering.points}
        # XXX is ISO's "none", and a VenUplink that is told no currency writes USD.
        self._currencies = {"", "XXX", currency, *["USD"] * (offering.name == "x-BID")}
        projected = [each for each in self._meanings.values() if each.quality == "forecast"]
        # A bid's points share the digits that end their rIDs: q1 goes with p1.
        priced = {_step(each.point.id) for each in projected if each.quantity == "price"}
        self._job_points = {
            each.point.id
            for each in projected
            if offering.name in ("x-JOB", "x-BID") or _step(each.point.id) in priced
        }

    def parse(self, samples: Sequence[Sample]) -> ParsedReport:
        """Raises ApplicationError, or InvalidValueError for a name that cannot be stored."""
        parsed = ParsedReport()
        jobs: dict[object, _JobParts] = defaultdict(dict)
        for sample in samples:
            if (meaning := self._meanings.get(sample.point)) is None:
                raise ApplicationError(Code.INVALID_ID, f"the rID {sample.point!r} was not offered")
            if sample.missing:
                continue
            if isinstance(sample.value, ResourceStatus):
                parsed.readings += _status_readings(sample, sample.value, meaning)
                parsed.capability["online"] = sample.value.online
                continue
            value = meaning.convert(sample.value)
            if sample.point in self._job_points:
                key = (sample.start, sample.duration, sample.label, meaning.resource)
                jobs[*key, _step(sample.point)][meaning.quantity] = sample, meaning
            elif self._name == CAPABILITY:
                parsed.capability |= _capability(meaning.point.report_type, value)
            elif _is_offer(meaning) and value >= 0:
                parsed.offers.append(Offer(watts=value, duration=sample.duration or None))
            else:
                parsed.readings.append(meaning.reading(sample, value))
        parsed.capability |= _storage(parsed.readings)
        parsed.jobs += map(self._job, jobs.values())
        for names in {(r.quantity, r.unit, r.resource, r.channel) for r in parsed.readings}:
            for what, name in zip(("quantity", "unit", "resourceID", "rID"), names, strict=True):
                require_identifier(name, f"a point's {what}")
        return parsed

    def _job(self, parts: _JobParts) -> Job:
        values = {
            role: meaning.convert(sample.value)
            for role, (sample, meaning) in parts.items()
            if not isinstance(sample.value, ResourceStatus)
        }
        if "energy" not in values or not parts["energy"][0].duration:
            raise ApplicationError(
                Code.INVALID_DATA, "a job or a bid needs a Projected energy, and a duration"
            )
        if "price" in parts:
            currency, _, per = (symbol := parts["price"][1].symbol).partition("/")
            if per != "kWh" or currency not in self._currencies:
                raise ApplicationError(
                    Code.INVALID_DATA,
                    f"a bid's price is in the VTN's currency per kWh, not in {symbol or 'nothing'}",
                )
        sample, meaning = parts["energy"]
        even = abs(values["energy"]) / (sample.duration / timedelta(hours=1))
        job = Job(
            id=job_id_of(sample.label) or f"{sample.point}@{sample.start:%Y%m%dT%H%M%SZ}",
            energy_wh=values["energy"],
            watts=values.get("power", even),
            start=sample.start,
            end=sample.start + sample.duration,
            price_per_kwh=Decimal(repr(values["price"])) if "price" in values else None,
            resource=meaning.resource,
            withdrawn=bool(values.get("withdrawn")),
        )
        require_identifier(job.id, "a job's ID")
        require_identifier(job.resource, "a job's resourceID")
        return job


def parsers_for(offerings: Sequence[Offering], currency: str) -> dict[str, ReportParser]:
    """For all that one VEN offers, by reportSpecifierID."""
    meanings = meanings_of(point for offering in offerings for point in offering.points)
    return {offering.id: ReportParser(offering, meanings, currency) for offering in offerings}


def _step(rid: str) -> str:
    return rid[len(rid.rstrip("0123456789")) :]


def _is_offer(meaning: Meaning) -> bool:
    is_now = meaning.quality != "forecast"
    return is_now and meaning.point.report_type == SHEDDABLE and meaning.symbol in ("W", "")


def _capability(report_type: str, value: float) -> dict[str, Any]:
    name = report_type.removeprefix("x-")
    if name == "kind":
        return {name: DEVICE_KINDS[int(value)]} if value in range(len(DEVICE_KINDS)) else {}
    if name == "device" or name not in Capability.__struct_fields__:
        return {}
    return {name: bool(value) if name == "online" else value}


def _storage(readings: Sequence[Reading]) -> dict[str, float]:
    """The whole site's store if it is reported, or else the sum of its resources'."""
    held, room = (
        {
            each.resource: each.value
            for each in readings
            if (each.quantity, each.unit) == (quantity, "Wh") and each.quality != "forecast"
        }
        for quantity in ("stored_energy", "available_energy_storage")
    )
    both = held.keys() & room.keys()
    stores = {""} if "" in both else both
    stored = sum(held[name] for name in stores)
    capacity = stored + sum(room[name] for name in stores)
    return {"capacity_wh": capacity, "state_of_charge": stored / capacity} if capacity > 0 else {}


def _status_readings(sample: Sample, status: ResourceStatus, meaning: Meaning) -> Iterator[Reading]:
    values = {"online": float(status.online), "manual_override": float(status.manual_override)}
    for name in LOAD_STATES:
        if (state := getattr(status, name)) is not None:
            for part, value in asdict(state).items():
                if value is not None and math.isfinite(value):
                    values[f"load_{name}_{part}".removesuffix("_current")] = value
    for quantity, value in values.items():
        yield replace(meaning, quantity=quantity, symbol="", register="").reading(sample, value)
