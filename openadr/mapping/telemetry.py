"""Readings, capabilities, offers and jobs as a VEN's reports."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from urllib.parse import quote, unquote

from msgspec.structs import asdict

from gridcore.telemetry.aggregation import aggregation_of
from gridcore.vocabulary import Capability, Job, Offer, Reading
from openadr.mapping.quantities import ESTIMATED, MEASURES, OWN_SERIES
from openadr.reports import NO_DATA, Point, ResourceStatus, Sample
from openadr.terms import ZERO, Item, Target, Unit

# quantity: its unit item and reportType
_FORMS: dict[str, tuple[Item | None, str]] = {
    "power": ("powerReal", "usage"),
    "energy": ("energyReal", "usage"),
    "energy_total": ("energyReal", "reading"),
    "reactive_power": ("powerReactive", "usage"),
    "reactive_energy": ("energyReactive", "usage"),
    "reactive_energy_total": ("energyReactive", "reading"),
    "apparent_power": ("powerApparent", "usage"),
    "apparent_energy": ("energyApparent", "usage"),
    "apparent_energy_total": ("energyApparent", "reading"),
    "voltage": ("voltage", "reading"),
    "current": ("current", "reading"),
    "frequency": ("frequency", "reading"),
    "temperature": ("temperature", "reading"),
    "stored_energy": ("energyReal", "storedEnergy"),
    "power_factor": (None, "powerFactor"),
}
_QUALITIES = {"estimated": ESTIMATED, "questionable": "Quality Uncertain - Non Specific"}
_JOB = "job:"
CAPABILITY = "x-CAPABILITY"
DEVICE_KINDS = ("generator", "storage", "load", "virtual")
SHEDDABLE = "upRegulationCapacityAvailable"

Points = tuple[str, tuple[Point, ...]]  # a report's name, and its points


def _source(resource: str) -> Target:
    return Target(resources=(resource,) if resource else ())


def whole_seconds(span: timedelta) -> timedelta:
    return timedelta(0, round(span.total_seconds()))


def series_of(reading: Reading) -> str:
    """An rID for all readings like this one. It ends in the channel, which has no other place."""
    shape = "forecast-" * (reading.quality == "forecast") + ("span" if reading.duration else "at")
    parts = (reading.quantity, reading.unit_symbol, reading.resource, shape, reading.channel)
    return OWN_SERIES + "/".join(quote(part, safe="") for part in parts)


def reading_points(reading: Reading) -> Points:
    quantity, symbol = reading.quantity, reading.unit_symbol
    is_amount = aggregation_of(quantity, symbol) == "sum"
    item, report_type = _FORMS.get(quantity, (None, ""))
    if report_type and symbol == (MEASURES[item][1] if item else ""):
        unit = Unit(item) if item else None
    else:
        unit = Unit("customUnit", symbol, description=quantity)
        item, report_type = None, "usage" if is_amount else "reading"
    reading_type = "Projected" if reading.quality == "forecast" else "Direct Read"
    if is_amount and reading_type == "Direct Read" and not reading.duration:
        reading_type = "Net"  # or it would be taken for a meter's dial
    point = Point(series_of(reading), unit, report_type, reading_type, _source(reading.resource))
    usage = (report_type, reading_type) == ("usage", "Direct Read")
    standard = usage and item in ("powerReal", "energyReal")
    return "TELEMETRY_USAGE" if standard else "x-READINGS", (point,)


def reading_sample(reading: Reading) -> Sample:
    quality, length = _QUALITIES.get(reading.quality, ""), whole_seconds(reading.duration)
    return Sample(series_of(reading), reading.start, float(reading.value), length, quality)


def capability_points() -> Points:
    names = [name for name in Capability.__struct_fields__ if name != "device"]
    return CAPABILITY, tuple(Point(name, None, f"x-{name}", "Contract") for name in names)


def capability_samples(capability: Capability, now: datetime) -> list[Sample]:
    values = asdict(capability) | {"device": None}
    if capability.kind is not None:
        values["kind"] = DEVICE_KINDS.index(capability.kind)
    return [Sample(name, now, float(value)) for name, value in values.items() if value is not None]


def offer_points() -> Points:
    return "x-AVAILABILITY", (Point("sheddable", Unit("powerReal"), SHEDDABLE, "Estimated"),)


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


def placeholder(point: Point, start: datetime, duration: timedelta = ZERO) -> Sample:
    """What stands for a requested point that has no data (rule 318)."""
    value = ResourceStatus(online=False) if point.report_type == "x-resourceStatus" else 0.0
    return Sample(point.id, start, value, duration, NO_DATA)
