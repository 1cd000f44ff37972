"""Dispatches as an operator sees them."""

from collections.abc import Sequence
from datetime import datetime

from msgspec import Struct
from sqlalchemy import func, select, true

from gridcore.control import dispatches, tables
from gridcore.control.tables import targets
from gridcore.devices import registry
from gridcore.devices.tables import devices
from gridcore.fleet import ConflictError
from gridcore.store import Snapshot
from gridcore.vocabulary import Dispatch, DispatchStatus, Instruction, Reply


class EventSummary(Struct, frozen=True):
    """`replies` counts the devices by their latest reply."""

    dispatch: Dispatch
    status: DispatchStatus
    reached: int
    unreached: int
    replies: dict[str, int]


class DispatchView(Struct, frozen=True):
    dispatch: Dispatch
    status: DispatchStatus
    reached: list[str]
    unreached: dict[str, str]
    replies: list[Reply]


class TargetView(Struct, frozen=True):
    """`refusal` says why the device was not sent it."""

    device: str
    refusal: str | None
    replies: list[Reply]


def summaries(db: Snapshot, some: Sequence[Dispatch]) -> list[EventSummary]:
    refused = targets.c.refusal.is_not(None)
    query = select(refused, targets.c.reply, func.count()).group_by(refused, targets.c.reply)
    result = []
    for dispatch in some:
        rows = db.execute(query.where(targets.c.dispatch_id == dispatch.id)).all()
        counts = [
            sum(n for is_refused, _, n in rows if bool(is_refused) is side)
            for side in (False, True)
        ]
        replies = {reply: n for is_refused, reply, n in rows if reply and not is_refused}
        result.append(
            EventSummary(dispatch, dispatch.status(db.now), counts[0], counts[1], replies)
        )
    return result


def recent(
    db: Snapshot,
    last: int | None,
    *,
    before: str | None = None,
    ending_after: datetime | None = None,
    device: str | None = None,
) -> list[EventSummary]:
    """Newest first. `before` is the id of the last event of the page before."""
    columns, condition = tables.dispatches.c, true() & true()
    if before:
        earlier = tables.dispatches.alias()
        condition &= (
            columns.number
            < select(earlier.c.number).where(earlier.c.id == before).scalar_subquery()
        )
    if ending_after:
        condition &= columns.until > ending_after.timestamp()
    if device:
        condition &= dispatches.sent_to(registry.named(db, device))
    return summaries(db, dispatches.find(db, condition, last))


def dispatch_view(db: Snapshot, dispatch_id: str) -> DispatchView:
    dispatch = dispatches.get(db, dispatch_id)
    sent = dispatches.delivery(db, dispatch)
    replies = dispatches.replies_to(db, dispatch.id)
    return DispatchView(dispatch, dispatch.status(db.now), sent.reached, sent.unreached, replies)


def target_page(
    db: Snapshot, dispatch_id: str, after: str, limit: int
) -> tuple[list[TargetView], str | None]:
    dispatches.get(db, dispatch_id)
    query = select(devices.c.id, devices.c.name, targets.c.refusal).join(targets)
    query = query.where(targets.c.dispatch_id == dispatch_id, devices.c.name > after)
    rows = db.execute(query.order_by(devices.c.name).limit(limit + 1)).all()
    page = {row.name: TargetView(row.name, row.refusal, []) for row in rows[:limit]}
    for reply in dispatches.replies_to(db, dispatch_id, [row.id for row in rows[:limit]]):
        page[reply.device].replies.append(reply)
    return list(page.values()), rows[limit - 1].name if len(rows) > limit else None


def require_same(first: Dispatch, to: str, instruction: Instruction) -> None:
    """A key that was used before gives the first dispatch, which must be the one that is meant."""
    if first.revision == 0 and (first.to, first.instruction) != (to, instruction):
        raise ConflictError(
            f"that key was used for another dispatch, {first.id}; nothing was sent. Give a new key"
        )
