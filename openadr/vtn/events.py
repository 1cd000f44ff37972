"""Which VEN holds which event, and what it has answered."""

import math
from collections.abc import Sequence
from datetime import datetime
from functools import lru_cache
from itertools import count
from typing import Any, Literal, NamedTuple

import msgspec
from msgspec.structs import replace
from sqlalchemy import bindparam, delete, select, update

from gridcore.control import backstops, replies
from gridcore.devices import reports
from gridcore.devices.lookups import Lookup
from gridcore.facts import ReplyReceived
from gridcore.store import Snapshot, Transaction, batches
from gridcore.vocabulary import Device, Reply, ReplyStatus
from openadr import model as m
from openadr.errors import ApplicationError, Code
from openadr.events import Event
from openadr.terms import Target, to_json
from openadr.vtn import records
from openadr.vtn.tables import events, holders, registrations
from openadr.wire import profile_a
from openadr.wire.payloads import error_of

Origin = Literal["dispatch", "grant", "operator"]

REPORT_ONLY = "it registered as a report-only VEN"
OVERRIDDEN = b"backstop"  # the `source` of a publication that a backstop has cancelled for a VEN

_DAY = 86_400
_NEVER = 1e12
_HELD = select(events, holders).join(holders).where(holders.c.device_id == bindparam("device"))
_CURRENT = _HELD.where(events.c.owed_until > bindparam("now"))
_UNFINISHED = _HELD.where(holders.c.own_until > bindparam("now"))
_ONLY_REPORTING = Lookup(
    select(registrations.c.device_id).where(registrations.c.report_only), registrations.c.device_id
)
_NAMED = _HELD.where(events.c.id == bindparam("event"))
_AMEND = update(holders).where(
    holders.c.device_id == bindparam("device"), holders.c.event_id == bindparam("event")
)


class Carried(msgspec.Struct, frozen=True, omit_defaults=True):
    """What an event of a timeline carries out. Only a dispatch has a `revision`."""

    name: str  # the ID of its source's first event, which for a dispatch is its own
    revision: int | None = None
    backstops: tuple[str, ...] = ()
    outlived: bool = False  # the event is cancelled, and its dispatch goes on


class HeldEvent(NamedTuple):
    """An event as one VEN is to see it."""

    event: Event
    until: float
    answered: bool
    origin: Origin
    moves: int
    refined: bool
    reply: bytes | None
    carried: Carried | None


@lru_cache(4096)
def decode(body: bytes) -> Event:
    return msgspec.json.decode(body, type=Event)


def _held(row: Any, device: Device) -> HeldEvent:
    event = decode(row.own_body or row.body)
    # One venID at most (rule 63), and none beside other criteria unless the operator put it there.
    target = event.target
    if target.vens or target == Target():
        target = replace(target, vens=(device.ven_id or "",))
    event = replace(
        event,
        target=target,
        modification=event.modification + row.moves,
        status="cancelled" if row.withdrawn else event.status,
    )
    answered = row.answered == event.modification
    until = row.own_until or (row.until if answered else row.owed_until)
    until = 0 if answered and event.cancelled else until
    carried = msgspec.json.decode(row.source, type=Carried) if row.own_body else None
    return HeldEvent(event, until, answered, row.origin, row.moves, row.refined, row.reply, carried)


def current(db: Snapshot, device: Device) -> list[HeldEvent]:
    rows = db.rows(_CURRENT, {"device": device.id, "now": db.time})
    found = [held for row in rows if (held := _held(row, device)).until > db.time]
    if device.edition == "2.0a":  # to which it is cancelled by being left out
        return [held for held in found if not profile_a.objection(held.event)]
    return found


def unfinished(db: Snapshot, device: Device) -> list[HeldEvent]:
    """The events of its timeline that are neither over nor cancelled."""
    rows = db.rows(_UNFINISHED, {"device": device.id, "now": db.time})
    return [held for row in rows if not (held := _held(row, device)).event.cancelled]


def named(db: Snapshot, device: Device, event_id: str) -> HeldEvent | None:
    rows = db.rows(_NAMED, {"device": device.id, "event": event_id})
    return _held(rows[0], device) if rows else None


def holds(db: Snapshot, device: Device, event_id: str) -> bool:
    return (held := named(db, device, event_id)) is not None and not held.event.cancelled


