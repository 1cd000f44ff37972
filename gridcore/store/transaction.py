"""What a function sees while the store runs it on a database thread."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import UTC, datetime
from functools import cache
from typing import Any, TypeVar, cast

from sqlalchemy import (
    Connection,
    CursorResult,
    Executable,
    Table,
)
from sqlalchemy.dialects import postgresql, sqlite

from gridcore.facts import Fact
from gridcore.store import direct
from gridcore.store.tables import OUTBOX

T = TypeVar("T")
Row = Mapping[str, Any]
DialectInsert = sqlite.Insert | postgresql.Insert


def batches(items: Sequence[T], size: int = 5000) -> Iterator[Sequence[T]]:
    """Slices short enough for one IN (...) clause on either database."""
    for start in range(0, len(items), size):
        yield items[start : start + size]


def dialect_insert(dialect: str, table: Table) -> DialectInsert:
    """An INSERT that takes ON CONFLICT clauses."""
    return sqlite.insert(table) if dialect == "sqlite" else postgresql.insert(table)


@cache
def _upsert(dialect: str, table: Table, replaced: tuple[str, ...]) -> Executable:
    statement = dialect_insert(dialect, table)
    keys = [column.name for column in table.primary_key]
    values = {name: statement.excluded[name] for name in replaced if name not in keys}
    if not values:
        return statement.on_conflict_do_nothing()
    return statement.on_conflict_do_update(index_elements=keys, set_=values)


class LockNeeded(BaseException):
    """Undoes a write, which then runs again from its start with these locks, or with all of them.

    It is no Exception, so that nothing between takes it for a failure.
    """

    def __init__(self, keys: Sequence[str] | None) -> None:
        self.keys = keys


class Snapshot:
    """A consistent view of the database, at one reading of the clock."""

    __slots__ = ("connection", "dialect", "time")

    def __init__(self, connection: Connection, time: float) -> None:
        self.connection = connection
        self.dialect = connection.dialect.name
        self.time = time

    @property
    def now(self) -> datetime:
        return datetime.fromtimestamp(self.time, UTC)

    def execute(
        self, statement: Executable, parameters: Row | Sequence[Row] | None = None
    ) -> CursorResult[*tuple[Any, ...]]:
        return self.connection.execute(statement, parameters)

    def rows(self, query: Executable, parameters: Row) -> Sequence[Any]:
        """A quicker `execute(...).all()`, for a query that is built once and has no IN list."""
        if self.dialect == "sqlite":
            return direct.rows(self.connection, query, parameters)
        return self.execute(query, parameters).all()

    def execute_raw(self, command: str) -> None:
        """Run a command such as SAVEPOINT."""
        if self.dialect == "sqlite":
            direct.run(self.connection, command)
        else:
            self.connection.exec_driver_sql(command)


class Transaction(Snapshot):
    """One caller's writes. They commit with its facts and change keys, or not at all."""

    __slots__ = ("_held", "facts", "owed", "touched")

    def __init__(
        self, connection: Connection, time: float, held: frozenset[str] | None = None
    ) -> None:
        super().__init__(connection, time)
        self._held = held
        self.touched: set[str] = set()
        self.facts: list[Fact] = []
        self.owed: dict[tuple[str, str], float] = {}

    @property
    def is_alone(self) -> bool:
        return self._held is None

    def lock(self, *keys: str) -> None:
        """Say that no other write with these locks may run beside this one, from its start."""
        if self._held is not None and not self._held.issuperset(keys):
            raise LockNeeded(keys)

    def lock_all(self) -> None:
        """Say that no other write at all may run beside this one."""
        if self._held is not None:
            raise LockNeeded(None)

    def touch(self, *keys: str) -> None:
        """Name what changed. Every process drops the cached answers that depend on these keys."""
        self.touched.update(keys)

    def publish(self, fact: Fact) -> None:
        self.facts.append(fact)

    def change(self, statement: Executable, parameters: Row) -> int:
        """As `rows`, for a statement that writes. Returns how many rows it changed."""
        if self.dialect == "sqlite":
            return direct.change(self.connection, statement, parameters)
        return self.execute(statement, parameters).rowcount

    def insert(self, statement: Executable, rows: Sequence[Row]) -> None:
        """As `rows`, for an INSERT whose only parameters are its columns' values."""
        if self.dialect == "sqlite":
            direct.insert(self.connection, statement, rows)
        elif len(rows) < 3 or not direct.insert_arrays(self.connection, statement, rows):
            self.execute(statement, rows)

    def upsert(
        self, table: Table, rows: Row | Sequence[Row], *, replace: bool | tuple[str, ...] = True
    ) -> None:
        """Insert rows. Where the key exists, `replace` the given columns, or those named."""
        if not rows:
            return
        first = rows if isinstance(rows, Mapping) else rows[0]
        self.insert(
            _upsert(self.dialect, table, tuple(first) if replace is True else replace or ()),
            [first] if first is rows else cast(Sequence[Row], rows),
        )

    def update_rows(
        self, table: Table, columns: tuple[str, ...], rows: Sequence[Sequence[Any]]
    ) -> None:
        """Each row holds a key for the first of `columns`, and new values for the others."""
        if rows:
            direct.update_tuples(self.connection, table, columns, rows)

    def enqueue(self, channel: str, keys: Iterable[str], due: float | None = None) -> None:
        """Have the channel's sender run for each key, now or when the clock reads `due`.

        Requests for one key merge into one run at the earliest time asked for.
        """
        due = self.time if due is None else due
        for key in keys:
            self.owed[channel, key] = min(due, self.owed.get((channel, key), due))
            self.touched.add(OUTBOX)
