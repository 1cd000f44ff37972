"""The site controller: from the utility's controls and the readings to each inverter's command.

It does no I/O, and is fed time. The household's load is the meter's reading plus the inverters'
output, so the output that keeps an export limit is known at once, and is not searched for.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from tieline.agents.site.controls import Controls
from tieline.agents.site.hardware import InverterCommand, InverterReading, Ratings

METER_SILENCE = 5.0  # seconds, after which the output is the safe one
_LAG_SECONDS = 3.5  # by which the meter may be behind the inverters, and they behind their limits
_RISE_SECONDS = 1.5
_LEAD_SECONDS = 2.0  # by which a ramp down ends early, for the inverter's own lag
_OVER_SECONDS = 4.0  # an excess that lasts this long is no transient
_TRIM_SECONDS = 3.0
_NEAR = 0.005  # of its rating: an inverter this close to its limit is held back by it
_ROOM = 0.03  # of its rating: what an inverter that is not held back may still rise
_CHARGE_STEP = 0.2  # of the battery's rating, while sun is curtailed


class Unit(NamedTuple):
    ratings: Ratings
    reading: InverterReading | None  # None while it does not answer


def _or(value: float | None, otherwise: float) -> float:
    return otherwise if value is None else value


class _Ramp:
    """An upper bound that takes its time over a change of the controls, and over nothing else."""

    def __init__(self) -> None:
        self._asked: object = None
        self._bound: float | None = None
        self._start = self._gap = self._rate = 0.0

    def hold(self, bound: float) -> None:
        self._asked, self._bound = None, bound

    def follow(
        self, asked: object, goal: float, present: float, controls: Controls, seconds: float
    ) -> float:
        if asked != self._asked:
            before = max(goal, present) if self._bound is None else self._bound
            self._asked = asked
            self._start = min(before, max(present, goal))  # room that is not used goes at once
            self._gap, self._rate = self._start - goal, controls.ramp_watts_per_second or math.inf
            if (time := controls.ramp_seconds) is not None:
                time -= _LEAD_SECONDS if self._gap > 0 else 0
                self._rate = abs(self._gap) / time if time > 0 else math.inf
            seconds = 0
        moved = math.inf if self._rate == math.inf else self._rate * seconds
        self._gap = math.copysign(max(abs(self._gap) - moved, 0), self._gap)
        low, high = sorted((self._start, goal))
        self._bound = min(max(goal + self._gap, low), high)
        return self._bound


def share_out(
    budget: float, weights: Mapping[int, float], wanted: Mapping[int, float]
) -> dict[int, float]:
    """By weight, but what one does not want goes to the others. No share passes its weight."""
    shares, left, weight = {}, max(budget, 0.0), sum(weights.values())
    for key in sorted(weights, key=lambda key: wanted[key] / weights[key]):
        shares[key] = min(wanted[key], weights[key], left * weights[key] / weight)
        left, weight = left - shares[key], weight - weights[key]
    room = sum(weights[key] - shares[key] for key in shares)
    spare = min(left / room, 1) if room > 0 else 0
    return {key: share + (weights[key] - share) * spare for key, share in shares.items()}


class SiteController:
    """Call `step` about once a second.

    `fallback_export_watts` is the export limit while none is known, and the most that the inverters
    deliver while the meter is silent. `ramp_percent_per_minute` paces a rise for which the utility
    gives no ramp; 0 is at once. Without `has_meter`, an export limit holds at the inverters.
    `fallback` says why the site is on its fallback, and is None while it is not.
    """

    def __init__(
        self,
        fallback_export_watts: float = 0,
        ramp_percent_per_minute: float = 0,
        *,
        has_meter: bool = True,
    ) -> None:
        self.fallback: str | None = None
        self._fallback_watts, self._has_meter = fallback_export_watts, has_meter
        self._own_gradient = ramp_percent_per_minute / 100 / 60
        self._now: float | None = None
        self._metered = -math.inf
        self._least_load = self._most_load = 0.0  # each follows at once its own way, slowly back
        self._ceiling, self._floor = _Ramp(), _Ramp()
        self._last_ceiling = self._trim = self._over_for = 0.0
        self._recent: list[tuple[float, float, float]] = []  # a time, the output, its ceiling
        self._commands: dict[int, InverterCommand] = {}
        self._outputs: dict[int, float] = {}  # the last that each reported
        self._storage_left_alone = 0.0  # what it did when it was last free

    def step(
        self,
        now: float,
        controls: Controls,
        meter_watts: float | None,
        units: Mapping[int, Unit],
        *,
        informed: bool = True,
    ) -> dict[int, InverterCommand]:
        """The command for each of the `units` that answers, by the same keys.

        `now` is in seconds on a monotonic clock. `meter_watts` is the site's import, or None if the
        meter did not answer. Unless the site is `informed` of what is in force, `controls` that
        have no limit on export or generation get the fallback.
        """
        seconds, self._now = now - _or(self._now, now), now
        live = {key: unit.ratings for key, unit in units.items() if unit.reading}
        self._outputs |= {key: unit.reading.watts for key, unit in units.items() if unit.reading}
        total = sum(self._outputs[key] for key in live)
        self._recent = [one for one in self._recent if now - one[0] < _LAG_SECONDS]
        self._recent.append((now, total, self._last_ceiling))
        if meter_watts is not None:
            self._note_load(meter_watts, now, seconds)
        self.fallback = None
        if not informed and controls.export_watts is None and controls.generation_watts is None:
            self.fallback = "no limit is known"
            controls = replace(
                controls, export_watts=self._fallback_watts, ramp_seconds=0, ramp_watts_per_second=0
            )
        is_on = controls.connect and controls.energize
        limits = controls.export_watts, controls.generation_watts, controls.target_watts
        safe = is_on * max(0, min(self._fallback_watts, *(_or(w, math.inf) for w in limits)))
        if self._has_meter and now - self._metered >= METER_SILENCE:
            self.fallback = "the meter is silent"
        is_blind = self.fallback == "the meter is silent"
        if is_blind or not is_on:
            self._ceiling.hold(safe)
            self._last_ceiling, self._trim = safe, 0
            ceiling = safe
            floor = -math.inf if controls.import_watts is None and is_on else 0.0
        else:
            lost = sum(max(self._outputs.get(key, 0), 0) for key in units if key not in live)
            ceiling, floor = self._bounds(controls, live, total, lost, seconds)
            ceiling -= self._trimmed(ceiling, total, seconds)
        limits_by_unit, targets = self._allocate(
            controls, live, ceiling, floor, is_on and not is_blind
        )
        rating = sum(
            unit.ratings.max_watts for unit in units.values() if not unit.ratings.is_battery
        )
        var_rating = sum(one.max_var for one in live.values() if "var" in one.abilities)
        var = controls.target_var
        self._commands = {
            key: InverterCommand(
                limit_watts=limits_by_unit[key],
                safe_watts=_safe_share(one, safe, rating, len(units)),
                target_watts=targets.get(key),
                connect=controls.connect,
                energize=controls.energize,
                var=None
                if var is None or not var_rating
                else one.max_var * max(-1, min(var / var_rating, 1)),
                power_factor=controls.generating_power_factor,
            )
            for key, one in live.items()
        }
        return self._commands

    def _note_load(self, meter_watts: float, now: float, seconds: float) -> None:
        """The meter's reading may be of any recent moment, so it gives the load only within bounds.

        To take it for the present one would make the loop swing.
        """
        outputs = [total for _, total, _ in self._recent]
        low, high = meter_watts + min(outputs), meter_watts + max(outputs)
        if now - self._metered >= METER_SILENCE:
            self._least_load, self._most_load = low, high
        weight = 1 - math.exp(-seconds / _RISE_SECONDS)
        self._least_load = min(high, self._least_load + max(low - self._least_load, 0) * weight)
        self._most_load = max(low, self._most_load + min(high - self._most_load, 0) * weight)
        self._metered = now

    def _bounds(
        self,
        controls: Controls,
        live: Mapping[int, Ratings],
        total: float,
        lost: float,
        seconds: float,
    ) -> tuple[float, float]:
        """The most and the least that the inverters are to deliver together."""
        most = sum(one.max_watts for one in live.values())
        least = -sum(one.charge_watts for one in live.values())
        target = controls.target_watts
        # The meter sees an inverter that does not answer, and a generation limit must count it too.
        ceiling = min(
            self._least_load
            + _or(controls.export_watts, math.inf)
            - (0 if self._has_meter else lost),
            _or(controls.generation_watts, math.inf) - lost,
            _or(target, math.inf),
            most,
        )
        floor = max(
            self._most_load - _or(controls.import_watts, math.inf), _or(target, least), least
        )
        rising = controls
        if ceiling > self._last_ceiling and not controls.ramp_watts_per_second:
            rising = replace(controls, ramp_watts_per_second=self._own_gradient * most)
        asked = controls.export_watts, controls.generation_watts, target
        self._last_ceiling = self._ceiling.follow(asked, ceiling, total, rising, seconds)
        floor = -self._floor.follow(
            (controls.import_watts, target), -floor, -total, controls, seconds
        )
        return self._last_ceiling, min(floor, self._last_ceiling)

    def _trimmed(self, ceiling: float, total: float, seconds: float) -> float:
        """What to take off for an inverter that delivers more than it is told."""
        excess = total - max(ceiling, *(earlier for *_, earlier in self._recent))
        self._over_for = self._over_for + seconds if excess > 1 else 0
        can_fall = any(command.limit_watts > 0 for command in self._commands.values())
        if excess < 0 or (self._over_for >= _OVER_SECONDS and can_fall):
            self._trim = max(0, self._trim + excess * min(seconds / _TRIM_SECONDS, 1))
        return self._trim

    def _is_held_back(self, key: int, ratings: Ratings) -> bool:
        if (command := self._commands.get(key)) is None:
            return True
        near = _NEAR * ratings.max_watts
        return command.limit_watts - near <= self._outputs[key] < ratings.max_watts - near

    def _limits(self, budget: float, group: Mapping[int, Ratings]) -> dict[int, float]:
        wanted = {
            key: one.max_watts
            if self._is_held_back(key, one)
            else max(self._outputs[key], 0) + _ROOM * one.max_watts
            for key, one in group.items()
        }
        return share_out(budget, {key: one.max_watts for key, one in group.items()}, wanted)

    def _allocate(
        self,
        controls: Controls,
        live: Mapping[int, Ratings],
        ceiling: float,
        floor: float,
        may_steer: bool,
    ) -> tuple[dict[int, float], dict[int, float]]:
        """Limits and set-points. Sun comes before a discharge, and charging before curtailing."""
        solar = {key: one for key, one in live.items() if not one.is_battery}
        batteries = {key: one for key, one in live.items() if one.is_battery}
        sun = sum(self._outputs[key] for key in solar)
        charging = sum(max(-self._outputs[key], 0) for key in batteries)
        limits = self._limits(ceiling + charging * may_steer, solar)
        limits |= self._limits(ceiling - (sun if may_steer else sum(limits.values())), batteries)
        storage = {
            key: one
            for key, one in (batteries or solar).items()
            if one.charge_watts and "target" in one.abilities
        }
        if not storage:
            return limits, {}
        delivers = sum(self._outputs[key] for key in storage)
        others = sum(self._outputs[key] for key in live) - delivers
        charge_rating = sum(one.charge_watts for one in storage.values())
        most = math.inf
        if batteries and may_steer and ceiling < sum(one.max_watts for one in solar.values()):
            # Curtailed sun cannot be read, so the battery makes room and the sun fills it.
            is_curtailed = (
                any(self._is_held_back(key, one) for key, one in solar.items()) and sun > 0
            )
            near = 2 * _NEAR * sum(one.max_watts for one in solar.values())
            room = _CHARGE_STEP * charge_rating if is_curtailed else min(near, max(sun, 0))
            most = ceiling - others - room
        least = max(floor - (others if may_steer else 0), -_or(controls.load_watts, math.inf))
        if not any(c.target_watts is not None for c in self._commands.values()):
            self._storage_left_alone = min(delivers, 0) if batteries else delivers
        own = _or(
            controls.battery_watts if batteries and may_steer else None, self._storage_left_alone
        )
        target = max(min(own, most if most < 0 else math.inf), least)
        if controls.target_watts is not None and may_steer:
            target = least
        elif target == own and controls.battery_watts is None:
            return limits, {}
        return limits, _split(target, storage, limits)


def _split(
    target: float, storage: Mapping[int, Ratings], limits: Mapping[int, float]
) -> dict[int, float]:
    if target < 0:
        rating = sum(one.charge_watts for one in storage.values())
        return {key: max(target / rating, -1) * one.charge_watts for key, one in storage.items()}
    rating = sum(one.max_watts for one in storage.values())
    return {key: min(target / rating * one.max_watts, limits[key]) for key, one in storage.items()}


def _safe_share(one: Ratings, safe: float, solar_rating: float, units: int) -> float:
    """The panels share the safe output; batteries do so only where there are none."""
    if solar_rating:
        return 0 if one.is_battery else min(safe / solar_rating, 1) * one.max_watts
    return min(safe / units, one.max_watts)
