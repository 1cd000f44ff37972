"""DER modes: which are in force, and their bits. No I/O."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Iterable
from typing import Any

from ieee2030_5 import model as m
from ieee2030_5.client.entries import Entry, Owed, Status
from ieee2030_5.client.programs import Program, modes_of
from ieee2030_5.values import bits

# In the order of their bits, from bit 2 of DERControlType on into DERControlType2.
_NAMES = """
connect energize fixed_pf_absorb_w fixed_pf_inject_w fixed_var fixed_w freq_droop freq_watt
hfrt_may_trip hfrt_must_trip hvrt_may_trip hvrt_momentary_cessation hvrt_must_trip lfrt_may_trip
lfrt_must_trip lvrt_may_trip lvrt_momentary_cessation lvrt_must_trip max_lim_w target_var target_w
volt_var volt_watt watt_pf watt_var delta_var delta_w fixed_v grid_connect_permit island_permit
max_lim_pct_va_absorb max_lim_pct_va_inject max_lim_pct_var_absorb max_lim_pct_var_inject
max_lim_pct_w_absorb max_lim_var_absorb max_lim_var_inject max_lim_w_absorb max_lim_w_inject
target_v
"""
_MODES = tuple(f"op_mod_{name}" for name in _NAMES.split())
_ENVELOPE = tuple(f"op_mod_{name}_lim_w" for name in ("exp", "imp", "gen", "load"))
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


def mode_bits(modes: Collection[str]) -> tuple[bytes, bytes]:
    """As DERControlType and DERControlType2."""
    every = sum(1 << bit for bit, name in enumerate(_MODES, 2) if name in modes)
    return (every % 2**32).to_bytes(4), (every >> 32).to_bytes(4)


def disabled_by(settings: m.DERSettings) -> frozenset[str]:
    """The modes that the settings switch off. A bitmap that is absent switches off none."""
    maps = (
        (settings.modes_enabled, enumerate(_MODES[:30], 2)),
        (settings.modes_enabled2, enumerate(_MODES[30:])),
        (settings.doe_modes_enabled, enumerate(_ENVELOPE)),
    )
    return frozenset(
        name
        for enabled, names in maps
        for bit, name in names
        if enabled is not None and not bits(enabled) >> bit & 1
    )


def resolve(
    running: Iterable[Entry], programs: Iterable[Program], disabled: Collection[str]
) -> tuple[m.DERControlBase, dict[str, m.DERCurve], dict[str, int]]:
    """Each mode from the best event that holds it, or else from the best default that sets it.

    With them come their curves, and the settings that only a default carries.
    """
    values: dict[str, Any] = {}
    curves: dict[str, m.DERCurve] = {}
    settings: dict[str, int] = {}
    sources = [
        (entry.event.der_control_base, entry.listed.curves, entry.modes)
        for entry in running
        if isinstance(entry.event, m.DERControl)
    ]
    for program in sorted(programs, key=lambda one: (one.primacy, one.key)):
        if (default := program.default) is not None:
            base = default.der_control_base
            sources.append((base, program.curves, {mode for mode, _ in modes_of(base)}))
            given = {name: getattr(default, name) for name in DEFAULT_SETTINGS}
            settings = {k: v for k, v in given.items() if v is not None} | settings
    ramp = None
    for base, own_curves, modes in sources:
        for mode, value in modes_of(base):
            if mode in modes and mode not in values and mode not in disabled:
                values[mode] = None if getattr(value, "disabled", False) else value
                ramp = base.ramp_tms if ramp is None else ramp
                if values[mode] is not None and mode in own_curves:
                    curves[mode] = own_curves[mode]
    return m.DERControlBase(**values, ramp_tms=ramp), curves, settings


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
