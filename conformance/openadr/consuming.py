"""EiReport, with the target as the consumer. Both suites have these cases."""

from collections.abc import Mapping
from typing import Any

from conformance.openadr import payloads as p
from conformance.openadr.documents import Doc
from conformance.openadr.party import ALL, Party, over

POINT = "main meter/phase 1"
UPDATED = "oadrUpdatedReport"
_TAKES: Mapping[str, Any] = {"area": "reports", "needs": ["takes-reports"], "driven": True}


def _content(t: Party, request: str, specifier: str, report_id: str = "") -> list[str]:
    report = p.usage_report(request, specifier, POINT, t.now(), report_id)
    return [p.request_id(), report, p.ven(t.ven_id)]


async def _update(t: Party, request: str, specifier: str, report_id: str = "") -> Doc:
    return await t.ask("oadrUpdateReport", *_content(t, request, specifier, report_id))


async def _subscribed(t: Party) -> tuple[str, Doc]:
    """Offer a report, and return its specifier and the target's request for it."""
    await t.join()
    specifier = p.unique("usage")
    told = await t.offer(p.usage_offer(specifier, POINT, t.now()))
    if t.answered(told, "oadrRegisteredReport", rule=330) and not told.one("oadrReportRequest"):
        await t.operate(t.action("request-report"), report=specifier, seconds=60)
        told = await t.receive(
            "oadrCreateReport", 300, lambda doc: doc["reportSpecifierID"] != "METADATA"
        )
    t.field_is(request := told.one("oadrReportRequest"), "reportSpecifierID", specifier, 300)
    return specifier, request


@over(ALL, "take-reports", 300, 304, 306, 317, 325, 330, 339, 344, 346, **_TAKES)
async def take_reports(t: Party) -> None:
    """It asks within what is offered, and takes what it asked for, even twice."""
    specifier, request = await _subscribed(t)
    name, points = request["reportRequestID"], request.texts("rID")
    t.holds(points == [POINT], f"expected a request for {POINT!r}, got {points}", request, 300)
    every, back = request.seconds("granularity") or 0, request.seconds("reportBackDuration") or 0
    text = f"granularity {every} s is not between oadrMinPeriod 10 s and {back} s"
    t.holds(not (every and back) or 10 <= every <= back, text, request, 317)
    if when := request.one("reportInterval"):
        t.holds((when.seconds("duration") or 0) >= 0, "a negative reportInterval", when, 325)
    update = _content(t, name, specifier)
    if t.answered(await t.ask("oadrUpdateReport", *update), UPDATED, rule=300):
        t.answered(await t.ask("oadrUpdateReport", *update), UPDATED, rule=346)
        t.answered(await _update(t, name, specifier, "anything"), UPDATED, rule=339)
    t.should_refuse(await _update(t, p.unique("rr"), specifier), "452", "an unknown request", 304)
    told = await t.offer()
    t.holds(not told.one("oadrReportRequest"), "a withdrawn report was asked for", told, 306)


@over(ALL, "stop-reports", 328, 335, **_TAKES)
async def stop_reports(t: Party) -> None:
    """A producer that goes on reporting is sent oadrCancelReport."""
    specifier, request = await _subscribed(t)
    name = request["reportRequestID"]
    await t.operate(t.action("cancel-report"), request=name)
    for _ in range(2):
        told = await _update(t, name, specifier)
        named = set(told.texts("oadrCancelReport/reportRequestID"))
        t.holds(named <= {name}, "the embedded cancellation names another request", told, 328)
    t.field_is(await t.receive("oadrCancelReport", 335), "reportRequestID", name, 335)
