"""Reading any number of samples in order, a few thousand at a time.

A scan is a generator that holds nothing open when it yields, and yields after every few
statements. So `in_steps` can give each step a snapshot of its own.
"""

from collections.abc import AsyncIterator, Callable, Generator, Iterable, Iterator, Sequence
from itertools import chain, groupby
from typing import Any, NamedTuple, TypeAlias, TypeVar

from sqlalchemy import ColumnElement, select

from gridcore.devices.tables import devices
from gridcore.errors import TielineError
from gridcore.store import Snapshot, Store
from gridcore.telemetry import ranges
from gridcore.telemetry.aggregation import Aggregation
from gridcore.telemetry.ranges import EARLIEST, LATEST, Range, Row
from gridcore.telemetry.rollups import DAY
from gridcore.telemetry.tables import series

T = TypeVar("T")

ROWS_AT_ONCE = 2000  # a device waits for the interpreter while they are sorted and encoded
_DEVICES_AT_ONCE = 256


class RolledUpMeanwhileError(TielineError):
    """A roll-up merged samples that a scan had read with some that it had not."""


class Series(NamedTuple):
    """In the order in which the readings of one moment are listed."""

    device_id: int
    quantity: str
    resource: str
    channel: str
    unit: str
    device: str
    aggregation: Aggregation
    id: int


class Batch(NamedTuple):
    """Rows in order, each of which names its series by its place in `series`."""

    series: Sequence[Series]
    rows: list[Row]


Planned: TypeAlias = list[tuple[Series, int, int]]  # each with the range of starts to read


async def in_steps(store: Store, scan: Callable[[Snapshot], Iterator[T]]) -> AsyncIterator[T]:
    """Give what `scan` yields, with each step on a database thread in a new snapshot."""
    begun: list[tuple[Snapshot, Iterator[T]]] = []

    def step(db: Snapshot) -> list[T]:
        if not begun:
            begun.append((db, scan(db)))
        view, steps = begun[0]
        view.connection = db.connection
        return next(([item] for item in steps), [])

    while found := await store.read_long(step):
        yield found[0]


def listed(
    db: Snapshot,
    audience: ColumnElement[bool],
    chosen: Sequence[ColumnElement[bool]] = (),
    first_device: int = 0,
) -> Iterator[list[Series]]:
    """The `chosen` series of the devices in `audience`, some whole devices at a time."""
    names = (series.c[name] for name in Series._fields[:5])
    own = select(*names, devices.c.name, series.c.aggregation, series.c.id).join(devices)
    count, following = 4, select(devices.c.id).where(audience).order_by(devices.c.id)
    while ids := db.execute(following.where(devices.c.id >= first_device).limit(count)).all():
        found = db.execute(own.where(series.c.device_id.in_([*chain(*ids)]), *chosen)).all()
        yield sorted(map(Series._make, found))
        first_device, count = ids[-1].id + 1, min(4 * count, _DEVICES_AT_ONCE)


