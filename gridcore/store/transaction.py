"""What a function sees while the store runs it on a database thread."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from datetime import UTC, datetime
from functools import cache
from operator import itemgetter
from typing import Any, TypeVar, cast

from sqlalchemy import (
    Boolean,
    Connection,
    CursorResult,
    Double,
    Executable,
    Integer,
    LargeBinary,
    Table,
    Text,
    case,
)
from sqlalchemy.dialects import postgresql, sqlite

from gridcore.facts import Fact
from gridcore.store.tables import OUTBOX, outbox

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
def _upsert(dialect: str, table: Table, columns: tuple[str, ...], replace: bool) -> Executable:
    statement = dialect_insert(dialect, table)
    keys = [column.name for column in table.primary_key]
    values = {name: statement.excluded[name] for name in columns if name not in keys}
    if not (replace and values):
        return statement.on_conflict_do_nothing()
    return statement.on_conflict_do_update(index_elements=keys, set_=values)


@cache
def _plain_upsert(
    table: Table, columns: tuple[str, ...], replace: bool
) -> tuple[str, Callable[[Row], Any]] | None:
    """SQLite's text of an upsert, and a row's values for it, if none needs converting.

    Binding row by row in SQLAlchemy costs more than SQLite takes to store the row.
    """
    plain = (Boolean, Double, Integer, LargeBinary, Text)
    if not all(isinstance(c.type, plain) and c.default is None for c in table.c):
        return None
    statement = cast(DialectInsert, _upsert("sqlite", table, columns, replace))
    compiled = statement.compile(dialect=sqlite.dialect(), column_keys=list(columns))
    names = compiled.positiontup or []
    return (str(compiled), itemgetter(*names)) if 1 < len(names) == len(columns) else None


@cache
def _enqueue(dialect: str) -> Executable:
    statement = dialect_insert(dialect, outbox)
    due = statement.excluded.due
    return statement.on_conflict_do_update(
        index_elements=["channel", "key"],
        set_={
            "due": case((due < outbox.c.due, due), else_=outbox.c.due),
            "version": outbox.c.version + 1,
        },
    )


class Snapshot:
    """A consistent view of the database, at one reading of the clock."""

    __slots__ = ("connection", "time")

    def __init__(self, connection: Connection, time: float) -> None:
        self.connection = connection
        self.time = time

    @property
    def now(self) -> datetime:
        return datetime.fromtimestamp(self.time, UTC)

    @property
    def dialect(self) -> str:
        return self.connection.dialect.name

    def execute(
        self, statement: Executable, parameters: Row | Sequence[Row] | None = None
    ) -> CursorResult[*tuple[Any, ...]]:
        return self.connection.execute(statement, parameters)


class Transaction(Snapshot):
    """One caller's writes. They commit with its facts and change keys, or not at all."""

    __slots__ = ("facts", "touched")

    def __init__(self, connection: Connection, time: float) -> None:
        super().__init__(connection, time)
        self.touched: set[str] = set()
        self.facts: list[Fact] = []

    def touch(self, *keys: str) -> None:
        """Name what changed. Every process drops the cached answers that depend on these keys."""
        self.touched.update(keys)

    def publish(self, fact: Fact) -> None:
        self.facts.append(fact)

    def upsert(self, table: Table, rows: Row | Sequence[Row], *, replace: bool = True) -> None:
        """Insert rows. On a primary key that exists, update the given columns if `replace`."""
        if not rows:
            return
        first = rows if isinstance(rows, Mapping) else rows[0]
        if self.dialect == "sqlite" and (plain := _plain_upsert(table, tuple(first), replace)):
            text, values = plain
            many = [first] if isinstance(rows, Mapping) else rows
            self.connection.exec_driver_sql(text, list(map(values, many)))
        else:
            self.execute(_upsert(self.dialect, table, tuple(first), replace), rows)

    def enqueue(self, channel: str, keys: Iterable[str], due: float | None = None) -> None:
        """Have the channel's sender run for each key, now or when the clock reads `due`.

        Requests for one key merge into one run at the earliest time asked for.
        """
        due = self.time if due is None else due
        rows = [
            {"channel": channel, "key": key, "due": due, "version": 0, "attempts": 0}
            for key in set(keys)
        ]
        if rows:
            self.execute(_enqueue(self.dialect), rows)
            self.touch(OUTBOX)
