"""The runner's own payloads, written as text so that a case can bend them."""

import secrets
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from xml.sax.saxutils import escape

from conformance.openadr.documents import Doc

OADR = "http://openadr.org/oadr-2.0b/2012/07"
OADR_A = "http://openadr.org/oadr-2.0a/2012/07"
EI = "http://docs.oasis-open.org/ns/energyinterop/201110"
_EMIX = "http://docs.oasis-open.org/ns/emix/2011/06"
_XCAL = "urn:ietf:params:xml:ns:icalendar-2.0"
_SHARED = (
    f'xmlns:ei="{EI}" xmlns:p="{EI}/payloads" xmlns:emix="{_EMIX}" xmlns:pw="{_EMIX}/power" '
    f'xmlns:sc="{_EMIX}/siscale" xmlns:x="{_XCAL}" xmlns:s="{_XCAL}:stream"'
)
XML = (("Content-Type", "application/xml"),)


def unique(stem: str) -> str:
    return f"{stem}-{secrets.token_hex(5)}"


def tag(name: str, *content: str) -> str:
    return f"<{name}>{''.join(content)}</{name}>"


def leaf(name: str, value: object) -> str:
    """An element of text, or nothing for None."""
    return "" if value is None else tag(name, escape(str(value)))


def payload(name: str, *content: str) -> bytes:
    inner = f'<o:{name} ei:schemaVersion="2.0b">{"".join(content)}</o:{name}>'
    head = f'<o:oadrPayload xmlns:o="{OADR}" {_SHARED}>'
    return f"{head}{tag('o:oadrSignedObject', inner)}</o:oadrPayload>".encode()


def payload_a(name: str, *content: str) -> bytes:
    return f'<o:{name} xmlns:o="{OADR_A}" {_SHARED}>{"".join(content)}</o:{name}>'.encode()


def request_id(value: str | None = None) -> str:
    return leaf("p:requestID", unique("req") if value is None else value)


def ven(ven_id: str | None) -> str:
    return leaf("ei:venID", ven_id)


def outcome(echo: str = "", code: int = 200) -> str:
    said = leaf("ei:responseDescription", "OK" if code == 200 else "Refused")
    return tag("ei:eiResponse", leaf("ei:responseCode", code), said, request_id(echo))


def format_time(time: float) -> str:
    return f"{datetime.fromtimestamp(time, UTC):%Y-%m-%dT%H:%M:%SZ}"


def span(name: str, seconds: int | None) -> str:
    return "" if seconds is None else tag(name, leaf("x:duration", f"PT{seconds}S"))


def start_at(time: float) -> str:
    return tag("x:dtstart", leaf("x:date-time", format_time(time)))


def period(start: float, seconds: int, *more: str) -> str:
    return tag("x:properties", start_at(start), span("x:duration", seconds), *more)


def _float(value: float) -> str:
    return tag("ei:payloadFloat", leaf("ei:value", value))


def _unit(name: str, prefix: str, description: str, units: str, more: str = "") -> str:
    words = leaf(f"{prefix}:itemDescription", description), leaf(f"{prefix}:itemUnits", units)
    return tag(f"{prefix}:{name}", *words, leaf("sc:siScaleCode", "none"), more)


_MAINS = leaf("pw:hertz", 50) + leaf("pw:voltage", 230) + leaf("pw:ac", "true")
WATTS = _unit("powerReal", "pw", "RealPower", "W", tag("pw:powerAttributes", _MAINS))
PER_KWH = _unit("currencyPerKWh", "o", "currencyPerKWh", "USD")
SIMPLE = ("SIMPLE", "level", "")
REQUIRED_SIGNALS = (
    SIMPLE,
    ("ELECTRICITY_PRICE", "price", PER_KWH),
    ("LOAD_DISPATCH", "setpoint", WATTS),
)


@dataclass(frozen=True)
class Event:
    """`steps` are seconds and a value, for each of the `signals`: a name, a type and a unit."""

    id: str
    start: int
    context: str
    target: str = ""
    steps: Sequence[tuple[int, float]] = ((3600, 1),)
    signals: Sequence[tuple[str, str, str]] = (SIMPLE,)
    modification: int = 0
    status: str = "far"
    priority: int = 0
    ramp_up: int | None = None
    start_after: int | None = None
    respond: str = "always"
    baseline: bool = False
    current: float | None = None  # the currentValue, which 2.0a needs
    lasts: int | None = None  # by default, as long as the steps

    @property
    def duration(self) -> int:
        return sum(seconds for seconds, _ in self.steps) if self.lasts is None else self.lasts

    def _intervals(self) -> str:
        intervals = (
            span("x:duration", seconds)
            + tag("x:uid", leaf("x:text", number))
            + tag("ei:signalPayload", _float(value))
            for number, (seconds, value) in enumerate(self.steps)
        )
        return tag("s:intervals", *(tag("ei:interval", each) for each in intervals))

    def xml(self, now: float) -> str:
        descriptor = (
            leaf("ei:eventID", self.id),
            leaf("ei:modificationNumber", self.modification),
            leaf("ei:priority", self.priority),
            tag("ei:eiMarketContext", leaf("emix:marketContext", self.context)),
            leaf("ei:createdDateTime", format_time(now)),
            leaf("ei:eventStatus", self.status),
        )
        delay = tag("x:tolerate", leaf("x:startafter", f"PT{self.start_after}S"))
        timing = (
            tag("x:tolerance", delay) if self.start_after else "",
            span("ei:x-eiNotification", 0),
            span("ei:x-eiRampUp", self.ramp_up),
        )
        signals = [
            tag(
                "ei:eiEventSignal",
                self._intervals(),
                leaf("ei:signalName", name) + leaf("ei:signalType", kind),
                leaf("ei:signalID", f"signal-{number}") + unit,
                "" if self.current is None else tag("ei:currentValue", _float(self.current)),
            )
            for number, (name, kind, unit) in enumerate(self.signals)
        ]
        if self.baseline:
            when = start_at(self.start) + span("x:duration", self.duration)
            names = leaf("ei:baselineID", "usual") + leaf("ei:baselineName", "usual")
            signals.append(tag("ei:eiEventBaseline", when, self._intervals(), names, WATTS))
        parts = (
            tag("ei:eventDescriptor", *descriptor),
            tag("ei:eiActivePeriod", period(self.start, self.duration, *timing), "<x:components/>"),
            tag("ei:eiEventSignals", *signals),
            tag("ei:eiTarget", self.target),
        )
        asks = leaf("o:oadrResponseRequired", self.respond)
        return tag("o:oadrEvent", tag("ei:eiEvent", *parts), asks)


