"""Calls the application's reading functions, each at its own period."""

import asyncio
import logging
import math
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import TypeAlias

from gridcore.clock import Clock
from openadr.mapping.telemetry import placeholder
from openadr.reports import Point, ResourceStatus, Sample
from openadr.terms import ZERO
from openadr.ven.following import called
from openadr.ven.state import State

log = logging.getLogger(__name__)

Measured: TypeAlias = float | ResourceStatus | None
Read: TypeAlias = Callable[[], Awaitable[Measured] | Measured]


@dataclass
class Sampled:
    point: Point
    read: Read
    period: timedelta
    accumulates: bool  # each value is what was used since the call before
    due: float = 0.0
    taken: datetime | None = None


class Sampler:
    def __init__(self, state: State, clock: Clock) -> None:
        self.points: dict[str, Sampled] = {}
        self.wake = asyncio.Event()
        self._state = state
        self._clock = clock
        self._sampling = asyncio.Lock()

    async def catch_up(self) -> None:
        """Take the samples that are due. Reports wait for it, so they hold the latest."""
        if self.points:
            async with self._sampling:
                now = self._clock.time()
                due = [each for each in self.points.values() if each.due <= now]
                if samples := [sample for each in due if (sample := await self._take(each, now))]:
                    self._state.add_samples(samples, now)

    async def _take(self, sampled: Sampled, now: float) -> Sample | None:
        period, point = sampled.period.total_seconds(), sampled.point
        sampled.due = (now // period + 1) * period
        start, length = datetime.fromtimestamp(int(now), UTC), ZERO
        before, sampled.taken = sampled.taken, start
        try:
            value = await called(sampled.read)
            if value is not None and not isinstance(value, ResourceStatus):
                value = float(value) if math.isfinite(value) else None
        except Exception:
            log.exception("reading %s failed", point.id)
            value = None
        if sampled.accumulates:
            if before is None or before >= start:
                return None
            start, length = before, start - before
        if value is None:
            return placeholder(point, start, length)
        return Sample(point.id, start, value, length)

    async def run(self) -> None:
        while True:
            self.wake.clear()
            await self.catch_up()
            due = min((each.due for each in self.points.values()), default=None)
            await self._clock.wait(self.wake, due)
