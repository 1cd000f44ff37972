"""The DER modes in force, and the responses that say so. No I/O."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

from ieee2030_5 import model as m
from ieee2030_5.client.entries import Entry, Owed, Status, is_asked_for
from ieee2030_5.client.limits import Source
from ieee2030_5.client.modes import ALL_MODES
from ieee2030_5.client.modes import mode_bits as mode_bits
from ieee2030_5.client.programs import Program, modes_of
from ieee2030_5.codec import FlawedItem

_RESPONSES = {
    "DERControl": "DERControlResponse",
    "EndDeviceControl": "DrResponse",
    "TimeTariffInterval": "PriceResponse",
    "TextMessage": "TextResponse",
    "FlowReservationResponse": "FlowReservationResponseResponse",
}
# In the order of DefaultDERControlType's bits.
DEFAULT_SETTINGS = (
    *("set_es_delay", "set_es_high_freq", "set_es_high_volt", "set_es_low_freq"),
    *("set_es_low_volt", "set_es_ramp_tms", "set_es_random_delay", "set_grad_w", "set_soft_grad_w"),
)


class Resolved(NamedTuple):
    modes: m.DERControlBase
    curves: dict[str, m.DERCurve]
    settings: dict[str, int]  # what only a default carries
    sources: dict[str, Source]  # by mode


def resolve(
    running: Iterable[Entry], programs: Iterable[Program], disabled: Collection[str]
) -> Resolved:
    """Each mode from the best event that holds it, or else from the best default that sets it."""
    values: dict[str, Any] = {}
    curves: dict[str, m.DERCurve] = {}
    settings: dict[str, int] = {}
    sources: dict[str, Source] = {}
    controls: list[tuple[Any, dict[str, m.DERCurve], Collection[str], int | None]] = [
        (entry.event, entry.listed.curves, entry.modes, entry.end)
        for entry in running
        if isinstance(entry.event, m.DERControl)
    ]
    for program in sorted(programs, key=lambda one: (one.primacy, one.key)):
        if (default := program.default) is not None:
            controls.append((default, program.curves, ALL_MODES, None))
            given = {name: getattr(default, name) for name in DEFAULT_SETTINGS}
            settings = {k: v for k, v in given.items() if v is not None} | settings
    ramp = None
    for control, own_curves, modes, end in controls:
        base, mrid = control.der_control_base, control.mrid.hex().upper()
        for mode, value in modes_of(base):
            is_unread = isinstance(value, m.DERCurveLink) and mode not in own_curves
            if mode in modes and mode not in values and mode not in disabled and not is_unread:
                values[mode] = None if getattr(value, "disabled", False) else value
                sources[mode] = Source("default" if end is None else "event", mrid, mode, end)
                ramp = base.ramp_tms if ramp is None else ramp
                if values[mode] is not None and mode in own_curves:
                    curves[mode] = own_curves[mode]
    return Resolved(m.DERControlBase(**values, ramp_tms=ramp), curves, settings, sources)


def response_for(owed: Owed, lfdi: bytes) -> m.Response:
    entry = owed.entry
    response: m.Response = getattr(m, _RESPONSES[type(entry.event).__name__])(
        created_date_time=owed.at, end_device_lfdi=lfdi, status=int(owed.status), subject=entry.mrid
    )
    if isinstance(response, m.DERControlResponse):
        response.modes_responded, response.modes_responded2 = mode_bits(owed.modes)
    elif isinstance(response, m.DrResponse):
        if owed.status == Status.PARTLY_OUT:
            response.override_duration = min(entry.seconds_out, 0xFFFF)
        if owed.status in (Status.OPTED_IN, Status.STARTED, Status.COMPLETED, Status.RESUMED):
            return dataclasses.replace(response, **entry.applied)
    return response


def refusal_of(item: FlawedItem, lfdi: bytes, now: int) -> m.Response | None:
    """The response to an event that cannot be read, if it can be named and asks for one."""
    if item.name not in _RESPONSES or not item.key or not is_asked_for(item, Status.INVALID):
        return None
    response: m.Response = getattr(m, _RESPONSES[item.name])(
        created_date_time=now, end_device_lfdi=lfdi, status=int(Status.INVALID), subject=item.key
    )
    if isinstance(response, m.DERControlResponse):
        response.modes_responded, response.modes_responded2 = mode_bits(())
    return response


def default_response(default: m.DefaultDERControl, lfdi: bytes, now: int) -> m.Response:
    """2023 lets a default control ask for a receipt."""
    modes, more = mode_bits(dict(modes_of(default.der_control_base)))
    given = (getattr(default, name) is not None for name in DEFAULT_SETTINGS)
    return m.DefaultDERControlResponse(
        created_date_time=now,
        end_device_lfdi=lfdi,
        status=int(Status.RECEIVED),
        subject=default.mrid,
        defaults_responded=sum(flag << bit for bit, flag in enumerate(given)).to_bytes(4),
        modes_responded=modes,
        modes_responded2=more,
    )
