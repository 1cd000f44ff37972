"""Asking for a commissioning, running it on the leading server, and putting everything back."""

import asyncio
import contextlib
import logging
from collections.abc import Callable, Collection
from functools import partial

from msgspec.structs import replace
from sqlalchemy import ColumnElement, select

from gridcore.control import dispatches
from gridcore.core import Core
from gridcore.devices import registry
from gridcore.devices.registry import NotFoundError
from gridcore.devices.tables import devices
from gridcore.errors import TielineError
from gridcore.loops import keep_running
from gridcore.store import EVERYTHING, Snapshot, Transaction
from gridcore.verification import commissionings
from gridcore.verification.commissionings import UNDER_WAY, Commissioning, Result
from gridcore.vocabulary import Device
from ieee2030_5.server import rates
from tieline.services.commissioning import verdicts
from tieline.services.commissioning.procedure import (
    MOST_DISPATCHES,
    EndedError,
    Procedure,
    dispatch_key,
)

__all__ = ["Commissionings"]

log = logging.getLogger(__name__)

_TAKEN_UP_WITHIN = 20  # seconds


def _restore(core: Core, tx: Transaction, record: Commissioning) -> None:
    """It may be done twice, as a step can be sent while the test is being aborted."""
    for number in range(MOST_DISPATCHES):
        if sent := dispatches.with_key(tx, dispatch_key(record.id, number)):
            dispatches.cancel(tx, core.adapters, sent.id)


def _end(
    core: Core, tx: Transaction, commissioning_id: str, result: Result, detail: str
) -> Commissioning:
    record = commissionings.get(tx, commissioning_id)
    _restore(core, tx, record)
    if record.finished is None:
        record = replace(record, finished=tx.now, result=result, detail=detail)
        commissionings.save(tx, record)
        rates.hurry(tx, registry.named(tx, record.device), False)
    return record


def page(db: Snapshot, to: str, last: int, before: str = "") -> list[Commissioning]:
    table = commissionings.commissionings.c
    members = select(devices.c.id).where(registry.in_audience(db, to))
    conditions: list[ColumnElement[bool]] = [table.device_id.in_(members)]
    if before:
        earlier = commissionings.commissionings.alias()
        number = select(earlier.c.number).where(earlier.c.id == commissionings.get(db, before).id)
        conditions.append(table.number < number.scalar_subquery())
    return commissionings.find(db, *conditions, last=last)


class Commissionings:
    """Tests of newly installed devices. A running server carries them out, whoever asks.

    Internal: `__init__`.
    """

    def __init__(self, core: Core) -> None:
        self._core, self._store = core, core.store

    async def start(self, name: str, *, disconnect: bool = False) -> Commissioning:
        """Ask for the test of the device or NMI `name`, with a `disconnect` step if wanted.

        Returns at once, with its id. Raises NotFoundError for an unknown name, and ConflictError
        for an aggregator or a device that is being tested.
        """
        return await self._store.write(
            lambda tx: commissionings.create(tx, registry.named(tx, name), disconnect)
        )

    async def run(
        self,
        name: str,
        *,
        disconnect: bool = False,
        progress: Callable[[Commissioning], None] | None = None,
    ) -> Commissioning:
        """As `start` for `name` and `disconnect`, but wait for the result, which takes minutes.

        `progress` is called with each change. Cancelling the call aborts the test. Raises
        TielineError too if no server takes it up.
        """
        clock = self._core.clock
        record, asked = await self.start(name, disconnect=disconnect), clock.monotonic()
        try:
            while record.finished is None:
                await clock.sleep(1)
                before, record = record, await self.get(record.id)
                if progress and record != before:
                    progress(record)
                if record.result == "waiting" and clock.monotonic() - asked > _TAKEN_UP_WITHIN:
                    raise TielineError(
                        "no server runs on this data folder; start `tieline serve` first"
                    )
        finally:
            if record.finished is None:
                with contextlib.suppress(NotFoundError):
                    await self.abort(record.id)
        return record

    async def get(self, commissioning_id: str) -> Commissioning:
        """The test `commissioning_id` as it now stands. Raises NotFoundError."""
        return await self._store.read(lambda db: commissionings.get(db, commissioning_id))

    async def find(self, to: str = registry.ALL, *, last: int = 100) -> list[Commissioning]:
        """The newest `last` tests of the device, NMI, group or tag `to`. Raises NotFoundError."""
        return await self._store.read(lambda db: page(db, to, last))

    async def abort(self, commissioning_id: str) -> Commissioning:
        """End the test `commissioning_id`, and restore the device's controls and rates.

        One that is over stays as it is. Raises NotFoundError.
        """
        return await self._store.write(
            lambda tx: _end(
                self._core, tx, commissioning_id, "aborted", "it was stopped before its end"
            )
        )


