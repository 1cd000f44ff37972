"""From what is asked of the home to a setting for each appliance. No I/O."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from coap_proxy import Description, State
from gridcore.vocabulary import (
    Action,
    Connect,
    Energize,
    ExportLimit,
    GenerationLimit,
    ImportLimit,
    Level,
    LoadLimit,
    Price,
    Setpoint,
)
from tieline.agents.gateway.settings import ApplianceSettings, Household

Value = float | bool | None
Plan = dict[str, dict[str, Value]]  # by appliance and control; what is absent is left alone

_JOBS = ("shiftable-load", "ev-charger")
_STEP_WATTS = 10  # so that a flicker of the meter is no new command


@dataclass(frozen=True)
class ApplianceStatus:
    """An appliance that answered. `own` holds the household's values that are overridden now."""

    settings: ApplianceSettings
    description: Description
    state: State
    own: Mapping[str, Value]

    @property
    def is_battery(self) -> bool:
        return self.can("battery_target")

    def can(self, control: str) -> bool:
        return not self.settings.opt_out and control in self.description.controls

    def household_value(self, control: str) -> Value:
        value: Value = self.own.get(control, getattr(self.state, control))
        return value

    def wanted_watts(self) -> float:
        """What it may draw if left alone."""
        state = self.state
        if self.household_value("on") is False or (state.job and state.job.energy <= 0):
            return 0.0
        limit = self.household_value("limit")
        return min(state.max_power or state.power or 0.0, math.inf if limit is None else limit)


def site_watts(seen: Sequence[ApplianceStatus], expected: int) -> float | None:
    """The meter's reading or, with no meter, the sum of all appliances. None if one is missing."""
    meter = next((one for one in seen if one.description.kind == "meter"), None)
    if meter is not None:
        return meter.state.power
    powers = [one.state.power for one in seen if one.state.power is not None]
    return sum(powers) if len(powers) == expected else None


def plan(
    asked: Sequence[tuple[str | None, Action]],
    seen: Sequence[ApplianceStatus],
    site: float | None,
    household: Household,
) -> Plan:
    """`asked` is (resource, action), the highest priority first, with sheds turned into limits."""
    result: Plan = defaultdict(dict)
    whole = [action for resource, action in asked if resource is None]
    _cut_back(result, seen, _level(whole, household), household)
    for resource, action in reversed(asked):
        for one in seen:
            if one.settings.name == resource and isinstance(action, Setpoint | ImportLimit):
                _hold_to(result, one, action.watts)
    target = next((a.watts for a in whole if isinstance(a, Setpoint)), None)
    caps = [a.watts for a in whole if isinstance(a, ImportLimit | Setpoint)]
    if caps:
        _keep_below(result, seen, site, min(caps), exactly=target == min(caps))
    if limits := [action.watts for action in whole if isinstance(action, LoadLimit)]:
        _limit_loads(result, seen, min(limits))
    _limit_inverters(result, seen, site, whole)
    return {name: controls for name, controls in result.items() if controls}


def _limit_loads(result: Plan, seen: Sequence[ApplianceStatus], limit: float) -> None:
    """Unlike an import limit, it counts only what can be steered, and discharges nothing."""
    loads = [one for one in seen if one.can("limit") or one.can("on")]
    for one in loads:
        controls = result[one.settings.name]
        given = controls.get("limit")
        wanted = min(one.wanted_watts(), math.inf if given is None else given)
        if controls.get("on") is False:
            continue
        if wanted > limit:
            _hold_to(result, one, limit)
            wanted = limit if one.can("limit") else 0.0
        limit -= wanted
    for one in (one for one in seen if one.is_battery):
        own = result[one.settings.name].get("battery_target", one.household_value("battery_target"))
        charge = max(0.0, (one.state.pv or 0.0) if own is None else own)
        if charge > limit:
            _hold_to(result, one, limit)
        limit -= min(charge, limit)


