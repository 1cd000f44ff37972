"""Events that the operator writes out in full, rather than as a dispatch."""

from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import datetime
from functools import lru_cache

import msgspec
from msgspec.structs import replace
from sqlalchemy import bindparam, select, tuple_

from gridcore.binding import MessageError
from gridcore.devices import registry
from gridcore.devices.lookups import Lookup
from gridcore.devices.tables import devices
from gridcore.fleet import ConflictError, NotFoundError, UnreachableError
from gridcore.store import Snapshot, Transaction
from gridcore.vocabulary import Device, InvalidValueError, Reply
from openadr import codec
from openadr import model as m
from openadr.events import Event, check_sendable
from openadr.terms import new_id
from openadr.vtn import events, records, tables
from openadr.vtn.settings import PROTOCOL
from openadr.vtn.tables import holders
from openadr.wire.events import write_event

_HOLDING = Lookup(
    select(holders).where(holders.c.event_id == bindparam("event")), holders.c.device_id
)


class Published(msgspec.Struct, frozen=True):
    """An event as of now, with each VEN that holds it and that VEN's latest reply.

    Internal: `as_data`, `tally`.
    """

    event: Event
    replies: dict[str, Reply | None]
    unreached: dict[str, str] = {}

    def tally(self) -> Counter[str]:
        return Counter(reply.status if reply else "no reply" for reply in self.replies.values())

    def as_data(self) -> dict[str, object]:
        """For JSON, with the fields that an Event leaves out when they have their defaults."""
        event = self.event
        summary = {"id": event.id, "modification": event.modification, "status": event.status}
        return summary | msgspec.structs.asdict(self)


@lru_cache(16)
def unwritable(event: Event, now: datetime) -> str | None:
    """Why the schema would refuse it, found out now rather than at a poll."""
    try:
        listed = [write_event(event, now)]
        codec.write(m.OadrDistributeEvent(request_id="", vtn_id="", oadr_event=listed))
    except (MessageError, ValueError) as error:
        return f"OpenADR cannot carry it: {error}"
    return None


def _check(event: Event, now: datetime) -> None:
    check_sendable(event)
    if objection := unwritable(event, now):
        raise InvalidValueError(objection)
    if event.end is not None and event.end <= now:
        raise InvalidValueError(
            f"it would end at {event.end:%F %T %Z}, which is past; give a later start"
        )


def _audiences(db: Snapshot, event: Event, to: str | None) -> list[str]:
    named = []
    for ven_id in event.target.vens:
        if (device := registry.find_one(db, ven_id=ven_id)) is None:
            raise NotFoundError(
                f"no VEN has the venID {ven_id!r}; `tieline openadr vens` shows them"
            )
        named.append(device.name)
    if to is not None:
        return [registry.audience_name(db, to)]
    groups = (*event.target.groups, *event.target.group_names)
    if not (named := named + [name for name in groups if registry.find_group(db, name)]):
        raise UnreachableError("the event's target names no VEN or group; say to whom it goes")
    return named


def _members(db: Snapshot, audiences: Sequence[str]) -> list[Device]:
    found = {d.id: d for name in audiences for d in registry.audience_of(db, name)}
    return [device for device in found.values() if device.protocol == PROTOCOL]


def _holders(db: Snapshot, event_id: str) -> list[Device]:
    own = select(holders.c.device_id).where(holders.c.event_id == event_id, ~holders.c.withdrawn)
    return registry.find(db, devices.c.id.in_(own))


def _send(tx: Transaction, event: Event, vens: Sequence[Device]) -> Published:
    refusals = events.refusals(tx, event, vens)
    unreached = {device.name: refusals[device.id] for device in vens if device.id in refusals}
    if len(refusals) == len(vens):
        reasons = "".join(f"\n  {name}: {why}" for name, why in list(unreached.items())[:10])
        raise UnreachableError(f"there is no VEN that can be sent this event{reasons}")
    events.give(tx, event.id, [device for device in vens if device.id not in refusals])
    events.withdraw(tx, event.id, [device for device in vens if device.id in refusals])
    return replace(view(tx, event.id), unreached=unreached)


def publish(tx: Transaction, event: Event, to: str | None, context: str) -> Published:
    event = replace(
        event,
        id=event.id or new_id("ev"),
        market_context=event.market_context or context,
        modification=0,
        status="far",
    )
    _check(event, tx.now)
    if events.stored(tx, event.id):
        raise ConflictError(f"there is already an event {event.id!r}; modify it, or use another ID")
    audiences = _audiences(tx, event, to)
    events.save(tx, event, "operator", audiences)
    return _send(tx, event, _members(tx, audiences))


