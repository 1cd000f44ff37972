"""EiReport."""

from conformance.openadr import payloads as p
from conformance.openadr.documents import Doc
from conformance.openadr.metadata import check_metadata_requests
from conformance.openadr.party import ALL, over
from conformance.openadr.vtn import actions
from conformance.openadr.vtn.trial import Vtn

POINT = "main meter/phase 1"
UPDATED = "oadrUpdatedReport"


async def _update(t: Vtn, request: str, specifier: str, report_id: str = "") -> Doc:
    report = p.usage_report(request, specifier, POINT, t.now(), report_id)
    return await t.ask("oadrUpdateReport", p.request_id(), report, p.ven(t.ven_id))


async def _subscribed(t: Vtn) -> tuple[str, Doc]:
    """Offer a report, and return its specifier and the VTN's request for it."""
    await t.register()
    specifier = p.unique("usage")
    told = await t.offer(p.usage_offer(specifier, POINT, t.now()))
    if t.answered(told, "oadrRegisteredReport", rule=330) and not told.one("oadrReportRequest"):
        await t.act(actions.REQUEST_REPORT, ven=t.ven_id, report=specifier, seconds=60)
        told = await t.receive(
            "oadrCreateReport", 300, lambda doc: doc["reportSpecifierID"] != "METADATA"
        )
    t.field_is(request := told.one("oadrReportRequest"), "reportSpecifierID", specifier, 300)
    return specifier, request


@over(ALL, "take-reports", 300, 304, 306, 317, 325, 330, 339, 344, 346, area="reports", driven=True)
async def take_reports(t: Vtn) -> None:
    """The VTN asks within what is offered, and takes what it asked for, even twice."""
    specifier, request = await _subscribed(t)
    name, points = request["reportRequestID"], request.texts("rID")
    t.holds(points == [POINT], f"expected a request for {POINT!r}, got {points}", request, 300)
    every, back = request.seconds("granularity") or 0, request.seconds("reportBackDuration") or 0
    text = f"granularity {every} s is not between oadrMinPeriod 10 s and {back} s"
    t.holds(not (every and back) or 10 <= every <= back, text, request, 317)
    if when := request.one("reportInterval"):
        t.holds((when.seconds("duration") or 0) >= 0, "a negative reportInterval", when, 325)
    first = await _update(t, name, specifier)
    if t.answered(first, UPDATED, rule=300) and first.exchange:
        t.answered(await t.send(first.exchange.request.body), UPDATED, rule=346)
        t.answered(await _update(t, name, specifier, "anything"), UPDATED, rule=339)
    t.should_refuse(await _update(t, p.unique("rr"), specifier), "452", "an unknown request", 304)
    told = await t.offer()
    t.holds(not told.one("oadrReportRequest"), "a withdrawn report was asked for", told, 306)


@over(ALL, "stop-reports", 328, 335, area="reports", driven=True)
async def stop_reports(t: Vtn) -> None:
    """A VEN that goes on reporting is sent oadrCancelReport."""
    specifier, request = await _subscribed(t)
    name = request["reportRequestID"]
    await t.act(actions.CANCEL_REPORT, ven=t.ven_id, request=name)
    for _ in range(2):
        told = await _update(t, name, specifier)
        named = set(told.texts("oadrCancelReport/reportRequestID"))
        t.holds(named <= {name}, "the embedded cancellation names another request", told, 328)
    t.field_is(await t.receive("oadrCancelReport", 335), "reportRequestID", name, 335)


@over(ALL, "metadata-request", 301, 303, 304, 327, 329, 336, area="reports")
async def metadata_request(t: Vtn) -> None:
    """Metadata is sent on request, and unknown reports can be neither had nor cancelled."""
    await t.join()
    await check_metadata_requests(t)
