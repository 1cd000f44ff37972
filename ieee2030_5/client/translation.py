"""Between the fleet's vocabulary and the standard's resources, from the device's side. No I/O."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from typing import Any, Literal, NamedTuple

from msgspec.structs import astuple

from gridcore import vocabulary as words
from ieee2030_5 import model as m
from ieee2030_5.client.effective import mode_bits
from ieee2030_5.client.programs import Listed, Statement, modes_of
from ieee2030_5.reserve import Output
from ieee2030_5.values import amount, bits, scaled, text, times_ten

_INT48, _UINT16 = 2**47 - 1, 0xFFFF
_WH, _REVERSE = 72, 19
_LAST_SECOND = 253_370_764_800
_CHARGES: dict[int | None, Literal["consumption", "rebate", "auxiliary", "demand", "tax"]] = {
    1: "rebate",
    2: "auxiliary",
    3: "demand",
    4: "tax",
}
_DER_TYPES: dict[str | None, int] = {"virtual": 1, "generator": 4, "storage": 80}
_FOLLOWED = (
    *("connect", "energize", "max_lim_w", "fixed_w"),
    *("target_w", "target_var", "fixed_pf_inject_w"),
)
RAMP = "ramp_tms"  # no mode, but it goes with those of its control
_DEFAULT_FIELDS: dict[type, str] = {
    words.ExportLimit: "export_watts",
    words.ImportLimit: "import_watts",
    words.GenerationLimit: "generation_watts",
    words.LoadLimit: "load_watts",
    words.Connect: "connect",
    words.Energize: "energize",
    words.Ramp: "ramp_seconds",
}
_LIMITS = {
    "max_charge_watts": ("max_charge_rate_w", "ActivePower"),
    "max_discharge_watts": ("max_discharge_rate_w", "ActivePower"),
    "max_var": ("max_var", "ReactivePower"),
    "max_va": ("max_va", "ApparentPower"),
    "capacity_wh": ("max_wh", "WattHour"),
}


def moment(seconds: float) -> datetime:
    return datetime.fromtimestamp(min(max(seconds, 0), _LAST_SECOND), UTC)


def _span(interval: m.DateTimeInterval) -> dict[str, Any]:
    return {"start": moment(interval.start), "end": moment(interval.start + interval.duration)}


def _fine(value: float, most: int = 2**15 - 1) -> dict[str, int]:
    """With a decimal where there is one, and room for it."""
    if value != round(value) and abs(value) * 10 <= most:
        return {"multiplier": -1, "value": round(value * 10)}
    return scaled(value, most)


def names_of(listed: Listed) -> tuple[str | None, str | None]:
    """An event's program and resource.

    A description names a resource only in a Tieline dispatch, whose href repeats its mRID.
    """
    event, title = listed.event, getattr(listed.program.resource, "description", None)
    dispatched = (event.href or "").endswith(f"/{bits(event.mrid[:6])}-{bits(event.mrid[10:12])}")
    resource = event.description if dispatched else None
    return None if title in (listed.program.assignment, resource) else title, resource


def scope_of(listed: Listed) -> object:
    """The parts of a site take their orders side by side, and so do named tariffs."""
    program, resource = names_of(listed)
    return resource, program if listed.program.rate else None


def _percent(mode: str, value: Any, ratings: words.Capability) -> float | None:
    """A share in W, of the rating that the server knows. None if that was never reported."""
    hundredths: int = getattr(value, "value", value)
    draws = mode == "max_lim_pct_w_absorb" or hundredths < 0
    rating = (ratings.max_charge_watts if draws else None) or ratings.max_watts
    reported = amount(m.ActivePower(**_fine(rating or 0)))
    return hundredths * (reported or 0.0) / 10_000 if reported or not hundredths else None


def _der_action(mode: str, value: Any, ratings: words.Capability) -> words.Action | None:
    match name := mode.removeprefix("op_mod_"):
        case "exp_lim_w" | "max_lim_w_inject":
            return words.ExportLimit(max(0.0, amount(value) or 0.0))
        case "imp_lim_w" | "max_lim_w_absorb":
            return words.ImportLimit(max(0.0, amount(value) or 0.0))
        case "gen_lim_w":
            return words.GenerationLimit(max(0.0, amount(value) or 0.0))
        case "load_lim_w":
            return words.LoadLimit(max(0.0, amount(value) or 0.0))
        case "connect":
            return words.Connect(value)
        case "energize":
            return words.Energize(value)
        case "target_w":
            return words.Setpoint(0.0 - (amount(value) or 0.0))
        case "target_var":
            return words.ReactiveSetpoint(0.0 - (amount(value) or 0.0))
        case "fixed_pf_inject_w" if (
            0 < (pf := times_ten(value.displacement, value.multiplier)) <= 1
        ):
            return words.PowerFactor(pf, value.excitation)
        case "max_lim_w" if (watts := _percent(name, value, ratings)) is not None:
            return words.ExportLimit(watts)
        case "max_lim_pct_w_absorb" if (watts := _percent(name, value, ratings)) is not None:
            return words.ImportLimit(watts)
        case "fixed_w" if (watts := _percent(name, value, ratings)) is not None:
            return words.Setpoint(0.0 - watts)
    return None


class Translation(NamedTuple):
    """An event in the vocabulary, by the mode that says each part."""

    actions: dict[str, words.Action]
    inexpressible: Sequence[str] = ()  # modes with no word, for which the event must be refused
    omitted: Sequence[str] = ()  # details with no word, without which it can still be followed


def der_actions(base: m.DERControlBase, ratings: words.Capability) -> Translation:
    found = {
        mode: _der_action(mode, value, ratings)
        for mode, value in modes_of(base)
        if not getattr(value, "disabled", False)
    }
    if found and base.ramp_tms is not None:
        found[RAMP] = words.Ramp(min(base.ramp_tms / 100, words.LONGEST_RAMP))
    return Translation(
        {mode: action for mode, action in found.items() if action},
        [mode for mode, action in found.items() if not action],
    )


def _load_actions(event: m.EndDeviceControl) -> Translation:
    """Its parts are ways for different appliances to cut back, of which a device takes one."""
    parts = ("target_reduction", "duty_cycle", "offset", "set_point", "appliance_load_reduction")
    given = [name for name in parts if getattr(event, name) is not None]
    factors = {0: 3_600_000 / max(1, event.interval.duration), 1: 1000.0, 2: 1.0}
    if event.load_shift_forward:
        return Translation({}, ["load_shift_forward"])
    action: words.Action
    if (target := event.target_reduction) and target.type in factors:
        taken, action = "target_reduction", words.ImportLimit(target.value * factors[target.type])
    elif event.duty_cycle:
        level = math.ceil((100 - event.duty_cycle.normal_value) / 25)
        taken, action = "duty_cycle", words.Level(min(3, max(0, level)))
    else:
        return Translation({}, given)
    return Translation({"load": action}, omitted=[name for name in given if name != taken])


def _price_actions(listed: Listed) -> Translation:
    program, unit = listed.program, listed.program.unit
    priced = [block for block in listed.blocks if block.price is not None]
    if not priced or not unit:
        return Translation({}, ["an interval with no price"])
    electric = not program.resource.service_category_kind and (unit.commodity or 0) <= 2
    if not electric or unit.uom != _WH or (unit.flow_direction or 1) not in (1, 4):
        return Translation({}, ["a price that is not for electricity consumed"])
    price = min(priced, key=lambda block: block.start_value).price or 0
    exponent = program.resource.price_power_of_ten_multiplier or 0
    per_kwh = Decimal(price).scaleb(exponent + 3 - (unit.power_of_ten_multiplier or 0))
    peak = listed.event.tou_tier >= max(2, unit.number_of_tou_tiers or 0)
    return Translation(
        {"price": words.Price(Decimal(f"{per_kwh.normalize():f}"), peak)},
        omitted=["the prices of higher blocks"] * any(block.price != price for block in priced),
    )


def actions_of(listed: Listed, ratings: words.Capability) -> Translation:
    if isinstance(listed.event, m.DERControl):
        return der_actions(listed.event.der_control_base, ratings)
    if isinstance(listed.event, m.EndDeviceControl):
        return _load_actions(listed.event)
    return _price_actions(listed)


def limits_of(default: Translation) -> tuple[words.Limits, list[str]]:
    """A default control's limits, and its other modes, for which Limits has no place."""
    fields: dict[str, Any] = {}
    others = []
    for mode, action in default.actions.items():
        if name := _DEFAULT_FIELDS.get(type(action)):
            (value,) = astuple(action)
            fields[name] = min(value, fields.get(name, value))
        else:
            others.append(mode)
    return words.Limits(**fields), [*default.inexpressible, *others]


