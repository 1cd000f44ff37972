"""Events and reports as literal XML, with none of our models."""

from tests.support import openadr as raw
from tests.support.openadr import outcome, payload, request_id, tag, ven_id

CREATED = tag("ei:createdDateTime", "2030-06-03T12:00:00Z")


def unit(element, description, symbol, scale="k", more=""):
    prefix = element.partition(":")[0]
    words = tag(f"{prefix}:itemDescription", description), tag(f"{prefix}:itemUnits", symbol)
    return tag(element, *words, tag("sc:siScaleCode", scale), more)


SUPPLY = tag("pw:powerAttributes", tag("pw:hertz", 50), tag("pw:voltage", 230), tag("pw:ac", 1))
KWH = unit("pw:energyReal", "RealEnergy", "Wh")
KW = unit("pw:powerReal", "RealPower", "W", more=SUPPLY)


def point(name, item=KWH, kind="usage", reading="Direct Read", source=""):
    rate = tag("o:oadrMinPeriod", "PT5M"), tag("o:oadrMaxPeriod", "PT1H"), tag("o:oadrOnChange", 0)
    return tag(
        "o:oadrReportDescription",
        tag("ei:rID", name) + source + tag("ei:reportType", kind) + item,
        tag("ei:readingType", reading) + tag("o:oadrSamplingRate", *rate),
    )


def metadata(*points, specifier="spec", name="METADATA_TELEMETRY_USAGE", asked_by=None):
    ids = tag("ei:reportRequestID", 0), tag("ei:reportSpecifierID", specifier)
    names = tag("ei:reportName", name), CREATED
    report = tag("o:oadrReport", raw.span("x:duration", "P1D"), *points, *ids, *names)
    asked = raw.optional("ei:reportRequestID", asked_by)
    return payload("oadrRegisterReport", request_id(), report, ven_id(), asked)


def interval(start="11:00", length="PT15M", quality=None, **values):
    payloads = [
        tag(
            "o:oadrReportPayload",
            tag("ei:rID", name) + tag("ei:confidence", 90) + tag("ei:accuracy", 0.1),
            raw.number(value) + raw.optional("o:oadrDataQuality", quality),
        )
        for name, value in values.items()
    ]
    return tag("ei:interval", raw.moment(start), raw.span("x:duration", length), *payloads)


def update(request, *intervals, specifier="spec", start="11:00"):
    head = raw.moment(start) + tag("s:intervals", *intervals) + tag("ei:eiReportID", "ignored")
    ids = tag("ei:reportRequestID", request), tag("ei:reportSpecifierID", specifier)
    report = tag("o:oadrReport", head, *ids, CREATED)
    return payload("oadrUpdateReport", request_id("req-u"), report, ven_id())


def pending(name, echo, *requests, code=200):
    listed = tag("o:oadrPendingReports", *(tag("ei:reportRequestID", r) for r in requests))
    return payload(name, outcome(echo, code), listed, ven_id())


def signal(name="SIMPLE", kind="level", *steps, item="", classes="", signal_id="s", uid=0):
    """Each step is a duration and a value."""
    intervals = [
        tag(
            "ei:interval",
            raw.span("x:duration", length) + tag("x:uid", tag("x:text", n)),
            tag("ei:signalPayload", raw.number(value)),
        )
        for n, (length, value) in enumerate(steps, uid)
    ]
    names = tag("ei:signalName", name), tag("ei:signalType", kind), tag("ei:signalID", signal_id)
    return tag("ei:eiEventSignal", tag("s:intervals", *intervals), classes, *names, item)


def device_class(name):
    return tag("pw:endDeviceAsset", tag("pw:mrid", name))


def event(name="ev", number=0, status="far", start="13:00", length="PT1H", **more):
    """SIMPLE 1, unless `signals` gives the XML of others."""
    simple = signal(
        *more.get("signal", ("SIMPLE", "level")),
        (more.get("interval", length), 1),
        classes=more.get("classes", ""),
        uid=more.get("uid", 0),
    )
    spread = more.get("spread")
    tolerance = tag("x:tolerance", tag("x:tolerate", tag("x:startafter", spread))) if spread else ""
    created = f"2030-06-03T{more.get('created', '11:00')}:00Z"
    body = tag(
        "ei:eiEvent",
        tag(
            "ei:eventDescriptor",
            tag("ei:eventID", name) + tag("ei:modificationNumber", number),
            tag("ei:eiMarketContext", tag("emix:marketContext", more.get("market", raw.MARKET))),
            tag("ei:createdDateTime", created) + tag("ei:eventStatus", status),
            raw.optional("ei:testEvent", more.get("test")),
        ),
        tag("ei:eiActivePeriod", raw.period(start, length, tolerance), "<x:components/>"),
        tag("ei:eiEventSignals", more.get("signals", simple)),
        tag("ei:eiTarget", more.get("target", "")),
    )
    return tag("o:oadrEvent", body, tag("o:oadrResponseRequired", "always"))


def import_limit(name, kilowatts, start="12:00", length="PT1H", **more):
    step = length, kilowatts
    limit = signal("LOAD_DISPATCH", "setpoint", step, item=KW, signal_id="import-limit")
    return event(name, start=start, length=length, signals=limit, **more)


def listing(*events, vtn="VTN-A"):
    return payload("oadrDistributeEvent", request_id("req-e"), tag("ei:vtnID", vtn), *events)


def verdicts(said):
    names = ("eventID", "eventResponse/responseCode", "optType")
    return list(zip(*(said.all(name) for name in names), strict=True))
