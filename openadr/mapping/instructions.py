"""Dispatches and grants as events."""

import hashlib
from collections.abc import Callable
from datetime import timedelta
from decimal import Decimal
from typing import Any, NamedTuple
from urllib.parse import quote, unquote

from gridcore.uplink import Order, restricts
from gridcore.vocabulary import (
    Action,
    Connect,
    Dispatch,
    Energize,
    ExportLimit,
    GenerationLimit,
    Grant,
    ImportLimit,
    Instruction,
    InvalidValueError,
    Level,
    LoadLimit,
    PowerFactor,
    Price,
    Ramp,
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
    # Private names, which a VEN that does not know them refuses and cannot misread.
    GenerationLimit: _Form(
        "x-GENERATION_LIMIT", "setpoint", "powerReal", "generation-limit", lambda a: a.watts
    ),
    LoadLimit: _Form("x-LOAD_LIMIT", "setpoint", "powerReal", "load-limit", lambda a: a.watts),
    Connect: _Form("x-CONNECT", "level", None, "connect", lambda a: a.on),
    Energize: _Form("x-ENERGIZE", "level", None, "energize", lambda a: a.on),
    Ramp: _Form("x-RAMP_SECONDS", "setpoint", None, "ramp", lambda a: a.seconds),
}


def context_of(program: str | None, default: str) -> str:
    if program is None:
        return default
    return program if "://" in program else _PROGRAM + quote(program, safe="")


def _intervals(steps: list[Step], value: Callable[[Any], float]) -> tuple[Interval, ...]:
    return tuple(Interval(step.duration, float(value(step.action)) + 0.0) for step in steps)


def event_of(dispatch: Dispatch, default_context: str, currency: str) -> Event:
    """One event, with a signal for each kind of action."""
    by_kind: dict[type, list[Step]] = {}
    for _, length, action in dispatch.steps():
        by_kind.setdefault(type(action), []).append(Step(length, action))
    signals, baseline = [], None
    for kind, steps in by_kind.items():
        form = _FORMS[kind]
        unit = Unit(form.item, currency if kind is Price else "") if form.item else None
        signals.append(Signal(form.name, form.type, _intervals(steps, form.value), unit, form.id))
        if any(getattr(step.action, "peak", False) for step in steps):
            peaks = _intervals(steps, lambda price: price.peak)
            signals.append(Signal("SIMPLE", "level", peaks, id="peak"))
        if all(getattr(step.action, "baseline", None) is not None for step in steps):
            levels = _intervals(steps, lambda shed: shed.baseline)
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


def _unsupported(text: str) -> ApplicationError:
    return ApplicationError(Code.SIGNAL_UNSUPPORTED, f"this VEN does not follow {text}")


def _peaks(event: Event) -> Signal | None:
    """SIMPLE 0 or 1, beside a price and in step with it, marks that price's peaks."""
    simple, price = event.signal("SIMPLE"), next((s for s in event.signals if _is_price(s)), None)
    if simple is None or price is None or simple.target != price.target:
        return None
    return simple if set(_beside(price, simple)) <= {0, 1} else None


def _is_price(signal: Signal) -> bool:
    return signal.name in ("ELECTRICITY_PRICE", "ENERGY_PRICE") and signal.type == "price"


def _baseline(event: Event) -> Baseline | None:
    """If it is one of real power, for the event's own time and resources (rule 108)."""
    baseline = event.baseline
    if baseline is None or baseline.unit is None or baseline.unit.item != "powerReal":
        return None
    in_step = baseline.start <= event.start <= baseline.start + event.start_after
    return baseline if in_step and baseline.resources in ((), event.target.resources) else None


def _actions(event: Event, signal: Signal) -> list[Action]:
    values, item = _values(signal), signal.unit.item if signal.unit else None
    match signal.name, signal.type, item:
        case "SIMPLE", _, _:
            return [Level(int(value)) for value in values]
        case _, _, "currencyPerKWh" if _is_price(signal):
            peaks = zip(values, _beside(signal, _peaks(event)), strict=True)
            return [Price(Decimal(repr(value)), bool(peak)) for value, peak in peaks]
        case "LOAD_DISPATCH", "delta", "powerReal":
            if max(values) > 0:
                raise _unsupported("a LOAD_DISPATCH delta above 0, which asks for more load")
            bases = zip(values, _beside(signal, _baseline(event)), strict=True)
            return [Shed(0.0 - value, baseline) for value, baseline in bases]
        case "LOAD_DISPATCH", "setpoint", "powerReal":
            if signal.id == "export-limit":
                return [ExportLimit(0.0 - value) for value in values]
            if signal.id == "import-limit":
                return [ImportLimit(value) for value in values]
            return [Setpoint(value) for value in values]
        case "LOAD_DISPATCH", "setpoint", "powerReactive":
            return [ReactiveSetpoint(value) for value in values]
        case "x-POWER_FACTOR", "setpoint", None:
            return [PowerFactor(abs(value), value < 0) for value in values]
        case "x-GENERATION_LIMIT", "setpoint", "powerReal":
            return [GenerationLimit(value) for value in values]
        case "x-LOAD_LIMIT", "setpoint", "powerReal":
            return [LoadLimit(value) for value in values]
        case "x-CONNECT" | "x-ENERGIZE", "level", None:
            if not {*values} <= {0, 1}:
                raise InvalidValueError(f"{signal.name} is 1 for on, or 0 for off")
            switch = Connect if signal.name == "x-CONNECT" else Energize
            return [switch(bool(value)) for value in values]
        case "x-RAMP_SECONDS", "setpoint", None:
            return [Ramp(value) for value in values]
    raise _unsupported(f"{signal.name} of type {signal.type} with {item or 'no unit'}")