def unused_id(db: Snapshot, device: Device, wanted: str) -> str:
    choices = (f"{wanted}-{number}" if number > 1 else wanted for number in count(1))
    return next(one for one in choices if named(db, device, one) is None)


def held_by(db: Snapshot, device: Device, event_id: str, modification: int) -> HeldEvent:
    if (held := named(db, device, event_id)) is None:
        raise ApplicationError(Code.INVALID_ID, f"this VEN has no event {event_id!r}")
    if modification != held.event.modification:
        raise ApplicationError(
            Code.OUT_OF_SEQUENCE,
            f"the modificationNumber of {event_id!r} is {held.event.modification}, "
            f"not {modification}",
        )
    return held


def stored(db: Snapshot, event_id: str) -> Event | None:
    body = db.execute(select(events.c.body).where(events.c.id == event_id)).scalar()
    return None if body is None else decode(body)


def save(tx: Transaction, event: Event, origin: Origin, audiences: Sequence[str] = ()) -> None:
    until = owed_until = (event.end + event.start_after).timestamp() if event.end else _NEVER
    if origin == "grant":  # it is news even when it grants no time, or time that has passed
        until = (event.start + event.duration).timestamp()
        owed_until = max(until, tx.time + _DAY)
    elif event.cancelled and math.isclose(until, _NEVER):
        owed_until = tx.time + 7 * _DAY
    row = {"id": event.id, "origin": origin, "until": until, "owed_until": owed_until}
    named = {"audiences": to_json(audiences)} if audiences else {}
    tx.upsert(events, {**row, **named, "body": to_json(event)})
    _forget_old(tx)


def hand(tx: Transaction, device: Device, changes: Sequence[tuple[Event, Carried]]) -> None:
    """Give a VEN its own form of some events of its timeline."""
    for event, carried in changes:
        assert event.end is not None
        until, body = (event.end + event.start_after).timestamp(), to_json(_for_anyone(event))
        known = tx.execute(select(events.c.until).where(events.c.id == event.id)).scalar()
        last = max(until, known or 0)
        shared = {"origin": "dispatch", "until": last, "owed_until": last, "body": body}
        tx.upsert(events, {"id": event.id, **shared})
        own = {"own_body": body, "own_until": until, "source": to_json(carried)}
        key = {"device_id": device.id, "event_id": event.id}
        tx.upsert(holders, {**key, **own, "moves": 0, "withdrawn": False})
    if changes:
        records.announce(tx, [device])
        _forget_old(tx)


def _for_anyone(event: Event) -> Event:
    return replace(event, target=replace(event.target, vens=()))


def _forget_old(tx: Transaction) -> None:
    """So that a poll never wades through the past. The fleet keeps dispatches and replies."""
    over = events.c.origin.in_(("dispatch", "grant")), events.c.owed_until < tx.time - _DAY
    if old := tx.execute(select(events.c.id).where(*over).limit(2)).scalars().all():
        tx.execute(delete(holders).where(holders.c.event_id.in_(old)))
        tx.execute(delete(events).where(events.c.id.in_(old)))


def only_reporting(db: Snapshot, devices: Sequence[Device]) -> set[int]:
    return {row.device_id for row in _ONLY_REPORTING(db, [device.id for device in devices])}


def refusals(db: Snapshot, event: Event, devices: Sequence[Device]) -> dict[int, str]:
    reasons = dict.fromkeys(only_reporting(db, devices), REPORT_ONLY)
    if objection := profile_a.objection(event):
        reasons |= {device.id: objection for device in devices if device.edition == "2.0a"}
    return reasons


def _move(
    tx: Transaction, event_id: str, devices: Sequence[Device], withdrawn: bool, why: bytes | None
) -> None:
    moved = {
        "withdrawn": withdrawn,
        "withdrawn_at" if withdrawn else "given_at": tx.time,
        "source": why,
    }
    statement = update(holders).values(**moved, moves=holders.c.moves + 1)
    statement = statement.where(holders.c.event_id == event_id, holders.c.withdrawn != withdrawn)
    for ids in batches([device.id for device in devices]):
        tx.execute(statement.where(holders.c.device_id.in_(ids)))


def give(tx: Transaction, event_id: str, devices: Sequence[Device]) -> None:
    _move(tx, event_id, devices, False, None)
    tx.upsert(
        holders,
        [{"device_id": d.id, "event_id": event_id, "given_at": tx.time} for d in devices],
        replace=False,
    )
    records.announce(tx, devices)


