"""Work that a commit asked for and that must happen afterwards: notifications and pushes."""

import asyncio
import logging
import random
from collections import namedtuple
from collections.abc import Awaitable, Callable, Collection
from functools import partial
from typing import Any

from sqlalchemy import ColumnElement, bindparam, delete, func, null, or_, select, tuple_, update

from gridcore.errors import TielineError
from gridcore.loops import keep_running, start_loop
from gridcore.store.engine import Store
from gridcore.store.errors import StoreUnavailableError
from gridcore.store.leadership import ALIVE
from gridcore.store.tables import EVERYTHING, OUTBOX, outbox
from gridcore.store.transaction import Transaction
from gridcore.vocabulary import storable

log = logging.getLogger(__name__)

# Given a key and how long it has been failing, in seconds. It reads what to send from the store,
# so that it sends the present state. It may return the clock time at which to run again.
Sender = Callable[[str, float], Awaitable[float | None]]

_AT_ONCE = 256
_LOOK_SECONDS = 2.0
_LEAST_STEP = 2.0
_LONGEST_BACKOFF = 300.0

_THIS = (outbox.c.channel == bindparam("its_channel")) & (outbox.c.key == bindparam("its_key"))
_AS_SEEN = _THIS & (outbox.c.version == bindparam("seen"))  # a request made meanwhile is still owed
_RELEASE = update(outbox).where(_THIS, outbox.c.claimed_by == bindparam("holder"))
_RELEASE = _RELEASE.values(claimed_by=null())
_FAILED, _DUE_AGAIN = update(outbox).where(_THIS), update(outbox).where(_AS_SEEN)
_DONE = delete(outbox).where(_AS_SEEN)
_Row: Any = namedtuple("Row", outbox.c.keys())  # type: ignore[misc]


class DeliveryError(TielineError):
    """Raised by a sender to be tried again after a back-off."""


