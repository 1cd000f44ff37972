"""On PostgreSQL, the samples of each day have a partition, which expires by being dropped.

A sample of a day that has none goes into `samples_other`, so that no post waits for one.
"""

import contextlib
import re
from collections.abc import Callable, Iterable
from datetime import UTC, datetime
from functools import partial

from sqlalchemy import func, literal_column, select, text

from gridcore.store import Snapshot, Store, StoreUnavailableError, Transaction, direct
from gridcore.telemetry.tables import samples

_DAY = 86_400
_DAYS_AHEAD = 7
_MOST_MOVED = 20_000  # out of the default partition, while devices may be waiting for it
_NAME = re.compile(r"samples_(\d{8})")
_PARTITIONS = text(
    "SELECT relname FROM pg_inherits JOIN pg_class ON oid = inhrelid "
    "WHERE inhparent = CAST('samples' AS regclass)"
)


def is_partition(table: str) -> bool:
    return table == "samples_other" or _NAME.fullmatch(table) is not None


def _name(day: int) -> str:
    return f"samples_{datetime.fromtimestamp(day, UTC):%Y%m%d}"


def days(db: Snapshot) -> list[int]:
    """The first second of each day that has a partition."""
    names = (_NAME.fullmatch(name) for name in db.execute(_PARTITIONS).scalars())
    return sorted(int(datetime.strptime(f"{n[1]}Z", "%Y%m%d%z").timestamp()) for n in names if n)


def busy_days(db: Snapshot) -> list[int]:
    """The latest days with enough samples for a partition: as many as one transaction can make."""
    day = (samples.c.start - samples.c.start % literal_column(str(_DAY))).label("day")
    query = select(day).where(samples.c.start >= 0).group_by(day).having(func.count() >= 1000)
    return list(db.execute(query.order_by(day.desc()).limit(800)).scalars())


def create(tx: Transaction, wanted: Iterable[int]) -> None:
    """Give these days partitions, but for one with many samples in the default partition."""
    for day in sorted(set(wanted) - set(days(tx))):
        name, own = _name(day), f"start >= {day} AND start < {day + _DAY}"
        waiting = (
            f"SELECT count(*) FROM (SELECT FROM samples_other WHERE {own} LIMIT {_MOST_MOVED}) x"
        )
        if tx.execute(text(waiting)).scalar_one() == _MOST_MOVED:
            continue
        tx.execute_raw("LOCK TABLE samples_other")
        tx.execute_raw(f"CREATE TABLE {name} (LIKE samples INCLUDING ALL)")
        tx.execute_raw(
            f"WITH moved AS (DELETE FROM samples_other WHERE {own} RETURNING *) "
            f"INSERT INTO {name} SELECT * FROM moved"
        )
        bounds = f"FROM ({day}) TO ({day + _DAY})"
        tx.execute_raw(f"ALTER TABLE samples ATTACH PARTITION {name} FOR VALUES {bounds}")


async def _if_free(store: Store, change: Callable[[Transaction], object]) -> None:
    """Where a long reader is in the way, the next pass does it."""

    def impatiently(tx: Transaction) -> None:
        tx.execute_raw(direct.IMPATIENT)
        change(tx)
        tx.execute_raw(direct.PATIENT)

    with contextlib.suppress(StoreUnavailableError):
        await store.write(impatiently)


async def create_ahead(store: Store) -> None:
    today = int(store.clock.time()) // _DAY * _DAY
    wanted = {today + _DAY * n for n in range(-1, _DAYS_AHEAD + 1)}
    for day in sorted(wanted - set(await store.read(days))):
        await _if_free(store, partial(create, wanted=[day]))


async def drop_before(store: Store, end: int, only_empty: bool = False) -> None:
    for day in await store.read(days):
        if day + _DAY <= end:
            await _if_free(store, partial(_drop, _name(day), only_empty))


def _drop(name: str, only_empty: bool, tx: Transaction) -> None:
    if only_empty:
        tx.execute_raw("LOCK TABLE ONLY samples")
        if tx.execute(text(f"SELECT EXISTS (SELECT FROM {name})")).scalar_one():
            return
    tx.execute_raw(f"DROP TABLE IF EXISTS {name}")