def distribution(
    events: Iterable[Event],
    now: float,
    vtn_id: str,
    request: str,
    echo: str | None = None,
    write: Callable[..., bytes] = payload,
) -> bytes:
    head = ("" if echo is None else outcome(echo)), request_id(request), leaf("ei:vtnID", vtn_id)
    return write("oadrDistributeEvent", *head, *(event.xml(now) for event in events))


def qualified(event_id: str, modification: object) -> str:
    parts = leaf("ei:eventID", event_id), leaf("ei:modificationNumber", modification)
    return tag("ei:qualifiedEventID", *parts)


def report_request(
    name: str, specifier: str, points: Iterable[str], every: int = 0, back: int = 0, when: str = ""
) -> str:
    plain = leaf("ei:readingType", "x-notApplicable")
    wanted = (
        leaf("ei:reportSpecifierID", specifier),
        span("x:granularity", every) + span("ei:reportBackDuration", back),
        tag("ei:reportInterval", when) if when else "",
        *(tag("ei:specifierPayload", leaf("ei:rID", point), plain) for point in points),
    )
    named = leaf("ei:reportRequestID", name)
    return tag("o:oadrReportRequest", named, tag("ei:reportSpecifier", *wanted))


def cancel_report(names: Iterable[str], ven_id: str, last: bool = False) -> list[str]:
    """The content of an oadrCancelReport."""
    listed = (leaf("ei:reportRequestID", name) for name in names)
    return [request_id(), *listed, leaf("p:reportToFollow", str(last).lower()), ven(ven_id)]


def _report_names(request: str, specifier: str, name: str, now: float) -> str:
    ids = leaf("ei:reportRequestID", request) + leaf("ei:reportSpecifierID", specifier)
    return ids + leaf("ei:reportName", name) + leaf("ei:createdDateTime", format_time(now))


def usage_offer(specifier: str, point: str, now: float) -> str:
    """Metadata of one power reading, sampled every 10 to 60 seconds."""
    rate = leaf("o:oadrMinPeriod", "PT10S") + leaf("o:oadrMaxPeriod", "PT60S")
    description = (
        leaf("ei:rID", point) + tag("ei:reportDataSource", leaf("ei:resourceID", "meter")),
        leaf("ei:reportType", "usage") + WATTS + leaf("ei:readingType", "Direct Read"),
        tag("o:oadrSamplingRate", rate, leaf("o:oadrOnChange", "false")),
    )
    names = _report_names("0", specifier, "METADATA_TELEMETRY_USAGE", now)
    described = tag("o:oadrReportDescription", *description)
    return tag("o:oadrReport", span("x:duration", 3600), described, names)


def usage_report(request: str, specifier: str, point: str, now: float, report_id: str = "") -> str:
    value = tag("o:oadrReportPayload", leaf("ei:rID", point), _float(1500))
    intervals = tag("s:intervals", tag("ei:interval", start_at(now), value))
    names = _report_names(request, specifier, "TELEMETRY_USAGE", now)
    own = leaf("ei:eiReportID", report_id or None)
    return tag("o:oadrReport", start_at(now), intervals, own, names)


def created_report(echo: str, names: Iterable[str], ven_id: str) -> bytes:
    pending = tag("o:oadrPendingReports", *(leaf("ei:reportRequestID", name) for name in names))
    return payload("oadrCreatedReport", outcome(echo), pending, ven(ven_id))


def acknowledgement(asked: Doc, ven_id: str, more: str = "") -> bytes | None:
    """The plain answer to a request that either side may make, if it has one."""
    done, pending = outcome(asked["./requestID"]), tag("o:oadrPendingReports")
    match asked.name:
        case "oadrRegisterReport":
            return payload("oadrRegisteredReport", done, more, ven(ven_id))
        case "oadrCreateReport":
            names = asked.texts("oadrReportRequest/reportRequestID")
            return created_report(asked["./requestID"], names, ven_id)
        case "oadrUpdateReport":
            return payload("oadrUpdatedReport", done, more, ven(ven_id))
        case "oadrCancelReport":
            return payload("oadrCanceledReport", done, pending, ven(ven_id))
        case "oadrCancelPartyRegistration":
            known = leaf("ei:registrationID", asked["registrationID"])
            return payload("oadrCanceledPartyRegistration", done, known, ven(ven_id))
        case "oadrRequestReregistration":
            return payload("oadrResponse", done, ven(ven_id))
        case "oadrCreateOpt":
            return payload("oadrCreatedOpt", done, leaf("ei:optID", asked["optID"]))
        case "oadrCancelOpt":
            return payload("oadrCanceledOpt", done, leaf("ei:optID", asked["optID"]))
    return None
