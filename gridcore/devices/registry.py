"""Looking up devices and groups, and the change keys that stand for them."""

from collections import namedtuple
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from difflib import get_close_matches
from typing import Any

import msgspec
from sqlalchemy import ColumnElement, bindparam, select, true

from gridcore.devices.tables import devices, groups, memberships, revocations
from gridcore.errors import TielineError
from gridcore.store import Snapshot, batches
from gridcore.vocabulary import Device, Group

ALL = "all"
PINS = "pins"  # the change key for the certificates that handshakes must know
_FEW = 8

_DEVICES = (
    select(
        *(column for column in devices.c if column.name != "certificate"),
        groups.c.id.label("group_id"),
        groups.c.name.label("group_name"),
        groups.c.primacy,
    )
    .select_from(devices.outerjoin(memberships).outerjoin(groups))
    .order_by(devices.c.id, groups.c.primacy, groups.c.id)
)
_Row: Any = namedtuple("_Row", _DEVICES.selected_columns.keys())  # type: ignore[misc]

_BY = {
    column: _DEVICES.where(devices.c[column] == bindparam("value"))
    for column in ("id", "name", "lfdi", "fingerprint", "ven_id")
}
_REVOKED = select(revocations.c.at).where(revocations.c.credential == bindparam("value"))


class NotFoundError(TielineError):
    """No device, group or dispatch has that name."""


class ConflictError(TielineError):
    """The name or the certificate is in use, or the state does not allow the change."""


def device_key(device_id: int) -> str:
    """Touched when the device's own record or its groups change."""
    return f"device:{device_id}"


def locks_of(device: Device) -> tuple[str]:
    """For a write that concerns this device alone."""
    return (device_key(device.id),)


def members_key(aggregator_id: int) -> str:
    """Touched when a device of this aggregator comes, changes or goes."""
    return f"members:{aggregator_id}"


def credential_key(credential: str) -> str:
    """Touched when a certificate is enrolled, withdrawn or revoked."""
    return f"credential:{credential}"


def credential_of(lfdi: bytes | None, fingerprint: str | None) -> str:
    return lfdi.hex().upper() if lfdi else fingerprint or ""


def find(db: Snapshot, condition: ColumnElement[bool]) -> list[Device]:
    """The devices that meet a condition on the `devices` table, by id."""
    rows = db.execute(_DEVICES.where(condition)).all()
    return _devices(map(_Row._make, rows))  # quicker than Row


def _devices(rows: Iterable[Any]) -> list[Device]:
    found: dict[int, tuple[Any, list[Group]]] = {}
    for row in rows:
        _, member_of = found.setdefault(row.id, (row, []))
        if row.group_id is not None:
            member_of.append(Group(row.group_id, row.group_name, row.primacy))
    return [
        Device(
            id=row.id,
            name=row.name,
            kind=row.kind,
            protocol=row.protocol,
            enrolled=datetime.fromtimestamp(row.enrolled, UTC),
            groups=tuple(member_of),
            lfdi=row.lfdi,
            pin=row.pin,
            aggregator_id=row.aggregator_id,
            edition=row.edition,
            profile=row.profile,
            fingerprint=row.fingerprint,
            ven_id=row.ven_id,
            options=msgspec.json.decode(row.options),
        )
        for row, member_of in found.values()
    ]


def find_one(db: Snapshot, **equal: object) -> Device | None:
    """The device with this `id`, `name`, `lfdi`, `fingerprint` or `ven_id`."""
    ((column, value),) = equal.items()
    rows = () if value is None else db.rows(_BY[column], {"value": value})
    return next(iter(_devices(rows)), None)


def by_ids(db: Snapshot, ids: Sequence[int]) -> list[Device]:
    return [device for some in batches(ids) for device in find(db, devices.c.id.in_(some))]


def managed_by(db: Snapshot, aggregator_id: int) -> list[Device]:
    return find(db, devices.c.aggregator_id == aggregator_id)


def named(db: Snapshot, name: str) -> Device:
    if device := find_one(db, name=name):
        return device
    raise _unknown(db, name, "device", "tieline devices list")


def find_group(db: Snapshot, name: str) -> Group | None:
    row = db.execute(select(groups).where(groups.c.name == name)).first()
    return Group(*row) if row else None


def group_named(db: Snapshot, name: str) -> Group:
    if group := find_group(db, name):
        return group
    raise _unknown(db, name, "group", "tieline groups list")


def in_audience(db: Snapshot, audience: str) -> ColumnElement[bool]:
    """A condition on `devices` for a device's name, a group's name or `all`."""
    if audience == ALL:
        return true()
    if group := find_group(db, audience):
        inner = memberships.alias()
        return devices.c.id.in_(select(inner.c.device_id).where(inner.c.group_id == group.id))
    if db.execute(select(devices.c.id).where(devices.c.name == audience)).first():
        return devices.c.name == audience
    raise _unknown(db, audience, "device or group", "tieline devices list")


def audience_of(db: Snapshot, audience: str) -> list[Device]:
    return find(db, in_audience(db, audience))


def is_revoked(db: Snapshot, credential: str) -> bool:
    return bool(db.rows(_REVOKED, {"value": credential}))


def revoked_among(db: Snapshot, some: Sequence[Device]) -> set[int]:
    """The ids of those whose certificate, or LFDI behind an aggregator, is revoked."""
    credentials = {credential_of(device.lfdi, device.fingerprint): device.id for device in some}
    if len(some) < _FEW:
        return {number for text, number in credentials.items() if is_revoked(db, text)}
    revoked = db.execute(select(revocations.c.credential)).scalars()
    return {credentials[text] for text in revoked if text in credentials}


def cut_off(db: Snapshot, some: Sequence[Device]) -> dict[int, str]:
    """By id, why nothing can reach a device: its own revocation, or its aggregator's."""
    managers = by_ids(db, list({device.aggregator_id for device in some if device.aggregator_id}))
    revoked = revoked_among(db, [*some, *managers])
    return {
        device.id: f"{'it' if device.id in revoked else 'its aggregator'} is revoked; "
        "`tieline devices rekey` lets it in again"
        for device in some
        if device.id in revoked or device.aggregator_id in revoked
    }


def _unknown(db: Snapshot, name: str, what: str, command: str) -> NotFoundError:
    known = [
        candidate
        for table, noun in ((devices, "device"), (groups, "group"))
        if noun in what
        for candidate in db.execute(select(table.c.name).limit(2000)).scalars()
    ]
    close = get_close_matches(name, known, n=1)
    remedy = f"did you mean {close[0]!r}?" if close else f"`{command}` shows what there is."
    return NotFoundError(f"there is no {what} named {name!r}; {remedy}")
