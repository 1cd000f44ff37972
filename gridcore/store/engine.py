"""Runs reads and writes off the event loop, and commits waiting writes as one group."""

import asyncio
import contextlib
import logging
import secrets
import time
from collections.abc import Callable, Collection, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TypeVar

import msgspec
from sqlalchemy import URL, Connection, bindparam, delete, func, insert, select
from sqlalchemy.exc import DBAPIError

from gridcore.clock import Clock
from gridcore.facts import Fact, Posted
from gridcore.loops import start_loop
from gridcore.store.connect import open_engine
from gridcore.store.errors import StoreUnavailableError, for_caller, is_outage, unavailable
from gridcore.store.log import LAST_FACT
from gridcore.store.tables import EVERYTHING, FACTS, changes, facts
from gridcore.store.transaction import Snapshot, Transaction

T = TypeVar("T")
Listener = Callable[[Collection[str]], None]
log = logging.getLogger(__name__)

_READERS = 3
_READS_AT_ONCE = 16
_LARGEST_GROUP = 256
_TAIL_SECONDS = 0.2
_CHANGES_KEPT_SECONDS = 600

# PostgreSQL writers take one lock, as SQLite's do. So ids commit in order, and a write may read
# and then update without a race. The lock caps writes at what one connection can commit.
_BEGIN_WRITE = {
    "sqlite": ("BEGIN IMMEDIATE",),
    "postgresql": ("BEGIN", "SELECT pg_advisory_xact_lock(20305)"),
}
BEGIN_READ = {
    "sqlite": ("BEGIN",),
    "postgresql": ("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY",),
}

_LAST_CHANGE = select(func.coalesce(func.max(changes.c.id), 0))
_ADD_CHANGE = insert(changes).values(id=_LAST_CHANGE.scalar_subquery() + 1).inline()
_CHANGES_AFTER = select(changes).where(changes.c.id > bindparam("after")).order_by(changes.c.id)
_ADD_FACTS = insert(facts).inline()


@dataclass(slots=True)
class _Job:
    work: Callable[[Any], Any]
    commit_callbacks: tuple[Callable[[Transaction], None], ...]
    done: asyncio.Future[Any]
    result: Any = None
    error: Exception | None = None


def _settle(group: list[_Job]) -> None:
    for job in group:
        if job.done.cancelled():
            continue
        if job.error is None:
            job.done.set_result(job.result)
        else:
            job.done.set_exception(job.error)


