"""How each action of the fleet's vocabulary is said in IEEE 2030.5. No I/O.

An issued event keeps its modes as a few plain values, from which its model is made:

    exp, imp, gen, load   the limits of CSIP-AUS, in W
    max, fixed            opModMaxLimW and opModFixedW, in hundredths of a percent
    target, var           opModTargetW and opModTargetVar, with the fleet's sign
    pf, absorbing         a power factor in thousandths
    connect, energize     true or false
    ramp                  rampTms
    duty                  a load control's duty cycle
    level, amount         its TargetReduction in W: to stay below, or to cut by
    baseline, mandatory   what a level was worked out from; drProgramMandatory
    price, peak           in units of PRICE_EXPONENT
    after                 the creationTime of a publication that a backstop must be newer than
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from functools import lru_cache
from typing import Any, NamedTuple

from gridcore import vocabulary as words
from gridcore.control.claims import Claim
from gridcore.control.pieces import Piece
from ieee2030_5 import model as m
from ieee2030_5.server import values
from ieee2030_5.server.events import EVERY_CATEGORY
from ieee2030_5.server.issued import Values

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
_AUSTRALIAN = {"export": "exp", "import": "imp", "generation": "gen", "load": "load"}
_ONLY_AUSTRALIAN = "only CSIP-AUS has {}; give the device that profile"
_NO_DEMAND = (
    "it has sent no reading of its demand in the last hour, and IEEE 2030.5 gives a "
    "shed as a level to stay below; send an import limit instead"
)
NO_RATING = "it has not reported its setMaxW, of which this is a share; it is sent once it has"


class Form(NamedTuple):
    name: str
    basis: float | None = None  # the rating or the baseline that it needs, in W
    charge_basis: float | None = None  # the rating of which a negative opModFixedW is a share

    @property
    def family(self) -> str:
        return _FAMILIES[self.name]


@dataclass(slots=True)
class Target:
    """What is known of a device, as far as the choice of a form depends on it."""

    uses_csip_aus: bool
    cuts_by_amount: bool
    rating: float | None = None
    charge_rating: float | None = None
    is_der: bool = False
    modes: int = 0
    demand: float | None = None


def category_of(resource: str | None) -> int:
    if resource is None:
        return EVERY_CATEGORY
    plain = re.sub(r"[^a-z]+", " ", resource.lower())
    matches = (bits for names, bits in _CATEGORIES if re.search(rf"\b({names})\b", plain))
    return next(matches, _SMART_APPLIANCE)


class _Steps(NamedTuple):
    """What the steps of one mode of a dispatch have in common, as they all take one form."""

    problem: str | None
    draws: bool = False
    exports: bool = False
    needs_demand: bool = False


@lru_cache(256)
def _steps(instruction: words.Instruction, mode: str) -> _Steps:
    every: list[Any] = [instruction]
    if isinstance(instruction, words.Schedule):
        every = [step.action for step in instruction.steps]
    elif isinstance(instruction, words.Modes):
        every = [action for action in instruction.actions if words.MODES[type(action)] == mode]
    watts = [getattr(action, "watts", 0) for action in every]
    needs_demand = mode == "shed" and any(action.baseline is None for action in every)
    return _Steps(_out_of_range(every), max(watts) > 0, min(watts) < 0, needs_demand)


def form_for(claim: Claim, target: Target) -> Form | str:
    """The form, or else why there is none."""
    mode = claim.mode
    steps = _steps(claim.dispatch.instruction, mode) if claim.dispatch else _Steps(None)
    if steps.problem:
        return steps.problem
    if mode in _AUSTRALIAN and target.uses_csip_aus:
        return Form("envelope")
    if mode in ("export", "generation"):
        is_zero = not getattr(claim.action, "watts", 0)
        return Form("percent", target.rating) if target.rating or is_zero else NO_RATING
    if mode == "load" or (mode == "import" and claim.fallback):
        return _ONLY_AUSTRALIAN.format(
            "a load limit" if mode == "load" else "a default import limit"
        )
    if mode == "setpoint":
        return _setpoint(claim.resource, steps, target)
    if mode == "shed" and target.cuts_by_amount:
        return Form("amount")
    if steps.needs_demand:
        return _NO_DEMAND if target.demand is None else Form("load", target.demand)
    if mode in ("import", "shed", "level"):
        return Form("load")
    return Form("price" if mode == "price" else "direct")


def _setpoint(resource: str | None, steps: _Steps, target: Target) -> Form | str:
    is_der = category_of(resource) in (_PV, _STORAGE) if resource else target.is_der
    if not (is_der or steps.exports):
        return Form("load")
    if target.modes & _TARGET_W or not target.rating:
        return Form("direct")
    if target.modes & _FIXED_W:
        return Form("fixed", target.rating, target.charge_rating or target.rating)
    if not target.modes & _MAX_LIM_W:
        return Form("direct")
    if steps.draws:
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


def _tightest(said: Values, name: str, value: float) -> None:
    said[name] = min(value, said.get(name, value))


def put(said: Values, action: Any, form: Form) -> None:
    """Add an action to an event's values. Where modes share a field, the tightest is sent."""
    if form.name == "envelope":
        said[_AUSTRALIAN[words.MODES[type(action)]]] = float(action.watts)
        return
    match action:
        case words.Ramp(seconds):
            said["ramp"] = round(seconds * 100)
        case words.Connect(on):
            said["connect"] = on
        case words.Energize(on):
            said["energize"] = on
        case words.ReactiveSetpoint(var):
            said["var"] = float(var)
        case words.PowerFactor(factor, absorbing):
            said |= {"pf": round(factor * 1000), "absorbing": absorbing}
        case words.Price(per_kwh, peak):
            said |= {"price": price_of(per_kwh), "peak": peak}
        case words.Level(level):
            said["duty"] = 100 - 25 * level
        case words.Shed(watts) if form.name == "amount":
            said["amount"] = float(watts)
        case words.Shed(watts, baseline):
            said["baseline"] = float((form.basis or 0) if baseline is None else baseline)
            _tightest(said, "level", max(0.0, said["baseline"] - watts))
        case _ if form.name == "load":
            _tightest(said, "level", float(action.watts))
        case _ if form.name == "percent":
            _tightest(said, "max", percent_of(abs(action.watts), form.basis))
        case words.Setpoint(watts) if form.name == "fixed" and watts > 0:
            said["fixed"] = -percent_of(watts, form.charge_basis)
        case words.Setpoint(watts) if form.name == "fixed":
            said["fixed"] = percent_of(-watts, form.basis)
        case _:
            said["target"] = float(action.watts)


