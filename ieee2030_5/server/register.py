"""What devices have said that they are, in plain words, for the register of sites."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

from gridcore.store import Snapshot
from ieee2030_5 import model as m
from ieee2030_5.server import documents, tables, values
from ieee2030_5.server.grid_settings import CURVE_MODES

_PATHS = ("di", "der/1/dercap", "der/1/derg", "der/1/ders")
_TYPES = {
    **dict(enumerate(("unknown", "virtual", "engine", "fuel_cell", "pv", "chp", "generator"))),
    **dict(enumerate(("storage", "ev", "ev_charger", "pv_and_storage"), 80)),
}
_STATES = (
    *(None, "off", "sleeping", "starting", "running", "derated", "shutting_down", "fault"),
    *("standby", "test", "maker_defined"),
)
# By their bits: of DERControlType, of DERControlType2, and of CSIP-AUS's two bitmaps.
_MODES = {
    "modes_{}": (
        *("charge", "discharge", "connect", "energize", "fixed_pf_absorb", "fixed_pf_inject"),
        *("fixed_var", "fixed_w", "freq_droop", *CURVE_MODES[:11], "max_lim_w", "target_var"),
        *("target_w", *CURVE_MODES[11:], "delta_var", "delta_w", "fixed_v"),
        *("grid_connect_permit", "island_permit"),
    ),
    "modes_{}2": (
        *("max_lim_pct_va_absorb", "max_lim_pct_va_inject", "max_lim_pct_var_absorb"),
        *("max_lim_pct_var_inject", "max_lim_pct_w_absorb", "max_lim_var_absorb"),
        *("max_lim_var_inject", "max_lim_w_absorb", "max_lim_w_inject", "target_v"),
    ),
    "doe_modes_{}": ("export_limit", "import_limit", "generation_limit", "load_limit"),
    "vpp_modes_{}": ("storage_target",),
}
_AMOUNTS = {
    "w": "max_w",
    "va": "max_va",
    "var": "max_var",
    "wh": "max_wh",
    "charge_w": "max_charge_rate_w",
    "discharge_w": "max_discharge_rate_w",
}


def described(db: Snapshot, device_ids: Sequence[int]) -> dict[int, dict[str, Any]]:
    """By device id, the register's columns that it has reported. For up to a thousand devices."""
    hrefs = [f"/edev/{number}/{path}" for number in device_ids for path in _PATHS]
    found: dict[int, dict[str, Any]] = defaultdict(dict)
    for document in documents.where(db, tables.documents.c.href.in_(hrefs)):
        found[int(document.audience[1:])].update(_columns(document.model))
    return found


def _columns(model: Any) -> Iterator[tuple[str, Any]]:
    match model:
        case m.DeviceInformation():
            yield from (("maker_pen", model.mf_id), ("maker", model.mf_info))
            yield from (("model", model.mf_model), ("serial_number", model.mf_ser_num))
            yield from (("hardware", model.mf_hw_ver), ("firmware", model.sw_ver))
        case m.DERCapability():
            yield "der_type", _TYPES.get(model.type, str(model.type))
            yield "modes_supported", _modes(model, "supported")
            yield from _amounts(model, "rated", "rtg")
        case m.DERSettings():
            yield "modes_enabled", _modes(model, "enabled")
            yield "set_ramp_percent_per_s", model.set_grad_w / 100
            yield from _amounts(model, "set", "set")
        case m.DERStatus(inverter_status=m.InverterStatusType(value=state)):
            yield "operating_state", _STATES[state] if state < len(_STATES) else str(state)


def _amounts(model: Any, column: str, field: str) -> Iterator[tuple[str, float | None]]:
    for unit, name in _AMOUNTS.items():
        yield f"{column}_{unit}", values.amount(getattr(model, f"{field}_{name}"))


def _modes(model: Any, which: str) -> str | None:
    found = []
    for field, names in _MODES.items():
        bits = values.bits(getattr(model, field.format(which)))
        found += [name for bit, name in enumerate(names) if bits >> bit & 1] if bits else []
    return ";".join(found) or None
