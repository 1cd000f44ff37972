"""Works out which of a site's events to issue, and to cancel, to follow its timeline. No I/O."""

import math
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

from msgspec.structs import replace

from gridcore.control import audiences, publications
from gridcore.control.claims import Claim
from gridcore.control.pieces import Piece, in_parts, pieces_of
from gridcore.control.sites import Site
from gridcore.vocabulary import Schedule
from ieee2030_5.server import action_mapping, events, values
from ieee2030_5.server.issued import Issued, Record, Values
from ieee2030_5.server.receivers import Sep2Receiver

_PACK = 32  # events that are over leave the record this many at a time, or when one is a day old
_DAY = 86_400
_IN_WATTS = action_mapping.Form("envelope")
_NUMBERS = 1 << 16


class Plan(NamedTuple):
    record: Record  # equal to the stored one if there is nothing to do
    past: Sequence[Issued]  # that leave it
    until: float  # when time alone calls for another


class _Wanted(NamedTuple):
    event: Issued  # as it would be on its own, with no stamp
    first: Claim
    is_outranked_there: bool  # its audience's program would rank it too low


def plan(site: Site, time: float) -> Plan:
    receiver, now = site.receiver, int(time)
    assert isinstance(receiver, Sep2Receiver)
    record = receiver.record
    if receiver.barred:
        return Plan(record, (), math.inf)
    every, until = _of_rows_alone(site, receiver, now) or _of_timeline(site, receiver, now)
    wanted = {_key(one.event, now): one for one in every}
    listed = [_kept(site, event, wanted, every, now) for event in record.events]
    fresh = list(_issued(record, listed, list(wanted.values()), time))
    sent = [claim for claim in site.claims if claim.refusal is None]
    held = [claim.end for claim in sent if claim.source.kind == "backstop" and claim.end > now]
    changed = replace(
        record,
        events=(*listed, *fresh),
        stamp=fresh[-1].stamp if fresh else record.stamp,
        default=_default(receiver, sent, now),
        baselines=receiver.baselines(sent, now),
        backstop_until=int(max(held, default=min(now, record.backstop_until))),
        overridden=_overridden(receiver, sent),
    )
    if changed.default != record.default:
        version = (record.default_version + 1) % 2**16
        changed = replace(changed, default_version=version, default_updated=now)
    if not fresh and _is_same(record, changed, now):
        return Plan(record, (), until)
    return Plan(*_packed(changed, now), until)


def _of_timeline(site: Site, receiver: Sep2Receiver, now: int) -> tuple[list[_Wanted], float]:
    segments, until = site.on_the_wire(now)
    pieces = in_parts(pieces_of(segments, receiver.lanes))
    return [_wanted(site, receiver, piece, now) for piece in pieces], until


def _of_rows_alone(
    site: Site, receiver: Sep2Receiver, now: int
) -> tuple[list[_Wanted], float] | None:
    """As `_of_timeline`, for the usual CSIP-AUS site: only envelopes, so each row is one event."""
    if not receiver.uses_csip_aus:
        return None
    rows: dict[float, _Wanted] = {}
    next_row = math.inf
    for claim in site.claims:
        kind = claim.source.kind
        if claim.mode == "ramp" or claim.refusal or kind not in ("envelope", "default"):
            return None
        if kind == "default" or claim.end <= now:
            continue
        if claim.planned[0] > now + receiver.lead:
            next_row = min(next_row, claim.planned[0])
            continue
        if (row := rows.get(claim.start)) is None:
            start = int(claim.start if claim.start > now else claim.planned[0])
            event = Issued(0, 0, start, int(claim.end), now, {})
            row = rows[claim.start] = _Wanted(event, claim, False)
        action_mapping.put(row.event.values, claim.action, _IN_WATTS)
    return list(rows.values()), next_row - receiver.lead


def _is_same(record: Record, changed: Record, now: int) -> bool:
    """What has merely run out is dropped with the next real change."""
    return (
        all(old is new for old, new in zip(record.events, changed.events, strict=True))
        and record.default == changed.default
        and changed.baselines.items() <= record.baselines.items()
        and changed.overridden.items() <= record.overridden.items()
        and max(now, record.backstop_until) == max(now, changed.backstop_until)
    )


def _key(event: Issued, now: int) -> Hashable:
    names = frozenset((*event.backstops, *(name for name, _ in event.dispatches)))
    said = frozenset(event.values.items())
    return event.family, event.resource, max(event.start, now), event.end, said, names, event.spread


def _wanted(site: Site, receiver: Sep2Receiver, piece: Piece, now: int) -> _Wanted:
    first = piece.claims[0]
    assert isinstance(piece.lane, tuple)
    family, resource, _ = piece.lane
    dispatches = {c.source.id: c.dispatch for c in piece.claims if c.dispatch is not None}
    backstops = {c.source.id: None for c in piece.claims if c.source.kind == "backstop"}
    said = action_mapping.values_of(piece, receiver.form_of)
    if backstops and receiver.newest_rival:
        said["after"] = receiver.newest_rival
    by_choice = sorted(dispatches.values(), key=lambda d: (d.mandatory, -d.changed.timestamp()))
    program = first.dispatch.program if first.dispatch else None
    title = program or resource
    is_own = first.source.kind != "dispatch" or first.audience == audiences.own(site.device.id)
    event = Issued(
        stamp=0,
        number=0,
        start=int(piece.start if piece.start > now else piece.planned_start),
        end=int(piece.end),
        created=now,
        values=said,
        family=family,
        backstops=tuple(backstops),
        dispatches=tuple((dispatch.id, dispatch.revision) for dispatch in by_choice),
        audience="" if is_own else first.audience,
        label=values.token(program, resource) if title else "",
        title=title,
        resource=resource,
        whole=first.dispatch is not None and piece.is_whole(now),
        spread=int(first.spread),
    )
    return _Wanted(event, first, any(rival.rank[0] < first.rank[0] for rival in piece.rivals))