class Outbox:
    """Runs a channel's sender for each key that `Transaction.enqueue` named, at least once.

    Keys run side by side, so one that hangs delays no other; one key never runs twice at once.

    With a `token` of Leadership, it may run in several processes. Each claims the keys that it
    sends, and a claim is void once its process is dead.
    """

    def __init__(self, store: Store, token: int | None = None) -> None:
        self._token = token if store.is_shared else None
        self._looking: asyncio.Task[None] | None = None
        self._store = store
        self._clock = store.clock
        self._senders: dict[str, Sender] = {}
        self._sending: dict[tuple[str, str], asyncio.Task[None]] = {}
        self._finished: list[tuple[str, str]] = []
        self._wake = asyncio.Event()
        self._clock_offset = self._clock.time() - self._clock.monotonic()
        self._loop: asyncio.Task[None] | None = None
        store.on_change(self._on_change)

    def register(self, channel: str, sender: Sender) -> None:
        self._senders[channel] = sender

    async def start(self) -> None:
        self._loop = self._clock.spawn(
            keep_running("outbox", self._run, self._clock.sleep), "outbox"
        )
        if self._token:
            self._looking = start_loop("claims", self._keep_looking)

    async def _keep_looking(self) -> None:
        """No commit tells of a process's death."""
        while True:
            await asyncio.sleep(_LOOK_SECONDS)
            self._wake.set()

    async def close(self) -> None:
        tasks = [*self._sending.values(), *filter(None, [self._loop, self._looking])]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        self._sending.clear()
        self._finished.clear()

    def _on_change(self, touched: Collection[str]) -> None:
        if OUTBOX in touched or EVERYTHING in touched:
            self._wake.set()

    def _open_to_us(self) -> ColumnElement[bool]:
        ours, holder = outbox.c.channel.in_(self._senders), outbox.c.claimed_by
        if self._token is None:
            return ours
        is_dead = func.pg_try_advisory_xact_lock_shared(ALIVE, holder)
        return ours & or_(holder.is_(None), holder == self._token, is_dead)

    async def _run(self) -> None:
        earliest = select(outbox).where(self._open_to_us()).order_by(outbox.c.due)
        earliest = earliest.limit(_AT_ONCE + 1)
        while True:
            self._wake.clear()
            # Released only here, so that a row read before its send ended is not sent again.
            while self._finished:
                del self._sending[self._finished.pop()]
            try:
                await self._follow_clock()
                rows: list[Any] = await self._store.read(
                    lambda db: list(map(_Row._make, db.execute(earliest)))
                )
                now = self._clock.time()
                rows = [row for row in rows if (row.channel, row.key) not in self._sending]
                due = [row for row in rows if row.due <= now][: _AT_ONCE - len(self._sending)]
                if due and self._token:
                    due = await self._store.write(partial(self._claim, due), locks=())
                # A row of another process can be seen before its change is announced. A sender
                # would then find nothing new in its cache, and the row would count as done.
                if due:
                    await self._store.catch_up()
            except StoreUnavailableError:
                await self._clock.sleep(1)
                continue
            for row in due:
                task = self._clock.spawn(self._send(row), f"{row.channel} {row.key}")
                self._sending[row.channel, row.key] = task
            next_due = next((row.due for row in rows if row.due > now), None)
            await self._clock.wait_at_most(self._wake, next_due)

    def _claim(self, seen: list[Any], tx: Transaction) -> list[Any]:
        key = tuple_(outbox.c.channel, outbox.c.key)
        free = select(outbox.c.channel, outbox.c.key).with_for_update(skip_locked=True)
        free = free.where(key.in_([(row.channel, row.key) for row in seen]), self._open_to_us())
        claim = update(outbox).where(key.in_(free.where(outbox.c.due <= tx.time)))
        return list(tx.execute(claim.values(claimed_by=self._token).returning(outbox)))

    async def _follow_clock(self) -> None:
        """After a step back, what was due soon would wait for as long as the step."""
        offset = self._clock.time() - self._clock.monotonic()
        if (back := self._clock_offset - offset) > _LEAST_STEP:
            log.warning("the clock stepped back by %.0f s", back)
            earlier = update(outbox).values(due=outbox.c.due - back)
            earlier = earlier.where(outbox.c.channel.in_(self._senders))
            await self._store.write(lambda tx: tx.execute(earlier))
        self._clock_offset = offset

    async def _send(self, row: Any) -> None:
        now = self._clock.time()
        since = now if row.failing_since is None else row.failing_since
        outcome: dict[str, Any] = {"attempts": 0, "failing_since": None, "error": None}
        try:
            outcome["due"] = await self._senders[row.channel](row.key, now - since)
        except Exception as error:
            expected = isinstance(error, TielineError)
            log.warning("%s %s: %s", row.channel, row.key, error, exc_info=not expected)
            delay = min(2.0 ** min(row.attempts, 16), _LONGEST_BACKOFF) * random.uniform(0.9, 1.1)
            outcome = {
                "attempts": row.attempts + 1,
                "failing_since": since,
                "error": storable(str(error)) or type(error).__name__,
                "due": self._clock.time() + delay,
            }
        try:
            await self._store.write(lambda tx: _record(tx, row, outcome), locks=())
        except Exception as error:
            if not isinstance(error, StoreUnavailableError):
                log.exception("the outcome of %s %s cannot be stored", row.channel, row.key)
            await self._clock.sleep(5)
        finally:
            self._finished.append((row.channel, row.key))
            self._wake.set()


def _record(tx: Transaction, row: Any, outcome: dict[str, Any]) -> None:
    this = {"its_channel": row.channel, "its_key": row.key}
    if row.claimed_by is not None and not tx.change(_RELEASE, {**this, "holder": row.claimed_by}):
        return  # this process was taken for dead, and another has the key now
    if outcome["error"] is not None:
        tx.change(_FAILED, this | outcome)
    elif outcome["due"] is None:
        tx.change(_DONE, {**this, "seen": row.version})
    else:
        tx.change(_DUE_AGAIN, {**this, **outcome, "seen": row.version})
