"""Calls the application's reading functions, each at its own period."""

import asyncio
import inspect
import logging
import math
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import TypeAlias

from openadr.mapping.telemetry import placeholder
from openadr.reports import Point, ResourceStatus, Sample
from openadr.terms import ZERO
from openadr.ven.clock import VtnClock
from openadr.ven.state import State

log = logging.getLogger(__name__)

_PATIENCE = 1.0  # real seconds
_MOST_MISSED = 60  # a longer gap is not marked sample by sample

Measured: TypeAlias = float | ResourceStatus | None
Read: TypeAlias = Callable[[], Awaitable[Measured] | Measured]


@dataclass
class SampledPoint:
    point: Point
    read: Read
    period: timedelta
    accumulates: bool  # each value is what was used since the call before
    due: float = 0.0
    taken: datetime | None = None
    # Of the last call, if it was async.
    reading: asyncio.Task[None] | None = None
    began: float = 0.0
    give_up: Callable[[], None] = lambda: None


class Sampler:
    """A function that is slow holds up neither the other points nor the session."""

    def __init__(self, state: State, clock: VtnClock, timeout: float) -> None:
        self.points: dict[str, SampledPoint] = {}
        self.wake = asyncio.Event()
        self._state = state
        self._clock = clock
        self._timeout = timeout
        self._sampling = asyncio.Lock()
        self._offset = clock.time() - clock.monotonic()
        clock.watchers.append(self.wake.set)

    async def catch_up(self) -> None:
        """Take the samples that are due. Reports wait a moment for it, so they hold the latest."""
        if not (self.points and self._clock.is_known):  # a sample needs its true time
            return
        async with self._sampling:
            now, started = self._now(), []
            with self._state.atomic():
                for each in [each for each in self.points.values() if each.due <= now]:
                    if reading := self._take(each, now):
                        started.append(reading)
            if started:
                await asyncio.wait(started, timeout=_PATIENCE)

    def _now(self) -> float:
        """The time. If the clock was corrected, the points are moved along with it."""
        now = self._clock.time()
        if abs(moved := now - self._clock.monotonic() - self._offset) > 1:
            self._offset += moved
            for each in self.points.values():
                each.due, each.taken = 0, each.taken and each.taken + timedelta(0, round(moved))
        return now

    def _take(self, sampled: SampledPoint, now: float) -> asyncio.Task[None] | None:
        """Returns the task that will store the sample, if the function is an async one."""
        period = sampled.period.total_seconds()
        slot, missed_from = now // period * period, sampled.due
        sampled.due = slot + period
        is_busy = self._is_busy(sampled)
        if not sampled.accumulates and slot - missed_from <= _MOST_MISSED * period:
            for missed in range(int(missed_from), int(slot) + is_busy, int(period)):  # rule 318
                moment = datetime.fromtimestamp(missed, UTC)
                self._state.add_samples([placeholder(sampled.point, moment)], missed)
        if is_busy:
            return None
        before, sampled.taken = sampled.taken, datetime.fromtimestamp(int(now), UTC)
        store = partial(self._store, sampled, before, sampled.taken, now)
        try:
            value = sampled.read()
        except Exception:
            log.exception("reading %s failed", sampled.point.id)
            value = None
        if not inspect.isawaitable(value):
            store(value)
            return None
        sampled.began = self._clock.monotonic()
        sampled.reading = asyncio.create_task(self._finish(sampled.point, value, store))
        sampled.give_up = partial(store, None)
        return sampled.reading

    def _is_busy(self, sampled: SampledPoint) -> bool:
        """Whether the last call still runs, and may. One that has had its time is cancelled."""
        if sampled.reading is None or sampled.reading.done():
            return False
        if (waited := self._clock.monotonic() - sampled.began) < self._timeout:
            return True
        log.warning("reading %s stalled: it did not return in %.0f s", sampled.point.id, waited)
        sampled.reading.cancel()
        sampled.give_up()
        return False

    async def _finish(
        self, point: Point, pending: Awaitable[Measured], store: Callable[[Measured], None]
    ) -> None:
        try:
            value = await pending
        except Exception:
            log.exception("reading %s failed", point.id)
            value = None
        store(value)

    def _store(
        self,
        sampled: SampledPoint,
        before: datetime | None,
        at: datetime,
        now: float,
        value: Measured,
    ) -> None:
        point, start, length = sampled.point, at, ZERO
        if sampled.accumulates:
            if before is None or before >= at:
                return
            start, length = before, at - before
        try:
            if value is not None and not isinstance(value, ResourceStatus):
                value = float(value) if math.isfinite(value) else None
        except (TypeError, OverflowError):
            log.error("reading %s failed: %r is not a number", point.id, value)
            value = None
        sample = placeholder(point, start, length)
        if value is not None:
            sample = Sample(point.id, start, value, length)
        self._state.add_samples([sample], now)

    async def run(self) -> None:
        try:
            while True:
                self.wake.clear()
                try:
                    await self.catch_up()
                except Exception:  # a full disk, say, may pass
                    log.exception("the samples could not be stored")
                    await self._clock.sleep(1)
                due = min((each.due for each in self.points.values()), default=None)
                await self._clock.wait(self.wake, due if self._clock.is_known else None)
        finally:
            for each in self.points.values():
                if each.reading:
                    each.reading.cancel()
