"""IEEE 2030.5's controls as commands to the model of an inverter. No I/O."""

from collections.abc import Iterator, Mapping
from typing import Any, Literal

from ieee2030_5 import model as m
from ieee2030_5.client import Change, acting
from ieee2030_5.values import amount, times_ten
from tieline.simulation.grid_support import Curve, FrequencyDroop, GridSupport, TripPoint
from tieline.simulation.inverter_model import Commands, Nameplate

GRADIENT = 1000  # the inverter's own setGradW: 10 % a second
_OF_MAX_W, _OF_AVAILABLE_W, _OF_MAX_VA = 1, 7, 8  # of DERUnitRefType
# By mode: what it watches, and whether from above. It rides through where it only may trip.
_TRIPS: dict[str, tuple[Literal["voltage", "frequency"], bool]] = {
    "op_mod_hvrt_must_trip": ("voltage", True),
    "op_mod_hvrt_momentary_cessation": ("voltage", True),
    "op_mod_lvrt_must_trip": ("voltage", False),
    "op_mod_lvrt_momentary_cessation": ("voltage", False),
    "op_mod_hfrt_must_trip": ("frequency", True),
    "op_mod_lfrt_must_trip": ("frequency", False),
}
# Every mode of the 2018 edition, and of CSIP-AUS.
_NAMES = """
connect energize fixed_pf_absorb_w fixed_pf_inject_w fixed_var fixed_w freq_droop freq_watt
hfrt_may_trip hvrt_may_trip lfrt_may_trip lvrt_may_trip max_lim_w target_var target_w volt_var
volt_watt watt_pf watt_var exp_lim_w imp_lim_w gen_lim_w load_lim_w storage_target_w
"""
MODES = frozenset({*_TRIPS, *(f"op_mod_{name}" for name in _NAMES.split())})


def commands_of(change: Change, plate: Nameplate) -> Commands:
    """What is in force, in watts and vars, for an inverter whose settings are its ratings.

    While the client is unsure what is in force, it exports nothing unless a limit is known.
    """
    modes, cap = change.effective, _share(change.effective.op_mod_max_lim_w)
    targets, vars_asked = [amount(modes.op_mod_target_w)], [amount(modes.op_mod_target_var)]
    if (share := _share(modes.op_mod_fixed_w)) is not None:
        targets.append(share * (plate.charge_watts if share < 0 else plate.max_watts))
    if fixed := modes.op_mod_fixed_var:
        vars_asked.append(fixed.value / 10_000 * _var_reference(fixed.ref_type, plate))
    generation = amount(modes.op_mod_gen_lim_w), None if cap is None else cap * plate.max_watts
    export = amount(modes.op_mod_exp_lim_w)
    unsure = change.provisional and export is None and _least(*generation) is None
    return Commands(
        connect=modes.op_mod_connect is not False,
        energize=modes.op_mod_energize is not False,
        export_watts=0 if unsure else export,
        import_watts=amount(modes.op_mod_imp_lim_w),
        generation_watts=_least(*generation),
        load_watts=amount(modes.op_mod_load_lim_w),
        target_watts=_least(*targets),
        battery_watts=amount(modes.op_mod_storage_target_w),
        target_var=_least(*vars_asked),
        generating_power_factor=_power_factor(modes.op_mod_fixed_pf_inject_w),
        charging_power_factor=_power_factor(modes.op_mod_fixed_pf_absorb_w),
        support=_support(modes, change.curves, plate),
        ramp_seconds=None if modes.ramp_tms is None else modes.ramp_tms / 100,
        ramp_watts_per_second=change.settings.get("set_grad_w", GRADIENT) * plate.max_watts / 1e4,
    )


def demand_response_mode(modes: m.DERControlBase) -> int | None:
    """The DRM of AS/NZS 4755, 0 to 8, that CSIP-AUS expresses with these modes, if any."""
    if modes.op_mod_connect is False:
        return 0
    if (share := _share(modes.op_mod_fixed_w)) is None:
        return None
    # Consumption has the modes 1 to 4, and generation 5 to 8: none, half, three quarters, more.
    step = sum(abs(share) > most for most in (0.0001, 0.5, 0.75))
    return step + (1 if share < 0 else 5)


def _share(percent: Any) -> float | None:
    """Hundredths of a percent, which the 2023 edition wraps in a type."""
    return None if percent is None else float(getattr(percent, "value", percent)) / 10_000


def _least(*values: float | None) -> float | None:
    return min((value for value in values if value is not None), key=abs, default=None)


def _power_factor(mode: m.PowerFactorWithExcitation | None) -> float | None:
    if mode is None:
        return None
    return times_ten(mode.displacement, mode.multiplier) * (-1 if mode.excitation else 1)


def _var_reference(ref_type: int, plate: Nameplate) -> float:
    """All of its vars are available at any output, so statVarAvail counts as setMaxVar."""
    return plate.max_watts if ref_type in (_OF_MAX_W, _OF_MAX_VA) else plate.max_var


def _points(curve: m.DERCurve) -> Iterator[tuple[float, float]]:
    for point in curve.curve_data:
        x, y = point.xvalue, point.yvalue
        yield times_ten(x, curve.x_multiplier), times_ten(y, curve.y_multiplier)


def _scaled(curve: m.DERCurve, x_unit: float, y_unit: float) -> Curve:
    return Curve(tuple((x * x_unit, y * y_unit) for x, y in _points(curve)))


def _support(
    modes: m.DERControlBase, curves: Mapping[str, m.DERCurve], plate: Nameplate
) -> GridSupport:
    found: dict[str, Any] = {}
    percent = plate.max_watts / 100
    if curve := curves.get("op_mod_volt_watt"):
        if curve.y_ref_type == _OF_AVAILABLE_W:
            found["volt_watt_of_sun"] = _scaled(curve, 0.01, 0.01)
        else:
            found["volt_watt"] = _scaled(curve, 0.01, percent)
    if curve := curves.get("op_mod_freq_watt"):
        found["frequency_watt"] = _scaled(curve, 1, percent)
    if curve := curves.get("op_mod_volt_var"):
        per_unit = (curve.v_ref or 10_000) / 10_000 / 100
        found["volt_var"] = _scaled(curve, per_unit, _var_reference(curve.y_ref_type, plate) / 100)
    if curve := curves.get("op_mod_watt_var"):
        found["watt_var"] = _scaled(curve, percent, _var_reference(curve.y_ref_type, plate) / 100)
    if curve := curves.get("op_mod_watt_pf"):
        signs = (-1 if point.excitation else 1 for point in curve.curve_data)
        points = zip(_points(curve), signs, strict=True)
        found["watt_power_factor"] = Curve(
            tuple((x * percent, (1 - abs(y)) * sign) for (x, y), sign in points)
        )
    if modes.op_mod_freq_droop:
        found["droop"] = FrequencyDroop(*acting.droop(modes.op_mod_freq_droop)[:4])
    trips = (
        TripPoint(quantity, over, level / 100 if quantity == "voltage" else level, seconds)
        for mode, (quantity, over) in _TRIPS.items()
        if mode in curves
        for seconds, level in _points(curves[mode])
    )
    return GridSupport(**found, trips=tuple(trips))
