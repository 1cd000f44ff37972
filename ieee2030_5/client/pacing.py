"""When each part of the exchange with the server may be tried, so that none holds up another."""

import asyncio
import contextlib
import logging
import math
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field

from gridcore.clients.errors import TransportError
from gridcore.clients.retry import Backoff
from ieee2030_5.client.connection import UnreachableError
from ieee2030_5.client.session import Session

log = logging.getLogger(__name__)

_FIRST_RETRY, _LAST_RETRY = 15.0, 300.0
_PATIENCE, _LEAST_PATIENCE = 2.0, 0.25  # real seconds for which one request keeps the next waiting
_LONGEST_SILENCE = 900.0  # that one part's Retry-After imposes on the others
_ROUNDING = 1e-4


def new_backoff() -> Backoff:
    return Backoff(_FIRST_RETRY, _LAST_RETRY, jitter=0)


@dataclass(slots=True, eq=False)
class Part:
    """Something that fails by itself: a resource, a kind of message, a registration."""

    task: asyncio.Task[None] | None = None
    slow: bool = False  # its last request outlasted the patience
    refused: bool = False  # its last answer asked it to wait
    not_before: float = -math.inf
    backoff: Backoff = field(default_factory=new_backoff)


class Pacer:
    """Requests go one after another, on one connection, while the server answers promptly.

    One that does not is left to finish beside the rest. All times are monotonic.
    """

    def __init__(self, session: Session) -> None:
        self.paused_until = -math.inf
        self.outage: TransportError | None = None  # why all requests wait
        self.unanswered = False  # the last request got no answer
        self.next_poll: Callable[[], float] = lambda: math.inf
        self._session, self._clock = session, session.clock
        self._tasks: set[asyncio.Task[None]] = set()
        self._patience = _PATIENCE
        self._backoff = new_backoff()
        self._was_refused = False
        # Requests that hang must leave connections for those that do not.
        self._slow_slots = asyncio.Semaphore(max(1, session.settings.connections // 2))

    @property
    def busy(self) -> bool:
        """Whether any request is still under way."""
        return any(not task.done() for task in self._tasks)

    def is_due(self, moment: float) -> bool:
        return moment <= self._clock.monotonic() + _ROUNDING

    def may_try(self, part: Part) -> bool:
        return part.task is None and self.is_due(max(part.not_before, self.paused_until))

    def begin_round(self) -> None:
        self._patience = _PATIENCE

    def heard_from_server(self) -> None:
        if isinstance(self.outage, UnreachableError):
            self.paused_until = -math.inf

    async def attempt(self, part: Part, work: Callable[[], Awaitable[None]]) -> None:
        """Run `work`, which reports to `succeeded` or `failed`, and wait for it a little."""
        left_behind = False

        async def run() -> None:
            loop = asyncio.get_running_loop()
            try:
                async with self._slow_slots if part.slow else contextlib.nullcontext():
                    began = loop.time()
                    await work()
                    part.slow = loop.time() - began > _PATIENCE
            except Exception:
                log.exception("an exchange with the server failed")
                part.not_before = self._clock.monotonic() + part.backoff.failed()
            finally:
                part.task = None
                if left_behind:
                    self._session.request_round()

        part.task = task = self._clock.spawn(run(), f"{self._session.identity.name} request")
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        await self.wait_for(part)
        left_behind = not task.done()

    async def wait_for(self, part: Part) -> None:
        if (task := part.task) is not None and not part.slow:
            await asyncio.wait([task], timeout=self._patience)
            if not task.done():
                part.slow, self._patience = True, max(_LEAST_PATIENCE, self._patience / 2)

    def succeeded(self, part: Part) -> None:
        part.refused = self._was_refused = self.unanswered = False
        self._resume()

    def _resume(self) -> None:
        self._backoff.reset()
        if self.is_due(self.paused_until):
            self.outage = None

    def failed(self, part: Part, error: TransportError) -> bool:
        """Hold back the part, or all. Returns whether the failure was that of the whole server."""
        now, self.unanswered = self._clock.monotonic(), error.status is None
        if isinstance(error, UnreachableError):
            if self.is_due(self.paused_until):
                self._pause(error, self._backoff.failed(at_most=self.next_poll() - now))
            return True
        asks_to_wait = error.status == 429 or error.retry_after > 0
        # Only a part's first refusal stops the rest, or one that always refuses would starve them.
        stops_all = asks_to_wait and not part.refused and (error.status == 429 or self._was_refused)
        part.refused = self._was_refused = asks_to_wait
        part.not_before = now + error.retry_after
        if stops_all:
            self._pause(error, min(error.retry_after or _FIRST_RETRY, _LONGEST_SILENCE))
        elif error.status is not None:
            self._resume()
        return False

    def hold_back(self, part: Part) -> None:
        """Let a part wait out its back-off, or the server's Retry-After if that is longer."""
        part.not_before = max(part.not_before, self._clock.monotonic() + part.backoff.failed())

    def _pause(self, error: TransportError, seconds: float) -> None:
        if self.outage is None:
            log.warning("%s; trying again", error)
        self.outage = error
        self.paused_until = max(self.paused_until, self._clock.monotonic() + seconds)

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
