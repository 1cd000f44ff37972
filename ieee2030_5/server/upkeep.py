"""Forgetting what is long over."""

from sqlalchemy import delete, select

from gridcore.store import Store, Transaction
from ieee2030_5.server import documents, events, tables

CHANNEL = "sep2-upkeep"

_EVERY = 3600
_AT_ONCE = 5000


def _prune(tx: Transaction) -> bool:
    """Returns whether there may be more. Small steps keep the devices' writes moving."""
    rows, issues = tables.documents.c, tables.issues
    due = select(rows.href).where(rows.until < tx.time).limit(_AT_ONCE)
    more = documents.remove(tx, rows.href.in_(due)) == _AT_ONCE
    over = select(issues.c.stamp).where(issues.c.until < tx.time - events.KEPT).limit(10)
    return tx.execute(delete(issues).where(issues.c.stamp.in_(over))).rowcount > 0 or more


async def run(store: Store, _key: str, _failing_for: float) -> float:
    while await store.write(_prune):
        pass
    return store.clock.time() + _EVERY
