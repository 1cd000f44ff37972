"""Opening SQLite or PostgreSQL with the settings that durability needs."""

import contextlib
import sqlite3
import time
from collections.abc import Iterator
from typing import Any

from sqlalchemy import URL, Connection, Engine, create_engine, event, make_url
from sqlalchemy.exc import ArgumentError, DBAPIError

from gridcore.errors import TielineError, import_extra
from gridcore.store.errors import for_caller, is_outage, unavailable

_FORMS = "use sqlite:///FILE or postgresql://USER:PASSWORD@HOST/NAME"
_BUSY_SECONDS = 30
_SQLITE = {"timeout": _BUSY_SECONDS, "cached_statements": 1024}  # one for each length of a batch
# Each end notices within about 20 s that the other's host has gone, which frees its locks.
_POSTGRES = {
    "connect_timeout": 5,
    "keepalives_idle": 5,
    "keepalives_interval": 5,
    "keepalives_count": 3,
    "tcp_user_timeout": 20_000,
}
# Not as start-up options, which would replace the URL's own and which PgBouncer refuses.
_SERVER_KEEPALIVES = """
SELECT set_config(name, wanted, false)
FROM (VALUES ('tcp_keepalives_idle', '5'), ('tcp_keepalives_interval', '5'),
             ('tcp_keepalives_count', '3')) AS ours (name, wanted)
JOIN pg_settings USING (name) WHERE source <> 'client'
"""


def parse_url(url: str | URL) -> URL:
    try:
        parsed = make_url(url)
    except (ArgumentError, ValueError) as error:
        raise TielineError(f"the database URL cannot be read: {_FORMS}") from error
    backend = parsed.drivername.partition("+")[0]
    if backend in ("postgresql", "postgres"):
        return parsed.set(drivername="postgresql+psycopg")
    if backend != "sqlite" or parsed.database in (None, "", ":memory:"):
        raise TielineError(
            f"{parsed.render_as_string()} is no database that Tieline can use: {_FORMS}"
        )
    return parsed


def open_engine(url: str | URL, connections: int) -> Engine:
    """An engine in autocommit mode: the store itself says BEGIN and COMMIT."""
    parsed = parse_url(url)
    on_sqlite = parsed.get_backend_name() == "sqlite"
    if not on_sqlite:
        import_extra("psycopg", "postgres")
    usual = _SQLITE if on_sqlite else _POSTGRES
    engine = create_engine(
        parsed,
        isolation_level="AUTOCOMMIT",
        pool_size=connections,
        connect_args={name: value for name, value in usual.items() if name not in parsed.query},
    )
    event.listen(engine, "connect", _make_durable if on_sqlite else _keep_alive)
    return engine


@contextlib.contextmanager
def transaction(engine: Engine, begin: str) -> Iterator[Connection]:
    """Leaving the block rolls back whatever has not been committed in it."""
    try:
        with engine.connect() as connection:
            try:
                connection.exec_driver_sql(begin)
            except DBAPIError as error:
                if not error.connection_invalidated:
                    raise
                connection.rollback()  # the server restarted since this connection's last use
                connection.exec_driver_sql(begin)
            yield connection
    except DBAPIError as error:
        if not is_outage(error):
            raise for_caller(engine, error) from error.orig
        raise unavailable(engine, error) from error


def _keep_alive(connection: Any, _record: Any) -> None:
    connection.execute(_SERVER_KEEPALIVES)
    connection.commit()


def _make_durable(connection: sqlite3.Connection, _record: Any) -> None:
    if connection.execute("PRAGMA journal_mode").fetchone()[0] != "wal":
        _switch_to_wal(connection)
    connection.execute("PRAGMA synchronous=FULL")
    connection.execute("PRAGMA foreign_keys=ON")


def _switch_to_wal(connection: sqlite3.Connection) -> None:
    # SQLite does not wait for this lock, which another process's first start may hold.
    deadline = time.monotonic() + _BUSY_SECONDS
    while True:
        try:
            connection.execute("PRAGMA journal_mode=WAL")
            return
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                raise
        time.sleep(0.01)
