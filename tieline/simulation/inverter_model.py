"""A solar inverter with a battery, beside a site's load. It knows no protocol, and is fed time.

The inverter's watts and vars are positive when it delivers them, and so are the battery's.
"""

import math
from dataclasses import dataclass, field, fields, replace

from tieline.agents.site.controls import Controls
from tieline.simulation.grid_support import GridSupport, TripPoint, var_at

_STEP = 0.25  # seconds, while anything moves
_SETTLED = 0.5  # watts or vars
_HOUR = 3600


@dataclass(frozen=True, kw_only=True)
class Nameplate:
    max_watts: float = 5000
    max_var: float = 3000
    battery_wh: float = 10_000  # 0 for none
    charge_watts: float = 3000
    discharge_watts: float = 5000
    volts: float = 240
    hertz: float = 60
    lag_seconds: float = 0.5  # the time constant with which the output follows its set point


@dataclass(frozen=True, kw_only=True)
class Commands(Controls):
    """What the inverter is told: the controls, and how to support the grid."""

    support: GridSupport = field(default_factory=GridSupport)


EVERY_COMMAND = frozenset(part.name for part in fields(Commands))


@dataclass(frozen=True, kw_only=True)
class Conditions:
    """What is not the utility's to command: the weather, the household, and the faults."""

    sun_watts: float = 5000
    load_watts: float = 0
    owner_watts: float | None = None  # the owner's own set point; None delivers all of the sun
    volts: float | None = None  # None is the nameplate's
    hertz: float | None = None
    switched_on: bool = True
    ignores: frozenset[str] = frozenset()  # the fields of Commands that it disobeys
    excess_watts: float = 0  # by how much it overshoots a limit on export or generation


