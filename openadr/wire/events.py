"""Events and opts on the wire."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import cast

from openadr import model as m
from openadr.errors import ApplicationError, Code
from openadr.events import Baseline, Event, Interval, Signal, Status
from openadr.opts import Opt, Window
from openadr.terms import ZERO, Target, new_id, require_id
from openadr.wire.terms import read_target, read_unit, write_optional, write_target, write_unit


def _write_intervals(intervals: Sequence[Interval]) -> m.Intervals:
    return m.Intervals(
        interval=[
            m.Interval(
                duration=interval.duration,
                uid=str(number),
                stream_payload_base=[
                    m.SignalPayload(payload_base=m.PayloadFloat(value=interval.value))
                ],
            )
            for number, interval in enumerate(intervals)
        ]
    )


def _write_signal(signal: Signal, number: int) -> m.EiEventSignal:
    current = 0.0 if signal.current is None and signal.name == "SIMPLE" else signal.current
    return m.EiEventSignal(
        intervals=_write_intervals(signal.intervals),
        ei_target=write_optional(signal.target),
        signal_name=signal.name,
        signal_type=signal.type,
        signal_id=signal.id or f"signal-{number}",
        item_base=write_unit(signal.unit),
        current_value=None
        if current is None
        else m.CurrentValue(payload_float=m.PayloadFloat(value=current)),
    )


def _write_baseline(baseline: Baseline) -> m.EiEventBaseline:
    return m.EiEventBaseline(
        dtstart=baseline.start,
        duration=sum((interval.duration for interval in baseline.intervals), ZERO),
        intervals=_write_intervals(baseline.intervals),
        baseline_id=baseline.id,
        resource_id=[*baseline.resources],
        baseline_name=baseline.name,
        item_base=write_unit(baseline.unit),
    )


def write_event(event: Event, now: datetime) -> m.OadrEvent:
    """With its status and current values as of `now`."""
    event = event.at(now)
    descriptor = m.EventDescriptor(
        event_id=event.id,
        modification_number=event.modification,
        modification_date_time=event.modified,
        modification_reason=event.reason or None,
        priority=event.priority,
        ei_market_context=m.EiMarketContext(market_context=event.market_context),
        created_date_time=now,
        event_status=event.status,
        test_event="true" if event.test else "false",
        vtn_comment=event.comment or None,
    )
    period = m.Properties(
        dtstart=event.start,
        duration=event.duration,
        x_ei_notification=event.notification,
        x_ei_ramp_up=event.ramp_up,
        x_ei_recovery=event.recovery,
    )
    if event.start_after:
        period.tolerance = m.Tolerance(tolerate=m.Tolerate(startafter=event.start_after))
    signals = m.EiEventSignals(
        ei_event_signal=[_write_signal(signal, n) for n, signal in enumerate(event.signals)],
        ei_event_baseline=_write_baseline(event.baseline) if event.baseline else None,
    )
    return m.OadrEvent(
        ei_event=m.EiEvent(
            event_descriptor=descriptor,
            ei_active_period=m.EiActivePeriod(properties=period),
            ei_event_signals=signals,
            ei_target=write_target(event.target),
        ),
        oadr_response_required="always" if event.response_required else "never",
    )


def _read_intervals(given: m.Intervals, whole: timedelta) -> tuple[Interval, ...]:
    intervals = []
    for number, interval in enumerate(given.interval):
        payload = getattr(interval.stream_payload_base[0], "payload_base", None)
        if len(interval.stream_payload_base) != 1 or not isinstance(payload, m.PayloadFloat):
            raise ApplicationError(
                Code.COMPLIANCE, f"interval {number} must hold one signalPayload with a float"
            )
        if interval.duration is None and len(given.interval) > 1:
            raise ApplicationError(Code.COMPLIANCE, f"interval {number} has no duration")
        if interval.uid and interval.uid.strip() != str(number):
            raise ApplicationError(
                Code.OUT_OF_SEQUENCE, f"interval {number} has the uid {interval.uid!r}"
            )
        duration = whole if interval.duration is None else interval.duration
        intervals.append(Interval(duration, payload.value))
    return tuple(intervals)


def read_event(given: m.OadrEvent) -> Event:
    event = given.ei_event
    descriptor, period = event.event_descriptor, event.ei_active_period.properties
    baseline = event.ei_event_signals.ei_event_baseline
    return Event(
        id=descriptor.event_id,
        modification=descriptor.modification_number,
        status=cast(Status, descriptor.event_status),
        market_context=descriptor.ei_market_context.market_context,
        priority=descriptor.priority or 0,
        test=(descriptor.test_event or "false").strip() != "false",
        comment=descriptor.vtn_comment or "",
        modified=descriptor.modification_date_time,
        reason=descriptor.modification_reason or "",
        start=period.dtstart,
        duration=period.duration,
        start_after=(period.tolerance.tolerate.startafter if period.tolerance else None) or ZERO,
        notification=period.x_ei_notification or ZERO,
        ramp_up=period.x_ei_ramp_up,
        recovery=period.x_ei_recovery,
        target=read_target(event.ei_target),
        response_required=given.oadr_response_required == "always",
        signals=tuple(
            Signal(
                "SIMPLE" if signal.signal_name == "simple" else signal.signal_name,
                signal.signal_type,
                _read_intervals(signal.intervals, period.duration),
                read_unit(signal.item_base),
                signal.signal_id,
                read_target(signal.ei_target),
            )
            for signal in event.ei_event_signals.ei_event_signal
        ),
        baseline=None
        if baseline is None
        else Baseline(
            start=baseline.dtstart,
            intervals=_read_intervals(baseline.intervals, baseline.duration),
            unit=read_unit(baseline.item_base),
            id=baseline.baseline_id,
            name=baseline.baseline_name,
            resources=tuple(baseline.resource_id),
        ),
    )


def opt_type(opt_in: bool) -> str:
    return "optIn" if opt_in else "optOut"


def write_opt(opt: Opt, ven_id: str, now: datetime) -> m.OadrCreateOpt:
    written = m.OadrCreateOpt(
        request_id=new_id("req"),
        opt_id=opt.id,
        opt_type=opt_type(opt.opt_in),
        opt_reason=opt.reason,
        market_context=opt.market_context or None,
        ven_id=ven_id,
        created_date_time=now,
        ei_target=write_target(opt.target or Target(vens=(ven_id,))),
        oadr_device_class=write_optional(Target(device_classes=opt.device_classes)),
    )
    if opt.event is not None:
        written.qualified_event_id = m.QualifiedEventID(
            event_id=opt.event, modification_number=opt.modification
        )
    else:
        available = [
            m.Available(properties=m.Properties(dtstart=window.start, duration=window.duration))
            for window in opt.windows
        ]
        components = m.ArrayOfVavailabilityContainedComponents(available=available)
        written.vavailability = m.Vavailability(components=components)
    return written


def read_opt(given: m.OadrCreateOpt) -> Opt:
    event, classes = given.qualified_event_id, read_target(given.oadr_device_class)
    classes.require_device_classes("oadrDeviceClass")
    if not given.opt_id:
        raise ApplicationError(Code.INVALID_ID, "the optID is empty")
    require_id(given.opt_id, "optID")
    if event is not None and (given.vavailability or given.market_context):
        raise ApplicationError(
            Code.COMPLIANCE, "an opt for an event has no vavailability and no marketContext"
        )
    if event is None and given.vavailability is None:
        raise ApplicationError(Code.COMPLIANCE, "an opt needs a qualifiedEventID or vavailability")
    windows = []
    for available in given.vavailability.components.available if given.vavailability else ():
        period = available.properties
        if period != m.Properties(dtstart=period.dtstart, duration=period.duration):
            raise ApplicationError(
                Code.COMPLIANCE, "vavailability has no tolerance, ramp-up, recovery or notification"
            )
        if period.duration < ZERO:
            raise ApplicationError(Code.INVALID_DATA, "an availability's duration is negative")
        windows.append(Window(period.dtstart, period.duration))
    return Opt(
        id=given.opt_id,
        opt_in=given.opt_type == "optIn",
        reason=given.opt_reason,
        event=event.event_id if event else None,
        modification=event.modification_number if event else 0,
        windows=tuple(windows),
        target=read_target(given.ei_target),
        device_classes=classes.device_classes,
        market_context=given.market_context or "",
    )
