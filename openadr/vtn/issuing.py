"""Gives a VEN the events of its timeline: one for each source, for as long as that holds."""

import math
from collections.abc import Hashable, Iterator, Sequence
from datetime import UTC, datetime, timedelta
from itertools import pairwise, zip_longest
from typing import Any, NamedTuple

from msgspec.structs import replace

from gridcore.control import dispatches, publications, sites, targets
from gridcore.control.adapter import Adapters
from gridcore.control.pieces import Piece, owner_of, pieces_of
from gridcore.control.sites import Site
from gridcore.control.timeline import Key, Segment
from gridcore.store import Snapshot, Transaction
from gridcore.vocabulary import Device, Instruction, Modes, Schedule, Step
from openadr.events import Event
from openadr.mapping.instructions import event_of
from openadr.vtn import events, publishing
from openadr.vtn.events import Carried, HeldEvent
from openadr.vtn.past import with_past_of
from openadr.vtn.receivers import VenReceiver


class _Plan(NamedTuple):
    changes: list[tuple[Event, Carried]]
    overridden: list[str]  # the publications that a backstop cancels for this VEN
    until: float  # when time alone calls for another


def look(
    db: Snapshot, adapters: Adapters, devices: Sequence[Device]
) -> dict[int, tuple[bool, float]]:
    """For each VEN, whether it is owed anything, and when time alone may change that."""
    found = sites.load(db, adapters, devices, int(db.time))
    owed = {row["device_id"] for row in targets.owed(db, found)}
    for _, joined, left in publishing.moves_of(db, devices):
        owed.update(device.id for device in (*joined, *left))
    plans = {site.device.id: _plan(db, site) for site in found}
    return {
        number: (bool(plan.changes or plan.overridden or number in owed), plan.until)
        for number, plan in plans.items()
    }


def issue(tx: Transaction, adapters: Adapters, devices: Sequence[Device]) -> None:
    tx.lock_all()  # VENs share the rows of their events
    publishing.follow_membership(tx, devices)
    found = sites.load(tx, adapters, devices, int(tx.time))
    for site in found:
        plan = _plan(tx, site)
        events.hand(tx, site.device, plan.changes)
        for event_id in plan.overridden:
            events.withdraw(tx, event_id, [site.device], events.OVERRIDDEN)
    targets.record(tx, found)


def _lanes(segment: Segment) -> dict[Hashable, list[Key]]:
    lanes: dict[Hashable, list[Key]] = {}
    for key in segment.settings:
        owner = owner_of(segment, key)
        if owner != "backstop":
            if owner is not None:
                lanes.setdefault(owner, []).append(key)
        elif key[0] != "ramp":  # apart, so that a VEN which refuses one signal follows the others
            lanes[owner, key[0]] = [key]
    return lanes


def _name(piece: Piece) -> str:
    """The ID of its source's first event."""
    first = piece.claims[0]
    if first.source.kind == "envelope":
        return f"envelope-{int(first.planned[0])}"
    return first.source.id if first.dispatch else f"{first.source.id}-{first.mode}"


def _runs(pieces: Sequence[Piece]) -> dict[str, list[list[Piece]]]:
    """By source, the pieces that one event can say, as the intervals of its signals."""
    runs: dict[str, list[list[Piece]]] = {}
    for piece in pieces:
        own = runs.setdefault(_name(piece), [])
        last = own[-1][-1] if own else None
        follows = last and last.end == piece.start and last.settings.keys() == piece.settings.keys()
        if follows and len(piece.settings) == 1:
            own[-1].append(piece)
        else:
            own.append([piece])
    return runs


def _plan(db: Snapshot, site: Site) -> _Plan:
    now, receiver = int(db.time), site.receiver
    if receiver.barred:
        return _Plan([], [], math.inf)
    segments, until = site.on_the_wire(now)
    runs = _runs(pieces_of(segments, _lanes))
    standing: dict[str, list[HeldEvent]] = {}
    for held in sorted(events.unfinished(db, site.device), key=lambda held: held.event.start):
        assert held.carried is not None
        standing.setdefault(held.carried.name, []).append(held)
    changes: list[tuple[Event, Carried]] = []
    for name in {**runs, **standing}:
        changes += _changes(db, site, standing.get(name, []), runs.get(name, []))
    sent = [claim for claim in site.claims if claim.refusal is None]
    lost = publications.cancelled_by_backstops(sent, receiver) if receiver.published else {}
    due = [s.id for s, at in lost.items() if at <= now and events.holds(db, site.device, s.id)]
    return _Plan(changes, due, min([until, *(at for at in lost.values() if at > now)]))


def _changes(
    db: Snapshot, site: Site, standing: list[HeldEvent], runs: list[list[Piece]]
) -> Iterator[tuple[Event, Carried]]:
    now = int(db.time)
    wanted: list[list[Piece] | None] = [*runs]
    if standing and runs and standing[0].event.start <= db.now and runs[0][0].start > now:
        wanted.insert(0, None)  # an event that has begun cannot be moved
    used: set[str] = set()
    for held, run in zip_longest(standing, wanted):
        if run is not None:
            if change := _edited(db, site, held, run, used):
                yield change
        elif not _stays(site, held, db.now):
            yield _cancelled(db, site, held)


