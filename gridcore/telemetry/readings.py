"""Reading samples back, and telling demand from them."""

import heapq
import math
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from operator import itemgetter
from typing import Any

from sqlalchemy import ColumnElement, Table, func, select

from gridcore.devices.tables import devices
from gridcore.store import Snapshot, batches
from gridcore.telemetry.tables import rollups, samples, series
from gridcore.telemetry.usage import FRESH_FOR, site_watts
from gridcore.vocabulary import QUALITIES, Device, Reading

_NAMES = (series.c.quantity, series.c.resource, series.c.channel)


def demand_where(
    db: Snapshot, condition: ColumnElement[bool], fresh_for: timedelta = FRESH_FOR
) -> dict[int, float]:
    """Latest demand in W by device id. A device with no fresh reading is absent, never zero."""
    query = (
        select(series.c.device_id, *_NAMES, series.c.latest_end, series.c.watts)
        .join(devices)
        .where(condition, series.c.watts.is_not(None))
        .where(series.c.latest_end >= db.time - fresh_for.total_seconds())
    )
    # Of two that differ only in their unit, the later has replaced the other.
    newest = {row[:4]: row[5] for row in sorted(db.execute(query), key=itemgetter(4))}
    return site_watts((device, part, name, w) for (device, name, part, _), w in newest.items())


def demand_of(db: Snapshot, some: Sequence[Device]) -> dict[int, float]:
    result: dict[int, float] = {}
    for ids in batches([device.id for device in some]):
        result |= demand_where(db, devices.c.id.in_(ids))
    return result


def between(
    db: Snapshot,
    condition: ColumnElement[bool],
    start: datetime | None = None,
    end: datetime | None = None,
    *,
    quantity: str | None = None,
    resource: str | None = None,
    forecast: bool | None = False,
    last: int | None = None,
) -> list[Reading]:
    """Readings that start in [start, end), oldest first. `forecast=None` gives both kinds."""
    equal = {"quantity": quantity, "resource": resource, "forecast": forecast}
    chosen = [condition, *(series.c[n] == value for n, value in equal.items() if value is not None)]
    found: list[Any] = []
    for table in (rollups, samples):
        own = [*chosen, *[series.c.rolled_up_until.is_not(None)] * (table is rollups)]
        period = within(table, start, end)
        found += (
            _all(db, table, own, period) if last is None else _last(db, table, own, period, last)
        )
    found.sort(key=itemgetter(slice(5)))
    return [
        _reading(row) for row in (found if last is None else found[max(0, len(found) - last) :])
    ]


def within(table: Table, start: datetime | None, end: datetime | None) -> list[ColumnElement[bool]]:
    """In whole numbers, which PostgreSQL needs in order to choose partitions and use the key."""
    return [
        *([table.c.start >= math.ceil(start.timestamp())] if start else []),
        *([table.c.start < math.ceil(end.timestamp())] if end else []),
    ]


def _rows(table: Table) -> Any:
    values = table.c.value, table.c.duration, table.c.quality
    columns = table.c.start, series.c.device_id, *_NAMES, devices.c.name, series.c.unit, *values
    return select(*columns).select_from(devices.join(series)).join(table, _of_series(table))


def _of_series(table: Table) -> ColumnElement[bool]:
    return table.c.series_id == series.c.id


def _all(db: Snapshot, table: Table, chosen: list[Any], period: list[Any]) -> Sequence[Any]:
    """By the series' ids, so that no plan can begin by scanning the samples."""
    ids = db.execute(select(series.c.id).join(devices).where(*chosen)).scalars().all()
    return [
        row
        for some in batches(ids)
        for row in db.execute(_rows(table).where(table.c.series_id.in_(some), *period))
    ]


def _last(db: Snapshot, table: Table, chosen: list[Any], period: list[Any], most: int) -> list[Any]:
    """The newest can only be in the series that end the latest."""
    ends = select(func.max(table.c.start)).where(_of_series(table), *period).scalar_subquery()
    query = select(ends, series.c.device_id, *_NAMES, series.c.id).select_from(series.join(devices))
    latest = (row for row in db.execute(query.where(*chosen)) if row[0] is not None)
    found: list[Any] = []
    for end, *_, series_id in heapq.nlargest(most, latest, key=tuple):
        if len(found) == most and end < found[-1][0]:
            break
        newest = _rows(table).where(table.c.series_id == series_id, *period)
        if len(found) == most:
            newest = newest.where(table.c.start >= found[-1][0])
        found += db.execute(newest.order_by(table.c.start.desc()).limit(most))
        found = sorted(found, key=itemgetter(slice(5)), reverse=True)[:most]
    return found


def _reading(row: Any) -> Reading:
    start, _, quantity, resource, channel, device, unit, value, duration, quality = row
    return Reading(
        device=device,
        quantity=quantity,
        value=value,
        unit=unit,
        start=datetime.fromtimestamp(start, UTC),
        duration=timedelta(0, duration),
        resource=resource,
        channel=channel,
        quality=QUALITIES[quality],
    )
