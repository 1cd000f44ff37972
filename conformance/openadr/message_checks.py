"""Rules on the form of a message. They judge all that the target sent during the run."""

from collections.abc import Callable, Iterator, Sequence

from conformance.cases import Case, case
from conformance.openadr import payloads as p
from conformance.openadr.documents import Doc, payload_in, service_of, theirs
from conformance.openadr.party import PATH, PATH_A, Party
from conformance.openadr.rules import named

Judge = Callable[[Party, Doc], None]

_TIMES = ("date-time", "createdDateTime", "modificationDateTime")
_ONLY_FROM = {
    "vtn": {"oadrDistributeEvent": 23, "oadrRequestReregistration": 401},
    "ven": {
        "oadrRequestEvent": 23,
        "oadrPoll": 51,
        "oadrQueryRegistration": 401,
        "oadrCreatePartyRegistration": 401,
    },
}


def sent(t: Party, *names: str) -> Iterator[Doc]:
    """The target's payloads of these names, or all of them."""
    for exchange in t.run.exchanges:
        if (doc := theirs(exchange)) and (not names or doc.name in names):
            yield doc


def watch(
    name: str, *rules: int, payloads: Sequence[str] = (), part: str = "", optional: bool = False
) -> Callable[[Judge], Case]:
    """Declare a judge of each such payload, or of each `part` in it.

    What is `optional` need never be sent, and the case is then not applicable.
    """

    def declare(judge: Judge) -> Case:
        async def procedure(t: Party) -> None:
            for doc in sent(t, *payloads):
                for each in doc.all(part) if part else [doc]:
                    judge(t, each)
            if optional and not t.checks:
                t.not_applicable(f"the target sent no {part or payloads[0]} of this kind")

        title = judge.__doc__ or name
        return case(name, *named(*rules), area="messages", stage="last", title=title)(procedure)

    return declare


def check_numbered(t: Party, intervals: Sequence[Doc], rule: int) -> None:
    for number, interval in enumerate(intervals):
        t.field_is(interval, "uid", number, rule)


def check_device_classes(t: Party, doc: Doc, path: str, rule: int) -> None:
    for target in doc.all(path):
        kinds = {child.name for child in target.children}
        t.holds(kinds == {"endDeviceAsset"}, f"{path} may hold only endDeviceAsset", target, rule)


@case("schema", *named(33), area="messages", stage="last")
async def schema(t: Party) -> None:
    """Every message is valid by the official schema."""
    t.check_schema_verdicts()


@watch("spelling", 1, 45, 509)
def spelling(t: Party, doc: Doc) -> None:
    """Times end in Z, schemaVersion is there, and schemaLocation is not."""
    assert doc.element is not None
    for time in (found for name in _TIMES for found in doc.all(name) if found.text):
        t.holds(time.text.endswith("Z"), f"{doc.name}: {time.name} must end in Z", time, 1)
    for length in doc.all("duration"):
        t.holds("." not in length.text, f"{doc.name}: a duration has a fraction", length, 1)
    located = doc.element.xpath("//@*[local-name()='schemaLocation']")
    t.holds(not located, f"{doc.name} has a schemaLocation", doc, 45)
    if doc.namespace == p.OADR:
        version = doc.element.get(f"{{{p.EI}}}schemaVersion")
        t.holds(version in ("2.0a", "2.0b"), f"{doc.name} has schemaVersion {version}", doc, 509)


@watch("headers", 53, 511)
def headers(t: Party, doc: Doc) -> None:
    """HTTP messages have their headers and no chunks, and requests go to the right service."""
    if (exchange := doc.exchange) is None or exchange.method == "IQ":
        return
    message = exchange.theirs
    kind = (message.header("Content-Type") or "").lower().replace(" ", "").replace('"', "")
    wanted = {
        "Content-Type": kind in ("application/xml", "application/xml;charset=utf-8"),
        "Content-Length": message.header("Content-Length"),
        "Transfer-Encoding": not message.header("Transfer-Encoding"),
        "Host": message.header("Host") or message is exchange.response,
    }
    for name, held in wanted.items():
        text = f"{doc.name} came with {name}: {message.header(name) or '(none)'}"
        t.check(held, text, exchange, name, rule="OADR-53")
    if message is exchange.request:
        path = f"{PATH_A if doc.namespace == p.OADR_A else PATH}/{service_of(doc.name)}"
        held = exchange.method == "POST" and exchange.path.endswith(path)
        t.holds(held, f"{doc.name} came by {exchange}; expected POST …{path}", doc, 511)


@watch("direction", 23, 51, 401)
def direction(t: Party, doc: Doc) -> None:
    """The target sends nothing that only the other side may send."""
    rule = _ONLY_FROM["ven" if t.run.suite.name == "vtn" else "vtn"].get(doc.name)
    t.holds(rule is None, f"{doc.name} may not come from this side", doc, rule)


