"""The client as a device maker uses it: one loop talks to the server, one runs the schedules."""

import asyncio
import logging
import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Self

from gridcore.clients.setup import build
from gridcore.clock import Clock, SystemClock
from gridcore.errors import TielineError
from gridcore.identity import Identity
from gridcore.lifetime import Running
from ieee2030_5.client.agent import Agent
from ieee2030_5.client.change import Change
from ieee2030_5.client.device import Device
from ieee2030_5.client.session import Session
from ieee2030_5.client.settings import ClientSettings
from ieee2030_5.client.synchronizer import Synchronizer

log = logging.getLogger(__name__)

_RETRY_SECONDS = 15
_CLOCK_CHECKED_EVERY = 30  # while the time rests on the device's clock


class Client(Device, Running):
    """A device, and for an aggregator also the `devices` that it manages.

    `identity` is an identity or its folder, and `url` that of the DeviceCapability, if the folder
    does not name it. `state` is the file that carries the schedule and the unsent messages over a
    restart. By default it is in the identity folder; ":memory:" keeps none. Raises TielineError if
    the identity cannot be read, or there is no usable URL.
    """

    def __init__(
        self,
        identity: Identity | Path | str,
        *,
        url: str | None = None,
        state: Path | str | None = None,
        settings: ClientSettings | None = None,
        clock: Clock | None = None,
    ) -> None:
        self.settings = settings or ClientSettings()
        if not isinstance(identity, Identity):
            identity = Identity.load(identity, needs_roots=self.settings.server_lfdi is None)
        self._session = Session(identity, url, self.settings, clock or SystemClock(), state)
        super().__init__(Agent(self._session, identity.lfdi, identity.pin))
        self._sync = Synchronizer(self._session, self._agent)
        self._loops: list[asyncio.Task[None]] = []

    @classmethod
    def from_identity(cls, folder: Path | str, **options: Any) -> Self:
        """A client, not yet started, for the identity in `folder`.

        `options` are the constructor's keywords and the fields of ClientSettings. Raises TypeError
        for an unknown one, and TielineError for a wrong value or an unreadable identity.
        """
        return build(cls, ClientSettings, folder, options)

    async def start(self) -> None:
        """Begin to connect. It does not wait for the server; `ready` does.

        Raises TielineError if another client holds the state file, or the `listen` port is taken.
        """
        session = self._session
        try:
            await self._sync.start()
        except BaseException:
            await self._sync.close()
            raise
        loops = {"schedules": self._keep_schedules(), "synchronizer": self._sync.run()}
        name = session.identity.name
        self._loops = [session.clock.spawn(run, f"{name} {job}") for job, run in loops.items()]

    async def close(self) -> None:
        """Stop, and stay registered."""
        loops, self._loops = self._loops, []
        for loop in loops:
            loop.cancel()
        await asyncio.gather(*loops, return_exceptions=True)
        for agent in self._sync.everyone():
            agent.end_streams()
        await self._sync.close()

    async def ready(self) -> None:
        """Wait for the first round with the server.

        Raises TransportError if the server cannot be read, and RegistrationError if it does not
        admit the device or holds another PIN. The client keeps trying either way.
        """
        if not self._loops:
            raise TielineError("the client is not started; use it in `async with`")
        await self._sync.tried.wait()
        if problem := self._sync.outage or self.problem:
            raise problem

    @property
    def connected(self) -> bool:
        """Whether it is registered, and its last exchange succeeded."""
        return bool(self._loops and self._sync.connected)

    @property
    def devices(self) -> Mapping[bytes, Device]:
        """An aggregator's devices, by LFDI."""
        return _Devices(self._sync.managed)

    def manage(self, lfdi: bytes, pin: int | None = None) -> Device:
        """Return an aggregator's device, which is registered if the server does not list it.

        With a `pin` it is followed only if the server holds the same. Raises TielineError unless
        the client has `aggregator=True` and `lfdi` is 20 bytes.
        """
        if not self.settings.aggregator or len(lfdi) != len(self.lfdi):
            raise TielineError(
                "to manage a device, set aggregator=True and give an LFDI of 20 bytes"
            )
        self._sync.manage(lfdi, pin)
        return self.devices[lfdi]

    async def release(self, lfdi: bytes) -> None:
        """Delete an aggregator's device at the server, with all that it had yet to send.

        Raises TielineError if it is not managed, and TransportError, with nothing dropped, if the
        server does not delete it.
        """
        if lfdi not in self.devices:
            raise TielineError(f"this client manages no device {lfdi.hex().upper()}")
        await self._sync.release(self._sync.managed[lfdi])

    def _in_force(self) -> list[Change]:
        devices = self.devices.values() if self.settings.aggregator else [self]
        return [device.current for device in devices if device.current]

    async def _keep_schedules(self) -> None:
        session, clock = self._session, self._session.clock
        while True:
            session.wake_schedule.clear()
            due = self._check_clock()
            for agent in self._sync.everyone():
                try:
                    self._publish(agent, await agent.step())
                    agent.send_due()
                    due = min(due, agent.next_step())
                except Exception:
                    log.exception("the schedule of %s failed", agent.lfdi.hex())
                    due = min(due, clock.monotonic() + _RETRY_SECONDS)
            wait = None if due == math.inf else max(0.0, due - clock.monotonic())
            await clock.wait_for(session.wake_schedule, wait)

    def _check_clock(self) -> float:
        """Look at the device's clock if the time rests on it, and return when to look again."""
        time = self._session.time
        if time.source == "server":
            return math.inf
        time.guess()
        if time.tells_no_time:
            # A step of the only clock there is takes effect between events.
            running = any(agent.scheduler.running() for agent in self._sync.everyone())
            if not (time.known and running):
                time.use_device_clock()
        return self._session.clock.monotonic() + _CLOCK_CHECKED_EVERY

    def _publish(self, agent: Agent, change: Change | None) -> None:
        if change and not (agent is self._agent and self.settings.aggregator):
            for stream in {*agent.streams, *self._agent.streams}:
                stream.put_nowait(change)


class _Devices(Mapping[bytes, Device]):
    def __init__(self, agents: Mapping[bytes, Agent]) -> None:
        self._agents = agents

    def __getitem__(self, lfdi: bytes) -> Device:
        return Device(self._agents[lfdi])

    def __iter__(self) -> Iterator[bytes]:
        return iter([*self._agents])  # the server may list more while a caller awaits

    def __len__(self) -> int:
        return len(self._agents)