def _limit_inverters(
    result: Plan, seen: Sequence[ApplianceStatus], site: float | None, asked: Sequence[Action]
) -> None:
    """No appliance has a switch to the grid, so one that is to disconnect ceases instead."""
    switches = {type(one): one.on for one in reversed(asked) if isinstance(one, Connect | Energize)}
    ceased = not all(switches.values())
    inverters = [one for one in seen if one.can("export_limit")]
    for one in inverters:
        others = 0.0 if site is None else site - (one.state.power or 0.0)
        caps = [action.watts + others for action in asked if isinstance(action, ExportLimit)]
        caps += [a.watts / len(inverters) for a in asked if isinstance(a, GenerationLimit)]
        if caps or ceased:
            result[one.settings.name]["export_limit"] = 0.0 if ceased else _floor(max(0, min(caps)))
    for one in seen:
        if ceased and one.is_battery:
            _hold_to(result, one, 0)


def _level(actions: Sequence[Action], household: Household) -> int:
    price = next((action for action in actions if isinstance(action, Price)), None)
    ceiling = math.inf if household.max_price is None else household.max_price
    dear = price is not None and (price.peak or float(price.per_kwh) > ceiling)
    level = next((action.level for action in actions if isinstance(action, Level)), 0)
    return max(level, 1 if dear else 0)


def _cut_back(
    result: Plan, seen: Sequence[ApplianceStatus], level: int, household: Household
) -> None:
    for one in seen if level else ():
        controls, setpoint = result[one.settings.name], one.household_value("setpoint")
        if one.can("setpoint") and setpoint is not None and level < 3:
            direction = 1 if one.settings.cooling else -1
            controls["setpoint"] = setpoint + direction * level * household.setback
        elif one.can("on") and (level == 3 or one.description.kind in _JOBS):
            controls["on"] = False


def _hold_to(result: Plan, one: ApplianceStatus, watts: float) -> None:
    controls, most = result[one.settings.name], one.state.max_power or math.inf
    if one.is_battery:
        controls["battery_target"] = max(-most, min(most, _floor(watts)))
    elif one.can("limit"):
        controls.pop("on", None)
        controls["limit"] = _floor(max(0.0, watts))
    elif one.can("on") and watts < one.wanted_watts():
        controls["on"] = False


def _keep_below(
    result: Plan, seen: Sequence[ApplianceStatus], site: float | None, cap: float, exactly: bool
) -> None:
    loads = [one for one in seen if one.can("limit") or one.can("on")]
    batteries = [one for one in seen if one.is_battery]
    if site is None:  # with no meter reading, only switching everything off is sure to do
        budget = 0.0
    else:
        steered = sum(one.state.power or 0.0 for one in loads)
        steered += sum(one.state.battery_power or 0.0 for one in batteries)
        budget = cap - (site - steered)
    if exactly:  # a set-point is met with the battery before any load is cut
        budget += (reserve := sum(b.state.max_power or 0.0 for b in batteries if b.state.stored))
    for one in loads:
        controls = result[one.settings.name]
        given = controls.get("limit")
        wanted = min(one.wanted_watts(), math.inf if given is None else given)
        if controls.get("on") is False:
            continue
        if wanted > max(budget, 0.0):
            _hold_to(result, one, budget)
            wanted = max(budget, 0.0) if one.can("limit") else 0.0
        budget -= min(wanted, one.state.power or 0.0) if exactly else wanted
    if exactly:
        budget -= reserve
    for one in batteries:
        own = result[one.settings.name].get("battery_target", one.household_value("battery_target"))
        natural = (one.state.pv or 0.0) if own is None else own
        if exactly or natural > budget:
            _hold_to(result, one, budget)
            natural = result[one.settings.name]["battery_target"] or 0.0
        budget -= natural


def _floor(watts: float) -> float:
    return float(math.floor(round(watts / _STEP_WATTS, 6)) * _STEP_WATTS)
