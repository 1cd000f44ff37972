"""Time as a dependency, so that tests and simulations can step it."""

import asyncio
import contextlib
import heapq
import itertools
import time
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable
from datetime import UTC, datetime, timedelta
from typing import Any

__all__ = ["Clock", "SimulatedClock", "SystemClock"]


class Clock(ABC):
    """The time that protocol logic runs on. TLS and I/O timeouts use the machine's instead.

    `time` is the time of day, which may be stepped. Periods and back-offs belong on `monotonic`,
    `wait_for` and `sleep`, which no step disturbs.
    """

    @abstractmethod
    def time(self) -> float:
        """Seconds since 1970, UTC."""

    @abstractmethod
    async def wait(self, wake: asyncio.Event, until: float | None) -> None:
        """Return when `wake` is set or the clock reads `until`, whichever is first."""

    def now(self) -> datetime:
        """The time of day as a datetime in UTC."""
        return datetime.fromtimestamp(self.time(), UTC)

    def monotonic(self) -> float:
        """Seconds since some moment of this process's life. A clock that can step overrides it."""
        return self.time()

    async def wait_for(self, wake: asyncio.Event, seconds: float | None) -> None:
        """Return when `wake` is set or `seconds` have passed on the monotonic clock."""
        await self.wait(wake, None if seconds is None else self.time() + seconds)

    async def wait_at_most(self, wake: asyncio.Event, until: float | None) -> None:
        """As `wait` for `wake` or `until`, but a step back does not lengthen it."""
        await self.wait(wake, until)

    async def sleep(self, seconds: float) -> None:
        """Return when `seconds` have passed on the monotonic clock."""
        await self.wait_for(asyncio.Event(), seconds)

    def spawn(self, work: Awaitable[None], name: str | None = None) -> asyncio.Task[None]:
        """Start `work` as a background task called `name`, and return that task.

        It must do all its idling in `wait`, `wait_for` or `sleep`: a simulated clock moves only
        while every such loop is idle.
        """
        task = asyncio.ensure_future(work)
        if name:
            task.set_name(name)
        return task


class SystemClock(Clock):
    """The machine's clock."""

    _LONGEST_NAP = 30.0  # so that a step of the clock, or a suspension, is noticed

    def time(self) -> float:
        return time.time()

    def monotonic(self) -> float:
        if hasattr(time, "CLOCK_BOOTTIME"):  # it runs on while the machine is suspended
            return time.clock_gettime(time.CLOCK_BOOTTIME)
        return time.monotonic()

    async def wait(self, wake: asyncio.Event, until: float | None) -> None:
        await self._wait(wake, until, self.time)

    async def wait_for(self, wake: asyncio.Event, seconds: float | None) -> None:
        until = None if seconds is None else self.monotonic() + seconds
        await self._wait(wake, until, self.monotonic)

    async def wait_at_most(self, wake: asyncio.Event, until: float | None) -> None:
        offset = self.time() - self.monotonic()
        await self._wait(wake, until, lambda: max(self.time(), self.monotonic() + offset))

    async def _wait(
        self, wake: asyncio.Event, until: float | None, read: Callable[[], float]
    ) -> None:
        if until is None:
            await wake.wait()
            return
        while not wake.is_set() and (left := until - read()) > 0:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(min(left, self._LONGEST_NAP)):
                    await wake.wait()