def _stays(site: Site, held: HeldEvent, now: datetime) -> bool:
    """One that the VEN has opted out of stays, so that it can opt in again."""
    assert held.carried is not None
    name, last = held.carried.name, events.last_reply(held)
    if name in site.opted_out:
        return last is not None and last.status in ("opted_out", "rejected")
    only_delay_is_left = held.event.end is not None and held.event.end <= now
    return only_delay_is_left and name in site.dispatches


def _cancelled(db: Snapshot, site: Site, held: HeldEvent) -> tuple[Event, Carried]:
    event, carried = held.event, held.carried
    assert carried is not None
    if carried.revision is not None:
        dispatch = dispatches.get(db, carried.name)
        goes_on = carried.name in site.dispatches and site.dispatches[carried.name][1] is None
        revision = dispatch.revision if dispatch.cancelled else carried.revision
        carried = replace(carried, revision=revision, outlived=goes_on)
    changed: dict[str, Any] = {"modification": event.modification + 1, "modified": db.now}
    return replace(event, status="cancelled", **changed), carried


def _future(event: Event, now: datetime) -> object:
    """All that it says from now on."""
    signals = {}
    for signal in event.signals:
        ends = [(start + one.duration, one.value) for start, one in event.spans(signal)]
        steps = [
            (end, value)
            for (end, value), later in zip_longest(ends, ends[1:])
            if end > now and (later is None or later[1] != value)
        ]
        if signal.id != "peak" or any(value for _, value in steps):
            signals[signal.id] = steps
    return max(event.start, now), event.priority, event.start_after, signals


def _event(receiver: VenReceiver, run: list[Piece], start: int) -> Event:
    first, begins = run[0].claims[0], [start, *(int(piece.end) for piece in run)]
    actions = [tuple(setting.action for setting in piece.settings.values()) for piece in run]
    instruction: Instruction = Modes(actions[0])
    if len(run) > 1:
        lengths = (timedelta(seconds=b - a) for a, b in pairwise(begins))
        instruction = Schedule(tuple(map(Step, lengths, (one for (one,) in actions))))
    terms: dict[str, Any] = {"mandatory": True}
    if (dispatch := first.dispatch) is not None:
        terms = {n: getattr(dispatch, n) for n in ("mandatory", "program", "resource", "created")}
    # It stands for the ceilings that it is below, so it must outrank what they would.
    rivals = (claim for piece in run for claim in piece.rivals if receiver.published)
    terms["mandatory"] |= any(receiver.wire_rank(claim)[0] == receiver.best for claim in rivals)
    event = receiver.batch.event_of(
        instruction,
        start=datetime.fromtimestamp(start, UTC),
        duration=timedelta(seconds=begins[-1] - start),
        **terms,
    )
    return replace(event, start_after=timedelta(seconds=first.spread))


def _edited(
    db: Snapshot, site: Site, held: HeldEvent | None, run: list[Piece], used: set[str]
) -> tuple[Event, Carried] | None:
    """The event that says this run, unless `held` does."""
    receiver, name, now = site.receiver, _name(run[0]), int(db.time)
    assert isinstance(receiver, VenReceiver)
    first = run[0].claims[0]
    dispatch, start = first.dispatch, int(run[0].start)
    earlier = None if held else events.named(db, site.device, name)
    is_first = held.event.id == name if held else earlier is None or earlier.event.cancelled
    if held is not None and held.event.start <= db.now:
        start = int(held.event.start.timestamp())
    elif start == now and is_first:
        start = int(first.planned[0])
    event, is_whole = _event(receiver, run, start), False
    if dispatch is not None and is_first:
        whole = event_of(dispatch, receiver.batch.context, receiver.batch.core.currency)
        whole = replace(whole, start_after=event.start_after)
        may_move = held is None or held.event.start > db.now or held.event.start == whole.start
        if is_whole := may_move and _future(whole, db.now) == _future(event, db.now):
            event = whole
    backstops = {c.source.id: None for p in run for c in p.claims if c.source.kind == "backstop"}
    carried = Carried(name, dispatch.revision if dispatch else None, tuple(backstops))
    if held is None:
        if earlier is None and name not in used and start == first.planned[0]:
            used.add(name)
            return replace(event, id=name, modification=carried.revision or 0), carried
        if earlier is None or not (is_first and is_whole):
            fresh = events.unused_id(db, site.device, f"{name}-{start}")
            return replace(event, id=fresh, modification=0, modified=None), carried
        held = earlier  # it has come back to an audience that it had left
    elif held.carried == carried and _future(held.event, db.now) == _future(event, db.now):
        return None
    modification = max(held.event.modification + 1, carried.revision or 0)
    event = replace(event, id=held.event.id, modification=modification, modified=db.now)
    return with_past_of(held.event, event, db.now), carried
