"""The record of which sites a dispatch has gone to. The wire never depends on it."""

from collections.abc import Sequence
from typing import Any

from sqlalchemy import bindparam, select

from gridcore.control.sites import Site
from gridcore.control.tables import dispatches, targets
from gridcore.devices.lookups import Lookup
from gridcore.store import Snapshot, Transaction

LEFT = "it left the group"

_UNFINISHED = Lookup(
    select(targets, dispatches.c.until.label("ends"))
    .join(dispatches)
    .where(targets.c.until > bindparam("now")),
    targets.c.device_id,
)


def owed(db: Snapshot, sites: Sequence[Site]) -> list[dict[str, Any]]:
    """The rows that must be written for the record to say how these sites stand."""
    stored: dict[int, dict[str, Any]] = {site.device.id: {} for site in sites}
    for row in _UNFINISHED(db, list(stored), now=db.time):
        stored[row.device_id][row.dispatch_id] = row
    return [row for site in sites for row in _owed(db, site, stored[site.device.id])]


def _owed(db: Snapshot, site: Site, rows: dict[str, Any]) -> list[dict[str, Any]]:
    wanted = {}
    for name, (dispatch, refusal) in site.dispatches.items():
        until = (dispatch.end + dispatch.randomize).timestamp()
        row = rows.pop(name, None)
        # What it got before it was shut out, it did get.
        stands = row is not None and (row.refusal == refusal or site.receiver.barred)
        if not (stands and row is not None and row.revision == dispatch.revision):
            wanted[name] = (refusal, None, dispatch.revision, until)
    for name, row in rows.items():
        if row.refusal != LEFT and row.ends > db.time:
            wanted[name] = (LEFT, row.reply, row.revision, row.until)
    columns = ("refusal", "reply", "revision", "until")
    return [
        {"dispatch_id": name, "device_id": site.device.id, **dict(zip(columns, row, strict=True))}
        for name, row in wanted.items()
    ]


def record(tx: Transaction, sites: Sequence[Site]) -> None:
    tx.upsert(targets, owed(tx, sites))
