"""The demand of many sites, added up for each interval."""

from collections import defaultdict
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta

from msgspec import Struct
from sqlalchemy import ColumnElement

from gridcore.store import Snapshot
from gridcore.telemetry import ranges
from gridcore.telemetry.ranges import Row
from gridcore.telemetry.rollups import DAY
from gridcore.telemetry.scans import Planned, Scan, Series, listed
from gridcore.telemetry.tables import series
from gridcore.telemetry.usage import (
    BY_INTERVAL,
    FRESH_FOR,
    TELLS_DEMAND,
    register_watts,
    site_watts,
)

_LONGEST = 32 * DAY  # a reading, or a gap in a register, that still tells demand


class Total(Struct, frozen=True):
    """The mean demand of the `sites` that measured in an interval. With none, `watts` is None."""

    start: datetime
    duration: timedelta
    watts: float | None
    sites: int


def totals(
    db: Snapshot, audience: ColumnElement[bool], starts: range, forecast: bool = False
) -> Iterator[list[Total]]:
    """A scan whose last step gives a total for each interval of `starts`, and the others none."""
    watts, sites = dict.fromkeys(starts, 0.0), dict.fromkeys(starts, 0)
    meters: dict[Series, _Meter] = {}

    def add_site() -> None:
        means = (
            (start, one.resource, one.quantity, mean)
            for one, meter in meters.items()
            for start, mean in meter.means()
        )
        for start, demand in site_watts(means).items():
            watts[start] += demand
            sites[start] += 1
        meters.clear()

    chosen = series.c.quantity.in_(TELLS_DEMAND), series.c.forecast == forecast
    plans = (_with_neighbours(db, some, starts) for some in listed(db, audience, chosen))
    device_id = None
    for batch in Scan(db).by_device(plans):
        for row in batch.rows:
            if (one := batch.series[row[1]]).device_id != device_id:
                add_site()
                device_id = one.device_id
            if (meter := meters.get(one)) is None:
                meter = meters[one] = _Meter(one.quantity, starts)
            meter.add(row)
        yield []
    add_site()
    step = timedelta(seconds=starts.step)
    yield [
        Total(datetime.fromtimestamp(t, UTC), step, round(watts[t], 6) if n else None, n)
        for t, n in sites.items()
    ]


def _with_neighbours(db: Snapshot, some: list[Series], starts: range) -> Planned:
    """With the readings on either side, so that a total does not depend on where a page begins."""
    if not some:
        return []
    since, until = starts[0], starts[-1] + starts.step
    before = ranges.last_starts(db, [(one.id, since - 2 * _LONGEST, since) for one in some])
    after = ranges.first_starts(db, [(one.id, until, until + _LONGEST) for one in some])
    return [
        (one, since - _LONGEST if first is None else first, 1 + (last or until))
        for one, first, last in zip(some, before, after, strict=True)
    ]


class _Meter:
    """One series' mean power in each interval, by the rules of `usage.mean_power`."""

    def __init__(self, quantity: str, starts: range) -> None:
        self._quantity, self._seconds = quantity, starts.step
        self._since, self._until = starts[0], starts[-1] + starts.step
        self._joules: dict[int, float] = defaultdict(float)
        self._covered: dict[int, int] = defaultdict(int)
        self._before: tuple[int, float] | None = None  # a register's, or a snapshot of power

    def add(self, row: Row) -> None:
        start, _, value, duration, _, _ = row
        if self._quantity == "energy_total":
            end = start + duration
            if self._before and (seconds := end - self._before[0]) > 0:
                self._spread(self._before[0], end, register_watts(self._before[1], value, seconds))
            self._before = end, value
        elif self._quantity in BY_INTERVAL:
            self._spread(start, start + duration, value * 3600 / duration if duration else None)
        else:
            self._end_snapshot(start)
            if duration:
                self._spread(start, start + duration, value)
            else:
                self._before = start, value

    def means(self) -> Iterator[tuple[int, float]]:
        if self._quantity == "power":
            self._end_snapshot(self._until)
        return ((start, joules / self._covered[start]) for start, joules in self._joules.items())

    def _end_snapshot(self, latest: int) -> None:
        if self._before:
            (start, watts), self._before = self._before, None
            self._spread(start, min(latest, start + int(FRESH_FOR.total_seconds())), watts)

    def _spread(self, start: int, end: int, watts: float | None) -> None:
        if watts is None or end - start > _LONGEST:
            return
        start, end = max(start, self._since), min(end, self._until)
        while start < end:
            interval = start - start % self._seconds
            seconds = min(end, interval + self._seconds) - start
            self._joules[interval] += watts * seconds
            self._covered[interval] += seconds
            start += seconds
