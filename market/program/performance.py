"""What the sites of an event cut, and what that earns."""

import math
from collections import defaultdict
from collections.abc import Iterable
from datetime import timedelta
from decimal import Decimal
from functools import partial

from gridcore.control import dispatches
from gridcore.fleet import Fleet
from gridcore.results import Figure, Result, Table
from gridcore.vocabulary import Charge, InvalidValueError
from market.mechanism import DECLINES
from market.money import cost, split
from market.program.record import Call
from market.program.results import Performance, SitePerformance
from market.program.settings import PaymentSettings, baseline_of
from market.settlement import credits
from market.settlement.accounts import Account, Assessment, Line
from market.settlement.metering import RunMeters
from market.settlement.settler import BASELINE_HISTORY, Evidence, Rules

_HOUR, _LONGEST = timedelta(hours=1), timedelta(days=7)
_SHOWN = ("baseline", "actual", "delivered", "credited")


async def call_of(fleet: Fleet, dispatch_id: str) -> Call:
    """An operator's own event, with the sites that it reached."""
    sent = await fleet.delivery(dispatch_id)
    event = sent.dispatch
    if event.cancelled and event.changed <= event.start:
        raise InvalidValueError(f"event {event.id} was cancelled before it began")
    if (event.changed if event.cancelled else event.end) - event.start > _LONGEST:
        raise InvalidValueError(f"event {event.id} lasts over a week, so it can have no baseline")
    return Call(
        id=event.id,
        start=event.start,
        end=event.end,
        sent=dict.fromkeys(sent.reached, event.id),
        left_out=sent.unreached,
    )


async def catch_up(fleet: Fleet, call: Call) -> None:
    """Bring a call in line with what the operator and the sites have done to its events."""
    sites = defaultdict(list)
    for site, dispatch_id in call.sent.items():
        sites[dispatch_id].append(site)
    for dispatch_id, own in sites.items():
        event = await fleet.read(partial(dispatches.get, dispatch_id=dispatch_id))
        if not call.nominated:  # the operator's own event is the call
            call.start, call.end = event.start, event.end
        end = event.changed.replace(microsecond=0) if event.cancelled else event.end
        if event.start != call.start or end <= call.start:
            why = "its event was cancelled" if event.cancelled else "its event was moved"
            call.left_out |= dict.fromkeys(own, why)
            call.sent = {site: sent for site, sent in call.sent.items() if sent != dispatch_id}
            continue
        if end < call.end:
            call.cancelled |= dict.fromkeys(own, end)
        choices = {
            reply.device: reply.status
            for reply in await fleet.replies(dispatch_id)
            if reply.status in ("opted_in", *DECLINES)
        }
        call.opted_out -= set(own)
        call.opted_out |= {site for site in own if choices.get(site) in DECLINES}
    if call.sent and call.sent.keys() <= call.cancelled.keys():
        call.end = max(call.cancelled.values())


def _total(values: Iterable[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return round(sum(known), 3) if known else None


async def measure(meters: RunMeters, call: Call, terms: PaymentSettings) -> Performance:
    ends = {site: call.cancelled.get(site, call.end) for site in sorted(call.sent)}
    found = await meters.cuts(ends, call.start, baseline_of(terms))
    caps = [
        call.nominated.get(site, math.inf) * ((end - call.start) / _HOUR)
        for site, end in ends.items()
    ]
    cuts = [None if site in call.opted_out else found[site].wh for site in ends]
    credited = (credits.netted if terms.net else credits.alone)(cuts, caps)
    rate = terms.rate if call.rate is None else call.rate
    if terms.net:  # one sum for the group, shared to the cent
        paid = split(cost([(sum(credited), rate)]), credited)
    else:
        paid = [cost([(wh, rate)]) for wh in credited]
    sites = [
        SitePerformance(
            device=site,
            promised_wh=None if math.isinf(cap) else cap,
            baseline_wh=found[site].baseline_wh,
            actual_wh=found[site].actual_wh,
            delivered_wh=_total([found[site].wh]),
            credited_wh=round(wh, 3),
            paid=amount,
            opted_out=site in call.opted_out,
            missing=found[site].missing,
        )
        for site, cap, wh, amount in zip(ends, caps, credited, paid, strict=True)
    ]
    whole = [site for site in sites if site.missing is None]
    return Performance(
        id=call.id,
        start=call.start,
        end=call.end,
        method=terms.baseline,
        baseline_wh=_total(site.baseline_wh for site in whole or sites),
        actual_wh=_total(site.actual_wh for site in whole),
        delivered_wh=_total(site.delivered_wh for site in whole),
        credited_wh=round(sum(credited), 3),
        paid=sum(paid, Decimal("0.00")),
        sites=sites,
        missing=[site.device for site in sites if site.missing],
    )


def result_of(call: Call, found: Performance | None = None) -> Result:
    def kwh(name: str, wh: float | None) -> Figure:
        return Figure(name, wh and round(wh / 1000, 4), "kWh")

    hours = {site: (call.cancelled.get(site, call.end) - call.start) / _HOUR for site in call.sent}
    promised = _total(watts * hours[s] for s, watts in call.nominated.items() if s in hours)
    figures = [Figure("sites", len(call.sent)), kwh("promised", promised)]
    sites = Table("sites", ["site", "event"], [[*row] for row in call.sent.items()])
    if found:
        figures += [kwh(name, getattr(found, f"{name}_wh")) for name in _SHOWN]
        figures.append(Figure("paid", float(found.paid)))
        columns = SitePerformance.__struct_fields__[:-1]
        sites = Table("sites", [*columns], [[getattr(s, c) for c in columns] for s in found.sites])
    left_out = Table("left_out", ["site", "why"], [[*row] for row in call.left_out.items()])
    return Result(
        title=f"The event from {call.start:%F %R} UTC", figures=figures, tables=[sites, left_out]
    )


async def assess(evidence: Evidence[PaymentSettings], call: Call) -> Assessment:
    found = await measure(evidence.meters, call, evidence.terms)
    accounts = {
        site.device: Account.of(
            site.credited_wh, Line(Charge("rebate", -site.paid, "reward"), site.credited_wh)
        )
        for site in found.sites
        if site.paid
    }
    missing = {s.device: s.missing for s in found.sites if s.missing and not s.opted_out}
    return Assessment(accounts, missing, result_of(call, found))


RULES = Rules(Call, assess, BASELINE_HISTORY)
