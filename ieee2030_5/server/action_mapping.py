"""How each action of the fleet's vocabulary is said in IEEE 2030.5. No I/O."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, NamedTuple

from gridcore import vocabulary as words
from ieee2030_5 import model as m
from ieee2030_5.server import values
from ieee2030_5.server.events import EVERY_CATEGORY

PRICE_EXPONENT = -5

# The list of programs in which each form travels.
_FAMILIES = {
    "envelope": "derp",  # CSIP-AUS limits in watts
    "percent": "derp",  # opModMaxLimW
    "fixed": "derp",  # opModFixedW
    "direct": "derp",  # a mode that needs no rating
    "load": "dr",
    "amount": "dr",  # for a device that reads TargetReduction as an amount to cut
    "price": "tp",
}

_FIXED_W, _MAX_LIM_W, _TARGET_W = (1 << bit for bit in (7, 20, 22))
_LARGEST = 3e13  # what 16 bits and a multiplier hold
_MOST_STEPS = 0xFFFF
_UINT16 = 0xFFFF

_SMART_APPLIANCE, _PV, _STORAGE = 1 << 7, 1 << 21, 1 << 25
_CATEGORIES = (
    ("water heater|boiler", 1 << 3),
    ("thermostat|hvac|heat pump|air conditioner", 1 << 0),
    ("pool", 1 << 4),
    ("ev|evse|vehicle|charger", 1 << 16 | 1 << 17),
    ("pv|solar", _PV),
    ("battery|storage", _STORAGE),
)
_NO_RATING = "it has not reported its setMaxW, of which this is a share; it is sent once it has"


class Form(NamedTuple):
    name: str
    basis: float | None = None  # the rating or the baseline that it needs, in W
    charge_basis: float | None = None  # the rating of which a negative opModFixedW is a share

    @property
    def stored_name(self) -> str:
        return self.name if self.charge_basis is None else f"{self.name} {self.charge_basis!r}"

    @classmethod
    def from_stored(cls, stored_name: str, basis: float | None = None) -> Form:
        name, _, charge_basis = stored_name.partition(" ")
        return cls(name, basis, float(charge_basis) if charge_basis else None)

    @property
    def family(self) -> str:
        return _FAMILIES[self.name]


@dataclass(slots=True)
class Target:
    """What is known of a device, as far as the choice of a form depends on it."""

    uses_csip_aus: bool = False
    rating: float | None = None
    charge_rating: float | None = None
    is_der: bool = False
    modes: int = 0
    demand: float | None = None
    cuts_by_amount: bool = False


def category_of(resource: str | None) -> int:
    if resource is None:
        return EVERY_CATEGORY
    plain = re.sub(r"[^a-z]+", " ", resource.lower())
    matches = (bits for names, bits in _CATEGORIES if re.search(rf"\b({names})\b", plain))
    return next(matches, _SMART_APPLIANCE)


class Plan:
    """Chooses the form of one dispatch for each of its targets."""

    def __init__(self, dispatch: words.Dispatch) -> None:
        actions: list[Any] = [action for _, _, action in dispatch.steps()]
        self.kind = type(actions[0])
        self.problem = _out_of_range(actions)
        watts = [getattr(action, "watts", 0) for action in actions]
        self._all_zero, self._draws, self._exports = not any(watts), max(watts) > 0, min(watts) < 0
        self.needs_demand = self.kind is words.Shed and any(a.baseline is None for a in actions)
        part = dispatch.resource and category_of(dispatch.resource)
        self._part_is_der = part in (_PV, _STORAGE) if part else None

    def form_for(self, target: Target) -> Form | str:
        """The form, or else why there is none."""
        if self.problem:
            return self.problem
        if self.kind in (words.ExportLimit, words.ImportLimit) and target.uses_csip_aus:
            return Form("envelope")
        if self.kind is words.ExportLimit:
            return Form("percent", target.rating) if target.rating or self._all_zero else _NO_RATING
        if self.kind is words.Setpoint:
            return self._setpoint(target)
        if self.kind is words.Shed and target.cuts_by_amount:
            return Form("amount")
        if self.needs_demand and target.demand is None:
            return (
                "it has sent no reading of its demand in the last hour, and IEEE 2030.5 gives a "
                "shed as a level to stay below; send an import limit instead"
            )
        if self.kind in (words.ImportLimit, words.Shed, words.Level):
            return Form("load", target.demand)
        return Form("price" if self.kind is words.Price else "direct")

    def _setpoint(self, target: Target) -> Form | str:
        is_der = target.is_der if self._part_is_der is None else self._part_is_der
        if not (is_der or self._exports):
            return Form("load")
        if target.modes & _TARGET_W or not target.rating:
            return Form("direct")
        if target.modes & _FIXED_W:
            charge_rating = (target.charge_rating or target.rating) if self._draws else None
            return Form("fixed", target.rating, charge_rating)
        if not target.modes & _MAX_LIM_W:
            return Form("direct")
        if self._draws:
            return "it supports neither opModTargetW nor opModFixedW, so it cannot be made to draw"
        return Form("percent", target.rating)


def _out_of_range(actions: list[Any]) -> str | None:
    if len(actions) > _MOST_STEPS:
        return f"a schedule has at most {_MOST_STEPS} steps here; send it in parts"
    for action in actions:
        if isinstance(action, words.Price) and abs(price_of(action.per_kwh)) > values.INT32:
            return f"a price of {action.per_kwh} does not fit IEEE 2030.5; the most is 21474 a kWh"
        if abs(getattr(action, "watts", 0) or getattr(action, "var", 0)) > _LARGEST:
            return "the power is larger than IEEE 2030.5 can carry; check its unit"
    return None


def price_of(per_kwh: Decimal) -> int:
    return round(per_kwh.scaleb(-PRICE_EXPONENT))


def percent_of(watts: float, rating: float | None) -> int:
    """In hundredths, rounded down so that a limit is never passed."""
    return min(10_000, math.floor(round(watts * 10_000 / rating, 6))) if rating else 0


def limit(watts: float | None) -> m.ActivePower | None:
    if watts is None:
        return None
    return m.ActivePower(**values.scaled(min(watts, _LARGEST), rounding=math.floor))


def der_modes(action: words.Action, form: Form) -> m.DERControlBase:
    """A DER counts what it gives as positive, the reverse of the fleet."""
    base = m.DERControlBase()
    match action:
        case words.ExportLimit(watts) if form.name == "envelope":
            base.op_mod_exp_lim_w = limit(watts)
        case words.ImportLimit(watts):
            base.op_mod_imp_lim_w = limit(watts)
        case words.ExportLimit(watts) | words.Setpoint(watts) if form.name == "percent":
            base.op_mod_max_lim_w = percent_of(abs(watts), form.basis)
        case words.Setpoint(watts) if form.name == "fixed" and watts > 0:
            # An event that was issued without a charge rating must stay as it was.
            base.op_mod_fixed_w = -percent_of(watts, form.charge_basis or form.basis)
        case words.Setpoint(watts) if form.name == "fixed":
            base.op_mod_fixed_w = percent_of(-watts, form.basis)
        case words.Setpoint(watts):
            base.op_mod_target_w = m.ActivePower(**values.scaled(-watts))
        case words.ReactiveSetpoint(var):
            base.op_mod_target_var = m.ReactivePower(**values.scaled(-var))
        case words.PowerFactor(factor, absorbing):
            base.op_mod_fixed_pf_inject_w = m.PowerFactorWithExcitation(
                displacement=round(factor * 1000), excitation=absorbing, multiplier=-3
            )
    return base


def _baseline(action: words.Shed, form: Form) -> float:
    return (form.basis or 0.0) if action.baseline is None else action.baseline


def load_fields(action: Any, form: Form) -> dict[str, Any]:
    """The part of an EndDeviceControl that says what to do."""
    if isinstance(action, words.Level):
        return {"duty_cycle": m.DutyCycle(normal_value=100 - 25 * action.level)}
    watts = action.watts
    if isinstance(action, words.Shed) and form.name == "load":
        watts = max(0.0, _baseline(action, form) - watts)
    unit, value = (2, watts) if watts <= _UINT16 else (1, min(watts / 1000, _UINT16))
    return {"target_reduction": m.TargetReduction(type=unit, value=math.floor(round(value, 6)))}


def watts_shed(
    action: words.Action, form: Form, applied: m.AppliedTargetReduction, seconds: float
) -> float | None:
    """What a device's AppliedTargetReduction amounts to, against the dispatch's baseline."""
    factor = {0: 3_600_000 / seconds, 1: 1000.0, 2: 1.0}.get(applied.type)
    if factor is None or not isinstance(action, words.Shed):
        return None
    watts = applied.value * factor
    return watts if form.name == "amount" else max(0.0, _baseline(action, form) - watts)
