"""The loop that feeds one handler."""

import asyncio
import logging
import math
import secrets
from collections.abc import Awaitable, Callable, Collection, Sequence
from datetime import UTC, datetime, timedelta
from typing import Any

import msgspec
from sqlalchemy import delete, insert, select, update

from gridcore.bus.decorators import Handler, Interest
from gridcore.bus.tables import PARKED, parked, places
from gridcore.errors import TielineError
from gridcore.facts import Fact, IntervalClosed, Posted, Started, TimerFired
from gridcore.fleet import Fleet, state
from gridcore.fleet.state import timers
from gridcore.store import EVERYTHING, Snapshot, Store, StoreUnavailableError, Transaction
from gridcore.store.log import LAST_FACT, facts_after
from gridcore.store.tables import FACTS
from gridcore.vocabulary import storable

log = logging.getLogger(__name__)

Reaction = Callable[[Any, Fleet], Awaitable[None]]
Step = Callable[[Transaction], object]

ATTEMPTS = 5
_PAGE = 500
_INTERVAL = "@every "  # begins the names of the timers behind IntervalClosed


class _ReplacedError(StoreUnavailableError):
    """Keeps a process that lost the lead, and does not know it yet, from handling a fact twice."""


def _timer_name(interest: Interest) -> str:
    return f"{_INTERVAL}{interest.every} +{interest.after}"


