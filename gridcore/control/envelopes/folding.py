"""Tidying up after runs. None of it changes what is in force, so it touches no change key."""

import asyncio
import time
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from sqlalchemy import bindparam, delete, func, select, update

from gridcore.control.envelopes import packing
from gridcore.control.envelopes.queries import with_layer
from gridcore.control.envelopes.tables import history, layers, plans, runs
from gridcore.store import Snapshot, Store, Transaction
from gridcore.store.expiry import delete_where

T = TypeVar("T")

CHANNEL = "envelopes"
STAGING_SECONDS = 6 * 3600  # after which whoever staged a run is taken to have died

_LOCKS = ("envelopes",)
_DAY = 86_400
_PAST_KEPT = 24 * packing.SIZE  # in the plan, so that a row of history is worth compressing
_LAYERS_AT_ONCE, _BYTES_AT_ONCE = 256, 200_000

_NEXT_LAYERS = (
    select(layers.c.device_id, func.length(layers.c.body))
    .where(layers.c.device_id >= bindparam("first"))
    .order_by(layers.c.device_id)
    .limit(bindparam("most"))
)
_IN_RANGE = layers.c.device_id.between(bindparam("first"), bindparam("last"))
_LAYERS = (
    select(layers.c.device_id, layers.c.run_id, layers.c.body, plans.c.body.label("plan"))
    .select_from(layers.outerjoin(plans, plans.c.device_id == layers.c.device_id))
    .where(_IN_RANGE)
)
_DROP_LAYERS = delete(layers).where(_IN_RANGE, layers.c.run_id == bindparam("run"))


async def write_gently(store: Store, work: Callable[[Transaction], T]) -> T:
    """One step of many. It then rests, so that the writes of other processes get their turn."""
    spent = 0.0

    def timed(tx: Transaction) -> T:
        nonlocal spent
        began = time.thread_time()
        result = work(tx)
        spent = time.thread_time() - began
        return result

    result = await store.write(timed, _LOCKS, preparatory=True)
    await asyncio.sleep(spent)
    return result


async def tidy(store: Store) -> float | None:
    """Fold active runs into the plans, and drop abandoned ones. Returns when to look again."""
    ended, look_again = await write_gently(store, _ended_runs)
    first: int | None = 0
    while ended and first is not None:
        first = await write_gently(store, partial(_fold_some, ended, first))
    if ended:
        await write_gently(store, partial(_finish, list(ended)))
    return look_again


def _ended_runs(tx: Transaction) -> tuple[dict[int, Any], float | None]:
    is_staging = runs.c.state == "staging"
    stale = update(runs).where(is_staging, runs.c.at <= tx.time - STAGING_SECONDS)
    tx.execute(stale.values(state="abandoned"))
    oldest = tx.execute(select(func.min(runs.c.at)).where(is_staging)).scalar()
    ended = tx.execute(select(runs).where(runs.c.state.in_(("active", "abandoned"))))
    return {run.id: run for run in ended}, None if oldest is None else oldest + STAGING_SECONDS


def _last_of_batch(db: Snapshot, first: int) -> int | None:
    last, size = None, 0
    for device_id, length in db.rows(_NEXT_LAYERS, {"first": first, "most": _LAYERS_AT_ONCE}):
        last, size = device_id, size + length
        if size > _BYTES_AT_ONCE:
            break
    return last


def _fold_some(ended: dict[int, Any], first: int, tx: Transaction) -> int | None:
    """The next few sites, from the id `first`. Returns where to go on."""
    if (last := _last_of_batch(tx, first)) is None:
        return None
    bounds = {"first": first, "last": last}
    found = [row for row in tx.rows(_LAYERS, bounds) if row.run_id in ended]
    active = {
        run.id: (run.sequence, run.at, run.clears)
        for run in ended.values()
        if run.state == "active"
    }
    folded: dict[int, tuple[bytes, float, bool]] = {}
    for row in sorted((r for r in found if r.run_id in active), key=lambda r: active[r.run_id]):
        plan = folded[row.device_id][0] if row.device_id in folded else row.plan or b""
        _, at, clears = active[row.run_id]
        folded[row.device_id] = with_layer(plan, row.body, at, clears), at, clears
    _store_plans(tx, folded)
    for run in {row.run_id for row in found}:
        tx.change(_DROP_LAYERS, {**bounds, "run": run})
    return last + 1


def _store_plans(tx: Transaction, folded: dict[int, tuple[bytes, float, bool]]) -> None:
    kept, past, emptied = [], [], []
    for device_id, (plan, at, is_cleared) in folded.items():
        if not plan:
            emptied.append(device_id)
            continue
        start, until = packing.span(plan)
        over = packing.ended_by(plan, int(at))
        if over >= _PAST_KEPT or (over and start < at - _DAY):
            past.append(history_row(device_id, plan[:over]))
            plan = plan[over:]
        runs_out = None if is_cleared else until
        kept.append({"device_id": device_id, "until": until, "runs_out": runs_out, "body": plan})
    tx.upsert(plans, kept)
    tx.upsert(history, past)
    if emptied:
        tx.execute(delete(plans).where(plans.c.device_id.in_(emptied)))


def history_row(device_id: int, body: bytes) -> dict[str, Any]:
    start, until = packing.span(body)
    return {"device_id": device_id, "until": until, "start": start, "body": packing.compress(body)}


def _finish(ids: list[int], tx: Transaction) -> None:
    tx.execute(delete(runs).where(runs.c.id.in_(ids), runs.c.state == "abandoned"))
    tx.execute(update(runs).where(runs.c.id.in_(ids)).values(state="folded"))


async def forget_before(store: Store, moment: float) -> None:
    """Delete what ended before `moment`."""
    await delete_where(store, history, history.c.until < moment)
    await delete_where(store, plans, plans.c.until < moment)
    is_over = (runs.c.until < moment) & (runs.c.at < moment)
    await delete_where(store, runs, is_over & (runs.c.state == "folded"))
