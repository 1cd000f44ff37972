"""One appliance as the gateway keeps up with it."""

import asyncio
import logging
from collections.abc import Mapping

from coap_proxy import ApplianceClient, CoapError, Description, State
from tieline.agents.gateway.policy import ApplianceStatus, Value
from tieline.agents.gateway.saved_state import Override
from tieline.agents.gateway.settings import ApplianceSettings

log = logging.getLogger(__name__)

_SETTERS = {
    "on": "switch",
    "setpoint": "set_setpoint",
    "limit": "set_limit",
    "battery_target": "set_battery_target",
    "export_limit": "set_export_limit",
}


class Appliance:
    """Has one exchange under way at a time, so a silent one holds up only itself."""

    def __init__(
        self, settings: ApplianceSettings, client: ApplianceClient, overrides: dict[str, Override]
    ) -> None:
        self.settings = settings
        self.name = settings.name
        self._client = client
        self._overrides = overrides
        self._description: Description | None = None
        self._state: State | None = None
        self._problem: str | None = None
        self._exchange: asyncio.Task[None] | None = None
        self._observing: asyncio.Task[None] | None = None

    @property
    def seen(self) -> ApplianceStatus | None:
        """None while it is missing, or slow to answer."""
        if self._description is None or self._state is None or self._busy:
            return None
        own = {control: override.own for control, override in self._overrides.items()}
        return ApplianceStatus(self.settings, self._description, self._state, own)

    @property
    def _busy(self) -> bool:
        return self._exchange is not None and not self._exchange.done()

    def refresh(self) -> asyncio.Task[None] | None:
        if self._busy:
            return None
        self._exchange = asyncio.create_task(self._refresh())
        return self._exchange

    async def _refresh(self) -> None:
        try:
            self._description = self._description or await self._client.describe()
        except CoapError as error:
            self._lose(str(error))
            return
        if self._observing is None or self._state is None:
            self._take(await self._client.read())
        if self.settings.observe and self._observing is None:
            self._observing = asyncio.create_task(self._observe())

    async def _observe(self) -> None:
        async for state in self._client.observe():
            self._take(state)

    def _take(self, state: State) -> None:
        if state.problem is not None:
            self._lose(state.problem)
            return
        if self._problem:
            log.info("%s answers again", self.name)
        self._state, self._problem = state, None

    def _lose(self, problem: str) -> None:
        if self._problem is None:
            log.warning("%s is missing: %s", self.name, problem)
        self._state, self._problem = None, problem

    def prepare(self, wanted: Mapping[str, Value]) -> dict[str, Value]:
        """Note what is about to be overridden, and return the commands that are due.

        A value that the household has changed since our last command is theirs, and stays.
        """
        commands = {}
        for control in sorted({*wanted, *self._overrides}):
            now: Value = getattr(self._state, control)
            override = self._overrides.setdefault(control, Override(own=now))
            if override.confirmed and now != override.sent:
                override.own = now
            if control not in wanted:
                if now == override.own:
                    del self._overrides[control]
                else:
                    commands[control] = override.own
            elif not override.confirmed or (now == override.sent != wanted[control]):
                commands[control] = wanted[control]
        for control, value in commands.items():
            self._overrides[control].sent, self._overrides[control].confirmed = value, False
        return commands

    def command(self, commands: Mapping[str, Value]) -> asyncio.Task[None]:
        self._exchange = asyncio.create_task(self._command(commands))
        return self._exchange

    async def _command(self, commands: Mapping[str, Value]) -> None:
        for control, value in commands.items():
            try:
                await getattr(self._client, _SETTERS[control])(value)
            except CoapError as error:
                log.warning("%s did not take %s = %s: %s", self.name, control, value, error)
            else:
                log.info("%s: %s = %s", self.name, control, value)
                self._overrides[control].confirmed = True
        self._take(await self._client.read())

    async def close(self) -> None:
        tasks = [task for task in (self._exchange, self._observing) if task is not None]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
