"""Runs reads and writes off the event loop, and tells of what each commit changed."""

import asyncio
import contextlib
import logging
import secrets
import time
from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from typing import Any, TypeVar

import msgspec
from sqlalchemy import URL, bindparam, delete, func, select

from gridcore.clock import Clock
from gridcore.loops import start_loop
from gridcore.store import writers
from gridcore.store.connect import open_engine, transaction
from gridcore.store.errors import StoreUnavailableError, for_caller, is_outage
from gridcore.store.jobs import PATIENCE, Job, settle
from gridcore.store.tables import EVERYTHING, changes
from gridcore.store.transaction import Snapshot, Transaction

T = TypeVar("T")
Listener = Callable[[Collection[str]], None]
log = logging.getLogger(__name__)

_READERS, _LONG_READERS = 3, 2
_READS_AT_ONCE = 16
_TAIL_SECONDS = 0.2
_LONGEST_CATCH_UP = 1.0
_CHANGES_KEPT_SECONDS = 600

BEGIN_READ = {"sqlite": "BEGIN", "postgresql": "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY"}

_LAST_CHANGE = select(func.coalesce(func.max(changes.c.id), 0))
_CHANGES_AFTER = select(changes).where(changes.c.id > bindparam("after")).order_by(changes.c.id)


