"""A device's DER, and its ratings, settings and status as the fleet's Capability."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

from gridcore.control import audiences
from gridcore.devices import reports
from gridcore.devices.alarms import DeviceAlarms
from gridcore.store import Transaction
from gridcore.vocabulary import Capability, Device
from ieee2030_5 import model as m
from ieee2030_5.server import alarms, availability, documents, values
from ieee2030_5.server.documents import Document
from ieee2030_5.server.errors import RequestError
from ieee2030_5.server.resources import Hook, Resource
from ieee2030_5.server.routing import ResolvedPath, WriteResult
from ieee2030_5.server.sets.der_programs import PROGRAMS
from ieee2030_5.server.sets.end_device import in_2023, takes_controls
from ieee2030_5.server.sets.programs import BY_PRIMACY
from ieee2030_5.server.view import ServerContext, View
from ieee2030_5.server.writing import device_list, keep

_DER = "/edev/*/der/*"
_CONNECTED, _IS_DER = 1, 1 << 3
_KINDS: dict[int, Literal["generator", "storage", "virtual"]] = {
    1: "virtual",
    **dict.fromkeys((2, 3, 4, 5, 6), "generator"),
    **dict.fromkeys((80, 81, 82, 83), "storage"),
}
# A Capability's field, and its name in DERSettings and DERCapability after `set_` or `rtg_`.
_LIMITS = {
    "max_watts": "max_w",
    "max_charge_watts": "max_charge_rate_w",
    "max_discharge_watts": "max_discharge_rate_w",
    "max_var": "max_var",
    "max_va": "max_va",
    "capacity_wh": "max_wh",
}


def _magnitude(quantity: Any) -> float | None:
    return None if quantity is None else abs(values.amount(quantity) or 0.0)


def _record(view: View, path: ResolvedPath, **fields: Any) -> None:
    view.context.core.record_capability(view.tx, view.owner(path), Capability(**fields))


def _rated(view: View, path: ResolvedPath, _model: Any) -> None:
    """A setting counts before the rating that it adjusts, whichever of them came last."""
    settings, ratings = (
        view.stored(view.context.router.below(path.parent, name)) for name in ("derg", "dercap")
    )

    def limit(name: str) -> Any:
        return getattr(settings, f"set_{name}", None) or getattr(ratings, f"rtg_{name}", None)

    factors = filter(None, (limit("min_pf_over_excited"), limit("min_pf_under_excited")))
    is_load = ratings and not (ratings.type or values.bits(ratings.modes_supported))
    _record(
        view,
        path,
        kind="load" if is_load else _KINDS.get(ratings.type) if ratings else None,
        min_power_factor=max(
            (values.times_ten(f.displacement, f.multiplier) for f in factors), default=None
        ),
        **{field: _magnitude(limit(name)) for field, name in _LIMITS.items()},
    )


def _state(status: m.DERStatus) -> Capability:
    states = [status.connect_status, status.gen_connect_status, status.stor_connect_status]
    connected = [bool(values.bits(state.value) & _CONNECTED) for state in states if state]
    charge = status.state_of_charge_status
    return Capability(
        online=any(connected) if connected else None,
        state_of_charge=charge.value / 10_000 if charge else None,
    )


def _status(view: View, path: ResolvedPath, status: m.DERStatus) -> None:
    device = view.owner(path)
    alarms.follow_status(DeviceAlarms(view.tx, device), status)
    view.context.core.record_capability(view.tx, device, _state(status))


def keep_statuses(
    context: ServerContext, tx: Transaction, sent: Sequence[tuple[Device, m.DERStatus]]
) -> None:
    """What a PUT of the DERStatus does, for many devices."""
    devices, stored = [device for device, _ in sent], []
    known, raised = reports.capabilities_of(tx, devices), DeviceAlarms.of_each(tx, devices)
    for device, status in sent:
        alarms.follow_status(raised[device.id], status)
        href, state = f"/edev/{device.id}/der/1/ders", _state(status)
        stored.append(Document(href, href, audiences.own(device.id), status))
        before = known.get(device.id, Capability())
        known[device.id] = reports.laid_over(before, state, device)
        if known[device.id] != before:
            context.core.record_capability(tx, device, state)
    documents.put(tx, *stored, refiled=False)


def _available(view: View, path: ResolvedPath, available: m.DERAvailability) -> None:
    availability.record(view, view.owner(path), available)


def _keep_capability(view: View, path: ResolvedPath, model: m.DERCapability) -> WriteResult:
    if view.extension and model.doe_modes_supported is None:
        raise RequestError("CSIP-AUS requires doeModesSupported in a DERCapability")
    return alarms.keep_description(view, path, model)


def _with_envelope_modes(_view: View, _place: ResolvedPath, model: m.DERCapability) -> None:
    # It may have been stored before the device was given the profile that requires this.
    model.doe_modes_supported = model.doe_modes_supported or b"\0"


def _usage_point(view: View, path: ResolvedPath) -> m.UsagePoint | None:
    points = view.stored_in("/upt", audiences.own(view.owner(path).id))
    return next((point for point in points if values.bits(point.role_flags) & _IS_DER), None)


def _programs(view: View, path: ResolvedPath) -> list[m.DERProgram]:
    device = view.owner(path)
    return [p for code in audiences.of(device) for p in PROGRAMS.assigned(view, device, code)]


def _current_program(view: View, path: ResolvedPath) -> m.DERProgram | None:
    """The best of the programs that have an active control, or else the best of all."""
    ranked = sorted(_programs(view, path), key=lambda program: program.primacy)
    busy = (p for p in ranked if view.find(view.context.resolve(f"{p.href}/actderc")))
    return next(busy, ranked[0] if ranked else None)


def _reports(pattern: str, *, whole: bool) -> tuple[Resource, ...]:
    """The reports of a DER or of one of its components. Only the whole's reach the fleet."""

    def told(hook: Hook) -> Hook | None:
        return hook if whole else None

    return (
        Resource(
            "DERCapability",
            f"{pattern}/dercap",
            put=_keep_capability,
            stored=told(_rated),
            finish=_with_envelope_modes,
        ),
        Resource(
            "DERSettings",
            f"{pattern}/derg",
            subscribable=1,
            put=alarms.keep_description,
            stored=told(_rated),
        ),
        Resource("DERStatus", f"{pattern}/ders", subscribable=1, put=keep, stored=told(_status)),
        Resource(
            "DERAvailability", f"{pattern}/dera", subscribable=1, put=keep, stored=told(_available)
        ),
    )


RESOURCES = (
    Resource(
        "DERList",
        "/edev/*/der",
        shown=takes_controls,
        load=lambda _, path: [m.DER(href=f"{path.href}/1")],
        order="href+",
    ),
    Resource("DER", _DER, subscribable=1),
    *_reports(_DER, whole=True),
    Resource(
        "AssociatedUsagePoint", f"{_DER}/upt", "UsagePoint", load=_usage_point, link="if present"
    ),
    Resource(
        "AssociatedDERProgramList",
        f"{_DER}/derp",
        "DERProgramList",
        load=_programs,
        order=BY_PRIMACY,
        subscribable=1,
        polled=True,
    ),
    Resource("CurrentDERProgram", f"{_DER}/cdp", "DERProgram", load=_current_program, link="2018"),
    Resource("CurrentDERControls", f"{_DER}/cdc", shown=in_2023, subscribable=1, put=keep),
    *device_list(
        "DERComponent", f"{_DER}/dercom", "href+", shown=in_2023, identity=lambda c: c.lfdi.hex()
    ),
    *_reports(f"{_DER}/dercom/*", whole=False),
)
