"""Copying a head-end's database, from either kind to either kind."""

import contextlib
import sqlite3
from collections.abc import Callable, Sequence
from typing import Any

from sqlalchemy import URL, Column, Connection, Engine, Table, func, insert, inspect, select, text
from sqlalchemy.exc import DBAPIError

from gridcore.errors import TielineError
from gridcore.store import Snapshot, Transaction, metadata
from gridcore.store.connect import open_engine
from gridcore.store.engine import BEGIN_READ
from gridcore.store.errors import unavailable
from gridcore.telemetry import partitions
from tieline.storage import database

_ROWS_AT_ONCE = 5000


def copy_database(
    source: str | URL, target: str | URL, progress: Callable[[], object] = int
) -> int:
    """Copy one consistent state into a database with no tables, all or nothing. Returns the rows.

    `progress` is called after each table.
    """
    with contextlib.ExitStack() as stack:
        engines = [open_engine(url, 1) for url in (source, target)]
        for engine in engines:
            stack.callback(engine.dispose)
        reader, writer = (stack.enter_context(_connect(engine)) for engine in engines)
        if inspect(writer).get_table_names():
            raise TielineError(f"{writer.engine.url} already has tables; give an empty database")
        try:
            reader.exec_driver_sql(BEGIN_READ[reader.dialect.name])
            writer.exec_driver_sql("BEGIN")
            database.create(Transaction(writer, 0))
            if writer.dialect.name == "postgresql":
                partitions.create(Transaction(writer, 0), partitions.busy_days(Snapshot(reader, 0)))
            rows = 0
            for table in metadata.sorted_tables:
                rows += _copy_table(reader, writer, table)
                progress()
            writer.exec_driver_sql("COMMIT")
        except DBAPIError as error:
            raise TielineError(f"nothing was copied: {error.orig}") from error
        return rows


def _connect(engine: Engine) -> Connection:
    try:
        return engine.connect()
    except (DBAPIError, sqlite3.Error) as error:
        raise unavailable(engine, error) from error


def _copy_table(reader: Connection, writer: Connection, table: Table) -> int:
    count, query = 0, select(table).order_by(*table.primary_key)
    if reader.dialect.name == "sqlite":
        pages = reader.execute(query).partitions(_ROWS_AT_ONCE)
    else:  # a cursor on the server, as the driver would fetch the whole table at once
        reader.exec_driver_sql(f"DECLARE page CURSOR FOR {query.compile(reader)}")
        fetch = f"FETCH {_ROWS_AT_ONCE} FROM page"
        pages = iter(lambda: reader.exec_driver_sql(fetch).all(), [])
    for page in pages:
        _load(writer, table, page)
        count += len(page)
    if reader.dialect.name != "sqlite":
        reader.exec_driver_sql("CLOSE page")
    if (column := table.autoincrement_column) is not None:
        _resume_numbering(writer, column, _last_number(reader, column))
    return count


def _load(writer: Connection, table: Table, rows: Sequence[Any]) -> None:
    if writer.dialect.name == "sqlite":
        writer.execute(insert(table), [dict(zip(table.c.keys(), row, strict=True)) for row in rows])
        return
    driver: Any = writer.connection.dbapi_connection
    names = ", ".join(f'"{column.name}"' for column in table.c)
    try:
        with driver.cursor().copy(f'COPY "{table.name}" ({names}) FROM STDIN') as copy:
            for row in rows:
                copy.write_row(row)
    except driver.Error as error:
        raise DBAPIError("COPY", None, error) from error


def _last_number(db: Connection, column: Column[int]) -> int:
    """The highest ever given, which a removed row may have had."""
    names = {"table": column.table.name, "column": column.name}
    if db.dialect.name == "sqlite":
        given = text("SELECT seq FROM sqlite_sequence WHERE name = :table")
    else:
        given = text(
            "SELECT pg_sequence_last_value(pg_get_serial_sequence(:table, :column)::regclass)"
        )
    return max(
        db.execute(given, names).scalar() or 0, db.execute(select(func.max(column))).scalar() or 0
    )


def _resume_numbering(db: Connection, column: Column[int], last: int) -> None:
    values = {"table": column.table.name, "column": column.name, "last": last}
    if not last:
        return
    if db.dialect.name != "sqlite":
        db.execute(text("SELECT setval(pg_get_serial_sequence(:table, :column), :last)"), values)
    elif column.table.dialect_options["sqlite"]["autoincrement"]:
        db.execute(text("DELETE FROM sqlite_sequence WHERE name = :table"), values)
        db.execute(text("INSERT INTO sqlite_sequence VALUES (:table, :last)"), values)
