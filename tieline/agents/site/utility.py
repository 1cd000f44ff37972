"""The site as its utility sees it, one DER, whichever protocol joins them."""

from collections.abc import Iterable, Sequence
from statistics import fmean
from typing import NamedTuple, Protocol

from tieline.agents.site.controls import Controls
from tieline.agents.site.hardware import GridSettings, InverterReading, MeterReading, Ratings


class Asked(NamedTuple):
    controls: Controls
    settings: GridSettings
    is_sure: bool  # that nothing else is in force


class UtilityLink(Protocol):
    @property
    def connected(self) -> bool: ...

    def asked(self, ratings: Ratings) -> Asked:
        """What is in force now."""

    async def describe(self, ratings: Ratings) -> None:
        """Called each round; it sends what has changed."""

    async def applied(self, refused: frozenset[str]) -> None:
        """Every inverter has taken what was last `asked`, but for these grid settings."""

    async def report(self, meter: MeterReading | None, der: InverterReading | None) -> None: ...


def combined_ratings(each: Sequence[Ratings]) -> Ratings:
    """It can do what all can do; but one battery is enough to reach a target."""
    abilities = frozenset.intersection(*(one.abilities for one in each)) - {"target"}
    if any(one.charge_watts and "target" in one.abilities for one in each):
        abilities |= {"target"}
    if any(one.is_battery and "target" in one.abilities for one in each):
        abilities |= {"battery_target"}
    first = each[0]
    return Ratings(
        max_watts=sum(one.max_watts for one in each),
        rated_watts=sum(one.rated_watts or one.max_watts for one in each),
        max_var=sum(one.max_var for one in each),
        max_va=_sum_if_known(one.max_va for one in each),
        charge_watts=sum(one.charge_watts for one in each),
        discharge_watts=sum(one.discharge_watts for one in each),
        capacity_wh=sum(one.capacity_wh for one in each),
        volts=first.volts,
        is_battery=all(one.is_battery for one in each),
        abilities=abilities,
        maker=first.maker,
        model=first.model,
        serial=first.serial,
        firmware=first.firmware,
    )


def _sum_if_known(values: Iterable[float | None]) -> float | None:
    every = [*values]
    return None if None in every else sum(filter(None, every))


def _mean(values: Iterable[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return fmean(known) if known else None


def combined_reading(readings: Sequence[InverterReading | None]) -> InverterReading | None:
    """None if one is missing, as a part must not be reported as the whole."""
    if len(each := [one for one in readings if one]) < len(readings):
        return None
    return InverterReading(
        watts=sum(one.watts for one in each),
        var=_sum_if_known(one.var for one in each),
        volts=_mean(one.volts for one in each),
        hertz=_mean(one.hertz for one in each),
        state_of_charge=_mean(one.state_of_charge for one in each),
        connected=any(one.connected for one in each),
        operating=any(one.operating for one in each),
        alarms=frozenset().union(*(one.alarms for one in each)),
    )


def samples_of(
    meter: MeterReading | None, der: InverterReading | None
) -> dict[str, dict[str, float]]:
    """By resource and quantity, with consumption positive. What is missing is left out."""
    samples = {}
    for resource, reading, sign in (("", meter, 1), ("der", der, -1)):
        if reading:
            values = {
                "power": sign * reading.watts,
                "reactive_power": reading.var and sign * reading.var,
                "voltage": reading.volts,
                "frequency": reading.hertz,
            }
            samples[resource] = {name: v + 0.0 for name, v in values.items() if v is not None}
    return samples
