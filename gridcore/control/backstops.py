"""The emergency backstop: started, followed site by site, and released."""

import math
from collections import Counter
from collections.abc import Sequence
from datetime import timedelta
from typing import Literal, TypeAlias

import msgspec
from msgspec.structs import replace
from sqlalchemy import select, update

from gridcore.control import audiences, dispatches, instructions, publications, reach
from gridcore.control.adapter import Adapters
from gridcore.control.instructions import Backstop
from gridcore.control.tables import backstop_replies
from gridcore.control.tables import instructions as versions
from gridcore.devices.registry import NotFoundError
from gridcore.store import Snapshot, Transaction
from gridcore.vocabulary import Device, InvalidValueError, Level, Limits, storable

Answer: TypeAlias = Literal["acknowledged", "started", "declined"]

_LONGEST_REASON = 500
_OWN = select(versions).where(versions.c.kind == "backstop").order_by(versions.c.number.desc())


class BackstopStatus(msgspec.Struct, frozen=True, kw_only=True):
    """A backstop's sites, each counted once, by the furthest that it has come.

    `unreached` gives the reason for each that is not reached, and `not_sent` for each that gets
    only some of the modes. `declined` names those that refused it, and `cancelled` the
    publications that it has cancelled, each with the number of sites.
    """

    backstop: Backstop
    status: Literal["active", "releasing", "released", "ended"]
    sites: int
    not_reached: int
    sent: int
    acknowledged: int
    started: int
    unreached: dict[str, str]
    not_sent: dict[str, str]
    declined: list[str]
    cancelled: dict[str, int]


def new(
    db: Snapshot, to: str, limits: Limits, duration: timedelta, randomize: timedelta, reason: str
) -> Backstop:
    if limits.connect or limits.energize or limits.ramp_seconds is not None:
        raise InvalidValueError("a backstop only lowers or switches off, and acts at once")
    if limits == Limits():
        raise InvalidValueError("a backstop needs a limit, or to disconnect or de-energize")
    if len(reason) > _LONGEST_REASON:
        raise InvalidValueError(f"give a reason of at most {_LONGEST_REASON} characters")
    start, duration = dispatches.timing(Level(0), db.now, duration, db.now)
    return Backstop(
        id=dispatches.new_id("b"),
        to=to,
        limits=limits,
        start=start,
        duration=duration,
        randomize=dispatches.checked_spread(randomize),
        reason=storable(reason),
    )


def start(tx: Transaction, adapters: Adapters, backstop: Backstop) -> Backstop:
    """It is stored even if no site can be sent it yet, as it holds for those that come later."""
    tx.lock_all()
    code = audiences.code_for(tx, backstop.to)
    backstop = replace(backstop, start=tx.now.replace(microsecond=0))
    instructions.add(tx, "backstop", backstop.id, code, backstop, backstop.over.timestamp())
    adapters.audience_changed(tx, code)
    return backstop


def get(db: Snapshot, backstop_id: str) -> Backstop:
    if row := db.execute(_OWN.where(versions.c.id == backstop_id)).first():
        return msgspec.json.decode(row.body, type=Backstop)
    raise NotFoundError(
        f"there is no backstop {backstop_id!r}; `tieline backstop status` shows the ids"
    )


def listed(db: Snapshot, *, past: int = 0) -> list[Backstop]:
    """Those that hold, and the latest `past` of those that are over. Newest first."""
    holding = db.execute(_OWN.where(versions.c.until > db.time)).all()
    over = db.execute(_OWN.where(versions.c.until <= db.time).limit(past)).all()
    return [msgspec.json.decode(row.body, type=Backstop) for row in (*holding, *over)]


def release(
    tx: Transaction, adapters: Adapters, backstop_id: str, randomize: timedelta | None
) -> Backstop:
    """While its sites are being let go, a `randomize` can bring the last one's moment nearer."""
    backstop, now = get(tx, backstop_id), tx.now.replace(microsecond=0)
    spread = backstop.randomize if randomize is None else dispatches.checked_spread(randomize)
    changed = update(versions).where(versions.c.kind == "backstop", versions.c.id == backstop_id)
    if backstop.released is None and tx.now < backstop.end:
        backstop = replace(backstop, released=now, randomize=spread)
        changed = changed.values(withdrawn=tx.time)
    elif now + spread < backstop.over:
        backstop = replace(backstop, hastened=now + spread)
    else:
        return backstop
    changed = changed.values(until=backstop.over.timestamp(), body=msgspec.json.encode(backstop))
    code = tx.execute(changed.returning(versions.c.audience)).scalar_one()
    if audiences.exists(tx, code):
        adapters.audience_changed(tx, code)
    return backstop


def record_answer(tx: Transaction, device: Device, ids: Sequence[str], answer: Answer) -> None:
    """The receipt of a later piece does not undo the start of an earlier."""
    for backstop_id in ids:
        row = {"backstop_id": backstop_id, "device_id": device.id, "status": answer}
        tx.upsert(backstop_replies, row, replace=answer != "acknowledged")


def status(db: Snapshot, adapters: Adapters, backstop: Backstop) -> BackstopStatus:
    code = instructions.audience_of(db, "backstop", backstop.id) or audiences.code_for(
        db, backstop.to
    )
    ids = sorted(audiences.site_ids(db, code)) if audiences.exists(db, code) else []
    own = select(backstop_replies.c.device_id, backstop_replies.c.status)
    answers = {
        row.device_id: row.status
        for row in db.execute(own.where(backstop_replies.c.backstop_id == backstop.id))
    }
    released = backstop.released.timestamp() if backstop.released else math.inf
    claims = list(instructions.of_backstop(backstop, backstop.start.timestamp(), released))
    counts, cancelled = Counter[str](), Counter[str]()
    unreached, not_sent, declined = {}, {}, []
    for device, refusal, left_out, receiver in reach.of_sites(db, adapters, claims, ids):
        answer = answers.get(device.id)
        if refusal is not None and answer is None:
            unreached[device.name] = refusal
            continue
        counts["acknowledged" if answer == "declined" else answer or "sent"] += 1
        declined += [device.name] * (answer == "declined")
        not_sent.update({device.name: left_out} if left_out else {})
        if receiver.published:
            lost = publications.cancelled_by_backstops([*claims, *receiver.published], receiver)
            cancelled.update(source.id for source in lost)
    return BackstopStatus(
        backstop=backstop,
        status=_phase(db, backstop),
        sites=len(ids),
        not_reached=len(unreached),
        sent=counts["sent"],
        acknowledged=counts["acknowledged"],
        started=counts["started"],
        unreached=unreached,
        not_sent=not_sent,
        declined=declined,
        cancelled=dict(cancelled),
    )


def _phase(db: Snapshot, backstop: Backstop) -> Literal["active", "releasing", "released", "ended"]:
    if db.now < backstop.end and backstop.released is None:
        return "active"
    if db.now < backstop.over:
        return "releasing"
    return "ended" if backstop.released is None else "released"
