"""The form of all that the VEN sent."""

from conformance.openadr.documents import Doc
from conformance.openadr.message_checks import watch
from conformance.openadr.party import Party


@watch("ven-id", 508)
def ven_id(t: Party, doc: Doc) -> None:
    """Every payload but a query or a first registration has the VEN's venID."""
    if doc.name not in ("oadrQueryRegistration", "oadrCreatePartyRegistration"):
        inner = doc.one("./eiRequestEvent") or doc.one("./eiCreatedEvent") or doc
        text = f"{doc.name}: expected the venID {t.ven_id!r}, got {inner['./venID']!r}"
        t.holds(inner["./venID"] == t.ven_id, text, inner.one("./venID") or doc)


@watch("answer-form", 35, 42, payloads=["oadrCreatedEvent"], optional=True)
def answer_form(t: Party, doc: Doc) -> None:
    """A successful oadrCreatedEvent has entries, and its requestIDs are in them."""
    if doc.code.startswith("2"):
        t.holds(doc.one("eventResponse"), "eventResponses is missing", doc, 35)
    if doc.one("eventResponse"):
        t.field_is(doc, "eiResponse/requestID", "", 42)


@watch("telemetry-form", 333, 334, 510, payloads=["oadrRegisterReport"], part="oadrReport")
def telemetry_form(t: Party, report: Doc) -> None:
    """Telemetry states its sampling rate, and a status has a resource and no unit."""
    name = report["reportName"]
    for point in report.all("oadrReportDescription") if "TELEMETRY" in name else ():
        t.holds(point.one("oadrSamplingRate"), f"{name} has no oadrSamplingRate", point, 333)
        if name.endswith("STATUS"):
            t.holds(not point.one("itemUnits"), "a status has a unit", point, 334)
            t.holds(point["resourceID"], "a status names no resourceID", point, 510)


@watch("clock", 114, payloads=["oadrRegisterReport"], part="createdDateTime")
def clock(t: Party, format_time: Doc) -> None:
    """The time in its metadata is not ahead of the runner's, nor far behind."""
    off = (format_time.time(".") or 0) - (format_time.exchange.time if format_time.exchange else 0)
    t.advise(
        -t.skew - 600 < off < t.skew + 1, f"its clock seems {off:+.0f} s off", format_time, 114
    )
