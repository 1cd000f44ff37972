"""What the devices of one client share."""

import asyncio
from pathlib import Path
from typing import Any

from gridcore.clock import Clock
from gridcore.errors import TielineError
from gridcore.identity import Identity
from ieee2030_5 import model as m
from ieee2030_5.client.connection import Connection
from ieee2030_5.client.settings import ClientSettings
from ieee2030_5.client.state import FILE_NAME, State
from ieee2030_5.client.timekeeping import ServerTime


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
        self.connection = Connection(identity, url, settings)
        self.time = ServerTime()
        self.root: m.DeviceCapability | None = None
        self.talk = asyncio.Event()  # wakes the loop that polls and sends
        self.think = asyncio.Event()  # wakes the loop that runs the schedules
        self._path = state or identity.folder / FILE_NAME
        self._state: State | None = None
        self._learnt: list[Any] = []

    @property
    def state(self) -> State:
        if self._state is None:
            self._state, connection = State(self._path), self.connection
            if learnt := self._state.load("server").get(""):
                self._learnt = edition, profile, self.time.offset, hosts = learnt
                connection.edition = self.settings.edition or edition
                connection.profile = self.settings.profile or profile
                connection.named_hosts.update(hosts)
        return self._state

    def now(self) -> int:
        """The server's time."""
        return int(self.time.at(self.clock.time()) + 1e-6)

    def remember_server(self) -> None:
        link = self.connection
        learnt = [link.edition, link.profile, self.time.offset, sorted(link.named_hosts)]
        if learnt != self._learnt:
            self._learnt = learnt
            self.state.put("server", "", learnt)

    def queue(self, lfdi: bytes, route: str, model: Any) -> None:
        self.state.queue(lfdi, route, model)
        self.talk.set()

    def links(self) -> m.DeviceCapability:
        if self.root is None:
            raise TielineError("the server has not been reached yet; await ready() first")
        return self.root

    async def close(self) -> None:
        await self.connection.close()
        if self._state is not None:
            self._state.close()
            self._state = None
