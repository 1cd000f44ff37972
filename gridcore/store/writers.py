"""Committing waiting writes in groups: one at a time on SQLite, and side by side on PostgreSQL."""

import asyncio
import hashlib
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import msgspec
from sqlalchemy import Connection, Engine

from gridcore.clock import Clock
from gridcore.facts import Posted
from gridcore.store import direct
from gridcore.store.connect import transaction
from gridcore.store.errors import LockedError, for_caller, is_contention, is_outage
from gridcore.store.jobs import PATIENCE, Job, settle
from gridcore.store.tables import EVERYTHING, FACTS
from gridcore.store.transaction import LockNeeded, Transaction

LANES = 4  # PostgreSQL connections for devices' writes, beside one for the operator's

_EVERYTHING, _LOGS = 20305, 20304  # advisory locks
_WAKE_SENDERS = (
    "ON CONFLICT (channel, key) DO UPDATE SET version = outbox.version + 1, "
    "due = CASE WHEN excluded.due < outbox.due THEN excluded.due ELSE outbox.due END"
)


@dataclass
class _Outcome:
    """What a group leaves in the logs and the outbox, all written just before it commits."""

    touched: set[str] = field(default_factory=set)
    owed: dict[tuple[str, str], float] = field(default_factory=dict)
    facts: list[tuple[int, str, float, bytes]] = field(default_factory=list)  # ids count from 1

    def add(self, tx: Transaction) -> None:
        bodies = [msgspec.json.encode(fact) for fact in tx.facts]  # first, as it may fail
        last = self.facts[-1][0] if self.facts else 0
        for fact, body in zip(tx.facts, bodies, strict=True):
            last += fact.count if isinstance(fact, Posted) else 1
            self.facts.append((last, type(fact).__name__, tx.time, body))
        self.touched |= tx.touched
        for key, due in tx.owed.items():
            self.owed[key] = min(due, self.owed.get(key, due))


class Writer(ABC):
    """A write that fails is undone alone, and the others are answered once they are on disk."""

    _NEXT_SAVEPOINT: Sequence[str]

    def __init__(
        self,
        engine: Engine,
        clock: Clock,
        origin: str,
        announce: Callable[[Collection[str]], None],
    ) -> None:
        self.hooks: list[Callable[[Transaction], None]] = []
        self._engine, self._clock, self._origin, self._announce = engine, clock, origin, announce
        self._threads = ThreadPoolExecutor(LANES + 1, "store-write")
        self._waiting: list[Job] = []
        self._unfinished: set[asyncio.Task[None]] = set()

    def submit(self, job: Job) -> None:
        self._waiting.append(job)
        self._start_groups()

    async def close(self) -> None:
        while self._unfinished:
            await asyncio.wait(self._unfinished)
        await asyncio.to_thread(self._threads.shutdown)

    def _spawn(self, work: Any) -> None:
        task = asyncio.create_task(work, name="store-commit")
        self._unfinished.add(task)
        task.add_done_callback(self._unfinished.discard)

    @abstractmethod
    def _start_groups(self) -> None: ...

    @abstractmethod
    def _commit(self, group: list[Job]) -> set[str]:
        """On a database thread. Returns the change keys."""

    async def _run(self, group: list[Job]) -> None:
        try:
            loop = asyncio.get_running_loop()
            self._announce(await loop.run_in_executor(self._threads, self._commit, group))
        except Exception as error:
            # A commit whose answer was lost may have happened all the same.
            self._announce({EVERYTHING})
            for job in group:
                job.error, job.again = error, False
        settle(job for job in group if not job.again)

    def _perform(
        self, connection: Connection, jobs: Sequence[Job], held: frozenset[str] | None
    ) -> _Outcome:
        """From the savepoint `whole`. Writes that may run twice first do without their own."""
        outcome = None
        if all(job.locks is not None for job in jobs):
            outcome = self._each(connection, jobs, held, apart=False)
        if outcome is None:
            left = [job for job in jobs if not (job.again or job.error)]
            outcome = self._each(connection, left, held, apart=True)
        assert outcome is not None
        if outcome.touched:
            last = Transaction(connection, self._clock.time(), held)
            last.touched |= outcome.touched
            for hook in self.hooks:
                hook(last)
            outcome.add(last)
        if outcome.facts:
            outcome.touched.add(FACTS)
        return outcome

    def _each(
        self,
        connection: Connection,
        jobs: Sequence[Job],
        held: frozenset[str] | None,
        *,
        apart: bool,
    ) -> _Outcome | None:
        """`apart` gives each a savepoint. Without, a failure undoes all, and gives None."""
        outcome = _Outcome()
        for number, job in enumerate(jobs):
            tx = Transaction(connection, self._clock.time(), held)
            if apart:
                for command in self._NEXT_SAVEPOINT if number else ["SAVEPOINT one"]:
                    tx.execute_raw(command)
            try:
                job.result = job.work(tx)
                for callback in job.commit_callbacks:
                    callback(tx)
                outcome.add(tx)
                continue
            except LockNeeded as need:
                job.locks = (
                    None if need.keys is None else frozenset([*(job.locks or ()), *need.keys])
                )
                job.again = True
            except Exception as error:
                if is_outage(error):
                    raise
                if held is not None and is_contention(error):
                    job.again = True
                else:
                    job.error = for_caller(self._engine, error)
            if not apart:
                tx.execute_raw("ROLLBACK TO SAVEPOINT whole")
                return None
            tx.execute_raw("ROLLBACK TO SAVEPOINT one")
        return outcome


