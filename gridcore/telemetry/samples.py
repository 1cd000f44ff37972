"""Readings as they are stored: numbers that belong to a series. No I/O."""

from collections.abc import Iterable
from datetime import datetime
from typing import NamedTuple, TypeAlias

from gridcore.telemetry.aggregation import Aggregation, aggregation_of
from gridcore.vocabulary import QUALITIES, Reading


class SeriesKey(NamedTuple):
    """What tells a device's series apart, and how a new one aggregates."""

    quantity: str
    resource: str
    channel: str
    unit: str
    aggregation: Aggregation


# Its series, start, duration, value and quality. A plain tuple, as a post has many.
Sample: TypeAlias = tuple[SeriesKey, float, float, float, int]

GOOD, ESTIMATED, QUESTIONABLE, FORECAST = range(4)


def shortest(number: float) -> float:
    """As an int where it is one, which is shorter wherever it is written."""
    return int(number) if number % 1 == 0 and abs(number) < 2**53 else number


def samples_of(readings: Iterable[Reading]) -> list[Sample]:
    """For readings whose name and unit say all that was declared of them."""
    keys: dict[tuple[str, str, str, str], SeriesKey] = {}
    starts: dict[datetime, float] = {}
    found = []
    for one in readings:
        names = one.quantity, one.resource, one.channel, one.unit_symbol
        if (key := keys.get(names)) is None:
            key = keys[names] = SeriesKey(*names, aggregation_of(names[0], names[3]))
        if (start := starts.get(one.start)) is None:
            start = starts[one.start] = shortest(one.start.timestamp())
        seconds = shortest(one.duration.total_seconds())
        found.append((key, start, seconds, shortest(one.value), QUALITIES.index(one.quality)))
    return found
