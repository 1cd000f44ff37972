"""A dispatch's life: made, modified, cancelled, answered."""

import secrets
from collections import defaultdict
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta

import msgspec
from msgspec.structs import replace
from sqlalchemy import ColumnElement, insert, select, true, update

from gridcore.control.adapter import Adapters, Unreached
from gridcore.control.tables import dispatches, replies, targets
from gridcore.devices import registry
from gridcore.devices.registry import ConflictError, NotFoundError
from gridcore.devices.tables import devices
from gridcore.errors import TielineError
from gridcore.facts import DispatchChanged, ReplyReceived
from gridcore.store import Snapshot, Transaction, batches
from gridcore.vocabulary import Device, Dispatch, Instruction, InvalidValueError, Reply, Schedule

_LONGEST = timedelta(days=3660)
_LEFT = "it left the group"
_DISPATCH = msgspec.json.Decoder(Dispatch)
_REPLY = msgspec.json.Decoder(Reply)


class UnreachableError(TielineError):
    """No target can be sent this dispatch."""


class Delivery(msgspec.Struct, frozen=True):
    """A dispatch with the devices that get it, and those that cannot, each with the reason."""

    dispatch: Dispatch
    reached: list[str]
    unreached: dict[str, str]

    @property
    def id(self) -> str:
        return self.dispatch.id


def new_id() -> str:
    # A letter first, and never e-notation: some VENs read digits as a number.
    return f"d{secrets.token_hex(6)}"


def timing(
    instruction: Instruction, start: datetime, duration: timedelta | None, now: datetime
) -> tuple[datetime, timedelta]:
    """The start and duration in whole seconds, as both protocols carry them."""
    if start.tzinfo is None:
        raise InvalidValueError("the start needs a time zone")
    if isinstance(instruction, Schedule):
        if duration not in (None, instruction.duration):
            raise InvalidValueError("a schedule lasts as long as its steps: leave the duration out")
        if any(step.duration.microseconds for step in instruction.steps):
            raise InvalidValueError("a schedule's steps last whole seconds")
        duration = instruction.duration
    if duration is None or not timedelta(seconds=1) <= duration <= _LONGEST:
        raise InvalidValueError("a dispatch needs a duration between one second and ten years")
    if now - start > _LONGEST:  # before any sum, which could leave the calendar
        raise InvalidValueError(f"it would start on {start:%F}, which is past; give a later start")
    if start - now > _LONGEST:
        raise InvalidValueError(f"the start, {start:%F}, is more than ten years away")
    start = start.astimezone(UTC).replace(microsecond=0)
    duration = timedelta(seconds=round(duration.total_seconds()))
    if start + duration <= now:
        raise InvalidValueError(
            f"it would end at {start + duration:%F %T} UTC, which is past; "
            "give a later start or a longer duration"
        )
    return start, duration


def find(db: Snapshot, condition: ColumnElement[bool], last: int | None = None) -> list[Dispatch]:
    """Newest first."""
    query = select(dispatches.c.body).where(condition).order_by(dispatches.c.number.desc())
    return [_DISPATCH.decode(body) for body in db.execute(query.limit(last)).scalars()]


def get(db: Snapshot, dispatch_id: str) -> Dispatch:
    if found := find(db, dispatches.c.id == dispatch_id):
        return found[0]
    raise NotFoundError(f"there is no event {dispatch_id!r}; `tieline events list` shows the ids")


def sent_to(device: Device) -> ColumnElement[bool]:
    """A condition for `find`."""
    own = select(targets.c.dispatch_id).where(targets.c.device_id == device.id)
    return dispatches.c.id.in_(own.where(targets.c.refusal.is_(None)))


def recent(db: Snapshot, last: int | None) -> list[Dispatch]:
    return find(db, true(), last)


def delivery(db: Snapshot, dispatch: Dispatch) -> Delivery:
    query = select(devices.c.name, targets.c.refusal).join(targets).order_by(devices.c.id)
    rows = db.execute(query.where(targets.c.dispatch_id == dispatch.id)).all()
    return Delivery(
        dispatch,
        [name for name, refusal in rows if refusal is None],
        {name: refusal for name, refusal in rows if refusal is not None},
    )


def made_before(db: Snapshot, dispatch: Dispatch) -> Delivery | None:
    found = find(db, dispatches.c.key == dispatch.key) if dispatch.key is not None else []
    return delivery(db, found[0]) if found else None


def _addressed(db: Snapshot, dispatch: Dispatch) -> list[Device]:
    """An aggregator acts on nothing itself: naming it addresses the devices that it manages."""
    found = registry.audience_of(db, dispatch.to)
    if len(found) == 1 and found[0].kind == "aggregator" and found[0].name == dispatch.to:
        return registry.managed_by(db, found[0].id)
    return [device for device in found if device.kind != "aggregator"]


