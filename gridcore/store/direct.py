"""Statements of the hot paths, run on the driver itself.

SQLAlchemy's work around a statement costs several times what SQLite takes to run it, and its
driver gives up the interpreter lock for every row of an `executemany`.
"""

import re
import sqlite3
from collections import namedtuple
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from itertools import chain
from operator import itemgetter
from typing import Any, NamedTuple, cast

from sqlalchemy import Boolean, ClauseElement, Connection, Executable, Float, Table
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.exc import DBAPIError
from sqlalchemy.sql.compiler import SQLCompiler

Row = Mapping[str, Any]

_ROWS_AT_ONCE = 48
_POSTGRES = postgresql.dialect()  # type: ignore[no-untyped-call]
# PostgreSQL: whoever comes after a waiting lock waits too, so it gives up before a device notices.
IMPATIENT, PATIENT = "SET LOCAL lock_timeout = '50ms'", "SET LOCAL lock_timeout TO DEFAULT"


class _Compiled(NamedTuple):
    text: str
    values: Callable[[Row], Sequence[Any]]
    make_row: Callable[[Sequence[Any]], Any]


def run(connection: Connection, text: str, values: Sequence[Any] = ()) -> sqlite3.Cursor:
    driver = cast(sqlite3.Connection, connection.connection.dbapi_connection)
    try:
        return driver.execute(text, values)
    except sqlite3.Error as error:
        raise DBAPIError.instance(text, None, error, sqlite3.Error) from error


def fetch(connection: Connection, text: str, values: Sequence[Any]) -> list[Any]:
    cursor = run(connection, text, values)
    try:
        return cursor.fetchall()
    except sqlite3.Error as error:
        raise DBAPIError.instance(text, None, error, sqlite3.Error) from error


@lru_cache(2048)
def _compile(statement: Executable, keys: tuple[str, ...]) -> _Compiled:
    compiled = cast(ClauseElement, statement).compile(dialect=sqlite.dialect(), column_keys=keys)
    assert isinstance(compiled, SQLCompiler) and not compiled.post_compile_params
    names = compiled.positiontup or []
    fixed = {name: compiled.binds[name].effective_value for name in names if name not in keys}
    fixed |= {c.key: cast(Any, c.default).arg for c in compiled.insert_prefetch}  # the defaults
    columns = getattr(statement, "selected_columns", ())
    row_type: Any = namedtuple("Row", [column.key or "_" for column in columns], rename=True)  # type: ignore[misc]
    flags = [isinstance(column.type, Boolean) for column in columns]

    def values(given: Row) -> Sequence[Any]:
        return [fixed[name] if name in fixed else given[name] for name in names]

    def with_booleans(found: Sequence[Any]) -> Any:
        return row_type._make(
            bool(v) if flag and v is not None else v for v, flag in zip(found, flags, strict=True)
        )

    return _Compiled(
        str(compiled),
        itemgetter(*names) if len(names) > 1 and not fixed else values,
        with_booleans if any(flags) else row_type._make,
    )


def rows(connection: Connection, query: Executable, parameters: Row) -> list[Any]:
    compiled = _compile(query, tuple(parameters))
    found = fetch(connection, compiled.text, compiled.values(parameters))
    return list(map(compiled.make_row, found))


def change(connection: Connection, statement: Executable, parameters: Row) -> int:
    compiled = _compile(statement, tuple(parameters))
    return run(connection, compiled.text, compiled.values(parameters)).rowcount


@lru_cache(1024)
def _for_many(text: str, count: int) -> str:
    one = f"({', '.join('?' * text.count('?'))})"
    assert one in text
    return text.replace(one, ", ".join([one] * count))


def insert(connection: Connection, statement: Executable, many: Sequence[Row]) -> None:
    """For an INSERT whose only parameters are its columns' values."""
    compiled = _compile(statement, tuple(many[0]))
    for start in range(0, len(many), _ROWS_AT_ONCE):
        some = many[start : start + _ROWS_AT_ONCE]
        text = _for_many(compiled.text, len(some))
        run(connection, text, [*chain.from_iterable(map(compiled.values, some))])


@lru_cache(256)
def _for_tuples(into: str, width: int, count: int, on_conflict: str) -> str:
    one = f"({', '.join('?' * width)})"
    return f"INSERT INTO {into} VALUES {', '.join([one] * count)} {on_conflict}"


