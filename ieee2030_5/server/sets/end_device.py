"""EndDevice and Registration, registering in band, and the devices that one speaks for."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from gridcore.control import audiences
from gridcore.devices import registry
from gridcore.devices.names import as_nmi
from gridcore.facts import DeviceRegistered
from gridcore.fleet import connection_points, enrolment
from gridcore.identity import new_pin, sfdi_of
from gridcore.vocabulary import Device
from ieee2030_5 import model as m
from ieee2030_5.server import dispatch_events
from ieee2030_5.server.errors import RequestError
from ieee2030_5.server.resources import Resource, open_to
from ieee2030_5.server.routing import ResolvedPath, Trust, WriteResult
from ieee2030_5.server.settings import PROTOCOL
from ieee2030_5.server.tables import arrivals
from ieee2030_5.server.view import View
from ieee2030_5.server.writing import device_list, discard, keep, save

_IN_BAND = {"registered": "in band"}
_LFDI_BYTES = 20
_BY_PRIORITY = 3


def in_2023(view: View, _place: ResolvedPath) -> bool:
    return view.edition == "2023"


def takes_controls(view: View, path: ResolvedPath) -> bool:
    return view.owner(path).kind == "device"


def _described(device: Device, reported: m.EndDevice | None) -> m.EndDevice:
    model = reported or m.EndDevice(sfdi=0, changed_time=int(device.enrolled.timestamp()))
    model.href, model.lfdi = f"/edev/{device.id}", device.lfdi
    model.sfdi = sfdi_of(device.lfdi or b"")
    model.enabled = model.enabled is not False
    return model


def _end_devices(view: View, path: ResolvedPath) -> list[m.EndDevice]:
    reported = {model.href: model for model in view.stored_in(path.href)}
    return [_described(device, reported.get(f"/edev/{device.id}")) for device in view.devices]


def _prepare_page(view: View, listed: list[m.EndDevice]) -> None:
    """Each one's link counts its assignments, which follow from its events."""
    if view.counting and view.manages:
        found = (view.device((model.href or "").rpartition("/")[2]) for model in listed)
        dispatch_events.load_records(view, [one for one in found if one and one.kind == "device"])


def _end_device(view: View, path: ResolvedPath) -> m.EndDevice | None:
    device = view.device(path.token)
    if device is None:
        return None
    return _described(device, next(iter(view.stored_in("/edev", audiences.own(device.id))), None))


def _with_post_rate(view: View, path: ResolvedPath, model: m.EndDevice) -> None:
    model.post_rate = view.post_rate(view.owner(path))


def _has_sfdi(model: Any, query: Mapping[str, str]) -> bool:
    return "sFDI" not in query or query["sFDI"].lstrip("0") == str(model.sfdi).lstrip("0")


def _claimed_lfdi(view: View, model: m.EndDevice) -> bytes:
    if model.lfdi is None and view.manages:
        raise RequestError("an aggregator must name its device by lFDI")
    lfdi = model.lfdi if model.lfdi is not None else view.lfdi or b""
    if len(lfdi) != _LFDI_BYTES:
        raise RequestError(f"an lFDI has 40 hex digits, and this has {len(lfdi) * 2}")
    if not view.manages and lfdi != view.lfdi:
        raise RequestError("the lFDI is not that of this certificate", 403)
    if model.sfdi != sfdi_of(lfdi):
        raise RequestError(f"the sFDI of this lFDI is {sfdi_of(lfdi)}, not {model.sfdi}")
    return lfdi


def _register(view: View, path: ResolvedPath, model: m.EndDevice) -> WriteResult:
    tx, lfdi = view.tx, _claimed_lfdi(view, model)
    if known := registry.find_one(tx, lfdi=lfdi):
        where = {"Location": f"/edev/{known.id}"} if view.device(known.id) else {}
        raise RequestError("that lFDI is registered already", 409, headers=where)
    if view.settings.in_band == "off":
        raise RequestError("devices are enrolled by the operator here", 403)
    name = f"device-{model.sfdi}"
    applicant = enrolment.Applicant(
        protocol=PROTOCOL,
        name=f"device-{lfdi.hex().upper()}" if registry.find_one(tx, name=name) else name,
        kind="device",
        lfdi=lfdi,
        pin=new_pin(),
        aggregator=view.caller.name if view.caller else None,
        options=_IN_BAND,
    )
    try:
        (device,) = enrolment.enroll(tx, view.context.core.adapters, [applicant])
    except enrolment.ApplicantError as error:
        raise RequestError(str(error), 403) from error
    tx.upsert(arrivals, {"device_id": device.id})
    tx.publish(DeviceRegistered(device.name))
    own = view.context.router.below(path, str(device.id))
    save(view, own, audiences.own(device.id), model)
    return WriteResult(201, own.href)