class SimulatedClock(Clock):
    """A clock that moves only when told, from one sleeper's deadline to the next.

    It begins at `start`, a datetime or seconds since 1970.
    """

    _SETTLE_TIMEOUT = 60.0

    def __init__(self, start: datetime | float) -> None:
        self._monotonic = start.timestamp() if isinstance(start, datetime) else float(start)
        self._stepped = 0.0
        # On the monotonic clock. Each says how much of a step moves it.
        self._deadlines: list[
            tuple[float, int, Callable[[float], float], asyncio.Future[None]]
        ] = []
        self._order = itertools.count()
        self._loops: set[asyncio.Task[None]] = set()
        self._idle: dict[object, Callable[[], bool]] = {}
        self._activity = asyncio.Event()

    def time(self) -> float:
        return self._monotonic + self._stepped

    def monotonic(self) -> float:
        return self._monotonic

    def spawn(self, work: Awaitable[None], name: str | None = None) -> asyncio.Task[None]:
        task = super().spawn(work, name)
        self._loops.add(task)
        task.add_done_callback(self._forget)
        return task

    def _forget(self, task: asyncio.Task[None]) -> None:
        self._loops.discard(task)
        self._activity.set()

    async def wait(self, wake: asyncio.Event, until: float | None) -> None:
        await self._wait(wake, None if until is None else until - self._stepped, lambda step: step)

    async def wait_for(self, wake: asyncio.Event, seconds: float | None) -> None:
        await self._wait(wake, None if seconds is None else self._monotonic + seconds, lambda _: 0)

    async def wait_at_most(self, wake: asyncio.Event, until: float | None) -> None:
        deadline = None if until is None else until - self._stepped
        await self._wait(wake, deadline, lambda step: max(0, step))

    async def _wait(
        self, wake: asyncio.Event, until: float | None, felt: Callable[[float], float]
    ) -> None:
        if wake.is_set() or (until is not None and until <= self._monotonic):
            await asyncio.sleep(0)
            return
        due: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        if until is not None:
            heapq.heappush(self._deadlines, (until, next(self._order), felt, due))
        woken = asyncio.ensure_future(wake.wait())
        task = asyncio.current_task()
        self._idle[task] = lambda: not (due.done() or woken.done() or wake.is_set())
        self._activity.set()
        try:
            either: list[asyncio.Future[Any]] = [due, woken]
            await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
        finally:
            del self._idle[task]
            due.cancel()
            woken.cancel()

    def _busy(self) -> list[asyncio.Task[None]]:
        me = asyncio.current_task()
        return [
            task
            for task in self._loops
            if task is not me and not (task in self._idle and self._idle[task]())
        ]

    async def settle(self) -> None:
        """Wait until every spawned loop is idle. Raises TimeoutError, naming any that never is."""
        try:
            async with asyncio.timeout(self._SETTLE_TIMEOUT):
                await asyncio.sleep(0)
                while self._busy():
                    self._activity.clear()
                    await self._activity.wait()
        except TimeoutError:
            names = ", ".join(sorted(task.get_name() for task in self._busy()))
            raise TimeoutError(f"the simulated clock waits for loops still busy: {names}") from None

    async def advance(self, by: timedelta | float) -> None:
        """Move on `by` a time or seconds, stopping at each deadline until the loops are idle."""
        end = self._monotonic + (by.total_seconds() if isinstance(by, timedelta) else by)
        await self.settle()
        while self._deadlines and self._deadlines[0][0] <= end:
            deadline, _, _, due = heapq.heappop(self._deadlines)
            if due.done():
                continue
            self._monotonic = max(self._monotonic, deadline)
            due.set_result(None)
            while self._deadlines and self._deadlines[0][0] <= self._monotonic:
                *_, due = heapq.heappop(self._deadlines)
                if not due.done():
                    due.set_result(None)
            await self.settle()
        self._monotonic = end

    async def skip_to(self, moment: datetime) -> None:
        """Pass a quiet spell at once: whatever fell due in it runs once, at its end."""
        await self.settle()
        self._monotonic = max(self._monotonic, moment.timestamp() - self._stepped)
        await self.advance(0)

    def jump(self, by: timedelta | float) -> None:
        """Step the time of day without running anything, as a correction of the system time does.

        The monotonic clock, and what sleeps on it, take no notice.
        """
        step = by.total_seconds() if isinstance(by, timedelta) else by
        self._stepped += step
        self._deadlines = sorted(
            (deadline - felt(step), order, felt, due)
            for deadline, order, felt, due in self._deadlines
        )
