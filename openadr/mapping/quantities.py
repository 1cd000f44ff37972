"""What a VEN's data point measures, in the fleet's terms: the quantity, its unit and its quality.

A quantity's name decides whether it counts as demand, and how it is rolled up. So a point gets
one of the vocabulary's names only if all that it declares agrees with that name.
"""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from urllib.parse import unquote

from gridcore.telemetry.aggregation import AMOUNTS
from gridcore.telemetry.usage import REVENUE
from gridcore.vocabulary import UNITS, Quality, Reading
from openadr.errors import ApplicationError, Code
from openadr.reports import UNCHANGED, Point, Sample
from openadr.terms import Item, Unit

OWN_SERIES = "series/"  # an rID of VenUplink's, whose quantity is already in the fleet's terms
ESTIMATED = "x-Estimated"

# By unit item: the quantity, and its unit once it is converted.
MEASURES: dict[Item, tuple[str, str]] = {
    "powerReal": ("power", "W"),
    "powerReactive": ("reactive_power", "var"),
    "powerApparent": ("apparent_power", "VA"),
    "energyReal": ("energy", "Wh"),
    "energyReactive": ("reactive_energy", "varh"),
    "energyApparent": ("apparent_energy", "VAh"),
    "pulseCount": ("energy", "Wh"),
    "Therm": ("gas_energy", "Wh"),
    "voltage": ("voltage", "V"),
    "current": ("current", "A"),
    "frequency": ("frequency", "Hz"),
    "temperature": ("temperature", "Cel"),
}
_AVERAGES = ("avgUsage", "avgDemand")
_MEASURED = ("usage", "reading", "demand", *_AVERAGES)  # the reportTypes of what really flowed
_UNITLESS = ("operatingState", "level", "powerFactor", "percentUsage", "percentDemand")
# The readingTypes that leave the quantity as it is, and how far each is to be trusted.
_QUALITY: dict[str, Quality] = {
    **dict.fromkeys(("Direct Read", "Net", "Summed", "Hybrid", "Mean", "Peak"), "good"),
    **dict.fromkeys(("x-RMS", "x-notApplicable"), "good"),
    **dict.fromkeys(("Estimated", "Allocated", "Derived"), "estimated"),
    "Projected": "forecast",
}
_PER = {"currencyPerKWh": "/kWh", "currencyPerKW": "/kW", "currencyPerThm": "/thm"}
_CUSTOM_AMOUNT = re.compile(r"(?i)[kmg]?(wh|varh|vah|j|btu|l|ah)|m³|gal(lons?)?|therms?|[cm]cf")
_WH_PER_THERM = 29_307.1


@dataclass(frozen=True, slots=True)
class Meaning:
    """`register` is the quantity of a value that has no duration, where that is another."""

    point: Point
    quantity: str
    symbol: str
    resource: str
    channel: str
    quality: Quality
    register: str = ""

    def convert(self, value: float) -> float:
        """In the unit `symbol`. Raises ApplicationError if it overflows."""
        unit, kind = self.point.unit, self.point.report_type
        if unit is None or (kind in _UNITLESS and unit.item != "customUnit"):
            return value
        if kind == "price" and unit.item in MEASURES:  # so much for each unit, given by the kilo
            value *= 1000 / (_in_base_unit(unit, 1) or math.nan)
        else:
            value = _in_base_unit(unit, value)
        if not math.isfinite(value):
            raise ApplicationError(Code.INVALID_DATA, f"a value of {self.point.id!r} is too large")
        return value

    def reading(self, sample: Sample, value: float) -> Reading:
        doubt = None if self.quality == "forecast" else _doubt(sample.quality)
        return Reading(
            quantity=self.quantity if sample.duration else self.register or self.quantity,
            value=value,
            start=sample.start,
            duration=sample.duration,
            unit=self.symbol,
            resource=self.resource,
            channel=self.channel,
            quality=doubt or self.quality,
        )


def _in_base_unit(unit: Unit, value: float) -> float:
    value = unit.unscaled(value)
    if unit.item == "pulseCount":
        return value * unit.pulse_factor * 1000
    if unit.item == "Therm":
        return value * _WH_PER_THERM
    if unit.item == "temperature" and unit.symbol == "fahrenheit":
        return (value - 32) / 1.8
    return value


