"""The model of an inverter behind an IEEE 2030.5 client, which is `tieline sep2 run --simulate`."""

import asyncio
import contextlib
import logging
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Sequence
from dataclasses import replace
from typing import Any

from gridcore.clock import Clock
from gridcore.errors import TielineError
from ieee2030_5 import model as m
from ieee2030_5.client import Change, Client, Device
from tieline.simulation import der_reports
from tieline.simulation.der_controls import commands_of, demand_response_mode
from tieline.simulation.exercises import EXERCISES, Bench, information
from tieline.simulation.inverter_model import Commands, InverterModel, Nameplate
from tieline.simulation.scenario import Scenario

log = logging.getLogger(__name__)

_LOW_INPUT_POWER = (1 << 9).to_bytes(4)
_AUSTRALIAN = Nameplate(volts=230, hertz=50)
# In watts a second. CSIP-AUS gives 15 s from one control to the next, whatever setGradW is.
_BETWEEN_CONTROLS = 1000


@contextlib.asynccontextmanager
async def simulated_inverters(
    client: Client, clock: Clock, exercises: Sequence[str] = (), scenario: Scenario | None = None
) -> AsyncIterator[None]:
    """One for the client's own device, or for each that an aggregator manages."""
    tasks: list[asyncio.Task[None]] = []

    async def run() -> None:
        inverters: dict[bytes, SimulatedInverter] = {}
        while True:
            devices = [*client.devices.values()] if client.settings.aggregator else [client]
            for device in (device for device in devices if device.registration):
                if device.lfdi not in inverters:
                    new = inverters[device.lfdi] = SimulatedInverter(device, clock, scenario)
                    await new.start_up()
                    bench = Bench(client, device, clock, new.model.nameplate)
                    tasks.extend(clock.spawn(_logged(EXERCISES[n](bench)), n) for n in exercises)
                await inverters[device.lfdi].step()
            await clock.sleep(1)

    tasks.append(clock.spawn(_logged(run()), "simulated inverters"))
    try:
        yield
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)


async def _logged(work: Awaitable[None]) -> None:
    try:
        await work
    except Exception as error:
        log.warning("the made-up inverter: %s", error, exc_info=not isinstance(error, TielineError))


def _controls(change: Change | None) -> set[bytes]:
    return {one.event.mrid for one in change.of(m.DERControl)} if change else set()


class SimulatedInverter:
    """It gives a registered device's controls to the model, and reports what the model does."""

    def __init__(self, device: Device, clock: Clock, scenario: Scenario | None = None) -> None:
        self._device, self._clock, self._scenario = device, clock, scenario or Scenario()
        # Only a CSIP-AUS server links a connection point.
        self._is_australian = bool(
            device.registration and device.registration.connection_point_link
        )
        self.model = InverterModel(_AUSTRALIAN if self._is_australian else Nameplate())
        self.model.command(Commands(generation_watts=0))  # until it knows what is in force
        self._to_come = deque(sorted(self._scenario.changes, key=lambda one: one.after_seconds))
        self._started = self._stepped = clock.monotonic()
        self._applied: Change | None = None
        self._between_controls = False
        self._drm: int | None = None
        self._status = m.DERStatus(alarm_status=_LOW_INPUT_POWER, reading_time=device.server.now())

    async def start_up(self) -> None:
        """Its input is too low at first, which raises an alarm that the first step clears."""
        device, plate = self._device, self.model.nameplate
        await device.send(self._status, der_reports.capability(plate), self._settings())
        if (own := device.registration) and own.device_information_link:
            await device.send(information(device))
        if own and own.connection_point_link:
            # An eleventh character would have to be its checksum.
            nmi = self._scenario.nmi or f"{own.sfdi:010}"[-10:]
            await device.send(m.ConnectionPoint(connection_point_id=nmi))

    async def step(self) -> None:
        model, now, drm = self.model, self._clock.monotonic(), self._drm
        model.advance(now - self._stepped)
        self._stepped = now
        while self._to_come and self._to_come[0].after_seconds <= now - self._started:
            model.conditions = self._to_come.popleft().applied_to(model.conditions)
        await self._measure()
        if (change := self._device.current) and change is not self._applied:
            self._apply(change)
        await self._report_status()
        if self._drm != drm:
            await self._device.send(self._settings())

    def _apply(self, change: Change) -> None:
        before, after = _controls(self._applied), _controls(change)
        if before != after:
            self._between_controls = bool(before and after)
        self._applied, commands = change, commands_of(change, self.model.nameplate)
        gradient = commands.ramp_watts_per_second
        if self._is_australian and self._between_controls and 0 < gradient < _BETWEEN_CONTROLS:
            commands = replace(commands, ramp_watts_per_second=_BETWEEN_CONTROLS)
        self.model.command(commands)
        if self._scenario.reports_drm:
            self._drm = demand_response_mode(change.effective)

    def _settings(self) -> m.DERSettings:
        own = der_reports.settings(self.model.nameplate, self._device.server.now())
        told: dict[str, Any] = self._applied.settings if self._applied else {}
        return replace(own, **told)

    async def _report_status(self) -> None:
        last = self._status
        status = der_reports.status(self.model, self._drm, self._device.server.now(), last)
        if replace(status, reading_time=last.reading_time) != last:
            self._status = status
            await self._device.send(status)

    async def _measure(self) -> None:
        """A sample counts consumption as positive."""
        model, sample = self.model, self._device.sample
        grid = {"frequency": model.hertz, "voltage": model.volts}
        await sample("", power=-model.export_watts, reactive_power=-model.var, **grid)
        await sample("der", power=-model.watts, reactive_power=-model.var)
