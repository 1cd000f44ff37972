"""Grid settings as the points of the models 703 and 705 to 712. No I/O."""

from collections.abc import Mapping

from tieline.agents.site.hardware import GridCurve, HardwareError
from tieline.agents.site.sunspec.registers import Block

ENTER_SERVICE, DROOP = 703, 711
_REGIONS = {"must_trip": "MustTrip.", "may_trip": "MayTrip.", "momentary_cessation": "MomCess."}
_TRIPS = {"lvrt": (707, "V"), "hvrt": (708, "V"), "lfrt": (709, "Hz"), "hfrt": (710, "Hz")}
# By name: the model, the group within one of its curves, and a point's x and y.
CURVES = {
    "volt_var": (705, "", "V", "Var"),
    "volt_watt": (706, "", "V", "W"),
    "watt_var": (712, "", "W", "Var"),
} | {
    f"{kind}_{region}": (model, group, "Tms", level)
    for kind, (model, level) in _TRIPS.items()
    for region, group in _REGIONS.items()
}
MODEL_OF = {name: place[0] for name, place in CURVES.items()} | {
    "freq_droop": DROOP,
    "enter_service": ENTER_SERVICE,
}
NUMBERS = {
    DROOP: {
        "over_hz": "DbOf",
        "under_hz": "DbUf",
        "over_gain": "KOf",
        "under_gain": "KUf",
        "response_seconds": "RspTms",
    },
    ENTER_SERVICE: {
        "high_percent": "ESVHi",
        "low_percent": "ESVLo",
        "high_hz": "ESHzHi",
        "low_hz": "ESHzLo",
        "delay_seconds": "ESDlyTms",
        "random_seconds": "ESRndTms",
        "ramp_seconds": "ESRmpTms",
    },
}
_DEPT_REF = {
    "Var": {"max_watts": 0, "max_var": 1, "available_var": 2, "max_va": 3},
    "W": {"max_watts": 0, "available_watts": 1},
}


def group_of(model: int) -> str:
    """The repeating group. Its first member is in force, and the second is there to be written."""
    return "Ctl" if model == DROOP else "Crv"


def settable(block: Block, index: int) -> dict[str, float]:
    """The writable values of one curve, by their names within it."""
    prefix = "" if block.id == ENTER_SERVICE else f"{group_of(block.id)}[{index}]."
    return {
        name.removeprefix(prefix): value
        for name, point in block.points.items()
        if name.startswith(prefix) and point.writable and name != "ES"
        if (value := block.get(name)) is not None
    }


def can_take(block: Block, name: str) -> bool:
    if name in CURVES:
        return block.has(f"Crv[1].{CURVES[name][1]}ActPt")
    return block.has("Ctl[1].DbOf" if block.id == DROOP else "ESVHi")


def values_for(
    block: Block, name: str, setting: GridCurve | Mapping[str, float]
) -> dict[str, float]:
    """Raises HardwareError if the model cannot say it."""
    if not isinstance(setting, GridCurve):
        return {NUMBERS[block.id][key]: value for key, value in setting.items()}
    _, group, x_name, y_name = CURVES[name]
    if len(setting.points) > (most := block.raw("NPt") or 0):
        raise HardwareError(f"it has {len(setting.points)} points, and there is room for {most}")
    values: dict[str, float] = {f"{group}ActPt": len(setting.points)}
    for index, (x, y) in enumerate(setting.points):
        values |= {f"{group}Pt[{index}].{x_name}": x, f"{group}Pt[{index}].{y_name}": y}
    if not group:
        if setting.reference not in _DEPT_REF[y_name]:
            raise HardwareError(f"it cannot be a share of {setting.reference}")
        values["DeptRef"] = _DEPT_REF[y_name][setting.reference]
    if setting.response_seconds is not None and block.has("Crv[1].RspTms"):
        values["RspTms"] = setting.response_seconds
    return values
