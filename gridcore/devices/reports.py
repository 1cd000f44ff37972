"""What devices say about themselves: capabilities, offers, and their harmless faults."""

from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from typing import TypeVar

import msgspec
from msgspec.structs import asdict, replace
from sqlalchemy import Table, select

from gridcore.devices import registry
from gridcore.devices.lookups import Lookup
from gridcore.devices.tables import capabilities, offers, past_ratings, warnings
from gridcore.facts import CapabilityReported, OfferReceived
from gridcore.store import Snapshot, Transaction
from gridcore.store.transaction import dialect_insert
from gridcore.vocabulary import Capability, Device, Offer, storable

T = TypeVar("T")
_FLEETING = dict.fromkeys(("device", "state_of_charge", "available_watts", "available_var"))
_WARNINGS_KEPT = 20
_LONGEST_WARNING = 500
_BODIES = {
    table: Lookup(select(table.c.device_id, table.c.body), table.c.device_id)
    for table in (capabilities, offers)
}


class DeviceWarning(msgspec.Struct, frozen=True):
    message: str
    times: int
    last: datetime


def _bodies(db: Snapshot, table: Table, kind: type[T], devices: Sequence[Device]) -> dict[int, T]:
    decoder = msgspec.json.Decoder(kind)
    found = _BODIES[table](db, [device.id for device in devices])
    return {device_id: decoder.decode(body) for device_id, body in found}


def capabilities_of(db: Snapshot, devices: Sequence[Device]) -> dict[int, Capability]:
    return _bodies(db, capabilities, Capability, devices)


def offers_of(db: Snapshot, devices: Sequence[Device]) -> dict[int, Offer]:
    return _bodies(db, offers, Offer, devices)


def laid_over(known: Capability, reported: Capability, device: Device) -> Capability:
    given = {name: value for name, value in asdict(reported).items() if value is not None}
    return replace(known, **{**given, "device": device.name})


def record_capability(tx: Transaction, device: Device, reported: Capability) -> None:
    """Lay what is reported over what is known. None leaves a field as it was."""
    known = capabilities_of(tx, [device]).get(device.id, Capability())
    if (merged := laid_over(known, reported, device)) == known:
        return
    row = {"device_id": device.id, "body": msgspec.json.encode(merged)}
    if merged.max_watts != known.max_watts:
        row |= {"max_watts": merged.max_watts, "rated": _end_rating(tx, device, known.max_watts)}
    tx.upsert(capabilities, row)
    if replace(merged, **_FLEETING) != replace(known, **_FLEETING):
        registry.note_change(tx, [device.id])
    tx.publish(CapabilityReported(merged))


def _end_rating(tx: Transaction, device: Device, watts: float | None) -> float:
    """Keep the rating that has held until now. Returns when the next begins."""
    rated = select(capabilities.c.rated).where(capabilities.c.device_id == device.id)
    since = tx.execute(rated).scalar() or device.enrolled.timestamp()
    if since < tx.time:
        ended = {"device_id": device.id, "until": tx.time, "since": since, "max_watts": watts}
        tx.upsert(past_ratings, ended)
    return max(since, tx.time)


def record_offer(tx: Transaction, device: Device, offer: Offer) -> None:
    offer = replace(offer, device=device.name)
    tx.upsert(offers, {"device_id": device.id, "body": msgspec.json.encode(offer)})
    tx.publish(OfferReceived(offer))


def record_warnings(tx: Transaction, device: Device, messages: Iterable[str]) -> None:
    """Count each message for the operator. Only a device's most recent ones are kept."""
    distinct = dict.fromkeys(storable(message[:_LONGEST_WARNING]) for message in messages)
    rows = [
        {"device_id": device.id, "message": message, "times": 1, "last": tx.time}
        for message in list(distinct)[:_WARNINGS_KEPT]
    ]
    if not rows:
        return
    count = dialect_insert(tx.dialect, warnings).on_conflict_do_update(
        index_elements=list(warnings.primary_key),
        set_={"times": warnings.c.times + 1, "last": tx.time},
    )
    tx.execute(count, rows)
    own = warnings.c.device_id == device.id
    kept = select(warnings.c.message).where(own).order_by(warnings.c.last.desc())
    tx.execute(warnings.delete().where(own, warnings.c.message.not_in(kept.limit(_WARNINGS_KEPT))))


def warnings_of(db: Snapshot, device: Device) -> list[DeviceWarning]:
    query = select(warnings).where(warnings.c.device_id == device.id)
    return [
        DeviceWarning(row.message, row.times, datetime.fromtimestamp(row.last, UTC))
        for row in db.execute(query.order_by(warnings.c.last.desc()))
    ]