def withdraw(
    tx: Transaction, event_id: str, devices: Sequence[Device], why: bytes | None = None
) -> None:
    _move(tx, event_id, devices, True, why)
    records.announce(tx, devices)


def note_reply(
    tx: Transaction,
    device: Device,
    held: HeldEvent,
    status: ReplyStatus | None,
    code: str = "",
    detail: str = "",
    **columns: object,
) -> None:
    """With no `status`, only `columns` change."""
    if status is not None:
        reply = Reply(
            dispatch=held.event.id,
            device=device.name,
            status=status,
            at=tx.now,
            revision=held.event.modification - held.moves,
            code=code,
            detail=detail,
        )
        earlier = last_reply(held)
        if earlier is None or replace(earlier, at=reply.at) != reply:
            columns["reply"] = to_json(reply)
            if held.carried is not None:
                _pass_on(tx, device, held, held.carried, reply)
            elif held.origin == "operator":
                tx.publish(ReplyReceived(reply))
    if columns:
        tx.execute(_AMEND, {"device": device.id, "event": held.event.id, **columns})
        tx.touch(records.mail_key(device.id))


def _pass_on(
    tx: Transaction, device: Device, held: HeldEvent, carried: Carried, reply: Reply
) -> None:
    """To the dispatch or the backstops that the event carries out."""
    declines = reply.status in ("opted_out", "rejected")
    if carried.backstops and not held.event.cancelled:
        answer: backstops.Answer = "started" if held.event.start <= tx.now else "acknowledged"
        backstops.record_answer(tx, device, carried.backstops, "declined" if declines else answer)
    if carried.revision is None or (carried.outlived and reply.status == "cancelled"):
        return
    replies.record(tx, device, replace(reply, dispatch=carried.name, revision=carried.revision))
    is_price = any(signal.id == "price" for signal in held.event.signals)
    # An opt-in to another of its events does not undo the opt-out of this one.
    relents = reply.status == "opted_in" and held.reply is not None
    if not (held.event.cancelled or is_price) and (declines or relents):
        replies.opt(tx, device, carried.name, carried.revision, out=declines)
        records.wake_pushes(tx, [device])


def last_reply(held: HeldEvent) -> Reply | None:
    return None if held.reply is None else msgspec.json.decode(held.reply, type=Reply)


def record_answers(tx: Transaction, device: Device, given: m.OadrCreatedEvent) -> Exception | None:
    """Take each good entry, and return the fault of the first bad one."""
    if error := error_of(given):
        reports.record_warnings(tx, device, [f"it refused its events with {error.code}: {error}"])
        return None
    entries = given.ei_created_event.event_responses
    if entries is None:
        return ApplicationError(Code.COMPLIANCE, "oadrCreatedEvent has no eventResponses")
    fault = None
    for entry in entries.event_response:
        named = entry.qualified_event_id
        try:
            held = held_by(tx, device, named.event_id, named.modification_number)
        except ApplicationError as error:
            fault = fault or error
            continue
        accepted, good = entry.opt_type == "optIn", entry.response_code.startswith("2")
        status: ReplyStatus | None = "opted_in" if accepted else "opted_out"
        detail = ""
        if not good:
            status, detail = "rejected", entry.response_description or ""
        elif held.event.cancelled:
            earlier = last_reply(held)  # one that had opted out has nothing to stop
            if accepted or (earlier and earlier.status in ("opted_out", "cancelled")):
                status = "cancelled"
            else:
                status, detail = "rejected", "it cannot cancel"
        elif held.refined:  # rule 206: the opt stands, through every modification
            earlier = last_reply(held)
            status = earlier.status if earlier else None
            detail = "as its oadrCreateOpt said"
        code = f"{entry.opt_type} {entry.response_code}"
        changed = {} if held.answered else {"answered": named.modification_number}
        note_reply(tx, device, held, status, code, detail, **changed)
    return fault


def elapsed_part(event: Event, now: datetime) -> list[object]:
    """What of an event lies wholly in the past, and may no longer be edited (rule 20)."""
    return [
        (signal.name, signal.type, start, interval)
        for signal in event.signals
        for start, interval in event.spans(signal)
        if interval.duration and start + interval.duration <= now
    ]