class SqliteWriter(Writer):
    _NEXT_SAVEPOINT = ("RELEASE SAVEPOINT one", "SAVEPOINT one")
    _LARGEST_GROUP = 256
    _committing = False

    def _start_groups(self) -> None:
        if not self._committing:
            self._committing = True
            self._spawn(self._commit_waiting())

    async def _commit_waiting(self) -> None:
        try:
            while group := self._waiting[: self._LARGEST_GROUP]:
                del self._waiting[: self._LARGEST_GROUP]
                await self._run(group)
        finally:
            self._committing = False

    def _commit(self, group: list[Job]) -> set[str]:
        with transaction(self._engine, "BEGIN IMMEDIATE") as connection:
            direct.run(connection, "SAVEPOINT whole")
            outcome = self._perform(connection, group, None)
            if outcome.owed:
                rows = [(*key, due, 0, 0) for key, due in outcome.owed.items()]
                into = "outbox (channel, key, due, version, attempts)"
                direct.insert_tuples(connection, into, rows, _WAKE_SENDERS)
            if outcome.facts:
                last = direct.run(connection, "SELECT max(id) FROM facts").fetchone()[0] or 0
                numbered = [(last + number, *rest) for number, *rest in outcome.facts]
                direct.insert_tuples(connection, "facts (id, kind, at, body)", numbered)
            if outcome.touched:
                change = self._origin, time.time(), msgspec.json.encode(outcome.touched)
                direct.run(connection, _add_change("?, ?, ?"), change)
            direct.run(connection, "COMMIT")
        return outcome.touched


