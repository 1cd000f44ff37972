"""An event against the meters."""

from datetime import timedelta
from decimal import Decimal

import numpy as np

from gridcore.fleet import Fleet
from gridcore.vocabulary import Charge, Reading
from market.money import worth
from market.settings import BaselineTerms
from market.settlement import credits
from market.settlement.accounts import Account, Assessment, Line
from market.settlement.metering import Cut
from market.settlement.settler import BASELINE_HISTORY, Evidence, Rules
from market.tdr import rewards
from market.tdr.record import Event, answer_in
from market.tdr.report import result_of
from market.tdr.settings import TdrSettings

_HOUR = timedelta(hours=1)


async def note_who_stayed_out(fleet: Fleet, event: Event) -> None:
    """Those that never took their cut on earn nothing, whatever their meters show."""
    for home, dispatch in event.sent.items():
        replies = await fleet.replies(dispatch)
        if not any(r.status == "started" for r in replies) and not answer_in(replies, 1, None):
            event.stayed_out.add(home)


async def assess(evidence: Evidence[TdrSettings], event: Event) -> Assessment:
    terms, talks, homes = evidence.terms, event.talks, event.homes
    assert talks is not None
    ends = {home: min(event.end, event.cancelled.get(home, event.end)) for home in event.sent}
    hours = [(ends.get(home, event.start) - event.start) / _HOUR for home in homes]
    promised = [watts * own for watts, own in zip(talks.committed, hours, strict=True)]
    method = terms.method or "10-in-10"
    found = await evidence.meters.cuts(ends, event.start, BaselineTerms(method, terms.adjust))
    ignores_history = terms.baseline == "before" or not terms.history_days
    if not (terms.method or ignores_history):
        young = {home: ends[home] for home, cut in found.items() if cut.baseline_wh is None}
        recent = BaselineTerms("recent-days", terms.adjust)
        found |= await evidence.meters.cuts(young, event.start, recent)
    for home, demand, own in zip(homes, talks.demand, hours, strict=True):
        cut = found.get(home)
        if cut and not terms.method and (ignores_history or cut.baseline_wh is None):
            unread = "it has no readings for the period" if cut.actual_wh is None else None
            found[home] = Cut(demand * own, cut.actual_wh, unread)
    missing = {home: cut.missing for home, cut in found.items() if cut.missing}
    event.promised_wh = promised
    event.delivered_wh = [found[home].wh if home in found else None for home in homes]
    cuts = [
        None if home in event.stayed_out else wh
        for home, wh in zip(homes, event.delivered_wh, strict=True)
    ]
    own_credit = credits.alone(cuts, promised)
    credited = np.array(credits.netted(cuts, promised) if terms.net else own_credit)
    # Scores tilt the shares. A missing home's is held back, as if it had kept its word, so that
    # the others' pay does not hang on its readings.
    is_awaited = np.array([home in missing and home not in event.stayed_out for home in homes])
    shares = rewards.payments(
        np.where(is_awaited, promised, credited), np.array(talks.scores), terms.reward
    )
    event.paid = [0 * paid if held else paid for paid, held in zip(shares, is_awaited, strict=True)]
    event.credited_wh, accounts = credited.round(1).tolist(), {}
    for index, home in enumerate(homes):
        is_fined = event.mandatory and home not in missing
        owed = worth(promised[index] - own_credit[index], terms.penalty) if is_fined else Decimal(0)
        wh = event.credited_wh[index]
        account = Account.of(
            wh,
            Line(Charge("rebate", -event.paid[index], "reward"), wh),
            Line(Charge("auxiliary", owed, "penalty"), wh),
        )
        if account.lines:
            accounts[home] = account
    shed = Reading(
        quantity="shed_energy",
        unit="Wh",
        value=round(credited.sum()),
        start=event.start,
        duration=event.end - event.start,
    )
    return Assessment(
        accounts, missing, result_of(event), for_upstream=[shed] * terms.follow_upstream
    )


RULES = Rules(Event, assess, BASELINE_HISTORY)
