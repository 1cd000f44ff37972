"""Metadata, report requests and reports on the wire."""

import math
from collections.abc import Iterable
from datetime import datetime, timedelta
from typing import Any

from openadr import model as m
from openadr.errors import ApplicationError, Code
from openadr.reports import (
    NO_DATA,
    LoadState,
    Offering,
    Point,
    Report,
    Request,
    ResourceStatus,
    Sample,
    check_offerings,
)
from openadr.terms import ZERO, new_id, require_distinct, require_id
from openadr.wire.terms import read_target, read_unit, write_optional, write_unit

LOAD_STATES = ("capacity", "level_offset", "percent_offset", "set_point")


def _write_point(point: Point) -> m.OadrReportDescription:
    written = m.OadrReportDescription(
        rid=point.id,
        report_subject=write_optional(point.subject),
        report_data_source=write_optional(point.source),
        report_type=point.report_type,
        item_base=write_unit(point.unit),
        reading_type=point.reading_type,
        market_context=point.market_context or None,
    )
    if point.min_period is not None:
        written.oadr_sampling_rate = m.OadrSamplingRate(
            oadr_min_period=point.min_period,
            oadr_max_period=point.max_period or point.min_period,
            oadr_on_change=point.on_change,
        )
    return written


def write_metadata(
    offerings: Iterable[Offering], ven_id: str | None, now: datetime, asked_by: str | None = None
) -> m.OadrRegisterReport:
    return m.OadrRegisterReport(
        request_id=new_id("req"),
        ven_id=ven_id,
        report_request_id=asked_by,
        oadr_report=[
            m.OadrReport(
                duration=offering.history,
                oadr_report_description=[_write_point(point) for point in offering.points],
                report_request_id="0",
                report_specifier_id=offering.id,
                # The schema takes a private name only if it begins with x-.
                report_name=f"x-METADATA_{offering.name[2:]}"
                if offering.name.startswith("x-")
                else f"METADATA_{offering.name}",
                created_date_time=now,
            )
            for offering in offerings
        ],
    )


def _read_point(given: m.OadrReportDescription) -> Point:
    rate, subject = given.oadr_sampling_rate, read_target(given.report_subject)
    return Point(
        given.rid,
        read_unit(given.item_base),
        given.report_type,
        given.reading_type,
        read_target(given.report_data_source),
        subject,
        given.market_context or "",
        rate.oadr_min_period if rate else None,
        rate.oadr_max_period if rate else None,
        rate.oadr_on_change if rate else False,
    )


def read_metadata(given: m.OadrRegisterReport) -> tuple[Offering, ...]:
    offerings = tuple(
        Offering(
            report.report_specifier_id,
            (report.report_name or "").replace("METADATA_", ""),
            tuple(map(_read_point, report.oadr_report_description)),
            report.duration or ZERO,
        )
        for report in given.oadr_report
    )
    check_offerings(offerings)
    return offerings


def write_request(request: Request) -> m.OadrReportRequest:
    specifier = m.ReportSpecifier(
        report_specifier_id=request.offering,
        granularity=request.granularity,
        report_back_duration=request.report_back,
        specifier_payload=[
            m.SpecifierPayload(rid=point, reading_type="x-notApplicable")
            for point in request.points or ("0",)
        ],
    )
    if request.start is not None:
        period = m.Properties(dtstart=request.start, duration=request.duration)
        specifier.report_interval = m.WsCalendarInterval(properties=period)
    return m.OadrReportRequest(report_request_id=request.id, report_specifier=specifier)


def read_requests(given: list[m.OadrReportRequest]) -> list[Request]:
    require_distinct((request.report_request_id for request in given), "reportRequestID")
    requests = []
    for request in given:
        require_id(request.report_request_id, "reportRequestID")
        specifier = request.report_specifier
        period = specifier.report_interval.properties if specifier.report_interval else None
        if period and period.duration.days > (9000 - period.dtstart.year) * 365:
            raise ApplicationError(Code.INVALID_DATA, "the reportInterval is out of range")
        requests.append(
            Request(
                id=request.report_request_id,
                offering=specifier.report_specifier_id,
                points=tuple(dict.fromkeys(point.rid for point in specifier.specifier_payload)),
                granularity=specifier.granularity,
                report_back=specifier.report_back_duration,
                start=period.dtstart if period else None,
                duration=period.duration if period else ZERO,
            )
        )
    return requests


