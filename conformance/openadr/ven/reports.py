"""EiReport."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

from conformance.openadr import payloads as p
from conformance.openadr.documents import Doc
from conformance.openadr.metadata import check_metadata_requests, request_report
from conformance.openadr.party import ALL, HOUR, over
from conformance.openadr.ven.trial import Ven

CREATED, UPDATE = "oadrCreatedReport", "oadrUpdateReport"
# The VEN's own sampling rate sets the waits.
LONG: Mapping[str, Any] = MappingProxyType({"area": "reports", "seconds": 10 * HOUR})


@dataclass(frozen=True)
class Offer:
    specifier: str
    points: list[str]
    every: int
    held: int

    def request(self, name: str, every: int = 0, back: int = 0, when: str = "") -> str:
        return p.report_request(name, self.specifier, self.points, every, back, when)


async def _offer(t: Ven, name: str = "TELEMETRY_USAGE", rule: int = 510) -> Offer:
    metadata = await t.awaited(lambda: t.station.metadata, "oadrRegisterReport", 301)
    report = metadata.having("oadrReport", "reportName", f"METADATA_{name}")
    t.expect(report, f"{name} is not offered", metadata.exchange, rule=f"OADR-{rule}")
    every = max(t.steps(5), *(d.seconds("oadrMinPeriod") or 0 for d in report.children))
    held = report.seconds("./duration") or 0
    return Offer(report["reportSpecifierID"], report.texts("rID"), every, held)


def _for(name: str) -> Callable[[Doc], Doc]:
    return lambda doc: doc.having("oadrReport", "reportRequestID", name)


async def _report(t: Ven, name: str, rule: int, extra: float = 0) -> Doc:
    return _for(name)(await t.receive(UPDATE, rule, _for(name), f"a report for {name}", extra))


async def _periodic(t: Ven, offer: Offer, factor: int = 1, lasts: int = 0) -> tuple[str, Doc]:
    name = p.unique("rr")
    asked = offer.request(name, offer.every, factor * offer.every, p.period(t.now(), lasts))
    t.answered(told := await request_report(t, asked), CREATED, rule=324)
    t.cleanup.push_async_callback(_drop, t, name)
    return name, told


async def _drop(t: Ven, name: str) -> None:
    if t.shared.station and not t.station.spent:  # the next case has the same VEN
        await t.ask("oadrCancelReport", *p.cancel_report([name], t.ven_id))


async def _ceases(t: Ven, name: str, offer: Offer, after: str, rule: int) -> None:
    """One more report may be on its way."""
    t.from_now()
    await t.quiet(4 * offer.every)
    late = [doc for doc in t.station.named(UPDATE, t.mark) if _for(name)(doc)]
    t.holds(len(late) < 2, f"reports went on after {after}", late[-1] if late else Doc(None), rule)


@over(ALL, "metadata-request", 301, 303, 304, 327, 329, 336, area="reports")
async def metadata_request(t: Ven) -> None:
    """Metadata is sent on request, and unknown reports can be neither had nor cancelled."""
    await check_metadata_requests(t)


@over(ALL, "report-once", 300, 324, 331, 337, 510, **LONG)
async def report_once(t: Ven) -> None:
    """Usage and status each come at once, with one value for every point."""
    for kind, value in (("USAGE", "payloadFloat"), ("STATUS", "oadrPayloadResourceStatus")):
        offer, name = await _offer(t, f"TELEMETRY_{kind}"), p.unique("rr")
        t.answered(await request_report(t, offer.request(name)), CREATED, rule=324)
        report = await _report(t, name, 337)
        points = sorted(report.texts("rID"))
        if t.holds(
            set(points) == set(offer.points), f"expected {offer.points}, got {points}", report, 300
        ):
            t.holds(len(points) == len(offer.points), "a point has several values", report, 324)
        t.field_is(report, "reportSpecifierID", offer.specifier, 300)
        t.field_is(report, "reportName", f"TELEMETRY_{kind}", 331)
        t.holds(len(report.all(value)) == len(points), f"expected values as {value}", report, 331)


@over(ALL, "report-periodic", 317, 324, 329, 341, 342, **LONG)
async def report_periodic(t: Ven) -> None:
    """Periodic reports begin when asked, hold what the granularity implies, and are pending."""
    offer, began = await _offer(t), t.now()
    first, _ = await _periodic(t, offer, 3)
    second, told = await _periodic(t, offer, 4)
    pending = set(told.texts("oadrPendingReports/reportRequestID"))
    t.holds(pending >= {first, second}, f"expected {first} and {second} as pending", told, 329)
    opening = await _report(t, first, 324, 6 * offer.every)
    lag = (opening.time("./dtstart") or 0) - began
    slack = offer.every + t.skew + 1
    text = f"the first interval is {lag:.0f} s from the start that was asked"
    t.advise(
        -slack <= lag <= slack + (told.exchange.time if told.exchange else 0) - began,
        text,
        opening,
        341,
    )
    report = await _report(t, first, 324, 6 * offer.every)
    count = report.texts("rID").count(offer.points[0])
    t.advise(2 <= count <= 4, f"expected 3 intervals, give or take one; got {count}", report, 317)
    described = t.station.metadata.having("oadrReport", "reportSpecifierID", offer.specifier)
    spans = [
        bool(each.one("energyReal") or each.one("pulseCount"))
        for each in described.all("oadrReportDescription")
    ]
    for interval in report.all("interval") if len(set(spans)) == 1 else ():
        text = "energy needs a duration" if spans[0] else "an instant's power has no duration"
        t.holds(bool(interval.seconds("./duration")) == spans[0], text, interval, 342)


@over(ALL, "report-ends", 325, **LONG)
async def report_ends(t: Ven) -> None:
    """Reports stop at the end of the reportInterval."""
    offer = await _offer(t)
    lasts = 3 * offer.every + 2 * t.station.poll_seconds + t.steps(10)
    end, (name, _) = t.now() + lasts, await _periodic(t, offer, lasts=lasts)
    await _report(t, name, 325, lasts)
    await t.sleep_until(end + offer.every + t.skew)
    await _ceases(t, name, offer, "the reportInterval", 325)


@over(ALL, "report-cancel", 329, 336, 345, **LONG)
async def report_cancel(t: Ven) -> None:
    """A cancelled report stops, after a last one if that is asked for."""
    offer = await _offer(t)
    name, _ = await _periodic(t, offer)
    await _report(t, name, 336, 2 * offer.every)
    told = await t.ask("oadrCancelReport", *p.cancel_report([name], t.ven_id))
    t.answered(told, "oadrCanceledReport", rule=336)
    t.holds(name not in told.texts("reportRequestID"), "it is still listed as pending", told, 329)
    await _ceases(t, name, offer, "oadrCancelReport", 336)
    name, _ = await _periodic(t, offer, max(1, min(offer.held, HOUR) // offer.every))
    await t.ask("oadrCancelReport", *p.cancel_report([name], t.ven_id, last=True))
    await _report(t, name, 345)


@over(ALL, "report-embedded", 306, 328, 344, **LONG)
async def report_embedded(t: Ven) -> None:
    """A request inside oadrRegisteredReport is served, until oadrUpdatedReport cancels it."""
    offer, name = await _offer(t), p.unique("rr")
    voided, _ = await _periodic(t, offer)
    asked = offer.request(name, offer.every, offer.every, p.period(t.now(), 0))
    t.station.embedded["oadrRegisterReport"] = lambda _: asked
    t.from_now()
    t.cleanup.push_async_callback(_drop, t, name)
    await t.ask("oadrRequestReregistration", p.ven(t.ven_id))
    if not await t.eventually(lambda: not t.station.embedded, 30):
        await request_report(t, p.report_request(p.unique("rr"), "METADATA", ["0"]))
    await t.receive(CREATED, 344, lambda doc: name in doc.texts("reportRequestID"))
    await _report(t, name, 344, 2 * offer.every)
    await _ceases(t, voided, offer, "new metadata", 306)
    cancel = p.tag("o:oadrCancelReport", *p.cancel_report([name], t.ven_id))
    cancel = cancel.replace(">", ' ei:schemaVersion="2.0b">', 1)
    t.station.embedded[UPDATE] = lambda doc: cancel if _for(name)(doc) else ""
    await t.awaited(lambda: not t.station.embedded, UPDATE, 344, 2 * offer.every)
    await _ceases(t, name, offer, "an embedded cancellation", 328)


@over(ALL, "report-history", 325, 340, needs=["history"], **LONG)
async def report_history(t: Ven) -> None:
    """History comes for the span that is asked, and more than is held draws 454."""
    offer, name = await _offer(t, "HISTORY_USAGE"), p.unique("rr")
    await t.quiet(2 * offer.every)
    since = int(t.now()) - min(offer.held, HOUR) // 2
    t.answered(
        await request_report(t, offer.request(name, when=p.period(since, 0))), CREATED, rule=325
    )
    report = await _report(t, name, 325)
    early = (report.time("./dtstart") or since) < since - offer.every
    t.holds(not early, "the history starts before the span that was asked", report, 325)
    too_long = p.period(t.now() - 2 * offer.held, 2 * offer.held)
    t.answered(
        await request_report(t, offer.request(p.unique("rr"), when=too_long)), CREATED, "454", 340
    )