def _check(
    db: Snapshot, adapters: Adapters, dispatch: Dispatch, some: Sequence[Device]
) -> Unreached:
    unreached = {
        d.id: "this head-end does not serve its protocol" for d in some if not adapters.of(d)
    }
    for adapter, own in adapters.split(some):
        unreached |= adapter.check(db, dispatch, own)
    return unreached | registry.cut_off(db, some)


def _outcome(dispatch: Dispatch, some: Sequence[Device], unreached: Unreached) -> Delivery:
    return Delivery(
        dispatch,
        [device.name for device in some if device.id not in unreached],
        {device.name: unreached[device.id] for device in some if device.id in unreached},
    )


def preview(db: Snapshot, adapters: Adapters, dispatch: Dispatch) -> Delivery:
    addressed = _addressed(db, dispatch)
    return _outcome(dispatch, addressed, _check(db, adapters, dispatch, addressed))


def require_reach(outcome: Delivery) -> Delivery:
    if outcome.reached:
        return outcome
    if not outcome.unreached:
        raise UnreachableError(
            f"{outcome.dispatch.to!r} holds no device to send to; enrol one or move one into it"
        )
    reasons = [f"\n  {name}: {reason}" for name, reason in list(outcome.unreached.items())[:10]]
    more = len(outcome.unreached) - len(reasons)
    raise UnreachableError(
        "no target can be sent this, so nothing was changed:"
        + "".join(reasons)
        + (f"\n  and {more} more" if more else "")
    )


def _send(
    tx: Transaction, adapters: Adapters, dispatch: Dispatch, some: Sequence[Device]
) -> Unreached:
    tx.lock_all()  # the protocols number and share what they issue
    unreached = _check(tx, adapters, dispatch, some)
    tx.upsert(
        targets,
        [
            {
                "dispatch_id": dispatch.id,
                "device_id": d.id,
                "refusal": unreached.get(d.id),
                "reply": None,
            }
            for d in some
        ],
    )
    for adapter, own in adapters.split([device for device in some if device.id not in unreached]):
        adapter.issue(tx, dispatch, own)
    return unreached


def _withdraw(
    tx: Transaction, adapters: Adapters, dispatch: Dispatch, some: Sequence[Device]
) -> None:
    for adapter, own in adapters.split(some):
        adapter.withdraw(tx, dispatch, own)


def _holders(db: Snapshot, dispatch: Dispatch) -> list[Device]:
    own = select(targets.c.device_id).where(targets.c.dispatch_id == dispatch.id)
    return registry.find(db, devices.c.id.in_(own.where(targets.c.refusal.is_(None))))


def _columns(dispatch: Dispatch) -> dict[str, object]:
    until = dispatch.changed if dispatch.cancelled else dispatch.end
    return {"until": until.timestamp(), "body": msgspec.json.encode(dispatch)}


def _save(tx: Transaction, dispatch: Dispatch) -> None:
    tx.execute(update(dispatches).where(dispatches.c.id == dispatch.id), _columns(dispatch))
    tx.publish(DispatchChanged(dispatch))


def create(tx: Transaction, adapters: Adapters, dispatch: Dispatch) -> Delivery:
    if earlier := made_before(tx, dispatch):
        return earlier
    addressed = _addressed(tx, dispatch)
    identity = {"id": dispatch.id, "key": dispatch.key, "audience": dispatch.to}
    tx.execute(insert(dispatches), {**identity, **_columns(dispatch)})
    tx.publish(DispatchChanged(dispatch))
    return _outcome(dispatch, addressed, _send(tx, adapters, dispatch, addressed))


def revised(
    current: Dispatch,
    now: datetime,
    instruction: Instruction | None,
    start: datetime | None,
    duration: timedelta | None,
) -> Dispatch:
    status = current.status(now)
    if status in ("cancelled", "completed"):
        raise ConflictError(f"event {current.id} is {status}; send a new dispatch instead")
    if status == "active" and start not in (None, current.start):
        raise ConflictError(
            f"event {current.id} has begun, so its start cannot move; "
            "change its duration, or cancel it and send another"
        )
    instruction = instruction or current.instruction
    if duration is None and not isinstance(instruction, Schedule):
        duration = current.duration
    start, duration = timing(instruction, start or current.start, duration, now)
    return replace(
        current,
        instruction=instruction,
        start=start,
        duration=duration,
        revision=current.revision + 1,
        changed=now,
    )


