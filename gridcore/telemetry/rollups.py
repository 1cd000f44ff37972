"""Merging a series' old samples into one for each interval."""

from bisect import bisect
from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, TypeVar

from sqlalchemy import Table, delete, select, update

from gridcore.devices import reports
from gridcore.store import Transaction
from gridcore.telemetry.aggregation import Aggregation, aggregate
from gridcore.telemetry.samples import ESTIMATED, QUESTIONABLE
from gridcore.telemetry.tables import rollups, samples, series
from gridcore.vocabulary import Device

R = TypeVar("R", bound=tuple[int, int, float, int, int, int])  # as the columns of `samples`

DAY = 86_400
_ALREADY_ROLLED_UP = (
    "it sent readings for a time that is already rolled up, and the roll-up stands; "
    "to take later corrections, raise roll_up_after_days"
)


def _of_day(table: Table, series_id: int, day: int) -> Any:
    return (table.c.series_id == series_id) & table.c.start.between(day, day + DAY - 1)


def roll_up_day(tx: Transaction, own: Any, day: int, seconds: int) -> None:
    """Move a day of the series `own` into its roll-ups."""
    rows = [
        row
        for table in (rollups, samples)
        for row in tx.execute(delete(table).where(_of_day(table, own.id, day)).returning(table))
    ]
    intervals = defaultdict(list)
    for row in sorted(rows, key=lambda row: row.start):
        intervals[row.start // seconds].append(row)
    merged = [
        _merged(run, own.aggregation, seconds)
        for some in intervals.values()
        for run in _runs(some, own.aggregation)
    ]
    tx.upsert(rollups, merged)
    until = series.c.rolled_up_until
    earlier = (series.c.id == own.id) & (until.is_(None) | (until < day + DAY))
    tx.execute(update(series).where(earlier), {"rolled_up_until": day + DAY})


def _runs(rows: Sequence[Any], aggregation: Aggregation) -> list[list[Any]]:
    """A gap parts two roll-ups, so that what arrives later is known to be new or sent again."""
    if aggregation == "last":
        return [[rows[-1]]]
    runs = [[rows[0]]]
    for before, row in pairwise(rows):
        gap = row.start - before.start - before.duration
        if gap > min(before.duration, row.duration) / 10 if before.duration else row.duration:
            runs.append([])
        runs[-1].append(row)
    return runs


def _merged(rows: Sequence[Any], aggregation: Aggregation, seconds: int) -> dict[str, Any]:
    """One row for the time that these cover. Snapshots hold until the interval ends."""
    first, last = rows[0], rows[-1]
    if len(rows) == 1:
        return dict(first._mapping)
    qualities = {row.quality for row in rows}
    mixed = QUESTIONABLE if QUESTIONABLE in qualities else ESTIMATED
    end = last.start + last.duration if last.duration else (first.start // seconds + 1) * seconds
    return {
        **first._mapping,
        "value": aggregate(aggregation, [r.value for r in rows], [r.duration for r in rows]),
        "duration": end - first.start,
        "epoch": max(row.epoch for row in rows),
        "quality": mixed if len(qualities) > 1 else first.quality,
    }


def not_rolled_up(tx: Transaction, device: Device, own: Any, rows: list[R]) -> list[R]:
    """Of a series' new samples, those that no roll-up holds. Its exact match replaces one."""
    first, last = min(row[1] for row in rows) // DAY * DAY, max(row[1] for row in rows)
    query = select(rollups.c.start, rollups.c.duration).where(
        rollups.c.series_id == own.id, rollups.c.start.between(first, last)
    )
    durations = {row.start: row.duration for row in tx.execute(query.order_by(rollups.c.start))}
    starts, is_register = list(durations), own.aggregation == "last"
    new, replacing = [], []
    for row in rows:
        _, start, _, seconds, _, _ = row
        before = starts[index - 1] if (index := bisect(starts, start)) else None
        if before == start and (is_register or durations[start] in (0, seconds)):
            replacing.append(dict(zip(rollups.c.keys(), row, strict=True)))
        elif before is None or is_register or start >= before + durations[before]:
            new.append(row)
    tx.upsert(rollups, replacing)
    if len(new) + len(replacing) < len(rows):
        reports.record_warnings(tx, device, [_ALREADY_ROLLED_UP])
    return new