def _update(view: View, path: ResolvedPath, model: m.EndDevice) -> WriteResult:
    lfdi = view.owner(path).lfdi or b""
    if model.lfdi not in (None, lfdi) or model.sfdi != sfdi_of(lfdi):
        raise RequestError("an EndDevice cannot change its lFDI or sFDI")
    if model.distribution != _BY_PRIORITY:
        discard(view, view.context.router.below(path, "aggp"))
    return keep(view, path, model)


def _keep_priority(view: View, path: ResolvedPath, model: m.AggregationPriority) -> WriteResult:
    """A priority is there only while the distribution is by priority, so it sets that."""
    device = _end_device(view, path.above)
    assert device is not None
    keep(view, path.above, replace(device, distribution=_BY_PRIORITY))
    return keep(view, path, model)


def _deregister(view: View, path: ResolvedPath, _model: None) -> WriteResult:
    device = view.owner(path)
    # Removal takes the device's readings with it, which is for whoever admitted it to decide.
    if not _IN_BAND.items() <= device.options.items():
        raise RequestError(
            "the operator enrolled this device, so only the operator removes it", 403
        )
    if device.aggregator_id is not None and not view.manages:
        raise RequestError("only its aggregator removes this device", 403)
    enrolment.remove(view.tx, view.context.core.adapters, device)
    return WriteResult()


def _registration(view: View, path: ResolvedPath) -> m.Registration | None:
    device = view.owner(path)
    if device.pin is None:
        return None
    return m.Registration(date_time_registered=int(device.enrolled.timestamp()), pin=device.pin)


def _without_poll_rate(_view: View, _place: ResolvedPath, model: m.Registration) -> None:
    model.poll_rate = None  # 2023 forbids it, and 2018 has no use for it


def _keep_connection_point(view: View, path: ResolvedPath, model: m.ConnectionPoint) -> WriteResult:
    if (nmi := as_nmi(model.connection_point_id)) is None:
        raise RequestError(
            "connectionPointId must be an NMI: ten characters, and perhaps its checksum"
        )
    connection_points.record_reported(view.tx, view.owner(path), nmi)
    return keep(view, path, model)._replace(location=path.href)  # CSIP-AUS clients follow it


RESOURCES = (
    Resource(
        "EndDeviceList",
        "/edev",
        trust=Trust.APPLICANT,
        load=_end_devices,
        prepare=_prepare_page,
        order="changed_time- sfdi+ href+",
        keeps=_has_sfdi,
        subscribable=1,
        polled=True,
        post=_register,
    ),
    *open_to(
        Trust.SELF_SIGNED,
        Resource(
            "EndDevice",
            "/edev/*",
            load=_end_device,
            finish=_with_post_rate,
            subscribable=1,
            put=_update,
            delete=_deregister,
        ),
        Resource("Registration", "/edev/*/rg", load=_registration, finish=_without_poll_rate),
        Resource("DeviceStatus", "/edev/*/dstat", put=keep, delete=discard, links={"Time": "/tm"}),
    ),
    Resource(
        "ConnectionPoint",
        "/edev/*/cp",
        shown=lambda view, path: view.extension is not None and takes_controls(view, path),
        put=_keep_connection_point,
    ),
    *device_list(
        "ProxiedDevice",
        "/edev/*/prxy",
        "changed_time- sfdi+ href+",
        shown=in_2023,
        keeps=_has_sfdi,
        identity=lambda device: device.sfdi,
    ),
    *device_list(
        "AggregatedDevice",
        "/edev/*/adev",
        "sfdi+ href+",
        shown=in_2023,
        keeps=_has_sfdi,
        identity=lambda device: device.lfdi.hex(),
    ),
    Resource(
        "AggregationPriority", "/edev/*/aggp", shown=in_2023, put=_keep_priority, delete=discard
    ),
)
