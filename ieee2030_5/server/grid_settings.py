"""A site's grid settings, as the default control and the curves of its own DER program."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from gridcore.control import audiences
from gridcore.control import grid_settings as grid
from gridcore.control.grid_settings import store
from gridcore.vocabulary import Device
from ieee2030_5 import model as m
from ieee2030_5.server import values
from ieee2030_5.server.view import View

# The modes that link to a curve, in the order of curveType.
CURVE_MODES = (
    "freq_watt",
    *("hfrt_may_trip", "hfrt_must_trip"),
    *("hvrt_may_trip", "hvrt_momentary_cessation", "hvrt_must_trip"),
    *("lfrt_may_trip", "lfrt_must_trip"),
    *("lvrt_may_trip", "lvrt_momentary_cessation", "lvrt_must_trip"),
    *("volt_var", "volt_watt", "watt_pf", "watt_var"),
)
# DERUnitRefType. The 2018 edition has no share of setMaxVA, and setMaxW is the nearest.
_REFERENCES = {"max_w": 1, "max_var": 2, "available_var": 3, "voltage": 4, "available_w": 7}
_MAX_VA = {"2018": 1, "2023": 8}
# By table: its modes, and how far beyond the quickest stage a curve begins.
_RIDE_THROUGH = {
    "over_voltage": ("hvrt", 10),
    "under_voltage": ("lvrt", -100),
    "over_frequency": ("hfrt", 1),
    "under_frequency": ("lfrt", -1),
}
_IN_HUNDREDTHS = {
    "percent_per_second": "set_grad_w",
    "soft_start_percent_per_second": "set_soft_grad_w",
    "min_voltage_percent": "set_es_low_volt",
    "max_voltage_percent": "set_es_high_volt",
    "min_hz": "set_es_low_freq",
    "max_hz": "set_es_high_freq",
    "delay_seconds": "set_es_delay",
    "ramp_seconds": "set_es_ramp_tms",
    "random_delay_seconds": "set_es_random_delay",
}


class _Shape(NamedTuple):
    mode: str
    points: Sequence[tuple[float, float]]
    reference: str = ""
    response_seconds: float | None = None
    absorbing: bool | None = None  # of a curve of power factors


@dataclass
class _Published:
    """`modes` are fields of DERControlBase, and `settings` of DefaultDERControl."""

    modes: dict[str, Any] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)
    curves: list[m.DERCurve] = field(default_factory=list)


def in_force(view: View, device: Device) -> dict[str, store.Setting]:
    codes = audiences.of(device)
    view.depends.update(map(store.change_key, codes))
    return view.once(("grid settings", device.id), lambda: store.resolve(view.db, codes))


def added_to(
    default: m.DefaultDERControl, view: View, device: Device, program_href: str
) -> m.DefaultDERControl:
    """Its version counts changes of the limits, so other grid settings give it another mRID."""
    if not (settings := in_force(view, device)):
        return default
    found = _published(view, device, program_href)
    since = max(int(one.since) for one in settings.values())
    return replace(
        default,
        mrid=view.context.mrid(default.mrid, *settings.items()),
        der_control_base=replace(default.der_control_base, **found.modes),
        updated_time=max(default.updated_time or 0, since),
        **found.settings,
    )


def curves(view: View, device: Device, program_href: str) -> list[m.DERCurve]:
    return _published(view, device, program_href).curves


def _published(view: View, device: Device, program_href: str) -> _Published:
    found = _Published()
    for name, (table, _, since) in in_force(view, device).items():
        if isinstance(table, grid.Ramps | grid.EnterService):
            given = ((key, getattr(table, key)) for key in table.__struct_fields__)
            found.settings |= {_IN_HUNDREDTHS[k]: round(v * 100) for k, v in given if v is not None}
        elif isinstance(table, grid.FixedPowerFactor):
            found.modes["op_mod_fixed_pf_inject_w"] = m.PowerFactorWithExcitation(
                displacement=round(table.factor * 1000),
                excitation=bool(table.absorbing),
                multiplier=-3,
            )
        elif isinstance(table, grid.FrequencyDroop):
            found.modes["op_mod_freq_droop"] = m.FreqDroopType(
                dbof=round(table.over_deadband_hz * 1000),
                dbuf=round(table.under_deadband_hz * 1000),
                kof=round(table.over_droop_percent * 10),
                kuf=round(table.under_droop_percent * 10),
                open_loop_tms=round(table.response_seconds * 100),
            )
        for shape in _shapes(name, table):
            found.curves.append(curve := _curve(view, device, program_href, shape, since))
            found.modes[f"op_mod_{shape.mode}"] = m.DERCurveLink(href=curve.href or "")
    return found


def _shapes(name: str, table: Any) -> Iterator[_Shape]:
    match table:
        case grid.VoltVar():
            points = [*zip(table.voltage_percent, table.var_percent, strict=True)]
            yield _Shape("volt_var", points, table.percent_of, table.response_seconds)
        case grid.VoltWatt():
            points = [*zip(table.voltage_percent, table.watt_percent, strict=True)]
            yield _Shape("volt_watt", points, table.percent_of, table.response_seconds)
        case grid.FrequencyWatt():
            points = [*zip(table.hz, table.watt_percent, strict=True)]
            yield _Shape("freq_watt", points, "max_w", table.response_seconds)
        case grid.WattVar():
            points = [*zip(table.watt_percent, table.var_percent, strict=True)]
            yield _Shape("watt_var", points, table.percent_of)
        case grid.WattPowerFactor():
            points = [*zip(table.watt_percent, table.factor, strict=True)]
            yield _Shape("watt_pf", points, absorbing=table.absorbing)
        case grid.RideThrough():
            prefix, beyond = _RIDE_THROUGH[name]
            reference = "voltage" if name.endswith("voltage") else ""
            for region in table.__struct_fields__:
                if stages := getattr(table, region):
                    yield _Shape(f"{prefix}_{region}", _staircase(stages, beyond), reference)


def _staircase(stages: Sequence[Any], beyond: float) -> list[tuple[float, float]]:
    """A region's edge as (seconds, level). Lines join the points, so each step takes two."""
    quickest_first = sorted(stages, key=lambda stage: stage.seconds)
    level, points = max(0, quickest_first[0].level + beyond), []
    for stage in quickest_first:
        points += [(stage.seconds, level), (stage.seconds, stage.level)]
        level = stage.level
    return [*points, (points[-1][0] + 1, level)]


def _curve(view: View, device: Device, program: str, shape: _Shape, since: float) -> m.DERCurve:
    """Clients keep a curve by its path or mRID, so both follow from all that it says."""
    references = {**_REFERENCES, "max_va": _MAX_VA[view.edition], "": 0}
    y_multiplier = -2 if shape.absorbing is None else -3
    seconds, reference = shape.response_seconds, references[shape.reference]
    mrid = view.context.mrid(device.enrolled, device.name, shape, reference, since)
    return m.DERCurve(
        href=f"{program}/dc/{mrid[:8].hex()}",
        mrid=mrid,
        description=values.text(shape.mode.replace("_", " ")),
        creation_time=int(since),
        curve_type=CURVE_MODES.index(shape.mode),
        curve_data=[
            m.CurveData(
                xvalue=round(x * 100),
                yvalue=round(y * 10**-y_multiplier),
                excitation=shape.absorbing,
            )
            for x, y in shape.points
        ],
        open_loop_tms=None if seconds is None else round(seconds * 100),
        x_multiplier=-2,
        y_multiplier=y_multiplier,
        y_ref_type=reference,
    )
