"""Samples as one value for each period of whole minutes. No I/O."""

import math
from collections import defaultdict
from datetime import UTC, datetime, timedelta

from gridcore.telemetry.aggregation import aggregate, aggregation_of
from gridcore.vocabulary import UNITS, Reading

Series = tuple[str, str]  # a part of the site, and a quantity


_MOST_SAMPLES = 200_000  # held while the time is unknown; beyond that the oldest go


def _combined(quantity: str, early: list[float], within: list[float]) -> float:
    how = aggregation_of(quantity, UNITS.get(quantity, ""))
    return aggregate(how, early + within if how == "sum" else within or early)


class Averager:
    """Periods start on a whole minute, and end on a multiple of the post rate.

    The first starts at or after the first sample. Samples from before its start count only for an
    amount, such as energy, and for a series that has no others. Times are on the server's clock.
    """

    def __init__(self, post_rate: int) -> None:
        self.post_rate = post_rate
        self._samples: list[tuple[float, Series, float]] = []
        self._start: int | None = None  # of the open period, or else the end of the last

    @property
    def due(self) -> int | None:
        """When the open period ends."""
        if self._start is None or not self._samples:
            return None
        length = math.ceil(self.post_rate / 60) * 60
        return (self._start // length + 1) * length

    def add(self, now: float, resource: str, values: dict[str, float]) -> None:
        if self._start is None:
            self._start = math.ceil(now / 60) * 60
        elif not self._samples:
            self._begin_with(now)
        self._samples += [(now, (resource, name), value) for name, value in values.items()]
        if len(self._samples) > _MOST_SAMPLES:
            del self._samples[: _MOST_SAMPLES // 10]
            self._begin_with(self._samples[0][0])

    def _begin_with(self, sampled: float) -> None:
        """After a gap, a period covers only the minutes from its first sample on."""
        assert self._start is not None
        if sampled >= self._start + self.post_rate:
            self._start = int(sampled // 60) * 60

    def shift(self, seconds: float) -> None:
        """The clock was wrong by this much, and so are the times of the samples held."""
        self._samples = [(at + seconds, series, value) for at, series, value in self._samples]
        self._start = math.ceil(self._samples[0][0] / 60) * 60 if self._samples else None

    def close(self, now: float) -> list[Reading]:
        """The averages of the periods that are over."""
        readings: list[Reading] = []
        while self._start is not None and (due := self.due) is not None and due <= now:
            early: dict[Series, list[float]] = defaultdict(list)
            within: dict[Series, list[float]] = defaultdict(list)
            for at, series, value in self._samples:
                if at < due:
                    (early if at < self._start else within)[series].append(value)
            start, length = datetime.fromtimestamp(self._start, UTC), due - self._start
            readings += [
                Reading(
                    quantity=quantity,
                    value=_combined(
                        quantity, early[resource, quantity], within[resource, quantity]
                    ),
                    start=start,
                    duration=timedelta(seconds=length),
                    resource=resource,
                )
                for resource, quantity in [*(early | within)]
            ]
            self._samples = [sample for sample in self._samples if sample[0] >= due]
            self._start = due
            if self._samples:
                self._begin_with(self._samples[0][0])
        return readings