class InverterModel:
    """It starts at 0 W. The battery moves only for a set point, or to hold an import limit.

    A change of commands is ramped. A change of `conditions` is followed with the lag alone, so
    a limit at the meter holds while the load moves. Stopping takes no time.
    """

    def __init__(
        self,
        nameplate: Nameplate | None = None,
        conditions: Conditions | None = None,
        state_of_charge: float = 0.8,
    ) -> None:
        self.nameplate = nameplate or Nameplate()
        self.conditions = conditions or Conditions()
        self.stored_wh = state_of_charge * self.nameplate.battery_wh
        self.watts = self.var = 0.0
        self.exported_wh = self.imported_wh = 0.0  # the registers of the site's meter
        self._commands = Commands()
        self._followed: Commands | None = None  # those that the ramp leads to; None while stopped
        self._set_point = self._ramp_from = self._ramp_left = self._ramp_rate = 0.0
        self._passed_for: dict[TripPoint, float] = {}

    def command(self, commands: Commands) -> None:
        """Replace all that it was told."""
        self._commands = commands

    @property
    def obeyed(self) -> Commands:
        """What it was told, without what it ignores."""
        if not (ignored := self.conditions.ignores):
            return self._commands
        untold = Commands()
        return replace(self._commands, **{name: getattr(untold, name) for name in ignored})

    @property
    def connected(self) -> bool:
        return self.conditions.switched_on and self.obeyed.connect

    @property
    def operating(self) -> bool:
        tripped = any(seconds >= trip.seconds for trip, seconds in self._passed_for.items())
        return self.connected and self.obeyed.energize and not tripped

    @property
    def export_watts(self) -> float:
        """At the site's meter; negative while the site imports."""
        return self.watts - self.conditions.load_watts

    @property
    def battery_watts(self) -> float:
        asked = self._within_battery(self.obeyed.battery_watts or 0) if self.operating else 0
        solar = min(max(self.watts - asked, 0), self.conditions.sun_watts)
        return self.watts - solar

    @property
    def state_of_charge(self) -> float:
        return self.stored_wh / self.nameplate.battery_wh if self.nameplate.battery_wh else 0

    @property
    def volts(self) -> float:
        return self.nameplate.volts if self.conditions.volts is None else self.conditions.volts

    @property
    def hertz(self) -> float:
        return self.nameplate.hertz if self.conditions.hertz is None else self.conditions.hertz

    def advance(self, seconds: float) -> None:
        """Let `seconds` pass under the present commands and conditions.

        A steady spell costs one step, however long it is.
        """
        steady = False
        while seconds > 0:
            step = min(seconds, self._steady_for() if steady else _STEP)
            before = self.watts, self.var, self._set_point
            self._move(step)
            self._count(step)
            same = before == (self.watts, self.var, self._set_point)
            steady = same and not self._ramp_left and self.watts == self._set_point
            seconds -= step

    def _steady_for(self) -> float:
        """Until just before the battery is full or empty, or a trip is due."""
        ends = [trip.seconds - so_far for trip, so_far in self._passed_for.items()]
        ends = [end for end in ends if end > 0]
        if watts := self.battery_watts:
            room = self.stored_wh if watts > 0 else self.nameplate.battery_wh - self.stored_wh
            ends.append(room / abs(watts) * _HOUR)
        if self.operating and self._goal(self.obeyed) != self.watts:
            return _STEP
        return max(min(ends, default=math.inf) - _STEP, _STEP)

    def _move(self, seconds: float) -> None:
        commands, per_unit = self.obeyed, self.volts / self.nameplate.volts
        self._passed_for = {
            trip: self._passed_for.get(trip, 0) + seconds
            for trip in commands.support.trips
            if trip.is_passed(per_unit, self.hertz)
        }
        if not self.operating:
            self.watts = self.var = self._set_point = self._ramp_left = 0.0
            self._followed = None
            return
        self._ramp(commands, seconds)
        lowest, highest = self._capability()
        self.watts = min(max(self._lagged(self.watts, self._set_point, seconds), lowest), highest)
        self.var = self._lagged(self.var, self._var_goal(commands, per_unit), seconds)

    def _ramp(self, commands: Commands, seconds: float) -> None:
        goal = self._goal(commands)
        if commands != self._followed:
            self._followed, self._ramp_from = commands, self._set_point
            self._ramp_left = self._set_point - goal
            self._ramp_rate = commands.ramp_watts_per_second or math.inf
            if (time := commands.ramp_seconds) is not None:
                self._ramp_rate = abs(self._ramp_left) / time if time else math.inf
        left = max(abs(self._ramp_left) - self._ramp_rate * seconds, 0)
        self._ramp_left = math.copysign(left, self._ramp_left)
        low, high = sorted((self._ramp_from, goal))  # the goal may have moved meanwhile
        self._set_point = min(max(goal + self._ramp_left, low), high)

    def _lagged(self, value: float, goal: float, seconds: float) -> float:
        lag = self.nameplate.lag_seconds
        gap = (value - goal) * math.exp(-seconds / lag) if lag else 0
        return goal + gap if abs(gap) > _SETTLED else goal

    def _within_battery(self, watts: float) -> float:
        plate = self.nameplate
        lowest = -plate.charge_watts if self.stored_wh < plate.battery_wh else 0
        return min(max(watts, lowest), plate.discharge_watts if self.stored_wh > 0 else 0)

    def _capability(self) -> tuple[float, float]:
        most = self.nameplate.max_watts
        highest = self.conditions.sun_watts + self._within_battery(math.inf)
        return max(self._within_battery(-math.inf), -most), min(highest, most)

    def _goal(self, told: Commands) -> float:
        """Where the output settles. A limit beats a set point, and a ceiling beats a floor."""
        here, plate = self.conditions, self.nameplate
        watts = here.sun_watts + self._within_battery(told.battery_watts or 0)
        if told.target_watts is not None:
            watts = told.target_watts
        elif here.owner_watts is not None and told.battery_watts is None:
            watts = here.owner_watts
        watts = min(watts, plate.max_watts)
        if droop := told.support.droop:
            moved = watts + droop.share(self.hertz, plate.hertz) * plate.max_watts
            watts = max(moved, min(watts, 0))
        if told.import_watts is not None:
            watts = max(watts, here.load_watts - told.import_watts)
        if told.load_watts is not None:
            watts = max(watts, -told.load_watts)
        if told.export_watts is not None:
            watts = min(watts, here.load_watts + told.export_watts + here.excess_watts)
        if told.generation_watts is not None:
            watts = min(watts, told.generation_watts + here.excess_watts)
        lowest, highest = self._capability()
        most = told.support.most_watts(self.volts / plate.volts, self.hertz, here.sun_watts)
        return max(min(watts, most, highest), lowest)

    def _var_goal(self, told: Commands, per_unit: float) -> float:
        """Of several reactive modes, the one that asks for the least holds."""
        asked = told.support.vars_asked(per_unit, self.watts)
        factor = told.generating_power_factor if self.watts >= 0 else told.charging_power_factor
        if factor is not None:
            asked.append(var_at(self.watts, factor))
        if told.target_var is not None:
            asked.append(told.target_var)
        most = self.nameplate.max_var
        return min(max(min(asked, key=abs, default=0), -most), most)

    def _count(self, seconds: float) -> None:
        hours = seconds / _HOUR
        stored = self.stored_wh - self.battery_watts * hours
        self.stored_wh = min(max(stored, 0), self.nameplate.battery_wh)
        self.exported_wh += max(self.export_watts, 0) * hours
        self.imported_wh += max(-self.export_watts, 0) * hours