def values_of(piece: Piece, form_of: Callable[[Claim], Form]) -> Values:
    said: Values = {}
    for (mode, _, _), (action, claim, _) in piece.settings.items():
        put(said, action, Form("direct") if mode == "ramp" else form_of(claim))
    is_load = not said.keys().isdisjoint(("duty", "level", "amount"))
    if is_load and any(c.is_ceiling or (c.dispatch and c.dispatch.mandatory) for c in piece.claims):
        said["mandatory"] = True
    return said


def der_modes(said: Values) -> m.DERControlBase:
    """A DER counts what it gives as positive, the reverse of the fleet."""
    base = m.DERControlBase(
        op_mod_exp_lim_w=limit(said.get("exp")),
        op_mod_imp_lim_w=limit(said.get("imp")),
        op_mod_gen_lim_w=limit(said.get("gen")),
        op_mod_load_lim_w=limit(said.get("load")),
        op_mod_max_lim_w=said.get("max"),
        op_mod_fixed_w=said.get("fixed"),
        op_mod_connect=said.get("connect"),
        op_mod_energize=said.get("energize"),
        ramp_tms=said.get("ramp"),
    )
    if "target" in said:
        base.op_mod_target_w = m.ActivePower(**values.scaled(-said["target"]))
    if "var" in said:
        base.op_mod_target_var = m.ReactivePower(**values.scaled(-said["var"]))
    if "pf" in said:
        base.op_mod_fixed_pf_inject_w = m.PowerFactorWithExcitation(
            displacement=said["pf"], excitation=said["absorbing"], multiplier=-3
        )
    return base


def load_fields(said: Values) -> dict[str, Any]:
    """The part of an EndDeviceControl that says what to do."""
    fields: dict[str, Any] = {}
    if "duty" in said:
        fields["duty_cycle"] = m.DutyCycle(normal_value=said["duty"])
    if (watts := said.get("level", said.get("amount"))) is not None:
        unit, value = (2, watts) if watts <= _UINT16 else (1, min(watts / 1000, _UINT16))
        fields["target_reduction"] = m.TargetReduction(type=unit, value=math.floor(round(value, 6)))
    return fields


def watts_shed(said: Values, applied: m.AppliedTargetReduction, seconds: float) -> float | None:
    """What a device's AppliedTargetReduction amounts to, against the dispatch's baseline."""
    factor = {0: 3_600_000 / seconds, 1: 1000.0, 2: 1.0}.get(applied.type)
    if factor is None or said.keys().isdisjoint(("baseline", "amount")):
        return None
    watts = applied.value * factor
    return max(0.0, float(said["baseline"]) - watts) if "baseline" in said else watts