class Scan:
    """How to read: as stored or by intervals of `seconds`, and perhaps only some `epochs`."""

    def __init__(
        self,
        db: Snapshot,
        *,
        seconds: int | None = None,
        epochs: range | None = None,
        at_once: int = ROWS_AT_ONCE,
    ) -> None:
        self._db, self._seconds, self._epochs, self._at_once = db, seconds, epochs, at_once
        self._width = DAY  # of a window of time that is likely to hold `at_once` rows

    def by_device(self, plans: Iterable[Planned]) -> Iterator[Batch]:
        """By device, then by time. Devices with few rows are read together."""
        together = 0  # with none, a device is expected to take several windows
        for plan in plans:
            left = [list(own) for _, own in groupby(plan, lambda one: one[0].device_id)]
            yield Batch((), [])
            while left:
                if not together:
                    found = yield from self.by_time(left.pop(0))
                    together = int(found <= self._at_once)
                    continue
                some = [*chain(*left[:together])]
                found = ranges.count(self._db, _clipped(some), self._at_once)
                if found > self._at_once:
                    together = len(left[:together]) // 2
                    continue
                del left[:together]
                if 2 * found < self._at_once:
                    together = min(2 * together, _DEVICES_AT_ONCE)
                yield self._whole(some)

    def _whole(self, plan: Planned) -> Batch:
        rows = self._window(plan, EARLIEST, LATEST, {})
        if self._seconds:
            rows = _Intervals(plan, self._seconds).add(rows, LATEST)
        device_ids = [one.device_id for one, _, _ in plan]
        rows.sort(key=lambda row: device_ids[row[1]])
        return Batch([one for one, _, _ in plan], rows)

    def by_time(self, plan: Planned) -> Generator[Batch, None, int]:
        """Oldest first, in windows that narrow where samples are dense. Returns their number."""
        if not plan:
            return 0
        names, most = [one for one, _, _ in plan], max(self._at_once, 2 * len(plan))
        intervals = _Intervals(plan, self._seconds) if self._seconds else None
        unended: dict[tuple[int, int], int] = {}
        position, total = self._following(plan, EARLIEST), 0
        while position < LATEST:
            end = position + self._width
            found = ranges.count(self._db, _clipped(plan, position, end), most)
            if found > most and self._width > 1:
                self._width = max(1, self._width // 4)
                continue
            rows = self._window(plan, position, end, unended)
            if found:
                self._width = max(1, round(self._width * min(0.8 * most / found, 4)))
                self._width = min(self._width, 3660 * DAY)
            position, total = end if found else self._following(plan, end), total + found
            yield Batch(names, intervals.add(rows, position) if intervals else rows)
        return total

    def _following(self, plan: Planned, position: int) -> int:
        """Where there is next something to read, or LATEST."""
        starts = [ranges.next_start(self._db, _clipped(plan, position))]
        if self._epochs is not None:  # a roll-up may reach into a range in which nothing starts
            starts += [since for _, since, _ in plan if since > EARLIEST and since >= position]
        return min(starts)

    def _window(
        self, plan: Planned, since: int, until: int, unended: dict[tuple[int, int], int]
    ) -> list[Row]:
        """`unended` has the ends of the roll-ups that earlier windows gave."""
        rows, rollups = ranges.fetch(self._db, _clipped(plan, since, until), self._epochs)
        for row in rollups:
            start, place, _, duration, _, _ = row
            is_wanted = self._epochs is not None or start >= plan[place][1]
            if (start, place) in unended or not is_wanted:
                continue
            if start < since and self._epochs is None:
                raise RolledUpMeanwhileError(
                    "old readings were rolled up while they were being read; ask again"
                )
            unended[start, place] = start + duration
            rows.append(row)
        for key in [key for key, end in unended.items() if end <= until]:
            del unended[key]
        rows.sort()
        return rows


def _clipped(plan: Planned, since: int = EARLIEST, until: int = LATEST) -> list[Range]:
    return [(one.id, max(first, since), min(end, until)) for one, first, end in plan]


class _Intervals:
    """Aggregates rows that come in order of time. It keeps only the interval that is under way."""

    def __init__(self, plan: Planned, seconds: int) -> None:
        self._aggregations = [one.aggregation for one, _, _ in plan]
        self._seconds = seconds
        self._open: dict[tuple[int, int], list[Any]] = {}  # value, weight and the worst quality

    def add(self, rows: list[Row], read_until: int) -> list[Row]:
        """Returns the intervals that are now complete."""
        seconds, under_way = self._seconds, self._open
        for start, place, value, duration, quality, _ in rows:
            aggregation, key = self._aggregations[place], (start - start % seconds, place)
            weight = (duration or 1) if aggregation == "mean" else 0
            if (one := under_way.get(key)) is None:
                under_way[key] = [value * (weight or 1), weight, quality]
                continue
            if weight:
                one[0] += value * weight
                one[1] += weight
            elif aggregation == "sum":
                one[0] += value
            elif aggregation == "last":
                one[0] = value
            else:
                one[0] = min(one[0], value) if aggregation == "minimum" else max(one[0], value)
            if quality > one[2]:
                one[2] = quality
        complete = []
        for key in sorted(key for key in under_way if key[0] + seconds <= read_until):
            value, weight, quality = under_way.pop(key)
            complete.append((*key, value / (weight or 1), seconds, quality, 0))
        return complete