def applied(watts: float) -> m.AppliedTargetReduction:
    watts = max(0.0, watts)
    if watts <= _UINT16:
        return m.AppliedTargetReduction(type=2, value=round(watts))
    return m.AppliedTargetReduction(type=1, value=min(_UINT16, math.ceil(watts / 1000)))


def der_reports(capability: words.Capability, now: int) -> Iterator[m.Resource]:
    """The reports for which the capability has anything to say."""
    limits: dict[str, Any] = {
        name: getattr(m, kind)(**_fine(value))
        for field, (name, kind) in _LIMITS.items()
        if (value := getattr(capability, field)) is not None
    }
    if (factor := capability.min_power_factor) is not None:
        least = m.PowerFactor(displacement=round(factor * 1000), multiplier=-3)
        limits |= {"min_pf_over_excited": least, "min_pf_under_excited": least}
    if limits or capability.max_watts is not None or capability.kind:
        limits["max_w"] = m.ActivePower(**_fine(capability.max_watts or 0))
        modes = [] if capability.kind == "load" else [f"op_mod_{name}" for name in _FOLLOWED]
        yield m.DERCapability(
            modes_supported=mode_bits(modes)[0],
            doe_modes_supported=b"\x0f",
            type=_DER_TYPES.get(capability.kind, 0),
            **{f"rtg_{name}": value for name, value in limits.items()},
        )
        yield m.DERSettings(
            set_grad_w=0, updated_time=now, **{f"set_{k}": value for k, value in limits.items()}
        )
    status = m.DERStatus(reading_time=now)
    if capability.online is not None:
        connected = b"\x07" if capability.online else b"\x00"
        status.gen_connect_status = m.ConnectStatusType(date_time=now, value=connected)
        connected = b"\x03" if capability.online else b"\x00"
        status.connect_status = m.ConnectStatusType2(date_time=now, value=connected)
    if capability.state_of_charge is not None:
        share = round(min(1.0, max(0.0, capability.state_of_charge)) * 10_000)
        status.state_of_charge_status = m.StateOfChargeStatusType(date_time=now, value=share)
    if status != m.DERStatus(reading_time=now):
        yield status