def _write_value(value: float | ResourceStatus) -> m.PayloadBase:
    if not isinstance(value, ResourceStatus):
        return m.PayloadFloat(value=value)
    states = {
        f"oadr_{name}": m.OadrLoadControlStateType(
            oadr_min=state.min,
            oadr_max=state.max,
            oadr_current=state.current,
            oadr_normal=state.normal,
        )
        for name in LOAD_STATES
        if (state := getattr(value, name)) is not None
    }
    return m.OadrPayloadResourceStatus(
        oadr_online=value.online,
        oadr_manual_override=value.manual_override,
        oadr_load_control_state=m.OadrLoadControlState(**states) if states else None,
    )


def write_report(report: Report, now: datetime) -> m.OadrReport:
    timed = any(sample.duration for sample in report.samples)
    intervals: dict[tuple[datetime, timedelta, str], m.Interval] = {}
    for sample in sorted(report.samples, key=lambda sample: sample.start):
        key = sample.start, sample.duration, sample.label
        if key not in intervals:
            intervals[key] = m.Interval(
                dtstart=sample.start,
                duration=sample.duration if timed else None,
                uid=sample.label or None,
            )
        intervals[key].stream_payload_base.append(
            m.OadrReportPayload(
                rid=sample.point,
                confidence=sample.confidence,
                accuracy=sample.accuracy,
                payload_base=_write_value(sample.value),
                oadr_data_quality=sample.quality or None,
            )
        )
    return m.OadrReport(
        dtstart=next(iter(intervals))[0],
        intervals=m.Intervals(interval=[*intervals.values()]),
        report_request_id=report.request,
        report_specifier_id=report.offering,
        report_name=report.name or None,
        created_date_time=now,
    )


def _read_status(given: m.OadrPayloadResourceStatus) -> ResourceStatus:
    states = {
        name: LoadState(state.oadr_current, state.oadr_min, state.oadr_max, state.oadr_normal)
        for name in LOAD_STATES
        if (state := getattr(given.oadr_load_control_state, f"oadr_{name}", None)) is not None
    }
    return ResourceStatus(
        online=given.oadr_online, manual_override=given.oadr_manual_override, **states
    )


def read_report(given: m.OadrReport) -> Report:
    """An interval without a start follows the one before it."""
    samples, follows = [], given.dtstart
    intervals = given.intervals.interval if given.intervals else []
    for number, interval in enumerate(intervals):
        start = interval.dtstart or follows
        if start is None:
            raise ApplicationError(
                Code.COMPLIANCE, f"interval {number} has no dtstart, and none follows from before"
            )
        duration = interval.duration
        if duration is None:
            duration = (given.duration if len(intervals) == 1 else None) or ZERO
        if duration < ZERO:
            raise ApplicationError(Code.INVALID_DATA, f"interval {number} has a negative duration")
        follows = start + duration if duration else None
        payload: Any
        for payload in interval.stream_payload_base:
            if not isinstance(payload, m.ReportPayload):
                raise ApplicationError(
                    Code.REPORT_UNSUPPORTED, f"interval {number} holds no oadrReportPayload"
                )
            quality, base = getattr(payload, "oadr_data_quality", None) or "", payload.payload_base
            value: float | ResourceStatus = 0.0
            if isinstance(base, m.OadrPayloadResourceStatus):
                value = _read_status(base)
            elif isinstance(base, m.PayloadFloat) and math.isfinite(base.value):
                value = base.value
            else:
                quality = NO_DATA
            label, spread = interval.uid or "", (payload.confidence, payload.accuracy)
            samples.append(Sample(payload.rid, start, value, duration, quality, label, *spread))
    return Report(
        given.report_request_id, given.report_specifier_id, given.report_name or "", tuple(samples)
    )