def insert_tuples(
    connection: Connection, into: str, many: Sequence[Sequence[Any]], on_conflict: str = ""
) -> None:
    for start in range(0, len(many), _ROWS_AT_ONCE):
        some = many[start : start + _ROWS_AT_ONCE]
        text = _for_tuples(into, len(some[0]), len(some), on_conflict)
        run(connection, text, [*chain.from_iterable(some)])


@lru_cache(256)
def _unnest(table: Table, columns: tuple[str, ...]) -> str:
    kinds = (table.c[name].type.compile(_POSTGRES) for name in columns)
    return f"unnest({', '.join(f'%s::{kind}[]' for kind in kinds)})"


def _arrays(
    table: Table, columns: tuple[str, ...], many: Sequence[Sequence[Any]]
) -> tuple[list[Any], ...]:
    """The driver wants an array's values to be of one type."""
    return tuple(
        [None if value is None else float(value) for value in values]
        if isinstance(table.c[name].type, Float)
        else list(values)
        for name, values in zip(columns, zip(*many, strict=True), strict=True)
    )


@lru_cache(256)
def _from_arrays(statement: Any, keys: tuple[str, ...]) -> tuple[str, tuple[str, ...]] | None:
    compiled = statement.compile(dialect=_POSTGRES, column_keys=keys)
    columns = tuple(column.name for column in statement.table.c if column.name in keys)
    values = re.compile(r"VALUES \((%\(\w+\)s[^,()]*(, )?)+\)")
    text, count = values.subn(f"SELECT * FROM {_unnest(statement.table, columns)}", str(compiled))
    is_plain = count == 1 and "%(" not in text and compiled.binds.keys() == set(keys)
    return (text, columns) if is_plain else None


def insert_arrays(connection: Connection, statement: Any, many: Sequence[Row]) -> bool:
    """PostgreSQL: one statement in place of one for each row. Returns False where it cannot be."""
    table, found = statement.table, _from_arrays(statement, tuple(many[0]))
    key = [column.name for column in table.primary_key if column.name in many[0]]
    if found is None or not key or len(set(map(itemgetter(*key), many))) < len(many):
        return False  # one statement may not change a row twice
    text, columns = found
    rows = [[row[name] for name in columns] for row in many]
    connection.exec_driver_sql(text, _arrays(table, columns, rows))
    return True


def update_tuples(
    connection: Connection, table: Table, columns: tuple[str, ...], many: Sequence[Sequence[Any]]
) -> None:
    """On either database. The first of the columns is the key."""
    dialect, (key, *others) = connection.dialect, columns
    changes = ", ".join(f"{name} = given.column{n}" for n, name in enumerate(others, 2))
    text = f"UPDATE {table.name} SET {changes} FROM {{}} WHERE {table.name}.{key} = given.column1"
    if dialect.name != "sqlite":
        names = ", ".join(f"column{n + 1}" for n in range(len(columns)))
        given = f"{_unnest(table, columns)} AS given ({names})"
        connection.exec_driver_sql(text.format(given), _arrays(table, columns, many))
        return
    one = f"({', '.join('?' * len(columns))})"
    for start in range(0, len(many), _ROWS_AT_ONCE):
        some = many[start : start + _ROWS_AT_ONCE]
        given = f"(VALUES {', '.join([one] * len(some))}) AS given"
        run(connection, text.format(given), [*chain.from_iterable(some)])


def script(
    connection: Connection, statements: Sequence[str], values: Sequence[Any] = ()
) -> list[Any]:
    """PostgreSQL: several statements in one round trip. Returns the rows of the last query."""
    import psycopg

    text = "; ".join(statements)
    driver: Any = connection.connection.dbapi_connection
    try:
        with psycopg.ClientCursor(driver) as cursor:
            cursor.execute(text, values or None)
            found: list[Any] = []
            while True:
                found = cursor.fetchall() if cursor.description is not None else found
                if not cursor.nextset():
                    return found
    except psycopg.Error as error:
        if lost := driver.closed:
            connection.invalidate()
        raise DBAPIError.instance(
            text, None, error, psycopg.Error, connection_invalidated=lost
        ) from error
