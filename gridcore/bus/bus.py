"""The handlers of one head-end."""

import asyncio
import contextlib
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any

import msgspec
from sqlalchemy import delete, func, select, update

from gridcore.bus.decorators import Handler
from gridcore.bus.runner import Runner
from gridcore.bus.tables import PARKED, parked, places
from gridcore.errors import TielineError
from gridcore.fleet import Fleet
from gridcore.loops import keep_running, start_loop
from gridcore.store import Snapshot, Store, StoreUnavailableError, Transaction
from gridcore.store.log import LAST_FACT
from gridcore.store.tables import facts
from gridcore.uplink import Order
from gridcore.vocabulary import Device, Job, require_identifier

_PRUNE_SECONDS = 60
_KEPT_SECONDS = 600  # after delivery, for those who watch the stream
_KEPT_FOR_ABSENT_SECONDS = 7 * 86_400  # for a handler that was taken out and may come back


class ParkedFact(msgspec.Struct, frozen=True):
    id: int
    handler: str
    kind: str
    fact: Any
    error: str
    at: datetime


class Bus:
    """Runs each handler in a loop of its own, so a slow or failing one delays no other."""

    def __init__(self, store: Store, new_fleet: Callable[[str], Fleet], timeout: float) -> None:
        self._store = store
        self._new_fleet = new_fleet
        self._timeout = timeout
        self._runners: dict[str, Runner] = {}
        self._handlers: list[Handler] = []
        self._tasks: list[asyncio.Task[None]] = []

    def add(self, source: object) -> None:
        """Add a marked function, or a module or an object that has some, before `start`."""
        handler = Handler.of(source)
        require_identifier(handler.name, "a handler's name")
        if self._tasks:
            raise TielineError(f"add the handler {handler.name} before the head-end starts")
        if handler.name in self._runners:
            raise TielineError(
                f"two handlers are named {handler.name}; give one another `handler_name`"
            )
        self._runners[handler.name] = Runner(self._store, handler, self._new_fleet, self._timeout)
        self._handlers.append(handler)

    def claims(self, job: Job, device: Device, now: datetime) -> bool:
        """Whether a handler will answer this job. Raises RefusedError if one turns it away."""
        return any(check(job, device, now) for h in self._handlers for check in h.job_checks)

    def claims_order(self, order: Order) -> bool:
        return any(check(order) for handler in self._handlers for check in handler.order_checks)

    async def start(self) -> None:
        await asyncio.gather(*(self._store.write(r.begin) for r in self._runners.values()))
        clock = self._store.clock
        self._tasks = [
            clock.spawn(keep_running(runner.name, runner.run, clock.sleep), runner.name)
            for runner in self._runners.values()
        ]
        self._tasks.append(start_loop("prune facts", self._keep_pruning))

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        self._tasks = []

    async def prune(self) -> None:
        await self._store.write(self._prune, locks=())

    async def _keep_pruning(self) -> None:
        while True:
            await asyncio.sleep(_PRUNE_SECONDS)
            with contextlib.suppress(StoreUnavailableError):
                await self.prune()

    def _prune(self, tx: Transaction) -> None:
        # The newest fact stays, so that the end of the log can always be read from the table.
        newest = tx.execute(LAST_FACT).scalar_one()
        delivered = min([newest - 1, *(runner.place for runner in self._runners.values())])
        absent = select(func.min(places.c.fact_id)).where(places.c.handler.not_in(self._runners))
        done = (facts.c.id <= delivered) & (facts.c.at < tx.time - _KEPT_SECONDS)
        if (owed_from := tx.execute(absent).scalar()) is not None:
            done &= (facts.c.id <= owed_from) | (facts.c.at < tx.time - _KEPT_FOR_ABSENT_SECONDS)
        tx.execute(delete(facts).where(done))


def parked_facts(db: Snapshot) -> list[ParkedFact]:
    return [
        ParkedFact(
            row.id,
            row.handler,
            row.kind,
            msgspec.json.decode(row.body),
            row.error,
            datetime.fromtimestamp(row.at, UTC),
        )
        for row in db.execute(select(parked).order_by(parked.c.id))
    ]


def retry_parked(tx: Transaction) -> int:
    """Have every parked fact delivered again. Returns how many there are."""
    tx.touch(PARKED)
    return tx.execute(update(parked), {"retry_asked": tx.time}).rowcount
