"""Mean power over a period, from whatever kind of readings a device sends."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from datetime import datetime, timedelta
from itertools import pairwise
from typing import TypeVar

from gridcore.vocabulary import Reading

K = TypeVar("K")

FRESH_FOR = timedelta(hours=1)  # how long a snapshot is taken to hold
REVENUE = "revenue_energy"  # from a meter file; it comes late, so here it only fills gaps
TELLS_DEMAND = ("power", "energy", "energy_total", REVENUE)  # the most direct first
BY_INTERVAL = ("energy", REVENUE)
ROLL_OVER_WH = 100_000
_HOUR = timedelta(hours=1)


def register_watts(before: float, after: float, seconds: float) -> float | None:
    """None if it lost so much that it must have rolled over, or been replaced."""
    if abs(before) - abs(after) > max(abs(after), ROLL_OVER_WH):
        return None
    return (after - before) * 3600 / seconds


def site_watts(series: Iterable[tuple[K, str, str, float]]) -> dict[K, float]:
    """Each device's demand from (device, resource, quantity, watts) for each of its series.

    The whole site's series count if there are any, and otherwise the sum of its parts. Of power,
    energy and a register that measure the same thing, only the most direct counts.
    """
    found: dict[K, dict[str, dict[str, float]]] = defaultdict(lambda: defaultdict(dict))
    for device, resource, quantity, watts in series:
        by_quantity = found[device][resource]
        by_quantity[quantity] = by_quantity.get(quantity, 0.0) + watts
    return {device: _of_site(resources) for device, resources in found.items()}


def _of_site(resources: Mapping[str, Mapping[str, float]]) -> float:
    parts = [resources[""]] if "" in resources else resources.values()
    return sum(next(part[q] for q in TELLS_DEMAND if q in part) for part in parts)


def mean_power(
    readings: Iterable[Reading], start: datetime, end: datetime, coverage: float = 0.0
) -> dict[str, float]:
    """W by device name, from readings in order of time.

    A series counts if it covers some of the period, and at least the share `coverage`.
    """
    series: dict[tuple[str, str, str, str], list[Reading]] = defaultdict(list)
    for reading in readings:
        if reading.quantity in TELLS_DEMAND:
            series[reading.device, reading.resource, reading.quantity, reading.channel].append(
                reading
            )
    means = []
    for (device, resource, quantity, _), own in series.items():
        energy = hours = 0.0
        for begins, ends, watts in _spans(own):
            overlap = max(min(ends, end) - max(begins, start), timedelta(0)) / _HOUR
            energy, hours = energy + watts * overlap, hours + overlap
        if hours > 0 and hours >= coverage * ((end - start) / _HOUR) - 1e-9:
            means.append((device, resource, quantity, round(energy / hours, 6)))
    return site_watts(means)


def _spans(series: list[Reading]) -> Iterator[tuple[datetime, datetime, float]]:
    if series[0].quantity == "energy_total":
        for before, after in pairwise(series):
            seconds = (after.end - before.end).total_seconds()
            watts = register_watts(before.value, after.value, seconds) if seconds > 0 else None
            if watts is not None:
                yield before.end, after.end, watts
        return
    for reading, following in zip(series, [*series[1:], None], strict=True):
        if reading.duration:
            hours = reading.duration / _HOUR if reading.quantity in BY_INTERVAL else 1
            yield reading.start, reading.end, reading.value / hours
        elif reading.quantity == "power":
            held = reading.start + FRESH_FOR
            yield reading.start, min(following.start, held) if following else held, reading.value
