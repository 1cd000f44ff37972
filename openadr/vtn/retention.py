"""Forgetting the operator's own events and report requests, some time after they are over."""

from functools import partial

from sqlalchemy import exists, select

from gridcore.devices import registry
from gridcore.devices.tables import devices
from gridcore.store import Snapshot, Store, Transaction, batches
from gridcore.store.expiry import delete_where
from gridcore.vocabulary import Device
from openadr.vtn.records import ASKED, RecordKind, reports_key
from openadr.vtn.tables import events, holders, records

# A request holds no time of its end, so this is when a pass first found it over.
_OVER_SINCE = RecordKind("request-over", float)
_OVER = ("refused", "cancelled", "done")
_VENS_AT_ONCE = 100


async def forget_before(store: Store, end: float) -> None:
    """Delete the published events, with their answers, and the requests that were over by `end`."""
    is_over = events.c.owed_until < end
    await delete_where(store, holders, holders.c.event_id.in_(select(events.c.id).where(is_over)))
    await delete_where(store, events, is_over & ~exists().where(holders.c.event_id == events.c.id))
    asked = select(records.c.device_id).where(records.c.kind.in_((ASKED.kind, _OVER_SINCE.kind)))
    ids = await store.read_long(lambda db: db.execute(asked.distinct()).scalars().all())
    for some in batches(ids, _VENS_AT_ONCE):
        for device in await store.read_long(partial(_with_ended_requests, list(some))):
            await store.write(partial(_forget_requests, device, end), registry.locks_of(device))


def _ended(db: Snapshot, device: Device) -> set[str]:
    """The automatic requests are few, and are replaced whenever the VEN registers its reports."""
    return {
        key
        for key, one in ASKED.all(db, device).items()
        if not one.automatic and (one.state in _OVER or (one.request.end or db.now) < db.now)
    }


def _with_ended_requests(ids: list[int], db: Snapshot) -> list[Device]:
    found = registry.find(db, devices.c.id.in_(ids))
    return [device for device in found if _ended(db, device) or _OVER_SINCE.all(db, device)]


def _forget_requests(device: Device, end: float, tx: Transaction) -> None:
    ended, since = _ended(tx, device), _OVER_SINCE.all(tx, device)
    for key in ended - since.keys():
        _OVER_SINCE.put(tx, device, key, tx.time)
    for key, time in since.items():
        if key not in ended or time < end:
            _OVER_SINCE.drop(tx, device, key)
        if key in ended and time < end:
            ASKED.drop(tx, device, key)
            tx.touch(reports_key(device.id))
