"""Requests for metadata, which either side must serve."""

from conformance.openadr import payloads as p
from conformance.openadr.documents import Doc
from conformance.openadr.party import Party


async def request_report(t: Party, *requests: str) -> Doc:
    asked = p.unique("req")
    told = await t.ask("oadrCreateReport", p.request_id(asked), *requests, p.ven(t.ven_id))
    if told.name == "oadrCreatedReport":
        t.field_is(told, "eiResponse/requestID", asked, 303)
    return told


async def check_metadata_requests(t: Party) -> None:
    unknown = p.report_request(refused := p.unique("rr"), p.unique("nothing"), ["0"])
    t.should_refuse(told := await request_report(t, unknown), "452", "an unknown specifier", 304)
    pending = told.texts("oadrPendingReports/reportRequestID")
    t.holds(refused not in pending, "a report that cannot come is listed as pending", told, 329)
    told = await t.ask("oadrCancelReport", *p.cancel_report([p.unique("rr")], t.ven_id))
    t.answered(told, "oadrCanceledReport", "4", 336)
    name = p.unique("rr")
    told = await request_report(t, p.report_request(name, "METADATA", ["0"]))
    if t.answered(told, "oadrCreatedReport", rule=327):
        what = f"oadrRegisterReport with the reportRequestID {name}"
        await t.receive("oadrRegisterReport", 301, lambda d: d["./reportRequestID"] == name, what)
