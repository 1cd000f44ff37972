"""Which of several processes on one database runs the handlers and the timers."""

import asyncio
import contextlib
import logging
import secrets
from collections.abc import Awaitable, Callable

from sqlalchemy import Connection
from sqlalchemy.exc import SQLAlchemyError

from gridcore.errors import TielineError
from gridcore.loops import start_loop
from gridcore.store.engine import Store

log = logging.getLogger(__name__)

Step = Callable[[], Awaitable[object]]

ALIVE = 20307  # the class of the advisory locks on tokens

_CHECK_SECONDS = 1.0
# Advisory locks span a database, in which each schema may hold a head-end of its own.
_TRY_LOCK = """
SELECT pg_try_advisory_lock(20306 + CASE nspname WHEN 'public' THEN 0 ELSE oid::bigint << 16 END)
FROM pg_namespace WHERE nspname = current_schema()
"""


class Leadership:
    """Holds a PostgreSQL advisory lock, which the server frees when its holder's connection dies.

    On SQLite there is only one server, and it leads from the start.
    """

    def __init__(self, store: Store) -> None:
        self.leading = False
        self.token = 1 + secrets.randbelow(2**31 - 1)  # locked for as long as this process lives
        self._engine = store.engine
        self._duties: list[tuple[Step, Step]] = []
        self._doing = contextlib.AsyncExitStack()
        self._connection: Connection | None = None
        self._closing = asyncio.Event()
        self._task: asyncio.Task[None] | None = None

    def while_leading(self, start: Step, stop: Step) -> None:
        """Add a duty before `start`. It may be started and stopped many times."""
        self._duties.append((start, stop))

    async def start(self) -> None:
        if self._engine.dialect.name == "sqlite":
            await self._lead()
            return
        if await asyncio.to_thread(self._holds_lock):
            await self._lead()
        self._closing.clear()
        self._task = start_loop("leadership", self._contend)

    async def close(self) -> None:
        self._closing.set()
        if self._task is not None:
            await self._task
        await self._step_down()

    async def _lead(self) -> None:
        for start, stop in self._duties:
            self._doing.push_async_callback(stop)
            await start()
        self.leading = True

    async def _step_down(self) -> None:
        self.leading = False
        try:
            await self._doing.aclose()
        finally:
            if self._connection is not None:
                connection, self._connection = self._connection, None
                await asyncio.to_thread(_discard, connection)

    def _holds_lock(self) -> bool:
        try:
            if self._connection is None:
                self._connection = self._engine.connect()
                self._connection.exec_driver_sql(f"SELECT pg_advisory_lock({ALIVE}, {self.token})")
            query = "SELECT true" if self.leading else _TRY_LOCK
            return bool(self._connection.exec_driver_sql(query).scalar())
        except SQLAlchemyError:
            if self._connection is not None:
                _discard(self._connection)
                self._connection = None
            return False

    async def _contend(self) -> None:
        while True:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._closing.wait(), _CHECK_SECONDS)
                return
            holds = await asyncio.to_thread(self._holds_lock)
            if holds and not self.leading:
                log.info("this process now runs the handlers and timers")
                try:
                    await self._lead()
                except Exception as error:
                    unexpected = not isinstance(error, TielineError)
                    log.error("cannot take over the handlers: %s", error, exc_info=unexpected)
                    await self._step_down()
            elif self.leading and not holds:
                log.warning("lost the database's lock; the handlers and timers stop here")
                await self._step_down()


def _discard(connection: Connection) -> None:
    connection.invalidate()  # back in the pool, it would keep the lock
    connection.close()