def _kept(
    site: Site, event: Issued, wanted: dict[Hashable, _Wanted], every: list[_Wanted], now: int
) -> Issued:
    """The event as it is to stand. What it makes good is taken out of `wanted`."""
    if event.cancelled is not None or event.end + event.spread <= now:
        return event
    goes_on = tuple(
        name
        for name, revision in event.dispatches
        if name in site.dispatches and site.dispatches[name][0].revision == revision
    )
    is_unchanged = len(goes_on) == len(event.dispatches)
    if event.end <= now and is_unchanged:  # only the device's own delay is left of it
        return event
    match = wanted.get(key := _key(event, now))
    is_misplaced = match is not None and match.is_outranked_there and event.audience
    if match is not None and not is_misplaced and (is_unchanged or not _asks_anew(event, match)):
        del wanted[key]
        return event if is_unchanged else replace(event, dispatches=match.event.dispatches)
    if event.declined and is_unchanged and site.opted_out.issuperset(goes_on):
        # It stays, so that the device can opt in again, unless another is to take its place.
        rivals = (one.event for one in every if one.event.contends_with(event))
        if not any(other.start < event.end and event.start < other.end for other in rivals):
            return event
    return replace(event, cancelled=now, outlived_by=goes_on)


def _asks_anew(event: Issued, match: _Wanted) -> bool:
    """A new revision is there to be answered, even if it says the same, unless of a schedule."""
    dispatch = match.first.dispatch
    is_step = dispatch is not None and isinstance(dispatch.instruction, Schedule)
    return event.declined or (event.whole and not is_step)


def _issued(
    record: Record, listed: list[Issued], wanted: list[_Wanted], time: float
) -> Iterator[Issued]:
    # From the clock, so that a head-end that is restored or set up afresh repeats no mRID.
    now, stamp = int(time), max(int(time * 1000), record.stamp + 1)
    over_or_cancelled = [e for e in listed if e.cancelled is not None or e.end <= now]
    not_over = [event for event in over_or_cancelled if event.end > now]
    for index, (event, first, _) in enumerate(wanted):
        # One that lies ahead can replace only what is not yet over.
        near = over_or_cancelled if event.start < now else not_over
        beside = [other for other in near if other.contends_with(event)]
        start = event.start
        if start < now:  # never back into one that ran, which a device may remember
            ends = [e.end for e in beside if e.cancelled is None and e.end <= now]
            start = max([start, record.ran_until.get(event.family, 0), *ends])
        replaced = [
            e for e in beside if e.cancelled and max(now, start, e.start) < min(event.end, e.end)
        ]
        if start < now and any(_must_be_read_first(record, old, event) for old in replaced):
            start = now
        # A replacement is listed with what it replaces, or else in the list that is read first.
        is_at_home = event.whole and all(e.audience == event.audience for e in replaced)
        created = int(first.dispatch.changed.timestamp()) if event.whole and first.dispatch else now
        earlier = [other.created for other in replaced] + [event.values.get("after", 0)]
        yield replace(
            event,
            stamp=stamp + index // _NUMBERS,
            number=index % _NUMBERS,
            start=start,
            whole=event.whole and not any(first.source.id in e.outlived_by for e in replaced),
            created=max(now if replaced else created, max(earlier) + 1),
            audience=event.audience if is_at_home else "",
        )


def _must_be_read_first(record: Record, old: Issued, new: Issued) -> bool:
    """Lists are in the order of the start, and some clients rank each event as they come to it.

    They would take the new one to be superseded, by another source or by a backstop's primacy.
    """
    others = any(not new.carries(name) for name, _ in old.dispatches)
    return others or old.created <= record.backstop_until


def _default(receiver: Sep2Receiver, sent: list[Claim], now: int) -> Values:
    standing = [c for c in sent if c.source.kind == "default" and c.start <= now < c.end]
    best = {claim.mode: claim for claim in sorted(standing, key=lambda c: c.rank, reverse=True)}
    said: Values = {}
    for claim in best.values():
        action_mapping.put(said, claim.action, receiver.form_of(claim))
    return said


def _overridden(receiver: Sep2Receiver, sent: list[Claim]) -> dict[str, int]:
    if not receiver.published:
        return {}
    cancelled = publications.cancelled_by_backstops(sent, receiver)
    return {source.id: int(at) for source, at in cancelled.items()}


def _packed(record: Record, now: int) -> tuple[Record, list[Issued]]:
    gone = now - events.LINGER
    past = [event for event in record.events if event.end + event.spread <= gone]
    if len(past) < _PACK and all(event.end > now - _DAY for event in past):
        return record, []
    ran_until, tariffs = dict(record.ran_until), {t[:3]: t[3] for t in record.tariffs}
    for event in past:
        if event.cancelled is None:
            ran_until[event.family] = max(event.end, ran_until.get(event.family, 0))
        if event.family == "tp":
            program = event.audience, event.label, event.title
            tariffs[program] = max(event.end, tariffs.get(program, 0))
    kept = replace(
        record,
        events=tuple(event for event in record.events if event.end + event.spread > gone),
        packed=record.packed + 1,
        ran_until=ran_until,
        tariffs=tuple((*key, end) for key, end in tariffs.items() if end + events.KEPT > now),
    )
    return kept, past
