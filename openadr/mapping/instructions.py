"""Dispatches and grants as events."""

import hashlib
from collections.abc import Callable
from datetime import timedelta
from decimal import Decimal
from typing import Any, NamedTuple
from urllib.parse import quote, unquote

from gridcore.uplink import Order
from gridcore.vocabulary import (
    Action,
    Dispatch,
    ExportLimit,
    Grant,
    ImportLimit,
    InvalidValueError,
    Level,
    PowerFactor,
    Price,
    ReactiveSetpoint,
    Schedule,
    Setpoint,
    Shed,
    Step,
)
from openadr.errors import ApplicationError, Code
from openadr.events import Baseline, Event, Interval, Signal
from openadr.terms import Item, Target, Unit, normal_uri

_PROGRAM = "urn:tieline:program:"
_GRANTED = "granted:"


class _Form(NamedTuple):
    name: str
    type: str
    item: Item | None
    id: str
    value: Callable[[Any], float]


# OpenADR has no signal for a limit, so a set-point carries it and its signalID says which.
_FORMS: dict[type, _Form] = {
    Level: _Form("SIMPLE", "level", None, "level", lambda a: a.level),
    Price: _Form("ELECTRICITY_PRICE", "price", "currencyPerKWh", "price", lambda a: a.per_kwh),
    Shed: _Form("LOAD_DISPATCH", "delta", "powerReal", "shed", lambda a: -a.watts),
    Setpoint: _Form("LOAD_DISPATCH", "setpoint", "powerReal", "setpoint", lambda a: a.watts),
    ImportLimit: _Form("LOAD_DISPATCH", "setpoint", "powerReal", "import-limit", lambda a: a.watts),
    ExportLimit: _Form(
        "LOAD_DISPATCH", "setpoint", "powerReal", "export-limit", lambda a: -a.watts
    ),
    ReactiveSetpoint: _Form("LOAD_DISPATCH", "setpoint", "powerReactive", "var", lambda a: a.var),
    PowerFactor: _Form(
        "x-POWER_FACTOR",
        "setpoint",
        None,
        "power-factor",
        lambda a: -a.factor if a.absorbing else a.factor,
    ),
}


def context_of(program: str | None, default: str) -> str:
    if program is None:
        return default
    return program if "://" in program else _PROGRAM + quote(program, safe="")


def event_of(dispatch: Dispatch, default_context: str, currency: str) -> Event:
    steps: list[tuple[Any, timedelta, Any]] = dispatch.steps()
    form = _FORMS[type(steps[0][2])]

    def intervals(value: Callable[[Any], float]) -> tuple[Interval, ...]:
        return tuple(Interval(length, float(value(action)) + 0.0) for _, length, action in steps)

    unit = Unit(form.item, currency if form.id == "price" else "") if form.item else None
    signals = [Signal(form.name, form.type, intervals(form.value), unit, form.id)]
    if any(getattr(action, "peak", False) for *_, action in steps):
        signals.append(Signal("SIMPLE", "level", intervals(lambda price: price.peak), id="peak"))
    baseline = None
    if all(getattr(action, "baseline", None) is not None for *_, action in steps):
        levels = intervals(lambda shed: shed.baseline)
        baseline = Baseline(start=dispatch.start, intervals=levels, unit=unit)
    return Event(
        id=dispatch.id,
        modification=dispatch.revision,
        modified=dispatch.changed if dispatch.revision else None,
        status="cancelled" if dispatch.cancelled else "far",
        market_context=context_of(dispatch.program, default_context),
        target=Target(resources=(dispatch.resource,) if dispatch.resource else ()),
        priority=int(dispatch.mandatory),
        start=dispatch.start,
        duration=dispatch.duration,
        notification=timedelta(0, max(0, int((dispatch.start - dispatch.created).total_seconds()))),
        signals=tuple(signals),
        baseline=baseline,
    )


def _values(given: Signal | Baseline) -> list[float]:
    unit = given.unit
    return [unit.unscaled(each.value) if unit else each.value for each in given.intervals]


def _beside(signal: Signal, other: Signal | Baseline | None) -> list[float | None]:
    """The other's value in each of the signal's intervals, if theirs are the same."""
    lengths = [interval.duration for interval in signal.intervals]
    if other is None or [interval.duration for interval in other.intervals] != lengths:
        return [None] * len(lengths)
    return [*_values(other)]


