"""EiReport, with the target as the producer. Both suites have these cases."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

from conformance.drivers import Action
from conformance.openadr import payloads as p
from conformance.openadr.documents import Doc
from conformance.openadr.party import ALL, HOUR, PULL, Party, over

CREATED, UPDATE = "oadrCreatedReport", "oadrUpdateReport"
# The target's own sampling rate sets the waits.
LONG: Mapping[str, Any] = MappingProxyType({"area": "reports", "seconds": 10 * HOUR})
STARVE = Action(
    "starve-point",
    "See to it that the point {point} of the report {report} has no valid data.",
)
FEED = Action("feed-point", "Let the point {point} of the report {report} have its data again.")

_MOST_OFFERS = 4
_ANY, _TELEMETRY = ["sends-reports"], ["sends-reports", "telemetry"]


@dataclass(frozen=True)
class Offer:
    described: Doc
    every: int

    @property
    def name(self) -> str:
        return self.described["reportName"].removeprefix("METADATA_")

    @property
    def specifier(self) -> str:
        return self.described["reportSpecifierID"]

    @property
    def points(self) -> list[str]:
        return self.described.texts("rID")

    @property
    def held(self) -> int:
        return self.described.seconds("./duration") or 0

    def request(self, name: str, every: int = 0, back: int = 0, when: str = "") -> str:
        return p.report_request(name, self.specifier, self.points, every, back, when)


async def _offers(t: Party) -> tuple[Doc, list[Offer]]:
    metadata = await t.metadata()
    return metadata, [
        Offer(one, max([t.steps(5), *(d.seconds("oadrMinPeriod") or 0 for d in one.children)]))
        for one in metadata.all("oadrReport")
    ]


async def offer_of(t: Party, name: str = "TELEMETRY_USAGE") -> Offer:
    metadata, offers = await _offers(t)
    if not (found := next((offer for offer in offers if offer.name == name), None)):
        t.fail(f"{name} is not offered", metadata.exchange, rule="OADR-510")
    return found


async def _live_offers(t: Party) -> list[Offer]:
    """What is not history: the standard reports first, and one of each name."""
    metadata, offers = await _offers(t)
    live = {one.name: one for one in reversed(offers) if not one.name.startswith("HISTORY")}
    if not live:
        t.fail("no report is offered", metadata.exchange, rule="OADR-510")
    return sorted(live.values(), key=lambda one: one.name != "TELEMETRY_USAGE")[:_MOST_OFFERS]


async def request_report(t: Party, *requests: str) -> Doc:
    asked = p.unique("req")
    told = await t.ask("oadrCreateReport", p.request_id(asked), *requests, p.ven(t.ven_id))
    if told.name == CREATED:
        t.field_is(told, "eiResponse/requestID", asked, 303)
    return told


def answering(name: str) -> Callable[[Doc], Doc]:
    return lambda doc: doc.having("oadrReport", "reportRequestID", name)


async def report_for(t: Party, name: str, rule: int, extra: float = 0) -> Doc:
    update = await t.receive(UPDATE, rule, answering(name), f"a report for {name}", extra)
    return answering(name)(update)


async def once(t: Party, offer: Offer) -> Doc:
    t.answered(await request_report(t, offer.request(name := p.unique("rr"))), CREATED, rule=324)
    return await report_for(t, name, 337)


async def periodic(t: Party, offer: Offer, factor: int = 1, lasts: int = 0) -> tuple[str, Doc]:
    name = p.unique("rr")
    asked = offer.request(name, offer.every, factor * offer.every, p.period(t.now(), lasts))
    t.answered(told := await request_report(t, asked), CREATED, rule=324)
    t.cleanup.push_async_callback(t.drop_report, name)
    return name, told


async def ceases(t: Party, name: str, offer: Offer, after: str, rule: int, end: float = 0) -> None:
    """One more report may be on its way, and so may any that began before the `end` asked for."""
    t.from_now()
    await t.quiet(4 * offer.every)
    late = [doc for doc in t.heard[t.mark :] if doc.name == UPDATE and answering(name)(doc)]
    late = [doc for doc in late if (answering(name)(doc).time("./dtstart") or end) >= end]
    t.holds(len(late) < 2, f"reports went on after {after}", late[-1] if late else Doc(None), rule)


def _check_spans(t: Party, offer: Offer, report: Doc) -> None:
    """An interval that mixes both kinds of point has a duration."""
    for interval in report.all("interval"):
        points = [offer.described.having("*", "./rID", name) for name in interval.texts("rID")]
        lasts = bool(interval.seconds("./duration"))
        if any(one.one("energyReal") or one.one("pulseCount") for one in points):
            t.holds(lasts, "energy needs a duration", interval, 342)
        elif points and all(one.one("powerReal") for one in points):
            t.holds(not lasts, "an instant's power has no duration", interval, 342)


@over(ALL, "metadata-request", 301, 303, 304, 327, 329, 336, area="reports")
async def metadata_request(t: Party) -> None:
    """Metadata is sent on request, and unknown reports can be neither had nor cancelled."""
    await t.join()
    unknown = p.report_request(refused := p.unique("rr"), p.unique("nothing"), ["0"])
    t.should_refuse(told := await request_report(t, unknown), "452", "an unknown specifier", 304)
    pending = told.texts("oadrPendingReports/reportRequestID")
    t.holds(refused not in pending, "a report that cannot come is listed as pending", told, 329)
    told = await t.ask("oadrCancelReport", *p.cancel_report([p.unique("rr")], t.ven_id))
    t.answered(told, "oadrCanceledReport", "4", 336)
    name = p.unique("rr")
    told = await request_report(t, p.report_request(name, "METADATA", ["0"]))
    if t.answered(told, CREATED, rule=327):
        what = f"oadrRegisterReport with the reportRequestID {name}"
        await t.receive("oadrRegisterReport", 301, lambda d: d["./reportRequestID"] == name, what)


@over(ALL, "report-once", 300, 324, 331, 337, 342, 510, needs=_ANY, **LONG)
async def report_once(t: Party) -> None:
    """A report that is asked for once comes at once, with every point in its form."""
    for offer in await _live_offers(t):
        report = await once(t, offer)
        points = sorted(report.texts("rID"))
        text = f"expected {offer.points}, got {points}"
        whole = t.holds(set(points) == set(offer.points), text, report, 300)
        t.field_is(report, "reportSpecifierID", offer.specifier, 300)
        _check_spans(t, offer, report)
        if whole and offer.name.startswith("TELEMETRY"):
            t.field_is(report, "reportName", offer.name, 331)
            t.holds(len(points) == len(offer.points), "a point has several values", report, 324)
            value = "oadrPayloadResourceStatus" if "STATUS" in offer.name else "payloadFloat"
            t.holds(len(report.all(value)) == len(points), f"expected {value}", report, 331)


@over(PULL, "report-missing", 318, needs=[*_ANY, "starved-points"], driven=True, **LONG)
async def report_missing(t: Party) -> None:
    """A point with no valid data is sent all the same, marked as bad."""
    offer = (await _live_offers(t))[0]
    names = {"report": offer.specifier, "point": offer.points[0]}
    await t.operate(STARVE, **names)
    t.cleanup.push_async_callback(t.operate, FEED, **names)
    await t.quiet(2 * offer.every)
    report = await once(t, offer)
    value = report.having("oadrReportPayload", "rID", offer.points[0])
    text = (
        f"expected {offer.points[0]} with a Quality Bad, got {value['oadrDataQuality'] or 'none'}"
    )
    t.holds(value["oadrDataQuality"].startswith("Quality Bad"), text, value or report)


@over(ALL, "report-excess", 340, needs=_ANY, **LONG)
async def report_excess(t: Party) -> None:
    """A request for more at a time than is held draws 454."""
    offer, name = (await _live_offers(t))[0], p.unique("rr")
    if not offer.held:
        t.skip("the metadata does not say how much is held")
    back = offer.every * (2 * offer.held // offer.every + 2)
    told = await request_report(t, offer.request(name, offer.every, back, p.period(t.now(), 0)))
    if not t.answered(told, CREATED, "454"):
        t.cleanup.push_async_callback(t.drop_report, name)


@over(ALL, "report-last", 345, needs=_ANY, **LONG)
async def report_last(t: Party) -> None:
    """A cancellation with reportToFollow brings a last report."""
    offer = (await _live_offers(t))[0]
    name, _ = await periodic(t, offer, max(1, min(offer.held, HOUR) // offer.every))
    await t.quiet(offer.every)
    t.from_now()
    await t.ask("oadrCancelReport", *p.cancel_report([name], t.ven_id, last=True))
    await report_for(t, name, 345)


@over(ALL, "report-periodic", 317, 324, 329, 341, 342, needs=_TELEMETRY, **LONG)
async def report_periodic(t: Party) -> None:
    """Periodic reports begin when asked, hold what the granularity implies, and are pending."""
    offer, began = await offer_of(t), t.now()
    first, _ = await periodic(t, offer, 3)
    second, told = await periodic(t, offer, 4)
    pending = set(told.texts("oadrPendingReports/reportRequestID"))
    t.holds(pending >= {first, second}, f"expected {first} and {second} as pending", told, 329)
    opening = await report_for(t, first, 324, 6 * offer.every)
    lag, slack = (opening.time("./dtstart") or 0) - began, offer.every + t.skew + 1
    underway = (told.exchange.time if told.exchange else began) - began
    text = f"the first interval is {lag:.0f} s from the start that was asked"
    t.advise(-slack <= lag <= slack + underway, text, opening, 341)
    report = await report_for(t, first, 324, 6 * offer.every)
    count = report.texts("rID").count(offer.points[0])
    t.advise(2 <= count <= 4, f"expected 3 intervals, give or take one; got {count}", report, 317)
    _check_spans(t, offer, report)


@over(ALL, "report-ends", 325, needs=_TELEMETRY, **LONG)
async def report_ends(t: Party) -> None:
    """Reports stop at the end of the reportInterval."""
    offer = await offer_of(t)
    lasts = 3 * offer.every + 2 * t.steps(5) + t.steps(10)
    end, (name, _) = t.now() + lasts, await periodic(t, offer, lasts=lasts)
    await report_for(t, name, 325, lasts)
    await t.wait_until(end + offer.every + t.skew)
    await ceases(t, name, offer, "the reportInterval", 325, int(end))


@over(ALL, "report-cancel", 329, 336, needs=_TELEMETRY, **LONG)
async def report_cancel(t: Party) -> None:
    """A cancelled report stops, and is no longer pending."""
    offer = await offer_of(t)
    name, _ = await periodic(t, offer)
    await report_for(t, name, 336, 2 * offer.every)
    told = await t.ask("oadrCancelReport", *p.cancel_report([name], t.ven_id))
    t.answered(told, "oadrCanceledReport", rule=336)
    t.holds(name not in told.texts("reportRequestID"), "it is still listed as pending", told, 329)
    await ceases(t, name, offer, "oadrCancelReport", 336)


@over(ALL, "report-history", 325, 340, needs=[*_ANY, "history"], **LONG)
async def report_history(t: Party) -> None:
    """History comes for the span that is asked, and more than is held draws 454."""
    offer, name = await offer_of(t, "HISTORY_USAGE"), p.unique("rr")
    await t.quiet(2 * offer.every)
    since = int(t.now()) - min(offer.held, HOUR) // 2
    told = await request_report(t, offer.request(name, when=p.period(since, 0)))
    t.answered(told, CREATED, rule=325)
    report = await report_for(t, name, 325)
    early = (report.time("./dtstart") or since) < since - offer.every
    t.holds(not early, "the history starts before the span that was asked", report, 325)
    too_long = p.period(t.now() - 2 * offer.held, 2 * offer.held)
    told = await request_report(t, offer.request(p.unique("rr"), when=too_long))
    t.answered(told, CREATED, "454", 340)
