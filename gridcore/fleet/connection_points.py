"""Which site a device is at: the NMI that the operator gives it, and the one that it reports.

A device with no NMI is known by the one that it reports, for as long as no other has that.
"""

from collections.abc import Collection, Sequence

from sqlalchemy import select, update

from gridcore.devices import registry, sites
from gridcore.devices.alarms import DeviceAlarms
from gridcore.devices.lookups import Lookup
from gridcore.devices.registry import ConflictError
from gridcore.devices.tables import devices, reported_nmis
from gridcore.store import Snapshot, Transaction
from gridcore.vocabulary import Device

_ADOPTED = Lookup(
    select(reported_nmis.c.device_id).where(reported_nmis.c.adopted), reported_nmis.c.nmi
)
_REPORTED = Lookup(select(reported_nmis), reported_nmis.c.device_id)
_AT = Lookup(select(devices.c.nmi, devices.c.name).order_by(devices.c.name.desc()), devices.c.nmi)
_MISMATCHED = Lookup(
    select(devices.c.id, devices.c.nmi, reported_nmis.c.nmi.label("reported"))
    .join(reported_nmis)
    .where(devices.c.nmi.is_distinct_from(reported_nmis.c.nmi)),
    devices.c.id,
)


def _write(tx: Transaction, device: Device, nmi: str | None, controller: bool = False) -> None:
    row = {"nmi": nmi, "controller": controller}
    tx.execute(update(devices).where(devices.c.id == device.id), row)
    registry.touch(tx, device)
    registry.note_change(tx, [device.id])


def _disown(tx: Transaction, device: Device) -> None:
    own = reported_nmis.c.device_id == device.id
    tx.execute(update(reported_nmis).where(own), {"adopted": False})


def reclaim(tx: Transaction, nmis: Collection[str]) -> list[Device]:
    """Take NMIs that the operator is about to give from those who have only reported them."""
    claimants = registry.by_ids(tx, [row.device_id for row in _ADOPTED(tx, nmis)])
    for device in claimants:
        _write(tx, device, None)
        _disown(tx, device)
    return claimants


def flag(tx: Transaction, some: Sequence[Device]) -> None:
    """Raise or clear the alarm of each, as the NMI that it reports is another's or its own."""
    found = conflicts(tx, [device.id for device in some])
    for device in some:
        DeviceAlarms(tx, device).set("nmi_conflict", found.get(device.id))


def assign(tx: Transaction, device: Device, nmi: str | None, controller: bool) -> None:
    """Put a device at a site, or at none. As its controller it takes over from any other."""
    if nmi is None and controller:
        raise ConflictError(f"{device.name!r} has no NMI, so it controls no site; give it one")
    _disown(tx, device)
    if nmi is not None:
        if device.kind == "aggregator":
            raise ConflictError("an aggregator is at no site; give the NMI to one of its devices")
        namesake = registry.find_one(tx, name=nmi)
        if registry.find_group(tx, nmi) or (
            namesake and namesake.id != device.id and namesake.nmi != nmi
        ):
            raise ConflictError(f"{nmi} is the name of a group, or of a device at another site")
    claimants = reclaim(tx, [nmi] if nmi else [])
    if controller:
        for other in registry.find(tx, (devices.c.nmi == nmi) & devices.c.controller):
            _write(tx, other, nmi)
    _write(tx, device, nmi, controller)
    flag(tx, [device, *claimants])


def record_reported(tx: Transaction, device: Device, nmi: str) -> None:
    """Note the NMI that a device says it is at, and flag it if that is not its own."""
    known = next(iter(_REPORTED(tx, [device.id])), None)
    own = tx.execute(select(devices.c.nmi).where(devices.c.id == device.id)).scalar()
    if known is not None and known.nmi == nmi == own:
        return
    if known is not None and known.adopted:
        _write(tx, device, own := None)
    tx.lock(f"nmi:{nmi}")
    holder = sites.resolve(tx, [nmi]).get(nmi, device.id)
    if adopted := own is None and holder == device.id and not registry.find_group(tx, nmi):
        _write(tx, device, nmi)
    tx.upsert(reported_nmis, {"device_id": device.id, "nmi": nmi, "adopted": adopted})
    registry.note_change(tx, [device.id])
    flag(tx, [device])


def reported_by(db: Snapshot, device_ids: Collection[int]) -> dict[int, str]:
    return {row.device_id: row.nmi for row in _REPORTED(db, device_ids)}


def conflicts(db: Snapshot, device_ids: Collection[int]) -> dict[int, str]:
    """By device id, in words, for those that report an NMI which is not their own."""
    rows = _MISMATCHED(db, device_ids)
    holders = dict(_AT(db, {row.reported for row in rows}))
    return {
        row.id: f"it reports the NMI {row.reported}"
        + (f", which is that of {holders[row.reported]!r}" if row.reported in holders else "")
        + (f", and was enrolled with {row.nmi}" if row.nmi else "")
        for row in rows
        if row.nmi or row.reported in holders
    }
