"""What the devices of one client share."""

import asyncio
import logging
from pathlib import Path
from typing import Any

from gridcore.clock import Clock
from gridcore.errors import TielineError
from gridcore.identity import Identity
from ieee2030_5 import model as m
from ieee2030_5.client.connection import Connection
from ieee2030_5.client.settings import ClientSettings
from ieee2030_5.client.state import FILE_NAME, State
from ieee2030_5.client.timekeeping import GridClock

log = logging.getLogger(__name__)

_TIME_STORED_EVERY = 60
_LEAST_STEP = 2
_FIRST_POLL_PERIOD = 60.0


class Session:
    def __init__(
        self,
        identity: Identity,
        url: str | None,
        settings: ClientSettings,
        clock: Clock,
        state: Path | str | None,
    ) -> None:
        self.identity, self.settings, self.clock = identity, settings, clock
        self.time = time = GridClock(clock)
        self.connection = Connection(identity, url, settings)
        self.connection.now = lambda: time.now() if time.known else None
        self.root: m.DeviceCapability | None = None
        self.wake_sync = asyncio.Event()  # for the loop that polls and sends
        self.wake_schedule = asyncio.Event()  # for the loop that runs the schedules
        self.round_wanted = False  # follow the links again, though no poll is due
        self.poll_period = _FIRST_POLL_PERIOD  # the shortest that the server asks for
        self._path = state or identity.folder / FILE_NAME
        self._state: State | None = None
        self._stored_server: list[Any] = []
        self._stored_time = 0.0
        self._device_offset = 0.0
        self._time_of_day = clock.time() - clock.monotonic()

    @property
    def state(self) -> State:
        if self._state is None:
            self._state = State(self._path)
            self._restore(self._state)
        return self._state

    def _restore(self, state: State) -> None:
        if stored := state.load("server").get(""):
            self._stored_server = edition, profile, self._device_offset, hosts = stored
            self.connection.edition = self.settings.edition or edition
            self.connection.profile = self.settings.profile or profile
            self.connection.named_hosts.update(hosts)
        self.poll_period = state.load("poll").get("", self.poll_period)
        # A file of release 1.0.0 has only the time at which the schedule last changed.
        own = state.load(f"note {self.identity.lfdi.hex()}")
        if earliest := state.load("clock").get("", own.get("saved")):
            self._stored_time = earliest
            self.time.restore(self._device_offset, earliest)

    def now(self) -> int:
        """The server's time."""
        return int(self.time.now() + 1e-4)

    def request_round(self) -> None:
        self.round_wanted = True
        self.wake_sync.set()

    def note_poll_period(self, seconds: float) -> None:
        if seconds != self.poll_period:
            self.poll_period = seconds
            self.state.put("poll", "", seconds)

    def remember(self, *, closing: bool = False) -> None:
        """Store what a restart needs to know of the server and its time."""
        link, time, state = self.connection, self.time, self.state
        self._log_step()
        if time.known and abs(time.device_offset - self._device_offset) > 0.5:
            self._device_offset = time.device_offset
        server = [link.edition, link.profile, self._device_offset, sorted(link.named_hosts)]
        if self.root is not None and server != self._stored_server:
            self._stored_server = server
            state.put("server", "", server)
        earliest = time.earliest
        if earliest and (closing or not 0 <= earliest - self._stored_time < _TIME_STORED_EVERY):
            self._stored_time = earliest
            state.put("clock", "", earliest)

    def _log_step(self) -> None:
        before, self._time_of_day = self._time_of_day, self.clock.time() - self.clock.monotonic()
        if abs(step := self._time_of_day - before) > _LEAST_STEP:
            log.warning("the device's clock has stepped by %+.0f s; events keep their times", step)

    def queue(self, lfdi: bytes, route: str, model: Any) -> None:
        self.state.queue(lfdi, route, model)
        self.wake_sync.set()

    def links(self) -> m.DeviceCapability:
        if self.root is None:
            raise TielineError("the server has not been reached yet; await ready() first")
        return self.root

    async def close(self) -> None:
        await self.connection.close()
        if self._state is not None:
            try:
                self.remember(closing=True)
            finally:
                self._state.close()
                self._state = None
