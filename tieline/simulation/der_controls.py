"""IEEE 2030.5's controls as commands to the model of an inverter. No I/O."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

from ieee2030_5 import model as m
from ieee2030_5.client import Change, acting
from tieline.agents.site.controls import (
    OF_AVAILABLE_W,
    OF_MAX_VA,
    OF_MAX_W,
    controls_of_change,
    points_of,
    share_of,
)
from tieline.simulation.grid_support import Curve, FrequencyDroop, GridSupport, TripPoint
from tieline.simulation.inverter_model import Commands, Nameplate

GRADIENT = 1000  # the inverter's own setGradW: 10 % a second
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
    told = controls_of_change(change, plate.max_watts, plate.charge_watts, plate.max_var, GRADIENT)
    if change.provisional and told.export_watts is None and told.generation_watts is None:
        told = replace(told, export_watts=0)
    return Commands(**vars(told), support=_support(change.effective, change.curves, plate))


def demand_response_mode(modes: m.DERControlBase) -> int | None:
    """The DRM of AS/NZS 4755, 0 to 8, that CSIP-AUS expresses with these modes, if any."""
    if modes.op_mod_connect is False:
        return 0
    if (share := share_of(modes.op_mod_fixed_w)) is None:
        return None
    # Consumption has the modes 1 to 4, and generation 5 to 8: none, half, three quarters, more.
    step = sum(abs(share) > most for most in (0.0001, 0.5, 0.75))
    return step + (1 if share < 0 else 5)


def _var_reference(ref_type: int, plate: Nameplate) -> float:
    """All of its vars are available at any output, so statVarAvail counts as setMaxVar."""
    return plate.max_watts if ref_type in (OF_MAX_W, OF_MAX_VA) else plate.max_var


def _scaled(curve: m.DERCurve, x_unit: float, y_unit: float) -> Curve:
    return Curve(tuple((x * x_unit, y * y_unit) for x, y in points_of(curve)))


def _support(
    modes: m.DERControlBase, curves: Mapping[str, m.DERCurve], plate: Nameplate
) -> GridSupport:
    found: dict[str, Any] = {}
    percent = plate.max_watts / 100
    if curve := curves.get("op_mod_volt_watt"):
        if curve.y_ref_type == OF_AVAILABLE_W:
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
        points = zip(points_of(curve), signs, strict=True)
        found["watt_power_factor"] = Curve(
            tuple((x * percent, (1 - abs(y)) * sign) for (x, y), sign in points)
        )
    if modes.op_mod_freq_droop:
        found["droop"] = FrequencyDroop(*acting.droop(modes.op_mod_freq_droop)[:4])
    trips = (
        TripPoint(quantity, over, level / 100 if quantity == "voltage" else level, seconds)
        for mode, (quantity, over) in _TRIPS.items()
        if mode in curves
        for seconds, level in points_of(curves[mode])
    )
    return GridSupport(**found, trips=tuple(trips))
