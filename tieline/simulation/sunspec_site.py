"""An inverter, a meter and a battery on a Modbus port, which is `tieline site simulate`."""

import contextlib
import functools
from collections import deque
from collections.abc import AsyncIterator, Sequence
from dataclasses import replace
from typing import Any

from pymodbus.constants import ExcCodes
from pymodbus.server import ModbusSerialServer, ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from gridcore.clock import Clock
from gridcore.errors import TielineError
from tieline.simulation.inverter_model import InverterModel, Nameplate
from tieline.simulation.scenario import ConditionChange, SiteConditions
from tieline.simulation.sunspec_inverter import (
    BASE,
    Models,
    RegisterMap,
    SimulatedSunSpecInverter,
    watts_scale,
)
from tieline.simulation.weather import Appliance, Clouds

INVERTER, METER, BATTERY = 1, 2, 3  # their units
_LONGEST_STEP = 1.0


class SimulatedSite:
    """Its physics catch up with `clock` whenever it is read or written.

    The inverter is rated `max_watts`. There is a battery if `battery_wh` is above 0.
    """

    def __init__(
        self,
        clock: Clock,
        changes: Sequence[ConditionChange] = (),
        *,
        max_watts: float = 5000,
        battery_wh: float = 0,
        models: Models = "700",
        seed: int = 0,
    ) -> None:
        self.conditions = SiteConditions(sun_watts=max_watts)
        self.load_watts = 0.0
        plate = Nameplate(
            max_watts=max_watts, max_var=0.6 * max_watts, battery_wh=0, volts=230, hertz=50
        )
        self.solar = InverterModel(plate)
        self.battery = InverterModel(
            replace(plate, battery_wh=battery_wh, max_watts=5000, max_var=3000), None, 0.5
        )
        self._inverters = {INVERTER: SimulatedSunSpecInverter(self.solar, models, f"PV-{seed}")}
        if battery_wh:
            self._inverters[BATTERY] = SimulatedSunSpecInverter(self.battery, models, f"ES-{seed}")
        meter = RegisterMap("Simulated meter", f"M-{seed}")
        self._meter = meter.add(201, V_SF=-1, Hz_SF=-2)
        self.units: dict[int, RegisterMap] = {**self._inverters, METER: meter}
        self._to_come = deque(sorted(changes, key=lambda one: one.after_seconds))
        self._clouds, self._appliance = Clouds(seed), Appliance(seed)
        self._clock, self._started, self._age = clock, clock.monotonic(), 0.0
        self._step(0)
        self._measure()

    @property
    def export_watts(self) -> float:
        """What truly flows, whatever the meter says."""
        return self.solar.watts + self.battery.watts - self.load_watts

    def set(self, **conditions: Any) -> None:
        """Change fields of `conditions` from now on."""
        self.catch_up()
        self.conditions = replace(self.conditions, **conditions)
        self._step(0)
        self._measure()

    def catch_up(self) -> None:
        if (left := self._clock.monotonic() - self._started - self._age) > 1e-3:
            while left > 0:
                self._step(min(left, _LONGEST_STEP))
                left -= _LONGEST_STEP
            self._measure()

    def _step(self, seconds: float) -> None:
        for unit in self._inverters.values():
            unit.inverter.advance(seconds)
            unit.run_timers(seconds)
        self._age += seconds
        while self._to_come and self._to_come[0].after_seconds <= self._age:
            self.conditions = self._to_come.popleft().applied_to(self.conditions)
        here, has_battery = self.conditions, BATTERY in self._inverters
        sun = here.sun_watts * (1 - here.clouds * self._clouds.shade(seconds))
        self.load_watts = here.load_watts + here.appliance_watts * self._appliance.is_on(seconds)
        self.solar.conditions = replace(
            here, sun_watts=sun, owner_watts=None if has_battery else here.owner_watts
        )
        self.battery.conditions = replace(here, sun_watts=0)
        if here.lag_seconds != self.solar.nameplate.lag_seconds:
            for model in (self.solar, self.battery):
                model.nameplate = replace(model.nameplate, lag_seconds=here.lag_seconds)

    def _measure(self) -> None:
        for unit in self._inverters.values():
            unit.measure()
        sign = 1 if self.conditions.meter == "reversed" else -1
        watts, var = sign * self.export_watts, sign * (self.solar.var + self.battery.var)
        # Like many a real meter, it moves its scale factors with the values.
        self._meter.put(W_SF=watts_scale(abs(watts)), VAR_SF=watts_scale(abs(var)))
        self._meter.put(W=watts, VAR=var, PhV=self.solar.volts, Hz=min(self.solar.hertz, 300))

    async def _answer(
        self,
        unit: int,
        _function: int,
        _start: int,
        address: int,
        _count: int,
        registers: list[int],
        values: Any,
    ) -> ExcCodes | None:
        self.catch_up()
        fault = self.conditions.meter if unit == METER else self.conditions.inverter
        if fault == "silent":
            return ExcCodes.GATEWAY_NO_RESPONSE
        if values and fault != "locked" and not self.units[unit].write(address, values):
            return ExcCodes.ILLEGAL_ADDRESS
        present = self.units[unit].registers()
        registers[: len(present)] = present
        return None

    @contextlib.asynccontextmanager
    async def serving(self, host: str = "127.0.0.1", port: int = 0) -> AsyncIterator[int]:
        """Listen, and yield the port. A `host` that is a path is a serial port, at 9600 baud."""
        devices = [
            SimDevice(
                unit,
                SimData(BASE, values=own.registers(), datatype=DataType.REGISTERS),
                action=functools.partial(self._answer, unit),
            )
            for unit, own in self.units.items()
        ]
        is_serial = host.startswith("/")
        server = (
            ModbusSerialServer(devices, port=host, baudrate=9600)
            if is_serial
            else ModbusTcpServer(devices, address=(host, port))
        )
        try:
            await server.serve_forever(background=True)
        except RuntimeError:
            place = host if is_serial else f"{host}:{port}"
            raise TielineError(
                f"cannot listen on {place}; is it taken? Give another with --listen"
            ) from None
        try:
            listener: Any = server.transport
            yield 0 if is_serial else listener.sockets[0].getsockname()[1]
        finally:
            await server.shutdown()  # type: ignore[no-untyped-call]