class Store:
    """The database of one head-end. Several processes may each have one on the same data."""

    def __init__(self, url: str | URL, clock: Clock) -> None:
        self.clock = clock
        # Two more: for the operator's writes, and for the leader's lock.
        self.engine = open_engine(url, _READERS + _LONG_READERS + writers.LANES + 2)
        self.is_shared = self.engine.dialect.name != "sqlite"  # other servers may be on it
        self._origin = secrets.token_hex(8)
        writer = writers.PostgresWriter if self.is_shared else writers.SqliteWriter
        self._writer = writer(self.engine, clock, self._origin, self._announce)
        self._readers = ThreadPoolExecutor(_READERS, "store-read")
        self._long_readers = ThreadPoolExecutor(_LONG_READERS, "store-long-read")
        self._unread: list[Job] = []
        self._reading: set[asyncio.Task[Any] | None] = set()
        self._tailing: asyncio.Task[None] | None = None
        self._seen_change = 0
        self._available = True
        self._catching_up: asyncio.Task[None] | None = None
        self._next_catch_up: asyncio.Task[None] | None = None
        self._listeners: list[Listener] = []
        self._commit_callbacks: ContextVar[list[Callable[[Transaction], None]] | None] = ContextVar(
            "commit_callbacks", default=None
        )

    def on_change(self, listener: Listener) -> None:
        """Call `listener` on the event loop with the keys that each commit touched.

        This process's commits are announced before their writers resume; those of others, once
        `follow` has been called, within a fraction of a second. EVERYTHING stands for all keys.
        """
        self._listeners.append(listener)

    @contextlib.contextmanager
    def listening(self, listener: Listener) -> Iterator[None]:
        """As `on_change`, for the length of the block."""
        self.on_change(listener)
        try:
            yield
        finally:
            self._listeners.remove(listener)

    def before_commit(self, hook: Callable[[Transaction], None]) -> None:
        """Run `hook` at the end of every transaction that touched a key, with all that it did."""
        self._writer.hooks.append(hook)

    @contextlib.contextmanager
    def with_next_write(self, callback: Callable[[Transaction], None]) -> Iterator[None]:
        """Run `callback` inside the first successful write that this task makes in the block."""
        token = self._commit_callbacks.set([callback])
        try:
            yield
        finally:
            self._commit_callbacks.reset(token)

    async def read(self, work: Callable[[Snapshot], T]) -> T:
        """Run `work` on a snapshot. Reads that are waiting share one trip to a thread."""
        read = Job(work, asyncio.get_running_loop().create_future())
        self._unread.append(read)
        if len(self._reading) < _READERS:
            self._reading.add(asyncio.create_task(self._read_waiting(), name="store-read"))
        result: T = await read.done
        return result

    async def read_long(self, work: Callable[[Snapshot], T]) -> T:
        """As `read`, on connections that no device waits for."""
        loop = asyncio.get_running_loop()
        read = Job(work, loop.create_future())
        await loop.run_in_executor(self._long_readers, self._read, [read])
        settle([read])
        result: T = await read.done
        return result

    async def write(
        self,
        work: Callable[[Transaction], T],
        locks: Iterable[str] | None = None,
        *,
        preparatory: bool = False,
        patience: float = PATIENCE,
    ) -> T:
        """Run `work`, and return its result once the commit is on disk.

        If it raises, its own writes are undone and the rest of its group goes ahead. Without
        `locks` it runs alone. With them it runs beside the writes that have none of the same, and
        may be undone and run again, so it must change nothing but the database. A `preparatory`
        write leaves the callbacks of `with_next_write` for a later one. On PostgreSQL, a write
        that has waited `patience` seconds for its locks raises LockedError.
        """
        callbacks = [] if preparatory else self._commit_callbacks.get() or []
        done = asyncio.get_running_loop().create_future()
        named = None if locks is None else frozenset(locks)
        self._writer.submit(Job(work, done, named, tuple(callbacks), patience))
        result: T = await done
        callbacks.clear()
        return result

    async def follow(self) -> None:
        """Start to announce what other processes commit."""
        self._seen_change = await self.read(lambda db: db.execute(_LAST_CHANGE).scalar_one())
        self._tailing = start_loop("change log", self._tail)

    async def catch_up(self) -> None:
        """Announce now what other processes have committed."""
        after = self._seen_change
        rows = await self.read(lambda db: db.rows(_CHANGES_AFTER, {"after": after}))
        if not rows:
            return
        touched = set() if rows[0].id == after + 1 else {EVERYTHING}
        for row in rows:
            if row.origin != self._origin:
                try:
                    touched.update(msgspec.json.decode(row.touched, type=list[str]))
                except msgspec.DecodeError:
                    log.error("change %d cannot be read, so all caches are dropped", row.id)
                    touched.add(EVERYTHING)
        self._seen_change = max(self._seen_change, rows[-1].id)
        self._announce(touched)

    async def see_other_servers(self) -> None:
        """Before a cached answer that must hold the caller's own writes, wherever they went.

        Callers share one look at the log. While the database is away, the cache answers as it is.
        """
        if not (self.is_shared and self._available):
            return
        if self._next_catch_up is None:
            self._next_catch_up = asyncio.create_task(self._catch_up_next(), name="catch-up")
        await asyncio.wait([self._next_catch_up], timeout=_LONGEST_CATCH_UP)

    async def _catch_up_next(self) -> None:
        if self._catching_up is not None:  # it began too early to see what these callers wrote
            await asyncio.wait([self._catching_up])
        self._catching_up, self._next_catch_up = self._next_catch_up, None
        with contextlib.suppress(StoreUnavailableError):
            await self.catch_up()

    async def close(self) -> None:
        loops = [task for task in (self._tailing, self._catching_up, self._next_catch_up) if task]
        for task in loops:
            task.cancel()
        if busy := [task for task in (*loops, *self._reading) if task]:
            await asyncio.wait(busy)
        await self._writer.close()
        await asyncio.to_thread(self._release)

    def _release(self) -> None:
        self._readers.shutdown()
        self._long_readers.shutdown()
        self.engine.dispose()

    async def _read_waiting(self) -> None:
        loop = asyncio.get_running_loop()
        try:
            while group := self._unread[:_READS_AT_ONCE]:
                del self._unread[:_READS_AT_ONCE]
                try:
                    await loop.run_in_executor(self._readers, self._read, group)
                except Exception as error:
                    for read in group:
                        read.error = error
                settle(group)
        finally:
            self._reading.discard(asyncio.current_task())

    def _read(self, group: list[Job]) -> None:
        with transaction(self.engine, BEGIN_READ[self.engine.dialect.name]) as connection:
            for read in group:
                db = Snapshot(connection, self.clock.time())
                try:
                    read.result = read.work(db)
                except Exception as error:
                    if is_outage(error):
                        raise
                    read.error = for_caller(self.engine, error)
                    # PostgreSQL takes nothing more after a failed statement.
                    db.execute_raw("ROLLBACK")
                    db.execute_raw(BEGIN_READ[db.dialect])
            connection.exec_driver_sql("COMMIT")  # a rollback would drop prepared statements

    def _announce(self, touched: Collection[str]) -> None:
        if not touched:
            return
        for listener in self._listeners:
            try:
                listener(touched)
            except Exception:
                log.exception("a change listener failed")

    async def _tail(self) -> None:
        pruned = time.monotonic()
        while True:
            await asyncio.sleep(_TAIL_SECONDS)
            try:
                await self.catch_up()
                if time.monotonic() - pruned > _CHANGES_KEPT_SECONDS / 10:
                    pruned = time.monotonic()
                    await self.write(_prune_changes, locks=())
                self._available = True
            except StoreUnavailableError as error:
                if self._available:
                    log.error("%s", error)
                self._available = False
            except Exception:
                self._announce({EVERYTHING})  # what it failed to read may have been a revocation
                raise


def _prune_changes(tx: Transaction) -> None:
    # The newest row stays: the next id follows from it.
    tx.execute(
        delete(changes).where(
            changes.c.wall_time < time.time() - _CHANGES_KEPT_SECONDS,
            changes.c.id < tx.execute(_LAST_CHANGE).scalar_one(),
        )
    )