def echo_of(doc: Doc) -> str | None:
    """The requestID of the request that this answered directly."""
    if doc.exchange is None or doc.exchange.request.from_target:
        return None
    return payload_in(doc.exchange.request)["requestID"]


@watch("metadata-form", 305, 307, 308, 311, 312, 331, payloads=["oadrRegisterReport"])
def metadata_form(t: Party, doc: Doc) -> None:
    """Metadata describes each report once, says how much is held, and holds no data."""
    names = doc.texts("oadrReport/reportSpecifierID")
    t.holds(len(set(names)) == len(names), "a reportSpecifierID is repeated", doc, 308)
    check_device_classes(t, doc, "reportSubject", 307)
    for report in doc.all("oadrReport"):
        points, name = report.all("oadrReportDescription"), report["reportName"]
        bare = points and not report.all("./intervals") and not report.all("./dtstart")
        t.holds(bare, f"{name} needs descriptions, and no intervals or dtstart", report, 305)
        t.holds(len({d["rID"] for d in points}) == len(points), "an rID is repeated", report, 308)
        t.field_is(report, "./reportRequestID", 0, 311)
        held = report.seconds("./duration")
        t.holds(held is not None, f"{name} has no duration", report, 312)
        t.holds(
            not name.startswith(("TELEMETRY", "HISTORY")), f"{name} lacks METADATA_", report, 331
        )
        for point in points:
            slowest = point.seconds("oadrMaxPeriod") or 0
            t.holds(not held or slowest <= held, "oadrMaxPeriod exceeds the duration", point, 312)
            _check_standard_point(t, name, point)


def _check_standard_point(t: Party, report: str, point: Doc) -> None:
    if report.endswith("_USAGE") and report.startswith("METADATA_"):
        t.field_is(point, "reportType", "usage", 331)
        t.field_is(point, "readingType", "Direct Read", 331)
        units = {"powerReal", "energyReal", "pulseCount"} & {c.name for c in point.children}
        t.holds(units, f"{report} is in powerReal, energyReal or pulseCount", point, 331)
    elif report == "METADATA_TELEMETRY_STATUS":
        t.field_is(point, "reportType", "x-resourceStatus", 331)
        t.field_is(point, "readingType", "x-notApplicable", 331)


@watch(
    "request-form",
    321,
    322,
    324,
    338,
    payloads=["oadrCreateReport", "oadrRegisteredReport"],
    optional=True,
)
def request_form(t: Party, doc: Doc) -> None:
    """Report requests are bare, have their own IDs, and bound what is periodic."""
    names = doc.texts("oadrReportRequest/reportRequestID")
    for request in doc.all("oadrReportRequest"):
        t.holds(names.count(request["reportRequestID"]) == 1, "an ID is repeated", request, 322)
        for name in ("tolerance", "x-eiNotification", "x-eiRampUp", "x-eiRecovery", "itemUnits"):
            t.holds(not request.one(name), f"a request may not have {name}", request, 321)
        for point in request.all("specifierPayload"):
            t.field_is(point, "readingType", "x-notApplicable", 338)
        if request.seconds("reportBackDuration") and request["reportSpecifierID"] != "METADATA":
            t.holds(request.one("reportInterval"), "reportInterval is missing", request, 324)


@watch(
    "report-form",
    313,
    314,
    315,
    316,
    319,
    payloads=["oadrUpdateReport"],
    part="oadrReport",
    optional=True,
)
def report_form(t: Party, report: Doc) -> None:
    """Data reports have a start, a plain name and orderly intervals."""
    intervals, name = report.all("interval"), report["reportName"]
    if "GREENBUTTON" in name:
        return
    plain = name and not name.startswith("METADATA") and not report.one("oadrReportDescription")
    t.holds(plain, f"a data report needs a plain name and no descriptions: {name!r}", report, 313)
    t.holds(intervals and report.one("./dtstart"), "dtstart or intervals missing", report, 313)
    for value in report.all("oadrReportPayload"):
        spread = value.one("accuracy") or value.one("confidence")
        status = value.one("oadrPayloadResourceStatus")
        t.holds(not (status and spread), f"a status has no {spread.name}", spread, 319)
    starts = [time for each in intervals if (time := each.time("./dtstart")) is not None]
    lengths = [length for each in intervals if (length := each.seconds("./duration")) is not None]
    t.holds(len(starts) in (0, len(intervals)), "only some intervals have dtstart", report, 314)
    t.holds(len(lengths) in (0, len(intervals)), "only some intervals have duration", report, 315)
    if not starts:
        t.holds(lengths or len(intervals) < 2, "intervals need dtstart or duration", report, 315)
        check_numbered(t, intervals, 316)
        return
    t.holds(starts == sorted(starts), "the intervals are not oldest first", report, 314)
    t.holds(
        report.time("./dtstart") == starts[0], "dtstart is not the first interval's", report, 314
    )
    if (whole := report.seconds("./duration")) is not None:
        needed = starts[-1] + sum(lengths[-1:]) - starts[0]
        t.holds(whole + 1 > needed, "the duration does not span the intervals", report, 315)
