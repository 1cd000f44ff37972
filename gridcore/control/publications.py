"""What was published in a protocol's own form, ranked as the device itself ranks it. No I/O."""

import math
from collections.abc import Mapping, Sequence
from types import MappingProxyType

from msgspec.structs import replace

from gridcore.control.claims import Claim, Rank, Source, during, level

_Winners = dict[tuple[str, str | None, str | None], Claim]


class DeviceRules:
    """How one device chooses between a publication and the head-end's own events."""

    resumes = True  # whether an event goes on once what overrode it is over
    best: float = 0  # the first part of a backstop's rank
    fields: Mapping[str, str] = MappingProxyType({})  # a mode that travels in another's field

    def wire_rank(self, claim: Claim, under_backstop: bool = False) -> Rank:
        """An own claim's rank, to compare with a publication's. At a tie the publication wins."""
        return claim.rank


def _meet(one: Claim, other: Claim, rules: DeviceRules) -> bool:
    same = rules.fields.get(other.mode, other.mode) == one.mode and other.resource is None
    return same and max(one.planned[0], other.planned[0]) < min(one.planned[1], other.planned[1])


def _beats(other: Claim, published: Claim, rules: DeviceRules) -> bool:
    if other.source.kind == "backstop":  # which gives way to a tighter limit, so as not to raise it
        return level(other.action) <= level(published.action)
    if other.source.kind == "publication":
        return other.rank < published.rank
    return rules.wire_rank(other) < published.rank


def cancelled_by_backstops(claims: Sequence[Claim], rules: DeviceRules) -> dict[Source, float]:
    """The published events that a backstop could not outrank, each with when it cancels them."""
    cancelled: dict[Source, float] = {}
    for backstop in (claim for claim in claims if claim.source.kind == "backstop"):
        for one in claims:
            if one.source.kind != "publication" or one.fallback or one.rank[0] > rules.best:
                continue
            at = max(one.known, backstop.known)
            stands = at < min(one.end, backstop.end)
            if stands and _meet(one, backstop, rules) and _beats(backstop, one, rules):
                cancelled[one.source] = min(at, cancelled.get(one.source, at))
    return cancelled


def as_run(claims: Sequence[Claim], rules: DeviceRules) -> Sequence[Claim]:
    """The claims, with each published event ending where the device gives it up for good."""
    events = [c for c in claims if c.source.kind == "publication" and not c.fallback]
    if not events:
        return claims
    cancelled = cancelled_by_backstops(claims, rules)
    settled = [c for c in claims if c.source.kind != "publication" or c.fallback]
    for one in sorted(events, key=lambda claim: claim.rank):
        event = during(one, -math.inf, cancelled.get(one.source, math.inf))
        settled.append(event if rules.resumes else _until_superseded(event, settled, rules))
    return settled


def _until_superseded(event: Claim, others: list[Claim], rules: DeviceRules) -> Claim:
    """One that is known to be overlapped when it is due is never started."""
    end = event.end
    for other in others:
        if other.fallback or not (_meet(event, other, rules) and _beats(other, event, rules)):
            continue
        if event.known < event.start and other.known <= event.start < other.withdrawn:
            return replace(event, end=event.start, withdrawn=event.start)
        if (overlap := max(event.start, other.start)) < other.end:
            end = min(end, overlap)
    return replace(event, end=end, withdrawn=min(end, event.withdrawn))


def prevail(
    winners: _Winners, published: list[Claim], active: list[Claim], rules: DeviceRules
) -> None:
    """Put each publication in place of the own claims that the device would set aside for it."""
    under_backstop = any(claim.source.kind == "backstop" for claim in active)
    for mode in {claim.mode for claim in published}:
        best = min((c for c in published if c.mode == mode), key=lambda c: (c.fallback, c.rank))
        own = [c for c in active if c.source.kind != "publication" and _meet(best, c, rules)]
        sent = [claim for claim in own if not claim.fallback]
        if not best.fallback:
            wins = not any(_beats(claim, best, rules) for claim in sent)
        else:
            ranks = (rules.wire_rank(c, under_backstop) for c in own if c.fallback)
            wins = all(best.rank <= rank for rank in ranks) and all(
                c.source.kind == "backstop" and not _beats(c, best, rules) for c in sent
            )
        if wins:
            for claim in own:
                winners.pop((claim.mode, None, None), None)
            winners[mode, None, None] = best