def reissue(tx: Transaction, adapters: Adapters, dispatch: Dispatch) -> Delivery:
    """Replace the stored dispatch by its next revision."""
    holders, addressed = _holders(tx, dispatch), _addressed(tx, dispatch)
    _save(tx, dispatch)
    unreached = _send(tx, adapters, dispatch, addressed)
    _withdraw(tx, adapters, dispatch, [device for device in holders if device.id in unreached])
    return _outcome(dispatch, addressed, unreached)


def cancel(tx: Transaction, adapters: Adapters, dispatch_id: str) -> Dispatch:
    """Cancel it. One that is already cancelled or over is returned as it is."""
    current = get(tx, dispatch_id)
    if current.status(tx.now) in ("cancelled", "completed"):
        return current
    cancelled = replace(current, cancelled=True, revision=current.revision + 1, changed=tx.now)
    _save(tx, cancelled)
    _withdraw(tx, adapters, cancelled, _holders(tx, cancelled))
    return cancelled


def follow_membership(
    tx: Transaction, adapters: Adapters, changes: Sequence[tuple[Device | None, Device]]
) -> None:
    """Give devices the unfinished dispatches of audiences that they joined, and end the others."""
    managers = {d.aggregator_id for pair in changes for d in pair if d and d.aggregator_id}
    manager_names = {d.id: d.name for d in registry.by_ids(tx, list(managers))}

    def audiences(device: Device | None) -> set[str]:
        if device is None or device.kind == "aggregator":
            return set()
        manager = [manager_names[device.aggregator_id]] if device.aggregator_id else []
        return {registry.ALL, *manager, *(group.name for group in device.groups)}

    joined: dict[str, list[Device]] = defaultdict(list)
    left: dict[str, list[Device]] = defaultdict(list)
    for before, after in changes:
        was, now = audiences(before), audiences(after)
        for audience in now - was:
            joined[audience].append(after)
        for audience in was - now:
            left[audience].append(after)
    for names in batches([*(joined.keys() | left.keys())]):
        unfinished = dispatches.c.audience.in_(names) & (dispatches.c.until > tx.time)
        for dispatch in reversed(find(tx, unfinished)):
            if dispatch.cancelled:
                continue
            if gone := left.get(dispatch.to):
                holding = {device.id for device in _holders(tx, dispatch)}
                _withdraw(tx, adapters, dispatch, [d for d in gone if d.id in holding])
                row = {"dispatch_id": dispatch.id, "refusal": _LEFT}
                tx.upsert(targets, [{**row, "device_id": device.id} for device in gone])
            if come := joined.get(dispatch.to):
                _send(tx, adapters, dispatch, come)


def retry_unreached(tx: Transaction, adapters: Adapters, device: Device) -> None:
    """Send what waited for the device's ratings, or for it to be let in again."""
    owed = select(targets.c.dispatch_id).where(
        targets.c.device_id == device.id, targets.c.refusal.is_not(None), targets.c.refusal != _LEFT
    )
    for dispatch in reversed(find(tx, dispatches.c.id.in_(owed) & (dispatches.c.until > tx.time))):
        if not dispatch.cancelled:
            _send(tx, adapters, dispatch, [device])


def send_again(tx: Transaction, adapters: Adapters, device: Device, ids: Sequence[str]) -> None:
    """Replace what a device holds of these dispatches, as their form for it has changed."""
    for dispatch in reversed(find(tx, dispatches.c.id.in_(ids))):
        if _send(tx, adapters, dispatch, [device]):
            _withdraw(tx, adapters, dispatch, [device])


def record_reply(tx: Transaction, device: Device, reply: Reply) -> None:
    """Store and publish a reply, unless it only repeats what the device has said."""
    reply = replace(reply, device=device.name)
    said = replies_to(tx, reply.dispatch, [device.id])
    # A VEN answers the same event at each delivery, and a device may resend after an outage.
    if reply in said or (said and replace(said[-1], at=reply.at) == reply):
        return
    row = {"dispatch_id": reply.dispatch, "device_id": device.id}
    tx.execute(insert(replies), {**row, "body": msgspec.json.encode(reply)})
    # What a device says of an event that was replaced is not its last word on the new one.
    if all(reply.revision >= earlier.revision for earlier in said):
        own = (targets.c.dispatch_id == reply.dispatch) & (targets.c.device_id == device.id)
        tx.execute(update(targets).where(own), {"reply": reply.status})
    tx.publish(ReplyReceived(reply))


def replies_to(
    db: Snapshot, dispatch_id: str, device_ids: Sequence[int] | None = None
) -> list[Reply]:
    """In the order of arrival."""
    query = select(replies.c.body).where(replies.c.dispatch_id == dispatch_id)
    if device_ids is not None:
        query = query.where(replies.c.device_id.in_(device_ids))
    return [_REPLY.decode(body) for body in db.execute(query.order_by(replies.c.number)).scalars()]
