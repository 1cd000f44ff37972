"""The resources that a client watches, each read again when its poll rate says so."""

import asyncio
import logging
import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

from gridcore.clients.errors import TransportError
from gridcore.clock import Clock
from ieee2030_5 import model as m
from ieee2030_5.client.connection import Connection, Pages
from ieee2030_5.client.timekeeping import ServerTime

log = logging.getLogger(__name__)

DEFAULT_RATE = 900


@dataclass(slots=True)
class Watched:
    model: Any = None
    rate: float = DEFAULT_RATE
    due: float = -math.inf
    version: Hashable = None
    error: TransportError | None = None
    subscribed: bool = False
    pages: Pages = field(default_factory=dict)
    lock: asyncio.Lock = field(default_factory=asyncio.Lock)


class Poller:
    """A round follows every link, but asks the server only for what is due."""

    def __init__(self, connection: Connection, clock: Clock) -> None:
        self.connection = connection
        self.watched: dict[str, Watched] = {}
        self.times: dict[str, ServerTime] = {}
        self._clock = clock
        self._origin = self._began = clock.time()
        self._rediscovered = -math.inf
        self._visited: set[str] = set()
        settings = connection.settings
        # A notification does not tell of a change in a link's count.
        self._trusts_counts = settings.trust_counts and settings.listen is None

    def begin(self) -> None:
        now = self._clock.time()
        if now < self._began:  # the device's clock was set back
            self.expire()
        self._began, self._visited = now, set()

    def finish(self) -> None:
        """Forget what no link leads to any more."""
        for url in self.watched.keys() - self._visited:
            del self.watched[url]

    @property
    def due(self) -> float:
        return min((one.due for one in self.watched.values()), default=-math.inf)

    def expire(self, *urls: str) -> None:
        """Have these read in the next round, or else all."""
        for url in urls or self.watched:
            if url in self.watched:
                self.watched[url].due = -math.inf

    def again(self, one: Watched) -> None:
        """Have it read at its next poll, even if its version stays."""
        one.due = min(one.due, self._tick(one.rate))

    def next_tick(self) -> float:
        """When the next poll would be, had none failed."""
        self._began = max(self._began, self._clock.time())
        return min((self._tick(one.rate) for one in self.watched.values()), default=math.inf)

    def may_rediscover(self) -> bool:
        """True at most once in a default poll period."""
        allowed = self._clock.time() >= self._rediscovered + DEFAULT_RATE
        if allowed:
            self._rediscovered = self._clock.time()
        return allowed

    def _tick(self, rate: float) -> float:
        return self._origin + (math.floor((self._began - self._origin) / rate + 1e-6) + 1) * rate

    async def read(
        self,
        link: m.Link | None,
        expect: type[Any],
        rate: float = DEFAULT_RATE,
        version: Hashable = None,
    ) -> Watched:
        """After a failure it holds the error, and the model from before. An outage is raised.

        `rate` is that of the resource above. With a `version` it is read only when that changes.
        """
        if link is None or (self._trusts_counts and getattr(link, "all", None) == 0):
            return Watched(rate=rate)
        try:
            url = self.connection.locate(link)
        except TransportError as error:
            return Watched(rate=rate, error=error)
        self._visited.add(url)
        one = self.watched.get(url) or self.watched.setdefault(url, Watched(rate=rate))
        async with one.lock:  # an aggregator's devices share programs
            inherits = not hasattr(one.model, "poll_rate")
            if one.due <= self._began or one.version != version or (inherits and one.rate != rate):
                await self._refresh(url, one, expect, rate, version)
        return one

    async def _refresh(
        self, url: str, one: Watched, expect: type[Any], rate: float, version: Hashable
    ) -> None:
        asked, one.due = self._clock.time(), math.inf
        try:
            one.model, one.error = await self.connection.get(url, expect, known=one.pages), None
        except TransportError as error:
            if error.is_outage:
                one.due = -math.inf
                raise
            if expect is m.DeviceCapability and error.status in (404, 501):
                error.args = (f"{error}; give the URL of a DeviceCapability, which is often /dcap",)
            # The conversation logs a failure at the root, as that ends the round.
            if str(error) != str(one.error) and expect is not m.DeviceCapability:
                log.warning("%s", error)
            one.error = error
        one.version = version
        one.rate = getattr(one.model, "poll_rate", rate) or DEFAULT_RATE
        if isinstance(one.model, m.Time) and one.error is None:
            one.rate = max(one.rate, DEFAULT_RATE)
            time = self.times.setdefault(url, ServerTime())
            time.observe(one.model.current_time, asked, self._clock.time())
        if one.error or (version is None and not one.subscribed):
            one.due = min(one.due, self._tick(one.rate))  # it may have been expired meanwhile