def _doubt(quality: str) -> Quality | None:
    """A value at a sensor's limit is not the true one, and a private quality may mean anything."""
    if not quality or quality.startswith("Quality Good") or quality == "Quality Limit - Field/Not":
        return None
    return "estimated" if quality in (ESTIMATED, UNCHANGED) else "questionable"


def _snake_case(code: str) -> str:
    return re.sub("(?<=[a-z])(?=[A-Z])| ", "_", code.removeprefix("x-")).lower()


def _own_name(name: str, symbol: str) -> str:
    """A name that the VEN chose must not pass for one of the vocabulary's in another unit,
    nor for the revenue meter's data, which outranks a device's own."""
    return name if UNITS.get(name, symbol) == symbol and name != REVENUE else f"x_{name}"


def _quantity(point: Point) -> tuple[str, str, bool]:
    """By unit and reportType: the name, the symbol, and whether it is something that flowed."""
    unit, kind = point.unit, point.report_type
    named = _snake_case(kind)
    if unit is not None and unit.item == "customUnit":
        name = unit.description or named
        if unit.description and kind not in _MEASURED and not kind.startswith("x-"):
            name = f"{name}_{named}"
        elif kind not in _MEASURED and name in UNITS:
            name = f"x_{name}"
        return _own_name(name, unit.symbol), unit.symbol, kind in _MEASURED
    if unit is None or kind in _UNITLESS:
        return _own_name(named, ""), "", False
    if unit.item not in MEASURES:
        name = "price" if kind in _MEASURED else named
        if unit.item == "currency" and kind == "usage":
            name = "cost_delta"
        symbol = unit.symbol + _PER.get(unit.item, "")
        return _own_name(name, symbol), symbol, False
    measure, symbol = MEASURES[unit.item]
    if kind in _MEASURED:
        return measure, symbol, True
    if kind == "price":
        return named, f"/k{symbol}", False
    is_private = kind.startswith("x-") and named in UNITS
    return f"x_{named}" if is_private else _own_name(named, symbol), symbol, False


def _is_average(point: Point) -> bool:
    return point.report_type in _AVERAGES or point.reading_type == "Mean"


def meaning_of(point: Point) -> Meaning:
    name, symbol, flowed = _quantity(point)
    how, is_ours, register = point.reading_type, point.id.startswith(OWN_SERIES), ""
    if is_ours and point.unit and point.unit.item == "customUnit":
        flowed = False
    if how == "Peak":
        name += "_max"
    elif flowed and (symbol in AMOUNTS or _CUSTOM_AMOUNT.fullmatch(symbol)):
        total = f"{name.removesuffix('_total')}_total"
        if _is_average(point):
            name += "_mean"
        elif point.report_type == "reading":
            name = total
        else:
            # The profile has all usage be Direct Read. With no period, it can only be the dial.
            register = total if how == "Direct Read" and not is_ours else ""
            name += "" if symbol in AMOUNTS else "_delta"
    if how not in _QUALITY:  # Contract is pro forma, and a private type may mean anything
        name = f"{_snake_case(how)}_{name}"
        name = f"x_{name}" if name in UNITS else name
    return Meaning(
        point,
        name,
        symbol,
        "+".join(point.source.resources or point.subject.device_classes),
        unquote(point.id.rpartition("/")[2]) if is_ours else point.id,
        _QUALITY.get(how, "good"),
        register,
    )


def meanings_of(points: Iterable[Point]) -> dict[Point, Meaning]:
    """Of all of one VEN's points. Mean power beside present power is not more demand."""
    meanings = {point: meaning_of(point) for point in points}
    powers = [m for m in meanings.values() if m.quantity == "power" and m.quality != "forecast"]
    direct = {(m.point.source, m.resource) for m in powers if not _is_average(m.point)}
    for meaning in powers:
        if _is_average(meaning.point) and (meaning.point.source, meaning.resource) in direct:
            meanings[meaning.point] = replace(meaning, quantity="power_mean")
    return meanings