class Store:
    """The database of one head-end. Several processes may each have one on the same data."""

    def __init__(self, url: str | URL, clock: Clock) -> None:
        self.clock = clock
        self.engine = open_engine(url, _READERS + 2)  # the writer and the leader's lock
        self._origin = secrets.token_hex(8)
        self._readers = ThreadPoolExecutor(_READERS, "store-read")
        self._writer = ThreadPoolExecutor(1, "store-write")
        self._waiting: list[_Job] = []
        self._unread: list[_Job] = []
        self._reading: set[asyncio.Task[Any] | None] = set()
        self._committing: asyncio.Task[None] | None = None
        self._tailing: asyncio.Task[None] | None = None
        self._seen_change = 0
        self._listeners: list[Listener] = []
        self._commit_callbacks: ContextVar[list[Callable[[Transaction], None]] | None] = ContextVar(
            "commit_callbacks", default=None
        )
        self._hooks: list[Callable[[Transaction], None]] = []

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
        """Run `hook` at the end of every write that touched a key, inside its transaction."""
        self._hooks.append(hook)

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
        read = _Job(work, (), asyncio.get_running_loop().create_future())
        self._unread.append(read)
        if len(self._reading) < _READERS:
            self._reading.add(asyncio.create_task(self._read_waiting(), name="store-read"))
        result: T = await read.done
        return result

    async def write(self, work: Callable[[Transaction], T]) -> T:
        """Run `work`, and return its result once the commit is on disk.

        If it raises, its own writes are undone and the rest of its group goes ahead.
        """
        commit_callbacks = self._commit_callbacks.get() or []
        write = _Job(work, tuple(commit_callbacks), asyncio.get_running_loop().create_future())
        self._waiting.append(write)
        if self._committing is None:
            self._committing = asyncio.create_task(self._commit_waiting(), name="store-commit")
        result: T = await write.done
        commit_callbacks.clear()
        return result

    async def follow(self) -> None:
        """Start to announce what other processes commit."""
        self._seen_change = await self.read(lambda db: db.execute(_LAST_CHANGE).scalar_one())
        self._tailing = start_loop("change log", self._tail)

    async def catch_up(self) -> None:
        """Announce now what other processes have committed."""
        after = self._seen_change
        rows = await self.read(lambda db: db.execute(_CHANGES_AFTER, {"after": after}).all())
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

    async def close(self) -> None:
        if self._tailing:
            self._tailing.cancel()
            await asyncio.wait([self._tailing])
        if busy := [task for task in (self._committing, *self._reading) if task]:
            await asyncio.wait(busy)
        await asyncio.to_thread(self._release)

    def _release(self) -> None:
        self._readers.shutdown()
        self._writer.shutdown()
        self.engine.dispose()

    @contextlib.contextmanager
    def _transaction(self, begin: Mapping[str, tuple[str, ...]]) -> Iterator[Connection]:
        try:
            with self.engine.connect() as connection:
                first, *rest = begin[connection.dialect.name]
                try:
                    connection.exec_driver_sql(first)
                except DBAPIError as error:
                    if not error.connection_invalidated:
                        raise
                    connection.rollback()  # the server restarted since this connection's last use
                    connection.exec_driver_sql(first)
                # Leaving the block rolls back whatever has not been committed.
                for statement in rest:
                    connection.exec_driver_sql(statement)
                yield connection
                connection.exec_driver_sql("COMMIT")
        except DBAPIError as error:
            if not is_outage(error):
                raise for_caller(self.engine, error) from error.orig
            raise unavailable(self.engine, error) from error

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
                _settle(group)
        finally:
            self._reading.discard(asyncio.current_task())

    def _read(self, group: list[_Job]) -> None:
        with self._transaction(BEGIN_READ) as connection:
            for read in group:
                db = Snapshot(connection, self.clock.time())
                try:
                    read.result = read.work(db)
                except Exception as error:
                    if is_outage(error):
                        raise
                    read.error = for_caller(self.engine, error)
                    db.execute_raw(
                        "ROLLBACK"
                    )  # PostgreSQL takes nothing more after a failed statement
                    db.execute_raw(BEGIN_READ[db.dialect][0])

    async def _commit_waiting(self) -> None:
        loop = asyncio.get_running_loop()
        try:
            while self._waiting:
                group = self._waiting[:_LARGEST_GROUP]
                del self._waiting[:_LARGEST_GROUP]
                try:
                    self._announce(await loop.run_in_executor(self._writer, self._commit, group))
                except Exception as error:
                    # A commit whose answer was lost may have happened all the same.
                    self._announce({EVERYTHING})
                    for write in group:
                        write.error = error
                _settle(group)
        finally:
            self._committing = None

    def _commit(self, group: list[_Job]) -> set[str]:
        touched: set[str] = set()
        published: list[tuple[Fact, float, bytes]] = []
        with self._transaction(_BEGIN_WRITE) as connection:
            for write in group:
                tx = Transaction(connection, self.clock.time())
                tx.execute_raw("SAVEPOINT one")
                try:
                    write.result = write.work(tx)
                    for callback in write.commit_callbacks:
                        callback(tx)
                    if tx.touched:
                        for hook in self._hooks:
                            hook(tx)
                    published += [(fact, tx.time, msgspec.json.encode(fact)) for fact in tx.facts]
                    touched |= tx.touched
                except Exception as error:
                    if is_outage(error):
                        raise
                    write.error = for_caller(self.engine, error)
                    tx.execute_raw("ROLLBACK TO SAVEPOINT one")
                tx.execute_raw("RELEASE SAVEPOINT one")
            if published:
                _add_facts(tx, published)
                touched.add(FACTS)
            if touched:
                keys = msgspec.json.encode(touched)
                tx.change(
                    _ADD_CHANGE, {"origin": self._origin, "wall_time": time.time(), "touched": keys}
                )
        return touched

    def _announce(self, touched: Collection[str]) -> None:
        if not touched:
            return
        for listener in self._listeners:
            try:
                listener(touched)
            except Exception:
                log.exception("a change listener failed")

    async def _tail(self) -> None:
        pruned, available = time.monotonic(), True
        while True:
            await asyncio.sleep(_TAIL_SECONDS)
            try:
                await self.catch_up()
                if time.monotonic() - pruned > _CHANGES_KEPT_SECONDS / 10:
                    pruned = time.monotonic()
                    await self.write(_prune_changes)
                available = True
            except StoreUnavailableError as error:
                if available:
                    log.error("%s", error)
                available = False
            except Exception:
                self._announce({EVERYTHING})  # what it failed to read may have been a revocation
                raise


def _add_facts(tx: Transaction, published: list[tuple[Fact, float, bytes]]) -> None:
    last, rows = tx.rows(LAST_FACT, {})[0][0], []
    for fact, at, body in published:
        last += fact.count if isinstance(fact, Posted) else 1
        rows.append({"id": last, "kind": type(fact).__name__, "at": at, "body": body})
    tx.insert(_ADD_FACTS, rows)


def _prune_changes(tx: Transaction) -> None:
    # The newest row stays: the next id follows from it.
    tx.execute(
        delete(changes).where(
            changes.c.wall_time < time.time() - _CHANGES_KEPT_SECONDS,
            changes.c.id < tx.execute(_LAST_CHANGE).scalar_one(),
        )
    )
