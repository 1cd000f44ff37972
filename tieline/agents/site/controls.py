"""What the utility asks of a site, in watts and vars, from either protocol. No I/O."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from gridcore import vocabulary as words
from ieee2030_5 import model as m
from ieee2030_5.client import Change, acting
from ieee2030_5.values import amount, times_ten
from tieline.agents.site.hardware import GridCurve, GridSettings

OF_MAX_W, OF_AVAILABLE_W, OF_MAX_VA = 1, 7, 8  # of DERUnitRefType
_REFERENCES: dict[int, Any] = {
    2: "max_var",
    3: "available_var",
    OF_AVAILABLE_W: "available_watts",
    OF_MAX_VA: "max_va",
}
_ENTER_SERVICE = {  # all in hundredths
    "set_es_high_volt": "high_percent",
    "set_es_low_volt": "low_percent",
    "set_es_high_freq": "high_hz",
    "set_es_low_freq": "low_hz",
    "set_es_delay": "delay_seconds",
    "set_es_random_delay": "random_seconds",
    "set_es_ramp_tms": "ramp_seconds",
}


@dataclass(frozen=True, kw_only=True)
class Controls:
    """None leaves a mode to the site. Watts and vars are positive when the DER delivers them."""

    connect: bool = True
    energize: bool = True
    export_watts: float | None = None  # this limit and the next hold at the site's meter
    import_watts: float | None = None
    generation_watts: float | None = None  # this limit and the next hold at the inverters
    load_watts: float | None = None
    target_watts: float | None = None
    battery_watts: float | None = None
    target_var: float | None = None
    generating_power_factor: float | None = None  # negative absorbs vars
    charging_power_factor: float | None = None
    ramp_seconds: float | None = None  # for the change to these controls, or else:
    ramp_watts_per_second: float = 0  # 0 is at once


def controls_of_change(
    change: Change, max_watts: float, charge_watts: float, max_var: float, gradient: int = 0
) -> Controls:
    """`gradient` is the setGradW that holds until a default control sets one."""
    modes, cap = change.effective, share_of(change.effective.op_mod_max_lim_w)
    targets, vars_asked = [amount(modes.op_mod_target_w)], [amount(modes.op_mod_target_var)]
    if (share := share_of(modes.op_mod_fixed_w)) is not None:
        targets.append(share * (charge_watts if share < 0 else max_watts))
    if fixed := modes.op_mod_fixed_var:
        vars_asked.append(
            fixed.value
            / 10_000
            * (max_watts if fixed.ref_type in (OF_MAX_W, OF_MAX_VA) else max_var)
        )
    generation = amount(modes.op_mod_gen_lim_w), None if cap is None else cap * max_watts
    return Controls(
        connect=modes.op_mod_connect is not False,
        energize=modes.op_mod_energize is not False,
        export_watts=_least(amount(modes.op_mod_exp_lim_w), amount(modes.op_mod_max_lim_w_inject)),
        import_watts=_least(amount(modes.op_mod_imp_lim_w), amount(modes.op_mod_max_lim_w_absorb)),
        generation_watts=_least(*generation),
        load_watts=amount(modes.op_mod_load_lim_w),
        target_watts=_least(*targets),
        battery_watts=amount(modes.op_mod_storage_target_w),
        target_var=_least(*vars_asked),
        generating_power_factor=_power_factor(modes.op_mod_fixed_pf_inject_w),
        charging_power_factor=_power_factor(modes.op_mod_fixed_pf_absorb_w),
        ramp_seconds=None if modes.ramp_tms is None else modes.ramp_tms / 100,
        ramp_watts_per_second=change.settings.get("set_grad_w", gradient) * max_watts / 1e4,
    )


def controls_of_actions(actions: Iterable[words.Action]) -> Controls:
    """Of two actions of one kind, the first holds."""
    found: dict[str, Any] = {}
    for action in reversed([*actions]):
        mode = words.MODES[type(action)]
        match action:
            case words.Connect(on) | words.Energize(on):
                found[mode] = on
            case words.Ramp(seconds):
                found["ramp_seconds"] = seconds
            case words.Setpoint(watts):
                found["target_watts"] = 0.0 - watts
            case words.ReactiveSetpoint(var):
                found["target_var"] = 0.0 - var
            case words.PowerFactor(factor, absorbing):
                found["generating_power_factor"] = -factor if absorbing else factor
            case (
                words.ExportLimit()
                | words.ImportLimit()
                | words.GenerationLimit()
                | words.LoadLimit()
            ):
                found[f"{mode}_watts"] = action.watts
    return Controls(**found)


def grid_settings_of(change: Change) -> GridSettings:
    found: dict[str, Any] = {}
    for mode, curve in change.curves.items():
        stretch = (curve.v_ref or 10_000) / 10_000
        found[mode.removeprefix("op_mod_")] = GridCurve(
            tuple((x * stretch, y) for x, y in points_of(curve)),
            _REFERENCES.get(curve.y_ref_type, "max_watts"),
            None if curve.open_loop_tms is None else curve.open_loop_tms / 100,
        )
    if droop := change.effective.op_mod_freq_droop:
        found["freq_droop"] = acting.droop(droop)._asdict()
    if given := change.settings.keys() & _ENTER_SERVICE.keys():
        found["enter_service"] = {_ENTER_SERVICE[k]: change.settings[k] / 100 for k in given}
    return found


def points_of(curve: m.DERCurve) -> Iterator[tuple[float, float]]:
    for point in curve.curve_data:
        x, y = point.xvalue, point.yvalue
        yield times_ten(x, curve.x_multiplier), times_ten(y, curve.y_multiplier)


def share_of(percent: Any) -> float | None:
    """Hundredths of a percent, which the 2023 edition wraps in a type."""
    return None if percent is None else float(getattr(percent, "value", percent)) / 10_000


def _least(*values: float | None) -> float | None:
    return min((value for value in values if value is not None), key=abs, default=None)


def _power_factor(mode: m.PowerFactorWithExcitation | None) -> float | None:
    if mode is None:
        return None
    return times_ten(mode.displacement, mode.multiplier) * (-1 if mode.excitation else 1)