class Runner:
    """Gives a handler its facts, then its due timers, and commits what it did with its place."""

    def __init__(
        self, store: Store, handler: Handler, new_fleet: Callable[[str], Fleet], timeout: float
    ) -> None:
        self.name = handler.name
        self.place = 0
        self._saved_place = 0
        self._started, self._sure = False, True
        self._holder = secrets.token_hex(8)
        self._store = store
        self._clock = store.clock
        self._reactions = handler.reactions
        self._new_fleet = new_fleet
        self._timeout = timeout
        self._kinds = {interest.kind.__name__: interest.kind for interest, _ in handler.reactions}
        self._intervals = {_timer_name(i): i for i, _ in handler.reactions if i.every}
        self._wake = asyncio.Event()
        self._wakes_on = {FACTS, EVERYTHING, PARKED, state.timers_key(self.name)}
        store.on_change(self._on_change)

    def _on_change(self, touched: Collection[str]) -> None:
        if any(key in touched for key in self._wakes_on):
            self._wake.set()

    def register(self, tx: Transaction) -> None:
        """Find the handler's place. A new handler begins with what happens from now on."""
        row = {"handler": self.name, "fact_id": tx.execute(LAST_FACT).scalar_one()}
        tx.upsert(places, row, replace=False)
        tx.execute(update(places).where(places.c.handler == self.name), {"holder": self._holder})
        own_place = select(places.c.fact_id).where(places.c.handler == self.name)
        self.place = self._saved_place = tx.execute(own_place).scalar_one()
        own_timers = select(timers.c.name).where(timers.c.handler == self.name)
        known = {name for name in tx.execute(own_timers).scalars() if name.startswith(_INTERVAL)}
        for name in known - self._intervals.keys():
            state.cancel_timer(tx, self.name, name)
        for name, interest in self._intervals.items():
            if name not in known and interest.every:
                every = interest.every.total_seconds()
                end = datetime.fromtimestamp((math.floor(tx.time / every) + 1) * every, UTC)
                state.set_timer(tx, self.name, name, end + interest.after)

    def begin(self, tx: Transaction) -> None:
        """This process has taken the lead, so the handler hears that it has started."""
        self.register(tx)
        self._started, self._sure = False, True

    async def run(self) -> None:
        while True:
            self._wake.clear()
            try:
                if not self._sure:  # a commit may have gone through although its answer was lost
                    await self._store.write(self.register)
                self._sure = False
                self._started = self._started or await self._deliver(Started())
                until = await self._drain()
                self._sure = True
            except StoreUnavailableError as error:
                await self._clock.sleep(30 if isinstance(error, _ReplacedError) else 1)
            else:
                await self._clock.wait(self._wake, until)

    def _read_waiting(self, db: Snapshot) -> tuple[int, Sequence[Any], Any, Any]:
        timer = select(timers).where(timers.c.handler == self.name)
        retry = select(parked).where(
            parked.c.handler == self.name, parked.c.retry_asked.is_not(None)
        )
        return (
            db.execute(LAST_FACT).scalar_one(),
            facts_after(
                db, self.place, self._kinds, _PAGE, whole_posts=Posted.__name__ in self._kinds
            ),
            db.execute(timer.order_by(timers.c.due, timers.c.name).limit(1)).first(),
            db.execute(retry.order_by(parked.c.id).limit(1)).first(),
        )

    async def _drain(self) -> float | None:
        """Deliver all that is waiting. Returns when the next timer is due."""
        while True:
            last, rows, timer, retry = await self._store.read(self._read_waiting)
            # What was stored before a timer fell due comes first, and what came after it waits.
            due = timer.due if timer is not None and timer.due <= self._clock.time() else None
            if rows and (due is None or rows[0].at <= due):
                await self._deliver_rows(rows, due)
            elif due is not None:
                await self._fire(timer)
            elif retry is not None:
                gone = delete(parked).where(parked.c.id == retry.id)
                await self._deliver_stored(retry, lambda tx, gone=gone: tx.execute(gone))  # type: ignore[misc]
            else:
                self.place = max(self.place, last)
                return None if timer is None else float(timer.due)

    async def _deliver_rows(self, rows: Sequence[Any], due: float | None) -> None:
        for row in rows:
            if due is not None and row.at > due:
                break
            await self._deliver_stored(row, place=row.id)
            self.place = row.id
        if self._saved_place != self.place:
            await self._commit([], self.place)

    async def _deliver_stored(
        self, row: Any, also: Step | None = None, place: int | None = None
    ) -> None:
        try:
            fact = msgspec.json.decode(row.body, type=self._kinds[row.kind])
        except (msgspec.DecodeError, KeyError) as error:
            await self._park(row.kind, row.body, f"it cannot be read: {error}", also, place)
        else:
            await self._deliver(fact, also, place)

    async def _fire(self, timer: Any) -> None:
        due = datetime.fromtimestamp(timer.due, UTC)
        interest = self._intervals.get(timer.name)
        if interest is None or interest.every is None:
            fired = TimerFired(timer.name, due, msgspec.json.decode(timer.data))
            await self._deliver(fired, lambda tx: state.cancel_timer(tx, self.name, timer.name))
            return
        end, following = due - interest.after, due + interest.every
        await self._deliver(
            IntervalClosed(end - interest.every, end),
            lambda tx: state.set_timer(tx, self.name, timer.name, following),
            only=interest,
        )

    def _reactions_to(self, fact: Fact, only: Interest | None) -> list[Reaction]:
        every: timedelta | None = (
            fact.end - fact.start if isinstance(fact, IntervalClosed) else None
        )
        return [
            reaction
            for interest, reaction in self._reactions
            if interest.kind is type(fact) and interest.every == every and only in (None, interest)
        ]

    async def _deliver(
        self,
        fact: Fact,
        also: Step | None = None,
        place: int | None = None,
        only: Interest | None = None,
    ) -> bool:
        """Run the handler and commit its writes after `also`; park the fact if it keeps failing."""
        kind = type(fact).__name__
        for attempt in range(1, ATTEMPTS + 1):
            fleet = self._new_fleet(self.name)
            try:
                async with asyncio.timeout(self._timeout) as limit:
                    for reaction in self._reactions_to(fact, only):
                        await reaction(fact, fleet)
                if steps := [*filter(None, [also]), *fleet.take_writes()]:
                    await self._commit(steps, place)
                return True
            except StoreUnavailableError:
                raise
            except Exception as error:
                cause = f"{type(error).__name__}: {error}"
                if limit.expired():
                    cause = f"it did not return within {self._timeout:g} s"
                trace = attempt == 1 and not isinstance(error, TielineError)
                log.warning("handler %s failed on %s: %s", self.name, kind, cause, exc_info=trace)
            if attempt < ATTEMPTS:
                await self._clock.sleep(2 ** (attempt - 1))
        await self._park(kind, msgspec.json.encode(fact), cause, also, place)
        return True

    async def _park(
        self, kind: str, body: bytes, cause: str, also: Step | None, place: int | None
    ) -> None:
        log.error("handler %s gave up on %s; see `tieline handlers parked`", self.name, kind)
        row = {"handler": self.name, "kind": kind, "body": body, "error": storable(cause)}
        park: Step = lambda tx: tx.execute(insert(parked), {**row, "at": tx.time})  # noqa: E731
        await self._commit([*filter(None, [also]), park], place)

    async def _commit(self, steps: Sequence[Step], place: int | None) -> None:
        place = self.place if place is None else place

        def commit(tx: Transaction) -> None:
            own = (places.c.handler == self.name) & (places.c.holder == self._holder)
            if not tx.execute(update(places).where(own), {"fact_id": place}).rowcount:
                raise _ReplacedError(f"another process has taken over the handler {self.name}")
            for step in steps:
                step(tx)

        await self._store.write(commit, None if steps else ())  # its place alone concerns no other
        self._saved_place = place
