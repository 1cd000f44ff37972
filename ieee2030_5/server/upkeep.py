"""Forgetting what is long over."""

from functools import partial

from sqlalchemy import select

from gridcore.store import Store, Transaction
from gridcore.store.expiry import delete_where
from ieee2030_5.server import documents, events, reading_sets, tables

CHANNEL = "sep2-upkeep"
DOCUMENTS, READING_SETS = "all", "reading sets"  # its keys

_EVERY = 3600
_AT_ONCE, _DEVICES = 1000, 10


def _prune(tx: Transaction) -> bool:
    """Returns whether there may be more. Small steps keep the devices' writes moving."""
    rows = tables.documents.c
    due = select(rows.href).where(rows.until < tx.time).limit(_AT_ONCE)
    return documents.remove(tx, rows.href.in_(due)) == _AT_ONCE


async def run(store: Store, key: str, _failing_for: float) -> float:
    if key == READING_SETS:  # daily, as they have no index on their time and are all looked at
        after: int | None = 0
        while after is not None:
            after = await store.write(
                partial(reading_sets.prune, after=after, devices=_DEVICES), ()
            )
        responses = tables.envelope_responses
        await delete_where(store, responses, responses.c.until < store.clock.time())
        return store.clock.time() + 24 * _EVERY
    while await store.write(_prune, locks=()):
        pass
    past = tables.past_events
    await delete_where(store, past, past.c.until < store.clock.time() - events.KEPT)
    return store.clock.time() + _EVERY
