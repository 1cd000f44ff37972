"""The client as a device maker uses it: one loop talks to the server, one runs the schedules."""

import asyncio
import logging
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Self

from gridcore.clients.setup import build, identity_of
from gridcore.clock import Clock, SystemClock
from gridcore.errors import TielineError
from gridcore.identity import Identity
from gridcore.lifetime import Running
from ieee2030_5.client.agent import Agent
from ieee2030_5.client.change import Change
from ieee2030_5.client.conversation import Conversation
from ieee2030_5.client.device import Device
from ieee2030_5.client.session import Session
from ieee2030_5.client.settings import ClientSettings

log = logging.getLogger(__name__)

_RETRY_SECONDS = 15


class Client(Device, Running):
    """A device, and for an aggregator also the `devices` that it manages.

    `state` is the file that carries the schedule and the unsent messages over a restart. By
    default it is in the identity folder; ":memory:" keeps none.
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
        identity = identity_of(identity)
        self.settings = settings or ClientSettings()
        self._session = Session(identity, url, self.settings, clock or SystemClock(), state)
        super().__init__(Agent(self._session, identity.lfdi, identity.pin))
        self._conversation = Conversation(self._session, self._agent)
        self._loops: list[asyncio.Task[None]] = []

    @classmethod
    def from_identity(cls, folder: Path | str, **options: Any) -> Self:
        """`options` are the constructor's keywords and the fields of ClientSettings."""
        return build(cls, ClientSettings, folder, options)

    async def start(self) -> None:
        """Begin to connect. It does not wait for the server; `ready` does."""
        session = self._session
        try:
            await self._conversation.start()
        except BaseException:
            await self._conversation.close()
            raise
        loops = {"schedules": self._keep_schedules(), "conversation": self._conversation.run()}
        name = session.identity.name
        self._loops = [session.clock.spawn(run, f"{name} {job}") for job, run in loops.items()]

    async def close(self) -> None:
        """Stop, and stay registered."""
        loops, self._loops = self._loops, []
        for loop in loops:
            loop.cancel()
        await asyncio.gather(*loops, return_exceptions=True)
        for agent in self._conversation.everyone():
            agent.end_streams()
        await self._conversation.close()

    async def ready(self) -> None:
        """Wait for the first round with the server, and raise what keeps it from being followed."""
        if not self._loops:
            raise TielineError("the client is not started; use it in `async with`")
        await self._conversation.tried.wait()
        if problem := self._conversation.outage or self.problem:
            raise problem

    @property
    def connected(self) -> bool:
        """Whether it is registered, and its last exchange succeeded."""
        return bool(self._loops and self.registration and not self._conversation.outage)

    @property
    def devices(self) -> Mapping[bytes, Device]:
        """An aggregator's devices, by LFDI."""
        return _Devices(self._conversation.managed)

    def manage(self, lfdi: bytes, pin: int | None = None) -> Device:
        """An aggregator's device, which is registered if the server does not list it."""
        if not self.settings.aggregator or len(lfdi) != len(self.lfdi):
            raise TielineError(
                "to manage a device, set aggregator=True and give an LFDI of 20 bytes"
            )
        self._conversation.manage(lfdi, pin)
        return self.devices[lfdi]

    async def release(self, lfdi: bytes) -> None:
        """Delete an aggregator's device at the server, with all that it had yet to send."""
        if lfdi not in self.devices:
            raise TielineError(f"this client manages no device {lfdi.hex().upper()}")
        await self._conversation.release(self._conversation.managed[lfdi])

    def _in_force(self) -> list[Change]:
        devices = self.devices.values() if self.settings.aggregator else [self]
        return [device.current for device in devices if device.current]

    async def _keep_schedules(self) -> None:
        session = self._session
        while True:
            session.think.clear()
            moments = []
            for agent in self._conversation.everyone():
                try:
                    change = await agent.step()
                except Exception:
                    log.exception("the schedule of %s failed", agent.lfdi.hex())
                    moments.append(session.now() + _RETRY_SECONDS)
                    continue
                if change and not (agent is self._agent and self.settings.aggregator):
                    for stream in {*agent.streams, *self._agent.streams}:
                        stream.put_nowait(change)
                if (moment := agent.next_step()) is not None:
                    moments.append(moment)
            until = session.time.local(min(moments)) if moments else None
            await session.clock.wait(session.think, until)


class _Devices(Mapping[bytes, Device]):
    def __init__(self, agents: Mapping[bytes, Agent]) -> None:
        self._agents = agents

    def __getitem__(self, lfdi: bytes) -> Device:
        return Device(self._agents[lfdi])

    def __iter__(self) -> Iterator[bytes]:
        return iter([*self._agents])  # the server may list more while a caller awaits

    def __len__(self) -> int:
        return len(self._agents)
