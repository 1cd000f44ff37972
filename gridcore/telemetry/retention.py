"""Rolling old samples up, and in the end deleting them, in steps that keep no device waiting."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Annotated, Any

from msgspec import Meta, Struct
from sqlalchemy import Table, and_, delete, func, select

from gridcore.devices.registry import device_key
from gridcore.store import Snapshot, Store, Transaction, batches
from gridcore.telemetry import partitions
from gridcore.telemetry.rollups import DAY, roll_up_day
from gridcore.telemetry.tables import rollups, samples, series

_SERIES_AT_ONCE, _AT_A_STEP = 500, 20
_STEP_SECONDS = 0.02

_Step = Callable[[Transaction, Any, int], object]  # given a series' row and a day


class Retention(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The [readings] table. By default every reading is kept."""

    roll_up_after_days: Annotated[int, Meta(ge=1, le=36_500)] | None = None
    roll_up_minutes: Annotated[int, Meta(ge=1, le=1440)] = 60
    delete_after_days: Annotated[int, Meta(ge=1, le=36_500)] | None = None

    def __post_init__(self) -> None:
        if 1440 % self.roll_up_minutes:
            raise ValueError("roll_up_minutes must divide a day, as 15 and 60 do")


async def apply(store: Store, retention: Retention) -> None:
    today = int(store.clock.time()) // DAY * DAY
    is_partitioned = store.is_shared
    if is_partitioned:
        await partitions.create_ahead(store)
    if retention.delete_after_days is not None:
        end = today - retention.delete_after_days * DAY
        if is_partitioned:
            await partitions.drop_before(store, end)
        for table in (samples, rollups):
            await _each_day_before(store, table, end, partial(_delete_day, table))
        await _delete_empty_series(store)
    if retention.roll_up_after_days is not None:
        end, seconds = today - retention.roll_up_after_days * DAY, 60 * retention.roll_up_minutes
        await _each_day_before(store, samples, end, partial(roll_up_day, seconds=seconds))
        if is_partitioned:
            await partitions.drop_before(store, end, only_empty=True)


async def _delete_empty_series(store: Store) -> None:
    """A device that keeps naming new channels would otherwise leave a series for each."""
    empty = [~_first_start(table).exists() for table in (samples, rollups)]
    query = select(series.c.id, series.c.device_id, and_(*empty).label("is_empty"))
    after = 0
    while page := await store.read_long(partial(_following, query, after)):
        for some in batches([row for row in page if row.is_empty], _AT_A_STEP):
            gone = delete(series).where(series.c.id.in_([row.id for row in some]), *empty)
            locks = {device_key(row.device_id) for row in some}
            await store.write(lambda tx, gone=gone: tx.execute(gone), locks)  # type: ignore[misc]
        after = page[-1].id


def _first_start(table: Table) -> Any:
    # OFFSET keeps PostgreSQL from making a join of it, which would scan every sample.
    return select(table.c.start).where(table.c.series_id == series.c.id).limit(1).offset(0)


def _following(query: Any, after: int, db: Snapshot) -> Sequence[Any]:
    page = query.where(series.c.id > after).order_by(series.c.id).limit(_SERIES_AT_ONCE)
    return db.execute(page).all()


def _delete_day(table: Table, tx: Transaction, own: Any, day: int) -> None:
    tx.execute(delete(table).where(table.c.series_id == own.id, table.c.start < day + DAY))


async def _each_day_before(store: Store, table: Table, end: int, step: _Step) -> None:
    """Have `step` take each series' oldest day out of `table`, until none is before `end`."""
    oldest = select(func.min(table.c.start)).where(table.c.series_id == series.c.id)
    query = select(series.c.id, series.c.device_id, series.c.aggregation)
    query = query.add_columns(oldest.where(table.c.start < end).scalar_subquery().label("oldest"))

    after = 0
    while page := await store.read_long(partial(_following, query, after)):
        if not (owing := [row for row in page if row.oldest is not None]):
            after = page[-1].id
        while owing:
            some, locks = owing[:_AT_A_STEP], {device_key(x.device_id) for x in owing[:_AT_A_STEP]}
            del owing[: await store.write(partial(_for_a_moment, step, some), locks)]


def _for_a_moment(step: _Step, owing: list[Any], tx: Transaction) -> int:
    """Returns how many of the series it got to."""
    deadline = time.monotonic() + _STEP_SECONDS
    for done, own in enumerate(owing, 1):
        step(tx, own, own.oldest // DAY * DAY)
        if time.monotonic() > deadline:
            return done
    return len(owing)