class CommissioningRunner:
    """A duty of the leading server. What an earlier leader left running, it ends and restores."""

    def __init__(self, core: Core) -> None:
        self._core, self._store = core, core.store
        self._wake = asyncio.Event()
        self._loop: asyncio.Task[None] | None = None
        self._tests: dict[str, asyncio.Task[None]] = {}
        core.store.on_change(self._on_change)

    def _on_change(self, touched: Collection[str]) -> None:
        if commissionings.CHANGED in touched or EVERYTHING in touched:
            self._wake.set()

    async def start(self) -> None:
        clock = self._core.clock
        self._loop = clock.spawn(
            keep_running("commissioning", self._watch, clock.sleep), "commissioning"
        )

    async def close(self) -> None:
        tasks = [*filter(None, [self._loop]), *self._tests.values()]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        for name in self._tests:
            with contextlib.suppress(TielineError):  # then the next leader does it
                await self._interrupt(name)
        self._tests = {}

    async def _interrupt(self, name: str) -> None:
        why = "the server was interrupted; run it again"
        await self._store.write(lambda tx: _end(self._core, tx, name, "aborted", why))

    async def _watch(self) -> None:
        while True:
            self._wake.clear()
            wanted = {
                one.id: one
                for one in await self._store.read(lambda db: commissionings.find(db, UNDER_WAY))
            }
            for name, task in [*self._tests.items()]:
                if name not in wanted or task.done():
                    task.cancel()
                    await asyncio.wait([task])
                    with contextlib.suppress(NotFoundError):
                        await self._interrupt(name)
                    del self._tests[name]
                    wanted.pop(name, None)
            for name, record in wanted.items():
                if name in self._tests:
                    continue
                is_awaited = (
                    self._core.clock.now() - record.started
                ).total_seconds() < 3 * _TAKEN_UP_WITHIN
                if record.result == "waiting" and is_awaited:
                    self._tests[name] = self._core.clock.spawn(
                        self._test(record), f"commissioning {name}"
                    )
                else:
                    await self._interrupt(name)
            await self._core.clock.wait(self._wake, None)

    def _begin(self, tx: Transaction, record: Commissioning) -> Device:
        if not commissionings.save(tx, replace(record, result="running")):
            raise EndedError
        rates.hurry(tx, device := registry.named(tx, record.device), True)
        return device

    async def _test(self, record: Commissioning) -> None:
        result: Result
        try:
            device = await self._store.write(partial(self._begin, record=record))
            procedure = Procedure(self._core, record, device)
            await procedure.run()
            verdict, detail = verdicts.conclusion(procedure.record.steps)
            result = "inconclusive" if verdict == "skipped" else verdict
        except EndedError:
            return
        except Exception as error:
            log.warning(
                "commissioning %s: %s",
                record.device,
                error,
                exc_info=not isinstance(error, TielineError),
            )
            result, detail = "aborted", f"it could not go on: {error}"
        try:
            with contextlib.suppress(TielineError):  # the watch tries again
                await self._store.write(lambda tx: _end(self._core, tx, record.id, result, detail))
        finally:
            self._wake.set()
