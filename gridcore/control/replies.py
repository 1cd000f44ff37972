"""What devices answer to dispatches, and the opt-outs that follow from it."""

from collections.abc import Sequence

import msgspec
from msgspec.structs import replace
from sqlalchemy import insert, select, update

from gridcore.control import audiences
from gridcore.control.tables import FOR_GOOD, dispatches, opt_outs, replies, targets
from gridcore.facts import ReplyReceived
from gridcore.store import Snapshot, Transaction
from gridcore.vocabulary import Device, Reply

_REPLY = msgspec.json.Decoder(Reply)


def _is_kept(db: Snapshot, dispatch_id: str) -> bool:
    return bool(db.execute(select(dispatches.c.id).where(dispatches.c.id == dispatch_id)).first())


def record(tx: Transaction, device: Device, reply: Reply, *, to_a_piece: bool = False) -> None:
    """Store and publish a reply, unless it only repeats what the device has said."""
    reply = replace(reply, device=device.name)
    said = to(tx, reply.dispatch, [device.id])
    # A VEN answers the same event at each delivery, and a device may resend after an outage.
    if reply in said or (said and replace(said[-1], at=reply.at) == reply):
        return
    if (
        to_a_piece
        and reply.status == "received"
        and any(r.revision == reply.revision for r in said)
    ):
        return
    if not said and not _is_kept(tx, reply.dispatch):
        return
    row = {"dispatch_id": reply.dispatch, "device_id": device.id}
    tx.execute(insert(replies), {**row, "body": msgspec.json.encode(reply)})
    # What a device says of an event that was replaced is not its last word on the new one.
    if all(reply.revision >= earlier.revision for earlier in said):
        own = (targets.c.dispatch_id == reply.dispatch) & (targets.c.device_id == device.id)
        tx.execute(update(targets).where(own), {"reply": reply.status})
    tx.publish(ReplyReceived(reply))


def to(db: Snapshot, dispatch_id: str, device_ids: Sequence[int] | None = None) -> list[Reply]:
    """In the order of arrival."""
    query = select(replies.c.body).where(replies.c.dispatch_id == dispatch_id)
    if device_ids is not None:
        query = query.where(replies.c.device_id.in_(device_ids))
    return [_REPLY.decode(body) for body in db.execute(query.order_by(replies.c.number)).scalars()]


def opt(tx: Transaction, device: Device, dispatch_id: str, revision: int, *, out: bool) -> None:
    """Lift one revision of a dispatch at a site, or put it back."""
    this = {"dispatch_id": dispatch_id, "device_id": device.id, "revision": revision}
    standing = [*(opt_outs.c[name] == value for name, value in this.items())]
    standing.append(opt_outs.c.until >= FOR_GOOD)
    if (tx.execute(select(opt_outs.c.number).where(*standing)).first() is not None) == out:
        return
    if not out:
        tx.execute(update(opt_outs).where(*standing).values(until=tx.time))
    elif _is_kept(tx, dispatch_id):
        tx.execute(insert(opt_outs), {**this, "since": tx.time, "until": FOR_GOOD})
    tx.touch(audiences.change_key(audiences.own(device.id)))