def _actions(event: Event, signal: Signal) -> list[Action]:
    values, item = _values(signal), signal.unit.item if signal.unit else "powerReal"
    match signal.name, signal.type, item:
        case "SIMPLE", _, _:
            return [Level(int(value)) for value in values]
        case "ELECTRICITY_PRICE" | "ENERGY_PRICE", "price", _:
            peaks = zip(values, _beside(signal, event.signal("SIMPLE")), strict=True)
            return [Price(Decimal(repr(value)), bool(peak)) for value, peak in peaks]
        case "LOAD_DISPATCH", "delta", "powerReal":
            bases = zip(values, _beside(signal, event.baseline), strict=True)
            return [Shed(0.0 - value, baseline) for value, baseline in bases]
        case "LOAD_DISPATCH", "setpoint", "powerReal":
            if signal.id == "export-limit":
                return [ExportLimit(0.0 - value) for value in values]
            if signal.id == "import-limit":
                return [ImportLimit(value) for value in values]
            return [Setpoint(value) for value in values]
        case "LOAD_DISPATCH", "setpoint", "powerReactive":
            return [ReactiveSetpoint(value) for value in values]
        case "x-POWER_FACTOR", "setpoint", _:
            return [PowerFactor(abs(value), value < 0) for value in values]
    raise ApplicationError(
        Code.SIGNAL_UNSUPPORTED, f"this VEN does not follow {signal.name} of type {signal.type}"
    )


def _only_last_counts(event: Event, signal: Signal) -> bool:
    """An edit of a running event keeps the intervals that were over (rule 20)."""
    *earlier, (last_start, _) = event.spans(signal)
    rounding = timedelta(seconds=1)
    return not earlier or bool(event.modified and last_start < event.modified + rounding)


def order_of(event: Event, default_context: str | None) -> Order:
    """Raises ApplicationError if the vocabulary has no words for the event."""
    # SIMPLE beside another signal is only its summary.
    signal, *others = [s for s in event.signals if s.name != "SIMPLE"] or event.signals
    if others:
        raise ApplicationError(Code.SIGNAL_UNSUPPORTED, "this VEN follows one signal an event")
    if len(event.target.resources) > 1:
        raise ApplicationError(Code.DEPLOYMENT, "this VEN follows one resourceID an event")
    try:
        actions = _actions(event, signal)
        pairs = zip(signal.intervals, actions, strict=True)
        steps = tuple(Step(interval.duration, action) for interval, action in pairs)
        instruction = actions[-1] if _only_last_counts(event, signal) else Schedule(steps)
    except InvalidValueError as error:
        raise ApplicationError(Code.INVALID_DATA, str(error)) from error
    context, program = event.market_context, None
    if context.startswith(_PROGRAM):
        program = unquote(context.removeprefix(_PROGRAM))
    elif default_context and normal_uri(context) != normal_uri(default_context):
        program = context
    return Order(
        id=event.id,
        instruction=instruction,
        start=event.start,
        duration=event.duration or None,
        revision=event.modification,
        cancelled=event.cancelled,
        mandatory=event.priority == 1,
        program=program,
        resource=next(iter(event.target.resources), None),
    )


def grant_id(ven_id: str, job: str) -> str:
    return "grant-" + hashlib.sha256(f"{ven_id}\n{job}".encode()).hexdigest()[:16]


def grant_event(grant: Grant, ven_id: str, context: str) -> Event:
    length = timedelta(0, max(0, round((grant.end - grant.start).total_seconds())))
    energy, load = (Interval(length, float(value)) for value in (grant.energy_wh, grant.watts))
    job = _GRANTED + quote(grant.job, safe="")
    return Event(
        id=grant_id(ven_id, grant.job),
        market_context=context,
        start=grant.start,
        duration=length,
        signals=(
            Signal("BID_ENERGY", "setpoint", (energy,), Unit("energyReal"), job),
            Signal("BID_LOAD", "setpoint", (load,), Unit("powerReal"), "load"),
        ),
    )


def grant_of(event: Event) -> Grant | None:
    """The grant that an event carries, if it is one."""
    energy, load = event.signal("BID_ENERGY"), event.signal("BID_LOAD")
    if (named := energy or load) is None:
        return None
    hours = event.duration / timedelta(hours=1)
    watt_hours = sum(_values(energy)) if energy else _values(named)[0] * hours
    return Grant(
        job=unquote(named.id.removeprefix(_GRANTED)),
        energy_wh=watt_hours,
        watts=_values(load)[0] if load else watt_hours / (hours or 1),
        start=event.start,
        end=event.start + event.duration,
    )
