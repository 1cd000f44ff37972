"""The physics of the simulated appliances, worked out from the clock whenever it is asked for.

Power is in W with consumption positive, and energy in Wh.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from typing import ClassVar

from coap_proxy.appliances.profile import Value
from coap_proxy.errors import Refused, SettingsError
from gridcore.clock import Clock

Profile = float | Callable[[float], float]
"""A constant, or a function of the time in seconds since 1970."""

_STEP = 10.0
_HOUR = 3600.0


def clear_sky(peak: float, noon_utc: float = 12.0) -> Callable[[float], float]:
    """PV output as half a sine wave, twelve hours long."""
    return lambda time: max(0.0, peak * math.cos((time / _HOUR - noon_utc) * math.pi / 12))


def _at(profile: Profile, time: float) -> float:
    return profile(time) if callable(profile) else profile


def _require_positive(**values: float) -> None:
    for name, value in values.items():
        if not 0 < value < math.inf:
            raise SettingsError(f"{name} must be above 0, not {value}")


def _require_store(stored: float, capacity: float, efficiency: float) -> None:
    _require_positive(capacity=capacity, efficiency=efficiency)
    if not 0 <= stored <= capacity or efficiency > 1:
        raise SettingsError("stored must be from 0 to capacity, and efficiency at most 1")


class Appliance(ABC):
    """A device with readings, and with controls that are each a switch or a bounded number.

    Internal: `__init__`, `clock`, `defaults`, `listeners`.
    """

    kind: ClassVar[str]

    def __init__(self, clock: Clock, **defaults: Value) -> None:
        self.clock = clock
        self.listeners: list[Callable[[], None]] = []
        self.defaults: Mapping[str, Value] = defaults
        self._controls = dict(defaults)
        self._time = clock.time()
        self._energy = 0.0

    def read(self) -> dict[str, Value]:
        """Every reading and control, now."""
        self._catch_up()
        totals: dict[str, Value] = {"power": self._power(), "energy": self._energy}
        return totals | self._readings() | self._controls

    def command(self, changes: Mapping[str, Value]) -> None:
        """Set the controls named in `changes`, all or none. None restores a control's default.

        Raises CoapError for a control that it lacks, or a value that it cannot take.
        """
        self._catch_up()
        controls = dict(self._controls)
        for name, value in changes.items():
            if name not in controls:
                raise Refused(f"a {self.kind} has no control {name!r}")
            if value is not None:
                self._check_value(name, value)
            controls[name] = self.defaults[name] if value is None else value
        earliest, deadline = controls.get("job_earliest"), controls.get("job_deadline")
        if earliest is not None and deadline is not None and deadline <= earliest:
            raise Refused("job_deadline must be after job_earliest")
        self._controls = controls
        for listener in self.listeners:
            listener()

    def _check_value(self, name: str, value: float | bool) -> None:
        if isinstance(value, bool) != (name == "on"):
            raise Refused(f"{name} takes {'true or false' if name == 'on' else 'a number'}")
        low, high = self._bounds(name)
        if not low <= value <= high:
            raise Refused(f"{name} must be from {low:g} to {high:g}, not {value:g}")

    def _catch_up(self) -> None:
        now = self.clock.time()
        while self._time < now:
            end = min(now, (self._time // _STEP + 1) * _STEP)
            self._energy += self._run((end - self._time) / _HOUR)
            self._time = end

    def _control(self, name: str, otherwise: float = math.inf) -> float:
        value = self._controls[name]
        return otherwise if value is None else value

    def _bounds(self, name: str) -> tuple[float, float]:
        return 0.0, 1e11

    def _readings(self) -> dict[str, Value]:
        return {}

    def _run(self, hours: float) -> float:
        """Move the state on, and return the energy drawn."""
        return self._power() * hours

    @abstractmethod
    def _power(self) -> float: ...


class Meter(Appliance):
    """The home's net demand: a base load plus the appliances behind the meter.

    `base_load` is in W, as a number or a function of the time.
    """

    kind = "meter"

    def __init__(
        self, clock: Clock, appliances: Iterable[Appliance] = (), *, base_load: Profile = 300.0
    ) -> None:
        super().__init__(clock)
        self._base_load = base_load
        self._appliances = tuple(appliances)
        self._energy -= sum(each.read()["energy"] or 0.0 for each in self._appliances)
        for appliance in self._appliances:
            appliance.listeners.append(lambda: self.command({}))

    def _power(self) -> float:
        return _at(self._base_load, self._time)

    def _readings(self) -> dict[str, Value]:
        behind = [appliance.read() for appliance in self._appliances]
        return {
            "power": self._power() + sum(each["power"] or 0.0 for each in behind),
            "energy": self._energy + sum(each["energy"] or 0.0 for each in behind),
        }


class Thermostat(Appliance):
    """A heat pump in a room of one thermal mass, switching 0.5 K either side of the set-point.

    `loss` is in W/K, and `thermal_mass` in Wh/K.

    It draws up to `max_power` W, and moves `cop` times as much heat: out of the room if `cooling`,
    and else into it. `setpoint`, the room's first `temperature` and `outdoor` are in °C; the last
    may be a function of the time.
    """

    kind = "thermostat"

    def __init__(
        self,
        clock: Clock,
        *,
        max_power: float = 2000.0,
        setpoint: float = 21.0,
        temperature: float = 20.0,
        outdoor: Profile = 5.0,
        cooling: bool = False,
        cop: float = 3.0,
        loss: float = 200.0,
        thermal_mass: float = 3000.0,
    ) -> None:
        _require_positive(max_power=max_power, cop=cop, loss=loss, thermal_mass=thermal_mass)
        super().__init__(clock, on=True, setpoint=setpoint, limit=None)
        self._max_power = max_power
        self._temperature = temperature
        self._outdoor = outdoor
        self._heat_per_watt = -cop if cooling else cop
        self._loss = loss
        self._thermal_mass = thermal_mass
        self._running = False

    def _bounds(self, name: str) -> tuple[float, float]:
        return (5.0, 35.0) if name == "setpoint" else super()._bounds(name)

    def _calls_for_power(self) -> bool:
        shortfall = self._control("setpoint") - self._temperature
        if abs(shortfall) < 0.5:
            return self._running
        return shortfall * self._heat_per_watt > 0

    def _power(self) -> float:
        working = self._controls["on"] and self._calls_for_power()
        return min(self._max_power, self._control("limit")) if working else 0.0

    def _run(self, hours: float) -> float:
        power, self._running = self._power(), self._calls_for_power()
        settled = _at(self._outdoor, self._time) + power * self._heat_per_watt / self._loss
        decay = math.exp(-hours * self._loss / self._thermal_mass)
        self._temperature = settled + (self._temperature - settled) * decay
        return power * hours

    def _readings(self) -> dict[str, Value]:
        return {"temperature": self._temperature, "max_power": self._max_power}


class ShiftableLoad(Appliance):
    """An interruptible job: while on, it runs from its earliest start until it has its energy.

    The deadline is for whoever schedules it; a late job goes on running.

    It draws up to `max_power` W. `job_energy` is its first job in Wh, and `on` its switch at first.
    """

    kind = "shiftable-load"

    def __init__(
        self, clock: Clock, *, max_power: float = 2000.0, job_energy: float = 0.0, on: bool = True
    ) -> None:
        _require_positive(max_power=max_power)
        super().__init__(
            clock, on=on, limit=None, job_energy=0.0, job_earliest=None, job_deadline=None
        )
        self._max_power = max_power
        self.command({"job_energy": job_energy})

    def _power(self) -> float:
        waiting = self._time < self._control("job_earliest", 0.0)
        if waiting or not self._controls["on"] or self._control("job_energy") <= 0:
            return 0.0
        return min(self._max_power, self._control("limit"))

    def _run(self, hours: float) -> float:
        drawn = min(self._power() * hours, self._control("job_energy"))
        self._controls["job_energy"] = self._control("job_energy") - drawn
        return drawn

    def _readings(self) -> dict[str, Value]:
        return {"max_power": self._max_power}


class EvCharger(ShiftableLoad):
    """A job that fills a car. Its energy is counted at the wall, before charging losses.

    It draws up to `max_power` W while it is `on`, until it has had `job_energy` Wh. The car's
    `capacity` and what is `stored` at first are in Wh, and `efficiency` is the share that gets
    there.
    """

    kind = "ev-charger"

    def __init__(
        self,
        clock: Clock,
        *,
        max_power: float = 3300.0,
        job_energy: float = 0.0,
        on: bool = True,
        capacity: float = 60_000.0,
        stored: float = 20_000.0,
        efficiency: float = 0.9,
    ) -> None:
        _require_store(stored, capacity, efficiency)
        self._capacity, self._stored, self._efficiency = capacity, stored, efficiency
        super().__init__(clock, max_power=max_power, job_energy=job_energy, on=on)

    def _bounds(self, name: str) -> tuple[float, float]:
        room = (self._capacity - self._stored) / self._efficiency
        return (0.0, room) if name == "job_energy" else super()._bounds(name)

    def _run(self, hours: float) -> float:
        drawn = super()._run(hours)
        self._stored = min(self._capacity, self._stored + drawn * self._efficiency)
        return drawn

    def _readings(self) -> dict[str, Value]:
        return super()._readings() | {"stored": self._stored, "capacity": self._capacity}


class Battery(Appliance):
    """A battery and PV behind one inverter. With no target, it stores what the PV gives.

    An export limit holds back the discharge first, then the PV. `efficiency` is for one way.

    `pv` is the solar output in W, as a number or a function of the time; by default a clear day's 4
    kW. `max_power` is in W, either way. `capacity` and what is `stored` at first are in Wh.
    """

    kind = "battery"

    def __init__(
        self,
        clock: Clock,
        *,
        pv: Profile | None = None,
        max_power: float = 5000.0,
        capacity: float = 10_000.0,
        stored: float = 0.0,
        efficiency: float = 0.95,
    ) -> None:
        _require_positive(max_power=max_power)
        _require_store(stored, capacity, efficiency)
        super().__init__(clock, battery_target=None, export_limit=None)
        self._pv = clear_sky(4000.0) if pv is None else pv
        self._max_power = max_power
        self._capacity, self._stored, self._efficiency = capacity, stored, efficiency

    def _bounds(self, name: str) -> tuple[float, float]:
        if name == "battery_target":
            return -self._max_power, self._max_power
        return super()._bounds(name)

    def _flows(self, hours: float = 1e-6) -> tuple[float, float]:
        """The charging and PV power that can be kept up for so long; by default, an instant."""
        sun, export = max(0.0, _at(self._pv, self._time)), self._control("export_limit")
        room = (self._capacity - self._stored) / self._efficiency / hours
        reserve = self._stored * self._efficiency / hours
        charging = min(self._control("battery_target", sun), self._max_power, room)
        charging = max(charging, -reserve, min(0.0, sun - export))
        return charging, min(sun, charging + export)

    def _power(self) -> float:
        charging, pv = self._flows()
        return charging - pv

    def _run(self, hours: float) -> float:
        charging, pv = self._flows(hours)
        gain = charging * hours * (self._efficiency if charging > 0 else 1 / self._efficiency)
        self._stored = min(self._capacity, max(0.0, self._stored + gain))
        return (charging - pv) * hours

    def _readings(self) -> dict[str, Value]:
        charging, pv = self._flows()
        store = {"stored": self._stored, "capacity": self._capacity, "max_power": self._max_power}
        return {"battery_power": charging, "pv": pv, **store}