def _unfinished(tx: Transaction, event_id: str) -> Event:
    table = tables.events
    row = tx.execute(select(table).where(table.c.id == event_id)).first()
    if row is None:
        raise NotFoundError(f"there is no event {event_id!r}; `tieline openadr events` shows them")
    if row.origin != "operator":
        raise ConflictError(f"{event_id} comes from a {row.origin}; use `tieline events` for it")
    current = events.decode(row.body)
    if current.cancelled or row.until <= tx.time:
        raise ConflictError(f"event {event_id} is {current.at(tx.now).status}; publish a new one")
    return current


def modify(tx: Transaction, event: Event) -> Published:
    current = _unfinished(tx, event.id)
    event = replace(
        event,
        market_context=event.market_context or current.market_context,
        modification=current.modification + 1,
        modified=tx.now,
        status="far",
    )
    _check(event, tx.now)
    if current.start <= tx.now and (
        event.start != current.start
        or events.elapsed_part(event, tx.now) != events.elapsed_part(current, tx.now)
    ):
        raise ConflictError(
            f"event {event.id} has begun: keep its start, and the intervals that are over"
        )
    if set(event.target.vens) != set(current.target.vens):
        raise ConflictError("an event stays with its VENs; cancel it and publish another")
    events.save(tx, event, "operator")
    return _send(tx, event, _holders(tx, event.id))


def cancel(tx: Transaction, event_id: str) -> Published:
    current = _unfinished(tx, event_id)
    cancelled = replace(
        current, status="cancelled", modification=current.modification + 1, modified=tx.now
    )
    events.save(tx, cancelled, "operator")
    records.announce(tx, _holders(tx, event_id))
    return view(tx, event_id)


def view(db: Snapshot, event_id: str) -> Published:
    if (event := events.stored(db, event_id)) is None:
        raise NotFoundError(f"there is no event {event_id!r}; `tieline openadr events` shows them")
    query = select(devices.c.name, holders.c.reply).join(holders).order_by(devices.c.id)
    rows = db.execute(query.where(holders.c.event_id == event_id, ~holders.c.withdrawn))
    replies = {name: body and msgspec.json.decode(body, type=Reply) for name, body in rows}
    return Published(event.at(db.now), replies)


def latest(db: Snapshot, last: int, after: str) -> list[Published]:
    table = tables.events
    query = select(table.c.id).where(table.c.origin == "operator")
    if after:
        until = db.execute(select(table.c.until).where(table.c.id == after)).scalar()
        if until is None:
            raise NotFoundError(f"there is no event {after!r} to go on from; start again")
        query = query.where(tuple_(table.c.until, table.c.id) < tuple_(until, after))
    query = query.order_by(table.c.until.desc(), table.c.id.desc()).limit(last)
    return [view(db, event_id) for event_id in db.execute(query).scalars().all()]


def _running(db: Snapshot) -> list[tuple[Event, list[str]]]:
    """The operator's unfinished events, each with its audiences."""
    table = tables.events
    query = select(table).where(table.c.origin == "operator", table.c.owed_until > db.time)
    return [(events.decode(r.body), msgspec.json.decode(r.audiences)) for r in db.execute(query)]


def refuse_if_addressed(db: Snapshot, group: str) -> None:
    for event, audiences in _running(db):
        if group in audiences and not event.cancelled:
            raise ConflictError(
                f"the OpenADR event {event.id} is for the group {group!r}; cancel that first"
            )


def moves_of(
    db: Snapshot, vens: Sequence[Device]
) -> Iterator[tuple[Event, list[Device], list[Device]]]:
    """Each unfinished event whose audience some of these VENs have joined, or have left."""
    for event, audiences in _running(db):
        if event.cancelled:
            continue
        rows = {row.device_id: row for row in _HOLDING(db, [d.id for d in vens], event=event.id)}
        joined, left = [], []
        for device in vens:
            row, belongs = rows.get(device.id), any(map(device.belongs_to, audiences))
            if belongs and (row is None or (row.withdrawn and row.source != events.OVERRIDDEN)):
                joined.append(device)
            elif not belongs and row is not None and not row.withdrawn:
                left.append(device)
        refusals = events.refusals(db, event, joined)
        if (joined := [device for device in joined if device.id not in refusals]) or left:
            yield event, joined, left


def follow_membership(tx: Transaction, vens: Sequence[Device]) -> None:
    for event, joined, left in list(moves_of(tx, vens)):
        events.give(tx, event.id, joined)
        events.withdraw(tx, event.id, left)