def _only_last_counts(event: Event, signal: Signal) -> bool:
    """An edit of a running event keeps the intervals that were over (rule 20)."""
    *earlier, (last_start, _) = event.spans(signal)
    rounding = timedelta(seconds=1)
    return not earlier or bool(event.modified and last_start < event.modified + rounding)


def _instruction(event: Event, signal: Signal) -> Instruction:
    try:
        actions = _actions(event, signal)
        pairs = zip(signal.intervals, actions, strict=True)
        steps = tuple(Step(interval.duration, action) for interval, action in pairs)
        return actions[-1] if _only_last_counts(event, signal) else Schedule(steps)
    except InvalidValueError as error:
        raise ApplicationError(Code.INVALID_DATA, str(error)) from error


def _scope(event: Event, signal: Signal, own: Target) -> tuple[str | None, tuple[str, ...]]:
    """The part of the site that a signal is for, and its device classes (rules 111 and 112)."""
    target = event.target
    if len(target.resources) > 1:
        raise ApplicationError(Code.DEPLOYMENT, "this VEN follows one resourceID an event")
    if target.meters and not (target.vens or target.resources or {*target.meters} & {*own.meters}):
        raise ApplicationError(Code.DEPLOYMENT, "this VEN does not know what is behind that meter")
    classes = signal.target.device_classes or target.device_classes
    if signal.target.device_classes and target.device_classes:
        classes = tuple(name for name in classes if name in target.device_classes)
        if not classes:
            raise ApplicationError(
                Code.TARGET_MISMATCH, f"{signal.name} is for none of the event's device classes"
            )
    is_whole_site = bool(own.device_classes) and {*own.device_classes} <= {*classes}
    part = None if is_whole_site else "+".join(classes) or None
    return next(iter(target.resources), part), classes


def orders_of(event: Event, default_context: str | None, own: Target | None = None) -> list[Order]:
    """An order for each signal. The first has the event's ID, and the others ID/2, ID/3 and so on.

    `own` is what the VEN is a member of. Raises ApplicationError if the vocabulary has no words
    for any part of the event.
    """
    context, program = event.market_context, None
    if context.startswith(_PROGRAM):
        program = unquote(context.removeprefix(_PROGRAM))
    elif default_context and normal_uri(context) != normal_uri(default_context):
        program = context
    peaks, orders = _peaks(event), []
    signals = sorted((s for s in event.signals if s is not peaks), key=lambda s: s.name == "SIMPLE")
    for number, signal in enumerate(signals, 1):
        resource, classes = _scope(event, signal, own or Target())
        instruction = _instruction(event, signal)
        order = Order(
            id=event.id if number == 1 else f"{event.id}/{number}",
            instruction=instruction,
            start=event.start,
            duration=event.duration or None,
            revision=event.modification,
            cancelled=event.cancelled,
            mandatory=event.priority == 1,
            program=program,
            resource=resource,
            test=event.test,
            device_classes=classes,
            ceiling=event.priority == 1 and restricts(instruction),
            alone=len(signals) == 1,
        )
        orders.append(order)
    return orders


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
    """The grant that an event carries, if it is one. Raises ApplicationError if it says more."""
    energy, load = event.signal("BID_ENERGY"), event.signal("BID_LOAD")
    if (named := energy or load) is None:
        return None
    if len(event.signals) > bool(energy) + bool(load):
        raise _unsupported(f"{named.name} beside other signals")
    for signal, item in ((energy, "energyReal"), (load, "powerReal")):
        if signal and not (signal.unit and signal.unit.item == item and len(signal.intervals) == 1):
            raise _unsupported(f"{signal.name}, unless it is one interval of {item}")
    hours = event.duration / timedelta(hours=1)
    watt_hours = _values(energy)[0] if energy else _values(named)[0] * hours
    return Grant(
        job=unquote(named.id.removeprefix(_GRANTED)),
        energy_wh=watt_hours,
        watts=_values(load)[0] if load else watt_hours / (hours or 1),
        start=event.start,
        end=event.start + event.duration,
    )