class PostgresWriter(Writer):
    """Writes that name their locks share the global lock, and the others hold it alone.

    No write waits long in the database, where those behind it would wait too. One that does not
    get its locks is undone, and tried again a little later.
    """

    _NEXT_SAVEPOINT = ("RELEASE SAVEPOINT one; SAVEPOINT one",)
    _LARGEST_GROUP = 32  # past 64 savepoints, PostgreSQL slows every other transaction

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._lanes = 0
        self._exclusive = self._starting = False
        self._held: set[str] = set()

    def submit(self, job: Job) -> None:
        super().submit(job)
        if job.patience < PATIENCE:
            self._check_later(job)

    def _check_later(self, job: Job) -> None:
        asyncio.get_running_loop().call_later(job.patience, self._give_up_if_blocked, job)

    def _give_up_if_blocked(self, job: Job) -> None:
        """By a write of this process, which it waits for here and not in the database."""
        if job in self._waiting and not self._held.isdisjoint(job.locks or ()):
            self._waiting.remove(job)
            job.error = LockedError("another write holds a lock for too long")
            settle([job])
        elif not job.done.done():
            self._check_later(job)

    def _start_groups(self) -> None:
        if not self._starting:  # the writes of this turn of the loop go together
            self._starting = True
            self._spawn(self._form_groups())

    async def _form_groups(self) -> None:
        self._starting = False
        if not self._exclusive and (group := self._take(lambda job: job.locks is None)):
            self._exclusive = True
            self._spawn(self._lane(group, None))
        while self._lanes < LANES:
            share = -(-len(self._waiting) // (LANES - self._lanes))
            if not (free := self._take(self._is_free, share)):
                break
            locks = frozenset[str]().union(*(job.locks or () for job in free))
            self._lanes += 1
            self._held |= locks
            self._spawn(self._lane(free, locks))

    def _is_free(self, job: Job) -> bool:
        return job.locks is not None and self._held.isdisjoint(job.locks)

    def _take(self, fits: Callable[[Job], bool], most: int = _LARGEST_GROUP) -> list[Job]:
        taken: list[Job] = []
        left: list[Job] = []
        for job in self._waiting:
            room = len(taken) < min(most, self._LARGEST_GROUP)
            (taken if room and fits(job) else left).append(job)
        self._waiting = left
        return taken

    async def _lane(self, group: list[Job], locks: frozenset[str] | None) -> None:
        asked = {job: job.locks for job in group}
        try:
            await self._run(group)
            again = [job for job in group if job.again]
            if locks is None and again:  # the operator's keep their order
                await self._pause(again)
                self._waiting[:0] = [job for job in again if job.again]
            elif again:
                self._waiting += [job for job in again if job.locks != asked[job]]
                self._spawn(self._later([job for job in again if job.locks == asked[job]]))
        finally:
            if locks is None:
                self._exclusive = False
            else:
                self._lanes -= 1
                self._held -= locks
            self._start_groups()

    async def _later(self, jobs: list[Job]) -> None:
        await self._pause(jobs)
        self._waiting += [job for job in jobs if job.again]
        self._start_groups()

    async def _pause(self, jobs: list[Job]) -> None:
        pause = min(max(min((job.waited for job in jobs), default=0) / 2, 0.005), 1.0)
        await asyncio.sleep(pause)
        for job in jobs:
            job.waited += pause
            if job.waited > job.patience or job.done.cancelled():
                job.again = False
                job.error = LockedError("another transaction holds a lock for too long")
                settle([job])

    def _commit(self, group: list[Job]) -> set[str]:
        for job in group:
            job.again, job.error = False, None
        is_shared = group[0].locks is not None
        keys = list({key for job in group for key in job.locks or ()})
        with transaction(self._engine, "BEGIN ISOLATION LEVEL READ COMMITTED") as connection:
            try:
                held = _lock_shared(connection, keys) if is_shared else _lock_all(connection)
                for job in group:
                    job.again = held is not None and not held.issuperset(job.locks or ())
                outcome = self._perform(connection, [job for job in group if not job.again], held)
                self._finish(connection, outcome)
            except Exception as error:
                if not is_contention(error):
                    raise
                connection.exec_driver_sql("ROLLBACK")
                for job in group:
                    job.again = True
                return set()
        return outcome.touched

    def _finish(self, connection: Connection, outcome: _Outcome) -> None:
        """The logs' ids rise in the order of the commits, with no gap that could fill later.

        That takes a lock, which is held only while the server itself runs this one message.
        """
        script, values = [], list[Any]()
        if owed := sorted(outcome.owed.items()):
            script.append(
                "INSERT INTO outbox (channel, key, due, version, attempts) SELECT *, 0, 0 "
                f"FROM unnest(%s::text[], %s::text[], %s::float8[]) {_WAKE_SENDERS}"
            )
            values += map(list, zip(*((*key, due) for key, due in owed), strict=True))
        if outcome.touched:
            script += [
                direct.PATIENT,
                f"SELECT pg_advisory_xact_lock({_LOGS})",
                _add_change("%s, %s, %s"),
            ]
            values += self._origin, time.time(), msgspec.json.encode(outcome.touched)
        if outcome.facts:
            script.append(
                "INSERT INTO facts (id, kind, at, body) "
                "SELECT (SELECT coalesce(max(id), 0) FROM facts) + number, kind, at, body "
                "FROM unnest(%s::bigint[], %s::text[], %s::float8[], %s::bytea[]) "
                "AS new (number, kind, at, body)"
            )
            values += map(list, zip(*outcome.facts, strict=True))
        direct.script(connection, [*script, "COMMIT"], values)


def _add_change(values: str) -> str:
    return (
        "INSERT INTO changes (id, origin, wall_time, touched) "
        f"VALUES ((SELECT coalesce(max(id), 0) + 1 FROM changes), {values})"
    )


@lru_cache(65_536)
def _lock_number(key: str) -> int:
    return int.from_bytes(hashlib.blake2b(key.encode(), digest_size=8).digest(), signed=True)


def _lock_shared(connection: Connection, keys: list[str]) -> frozenset[str] | None:
    """Returns those of the keys that it got."""
    tries = ", ".join(f"pg_try_advisory_xact_lock({_lock_number(key)})" for key in keys)
    shared = f"SELECT pg_advisory_xact_lock_shared({_EVERYTHING})"
    (got,) = direct.script(
        connection, [shared, direct.IMPATIENT, f"SELECT {tries}", "SAVEPOINT whole"]
    )
    return frozenset(key for key, is_ours in zip(keys, got, strict=True) if is_ours)


def _lock_all(connection: Connection) -> frozenset[str] | None:
    """Devices queue behind this while it waits, so it soon lets them pass and tries again."""
    wait = ["SET LOCAL lock_timeout = '150ms'", f"SELECT pg_advisory_xact_lock({_EVERYTHING})"]
    direct.script(connection, [*wait, direct.PATIENT])
    return None
