"""A dispatch's life: made, modified, cancelled."""

import secrets
from datetime import UTC, datetime, timedelta

import msgspec
from msgspec.structs import replace
from sqlalchemy import ColumnElement, exists, insert, select, true, update

from gridcore.control import audiences, instructions
from gridcore.control.adapter import AT_ONCE, Adapters
from gridcore.control.tables import dispatches, targets
from gridcore.control.tables import instructions as versions
from gridcore.devices.registry import ConflictError, NotFoundError
from gridcore.facts import DispatchChanged
from gridcore.store import Snapshot, Transaction
from gridcore.vocabulary import Device, Dispatch, Instruction, InvalidValueError, Schedule

_LONGEST = timedelta(days=3660)
_WIDEST_SPREAD = timedelta(hours=1)  # what IEEE 2030.5 can carry
_DISPATCH = msgspec.json.Decoder(Dispatch)


def new_id(letter: str = "d") -> str:
    # A letter first, and never e-notation: some VENs read digits as a number.
    return f"{letter}{secrets.token_hex(6)}"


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


def checked_spread(randomize: timedelta) -> timedelta:
    if not timedelta(0) <= randomize <= _WIDEST_SPREAD:
        raise InvalidValueError("randomize over at most an hour")
    return timedelta(seconds=round(randomize.total_seconds()))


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
    row = targets.c.device_id == device.id, targets.c.dispatch_id == dispatches.c.id
    own = select(targets.c.dispatch_id).where(row[0], targets.c.refusal.is_(None))
    addressed = select(versions.c.id).where(
        versions.c.audience.in_(audiences.addressing(device)),
        versions.c.until > device.enrolled.timestamp(),
    )
    unasked = ~dispatches.c.listed & dispatches.c.id.in_(addressed) & ~exists().where(*row)
    return dispatches.c.id.in_(own) | unasked


def recent(db: Snapshot, last: int | None) -> list[Dispatch]:
    return find(db, true(), last)


def with_key(db: Snapshot, key: str | None) -> Dispatch | None:
    return next(iter(find(db, dispatches.c.key == key) if key is not None else ()), None)


def audience_of(db: Snapshot, dispatch: Dispatch) -> str:
    """The code that its audience had when it was sent, as a name may pass to another."""
    stored = instructions.audience_of(db, "dispatch", dispatch.id)
    return stored or audiences.code_for(db, dispatch.to)


def save(tx: Transaction, adapters: Adapters, dispatch: Dispatch) -> Dispatch:
    """Store a new dispatch, or one's next revision. A key that was used gives its first one."""
    if not dispatch.revision and (earlier := with_key(tx, dispatch.key)):
        return earlier
    tx.lock_all()
    code = instructions.withdraw(tx, "dispatch", dispatch.id) or audiences.code_for(tx, dispatch.to)
    until = (dispatch.changed if dispatch.cancelled else dispatch.end).timestamp()
    row: dict[str, object] = {"until": until, "body": msgspec.json.encode(dispatch)}
    if dispatch.revision:
        tx.execute(update(dispatches).where(dispatches.c.id == dispatch.id), row)
    else:
        row["listed"] = len(audiences.site_ids(tx, code, AT_ONCE + 1)) <= AT_ONCE
        identity = {"id": dispatch.id, "key": dispatch.key, "audience": dispatch.to}
        tx.execute(insert(dispatches), {**identity, **row})
    if not dispatch.cancelled:
        last = until + dispatch.randomize.total_seconds()
        instructions.add(tx, "dispatch", dispatch.id, code, dispatch, last)
    tx.publish(DispatchChanged(dispatch))
    adapters.audience_changed(tx, code)
    return dispatch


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


def cancel(tx: Transaction, adapters: Adapters, dispatch_id: str) -> Dispatch:
    """Cancel it. One that is already cancelled or over is returned as it is."""
    current = get(tx, dispatch_id)
    if current.cancelled or current.end + current.randomize <= tx.now:
        return current
    return save(
        tx,
        adapters,
        replace(current, cancelled=True, revision=current.revision + 1, changed=tx.now),
    )
