"""DER programs, with their controls, default control and curves."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import Any

from ieee2030_5 import model as m
from ieee2030_5.server import action_mapping, dispatch_events, grid_settings
from ieee2030_5.server.errors import RequestError
from ieee2030_5.server.grid_settings import CURVE_MODES
from ieee2030_5.server.resources import Resource
from ieee2030_5.server.routing import ResolvedPath
from ieee2030_5.server.sets.programs import BY_PRIMACY, Family, event_lists
from ieee2030_5.server.view import View

PROGRAMS = Family("DERProgram", "derp", BY_PRIMACY, lambda _, **fields: m.DERProgram(**fields))

_VOLT_VAR, _WATT_PF = CURVE_MODES.index("volt_var"), CURVE_MODES.index("watt_pf")


def curve_links(control: Any) -> Iterator[tuple[int, m.DERCurveLink]]:
    """Each curve that a control links to, with the curveType that its mode needs."""
    base = getattr(control, "der_control_base", None)
    for curve_type, mode in enumerate(CURVE_MODES):
        if link := getattr(base, f"op_mod_{mode}", None):
            yield curve_type, link


def _verify_links(view: View, path: ResolvedPath, control: Any) -> None:
    for needed, link in curve_links(control):
        target = view.context.router.resolve(link.href)
        curve = view.find(target) if target and target.top.href == path.top.href else None
        if not isinstance(curve, m.DERCurve):
            raise RequestError(
                f"{link.href} is no DERCurve of {path.top.href}; publish the curve together "
                "with the control, or link to the path that it was given"
            )
        if curve.curve_type != needed:
            raise RequestError(
                f"{link.href} has curveType {curve.curve_type}, and its mode needs {needed}"
            )


def _verify_curve(_view: View, _place: ResolvedPath, curve: m.DERCurve) -> None:
    references = curve.v_ref, curve.autonomous_v_ref_enable, curve.autonomous_v_ref_time_constant
    if curve.curve_type != _VOLT_VAR and any(given is not None for given in references):
        raise RequestError("vRef and the autonomousVRef fields belong only in a volt-var curve")
    if any((p.excitation is None) == (curve.curve_type == _WATT_PF) for p in curve.curve_data):
        raise RequestError(
            "each point of a watt-PF curve needs `excitation`, and no other point has it"
        )


def _default(view: View, path: ResolvedPath) -> m.DefaultDERControl:
    """Every program has one, even if it is empty. A device's limits are in its own program's."""
    program = dispatch_events.program_at(view, path)
    if program is None and (stored := view.stored(path)):
        assert isinstance(stored, m.DefaultDERControl)
        return stored
    mrid = program.mrid(view, "dderc") if program else view.context.mrid(view.find(path.top).mrid)
    default = m.DefaultDERControl(mrid=mrid, version=0, der_control_base=m.DERControlBase())
    if program is None or not program.is_own:
        return default
    if (record := dispatch_events.record_of(view, program.device)).default_updated:
        default = dataclasses.replace(
            default,
            der_control_base=action_mapping.der_modes(record.default),
            version=record.default_version,
            updated_time=record.default_updated,
        )
    return grid_settings.added_to(default, view, program.device, path.top.href)


def _curves(view: View, path: ResolvedPath) -> list[m.DERCurve]:
    if (program := dispatch_events.program_at(view, path)) is None:
        return view.stored_in(path.href)
    return grid_settings.curves(view, program.device, path.top.href) if program.is_own else []


RESOURCES = (
    *PROGRAMS.resources(),
    *event_lists("DERControl", "/derp/*/derc", verify=_verify_links),
    Resource(
        "DefaultDERControl",
        "/derp/*/dderc",
        load=_default,
        subscribable=1,
        published=True,
        verify=_verify_links,
    ),
    Resource("DERCurveList", "/derp/*/dc", load=_curves, order="creation_time- mrid-"),
    Resource("DERCurve", "/derp/*/dc/*", published=True, verify=_verify_curve),
)
