"""What the VTN keeps about each VEN, and how a change to it is announced."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Generic, Literal, TypeVar

import msgspec
from sqlalchemy import bindparam, delete, insert, select, update

from gridcore.binding import Model
from gridcore.store import Snapshot, Transaction
from gridcore.vocabulary import Device
from openadr import codec
from openadr.opts import Opt
from openadr.reports import Offering, Request, Sample
from openadr.terms import Value, to_json
from openadr.vtn.tables import messages, records, registrations
from openadr.wire.payloads import name_of, request_id_of

T = TypeVar("T")

PUSH = "openadr-push"
ALL_MAIL = "ven-mail"
_FEW = 500
_LONGEST_QUEUE = 1000

_REGISTRATION = select(registrations.c.body).where(registrations.c.device_id == bindparam("device"))
_OWN = (records.c.device_id == bindparam("device"), records.c.kind == bindparam("of"))
_ALL = select(records.c.key, records.c.body).where(*_OWN).order_by(records.c.key)
_ONE = select(records.c.body).where(*_OWN, records.c.key == bindparam("named"))
_CHANGE = (
    update(records)
    .where(*_OWN, records.c.key == bindparam("named"), records.c.body != bindparam("new"))
    .values(body=bindparam("new"))
)


class Registration(Value, frozen=True, kw_only=True):
    """How a VEN has registered: its registrationID, when, and how it is reached."""

    id: str
    at: datetime
    transport: Literal["pull", "push", "xmpp"] = "pull"
    address: str = ""
    name: str = ""
    report_only: bool = False
    signs: bool = False
    cancelling: bool = False  # the VEN has yet to confirm


class Asked(Value, frozen=True):
    """A report request of the VTN's, and what became of it."""

    request: Request
    state: Literal["sent", "accepted", "refused", "cancelling", "cancelled", "done"] = "sent"
    automatic: bool = False
    detail: str = ""


def mail_key(device_id: int) -> str:
    return f"ven-mail:{device_id}"


def reports_key(device_id: int) -> str:
    return f"ven-reports:{device_id}"


@dataclass(frozen=True)
class RecordKind(Generic[T]):
    """One kind of document, by VEN and key."""

    kind: str
    type: type[T]

    def all(self, db: Snapshot, device: Device) -> dict[str, T]:
        rows = db.execute(_ALL, {"device": device.id, "of": self.kind})
        return {key: msgspec.json.decode(body, type=self.type) for key, body in rows}

    def get(self, db: Snapshot, device: Device, key: str = "") -> T | None:
        body = db.execute(_ONE, {"device": device.id, "of": self.kind, "named": key}).scalar()
        return None if body is None else msgspec.json.decode(body, type=self.type)

    def put(self, tx: Transaction, device: Device, key: str, value: T) -> None:
        row = {"device_id": device.id, "kind": self.kind, "key": key, "body": to_json(value)}
        tx.upsert(records, row)

    def swap(self, tx: Transaction, device: Device, key: str, value: T) -> bool:
        """Put it, and say whether that changed anything."""
        named = {"device": device.id, "of": self.kind, "named": key, "new": to_json(value)}
        if not tx.change(_CHANGE, named):
            if self.get(tx, device, key) is not None:
                return False
            self.put(tx, device, key, value)
        return True

    def drop(self, tx: Transaction, device: Device, key: str | None = None) -> None:
        which = [] if key is None else [records.c.key == key]
        tx.execute(delete(records).where(*_OWN, *which), {"device": device.id, "of": self.kind})


OFFERINGS: RecordKind[tuple[Offering, ...]] = RecordKind("offerings", tuple[Offering, ...])
ASKED = RecordKind("asked", Asked)
LAST_UPDATE = RecordKind("last-update", str)
SUBSCRIPTIONS = RecordKind("subscription", Request)  # the VEN's requests for the VTN's reports
STATEMENTS: RecordKind[list[Sample]] = RecordKind(
    "statement", list[Sample]
)  # the latest of each report
OPTS = RecordKind("opt", Opt)


def registration_of(db: Snapshot, device: Device) -> Registration | None:
    found = db.rows(_REGISTRATION, {"device": device.id})
    return msgspec.json.decode(found[0].body, type=Registration) if found else None


def save_registration(tx: Transaction, device: Device, registration: Registration) -> None:
    row = {"pushed": registration.transport != "pull", "report_only": registration.report_only}
    tx.upsert(registrations, {"device_id": device.id, "body": to_json(registration), **row})
    announce(tx, [device])


def forget(tx: Transaction, device: Device) -> None:
    """Wipe the registration and the report state. Events and opts stay."""
    for table in (registrations, messages):
        tx.execute(delete(table).where(table.c.device_id == device.id))
    for kind in (OFFERINGS, ASKED, SUBSCRIPTIONS):
        kind.drop(tx, device)
    tx.touch(mail_key(device.id), reports_key(device.id))


def announce(tx: Transaction, devices: Sequence[Device]) -> None:
    """These VENs may have news: drop what is cached for their polls, and wake their pushes."""
    tx.touch(*([mail_key(d.id) for d in devices] if len(devices) <= _FEW else [ALL_MAIL]))
    wake_pushes(tx, devices)


def wake_pushes(tx: Transaction, devices: Sequence[Device] | None = None) -> None:
    """Of these VENs, or else of all."""
    pushed = select(registrations.c.device_id).where(registrations.c.pushed)
    ids = None if devices is None else {device.id for device in devices}
    if ids is not None and len(ids) <= _FEW:
        pushed = pushed.where(registrations.c.device_id.in_(ids))
    found = tx.execute(pushed).scalars()
    tx.enqueue(PUSH, [str(number) for number in found if ids is None or number in ids])


def queue(tx: Transaction, device: Device, payload: Model) -> None:
    row = {"name": name_of(payload), "request_id": request_id_of(payload)}
    tx.execute(insert(messages), {"device_id": device.id, "body": codec.write(payload), **row})
    own = messages.c.device_id == device.id
    newest = select(messages.c.number).where(own).order_by(messages.c.number.desc())
    beyond = newest.offset(_LONGEST_QUEUE).limit(1).scalar_subquery()
    tx.execute(delete(messages).where(own, messages.c.number <= beyond))
    announce(tx, [device])


def unqueue(tx: Transaction, device: Device, name: str, request_id: str | None) -> Model | None:
    """Remove and return the request that was answered: the oldest so named, if no ID is echoed."""
    query = select(messages).where(messages.c.device_id == device.id, messages.c.name == name)
    if request_id:
        query = query.where(messages.c.request_id == request_id)
    row = tx.execute(query.order_by(messages.c.number).limit(1)).first()
    if row is None:
        return None
    tx.execute(delete(messages).where(messages.c.number == row.number))
    tx.touch(mail_key(device.id))
    return codec.read(row.body).model
