"""Dispatches as an operator sees them."""

from collections import Counter
from collections.abc import Sequence
from datetime import datetime

from msgspec import Struct
from sqlalchemy import select, true

from gridcore.control import delivery, dispatches, replies, tables
from gridcore.control.adapter import Adapters
from gridcore.devices import registry
from gridcore.fleet import ConflictError, Outranked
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
    not_sent: dict[str, str] = {}
    outranked: dict[str, list[Outranked]] = {}


class TargetView(Struct, frozen=True):
    """`refusal` says why the device was not sent it, and `not_sent` which modes were left out."""

    device: str
    refusal: str | None
    replies: list[Reply]
    not_sent: str | None = None
    outranked: list[Outranked] = []


def summaries(db: Snapshot, adapters: Adapters, some: Sequence[Dispatch]) -> list[EventSummary]:
    result = []
    for dispatch in some:
        found = delivery.targets_of(db, adapters, dispatch)
        reached = [target for target in found if target.refusal is None]
        said = Counter(target.reply for target in reached if target.reply)
        counts = len(reached), len(found) - len(reached)
        result.append(EventSummary(dispatch, dispatch.status(db.now), *counts, dict(said)))
    return result


def recent(
    db: Snapshot,
    adapters: Adapters,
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
    return summaries(db, adapters, dispatches.find(db, condition, last))


def dispatch_view(db: Snapshot, adapters: Adapters, dispatch_id: str) -> DispatchView:
    dispatch = dispatches.get(db, dispatch_id)
    sent, said = delivery.of(db, adapters, dispatch, None), replies.to(db, dispatch.id)
    status = dispatch.status(db.now)
    return DispatchView(
        dispatch, status, sent.reached, sent.unreached, said, sent.not_sent, sent.outranked
    )


def target_page(
    db: Snapshot, adapters: Adapters, dispatch_id: str, after: str, limit: int
) -> tuple[list[TargetView], str | None]:
    dispatch = dispatches.get(db, dispatch_id)
    later = [one for one in delivery.targets_of(db, adapters, dispatch) if one.name > after]
    rows = sorted(later, key=lambda target: target.name)[:limit]
    reached = [row.id for row in rows if row.refusal is None]
    outranked, not_sent = delivery.examine(db, adapters, dispatch, reached)
    page = {
        row.name: TargetView(
            row.name, row.refusal, [], not_sent.get(row.name), outranked.get(row.name, [])
        )
        for row in rows
    }
    for reply in replies.to(db, dispatch_id, [row.id for row in rows]):
        page[reply.device].replies.append(reply)
    return list(page.values()), rows[-1].name if len(later) > limit else None


def require_same(first: Dispatch, to: str, instruction: Instruction) -> None:
    """A key that was used before gives the first dispatch, which must be the one that is meant."""
    if first.revision == 0 and (first.to, first.instruction) != (to, instruction):
        raise ConflictError(
            f"that key was used for another dispatch, {first.id}; nothing was sent. Give a new key"
        )