def der_availability(
    capability: words.Capability, output: Output, edition: str, now: int
) -> m.DERAvailability | None:
    """The standard asks for the reserve above what is being delivered, not for the most."""
    watts, var = capability.available_watts, capability.available_var
    if watts is None and var is None:
        return None
    reserve = m.DERAvailability(reading_time=now)
    if watts is not None:
        reserve.stat_w_avail = m.ActivePower(**_fine(max(0.0, watts - output.watts_in_use)))
    if var is not None:
        left = max(0.0, var - output.var_in_use(edition))
        reserve.stat_var_avail = m.ReactivePower(**_fine(left))
    return reserve


def availability_of(offer: words.Offer) -> m.LoadShedAvailability:
    seconds = None if offer.duration is None else offer.duration // timedelta(seconds=1)
    power = m.ActivePower(**_fine(offer.watts))
    return m.LoadShedAvailability(availability_duration=seconds, sheddable_power=power)


def request_of(job: words.Job, mrid: bytes, now: int) -> m.FlowReservationRequest:
    bid = "" if job.price_per_kwh is None else f" bid={round(job.price_per_kwh, 8).normalize():f}"
    needed = abs(job.energy_wh / job.watts) * 3600 if job.watts else 0
    return m.FlowReservationRequest(
        mrid=mrid,
        description=(text(job.resource, max(0, 32 - len(bid))) + bid).strip() or None,
        creation_time=now,
        duration_requested=min(_UINT16, math.ceil(needed)),
        energy_requested=m.SignedRealEnergy(**_fine(job.energy_wh, _INT48)),
        interval_requested=m.DateTimeInterval(
            start=int(job.start.timestamp()), duration=round((job.end - job.start).total_seconds())
        ),
        power_requested=m.ActivePower(**_fine(job.watts)),
        request_status=m.RequestStatus(date_time=now, request_status=0),
    )


def grant_of(response: m.FlowReservationResponse, job: str) -> words.Grant:
    energy, watts = amount(response.energy_available), amount(response.power_available)
    return words.Grant(job=job, energy_wh=energy or 0, watts=watts or 0, **_span(response.interval))


def notice_of(message: m.TextMessage) -> words.Notice:
    topic = message.description or ""
    return words.Notice(topic=topic, text=message.text_message, **_span(message.interval))


def bill_of(statement: Statement) -> words.Bill:
    exponent = statement.account.price_power_of_ten_multiplier
    unit = statement.unit or m.ReadingType(uom=_WH)
    total = sum(one.value or 0 for one in statement.readings) if unit.uom == _WH else 0
    charges = (
        words.Charge(
            _CHARGES.get(charge.kind, "consumption"),
            Decimal(charge.value).scaleb(exponent),
            charge.description or "",
        )
        for reading in statement.readings
        for charge in reading.charge
    )
    return words.Bill(
        program=statement.agreement.description or "",
        energy_wh=times_ten(
            -total if unit.flow_direction == _REVERSE else total, unit.power_of_ten_multiplier or 0
        ),
        charges=tuple(charges),
        final=statement.final,
        **_span(statement.period),
    )
