"""Looking up devices and groups, and the change keys that stand for them."""

from collections import defaultdict, namedtuple
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from difflib import get_close_matches
from typing import Any

import msgspec
from sqlalchemy import ColumnElement, bindparam, select, true

from gridcore.devices import sites
from gridcore.devices.lookups import Lookup
from gridcore.devices.names import ALL as ALL
from gridcore.devices.tables import (
    ancestry,
    device_changes,
    devices,
    groups,
    memberships,
    revocations,
)
from gridcore.errors import TielineError
from gridcore.store import Snapshot, Transaction
from gridcore.vocabulary import Device, Group

PINS = "pins"  # the change key for the certificates that handshakes must know

_PARENTS = groups.alias("parents")
_OWN_COLUMNS = [column for column in devices.c if column.name != "certificate"]
_GROUP_COLUMNS = (  # the fields of Group
    groups.c.id.label("group_id"),
    groups.c.name.label("group_name"),
    groups.c.primacy,
    ancestry.c.distance,
    _PARENTS.c.name.label("parent"),
    groups.c.is_tag,
)
_ABOVE = ancestry.c.ancestor_id == groups.c.id
_PARENT = _PARENTS.c.id == groups.c.parent_id
_LINEAGES = (
    select(*_GROUP_COLUMNS, ancestry.c.group_id.label("member"))
    .select_from(ancestry.join(groups, _ABOVE))
    .outerjoin(_PARENTS, _PARENT)
)
_LINEAGE_OF = Lookup(_LINEAGES, ancestry.c.group_id)
_GROUP = _LINEAGES.where(groups.c.name == bindparam("name"), ancestry.c.group_id == groups.c.id)

_DEVICES = (
    select(*_OWN_COLUMNS, memberships.c.group_id).outerjoin(memberships).order_by(devices.c.id)
)
_Row: Any = namedtuple("_Row", _DEVICES.selected_columns.keys())  # type: ignore[misc]

_BY = {
    column: select(*_OWN_COLUMNS, *_GROUP_COLUMNS)
    .select_from(devices.outerjoin(memberships))
    .outerjoin(ancestry, ancestry.c.group_id == memberships.c.group_id)
    .outerjoin(groups, _ABOVE)
    .outerjoin(_PARENTS, _PARENT)
    .where(devices.c[column] == bindparam("value"))
    for column in ("id", "name", "lfdi", "fingerprint", "ven_id")
}
_WITH_ID = Lookup(_DEVICES, devices.c.id)
_ENROLLED = Lookup(select(devices.c.id), devices.c.id)
_REVOKED = Lookup(select(revocations.c.credential), revocations.c.credential)


class NotFoundError(TielineError):
    """No device, group or dispatch has that name."""


class ConflictError(TielineError):
    """The name or the certificate is in use, or the state does not allow the change."""


def device_key(device_id: int) -> str:
    """Touched when the device's own record changes, or which groups it is directly in."""
    return f"device:{device_id}"


def group_key(group_id: int) -> str:
    """Touched when a group's primacy or parent changes, which touches none of its devices."""
    return f"group:{group_id}"


def group_keys(device: Device) -> list[str]:
    """With `device_key`, all that `device.groups` depends on."""
    return [group_key(group.id) for group in device.groups]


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


def touch(tx: Transaction, device: Device) -> None:
    """Void whatever is remembered of a device."""
    tx.touch(device_key(device.id), credential_key(credential_of(device.lfdi, device.fingerprint)))
    if device.aggregator_id is not None:
        tx.touch(members_key(device.aggregator_id))


def note_change(tx: Transaction, device_ids: Iterable[int]) -> None:
    """Have these devices show among the register's changes."""
    tx.upsert(device_changes, [{"device_id": number, "at": tx.time} for number in set(device_ids)])


def ranked(found: Iterable[Group]) -> tuple[Group, ...]:
    """The best rank first. A group that is reached by two ways counts once, as the nearer."""
    best: dict[int, Group] = {}
    for group in sorted(found, key=lambda group: (group.primacy, group.distance, group.id)):
        best.setdefault(group.id, group)
    return tuple(best.values())


def find(db: Snapshot, condition: ColumnElement[bool]) -> list[Device]:
    """The devices that meet a condition on the `devices` table, by id."""
    rows = db.execute(_DEVICES.where(condition)).all()
    return _devices(db, map(_Row._make, rows))  # a named tuple is quicker than a Row


def _devices(db: Snapshot, rows: Iterable[Any]) -> list[Device]:
    found: dict[int, tuple[Any, list[int]]] = {}
    for row in rows:
        _, direct = found.setdefault(row.id, (row, []))
        if row.group_id is not None:
            direct.append(row.group_id)
    places = {tuple(direct) for _, direct in found.values()}
    lineages = defaultdict(list)
    for *fields, member in _LINEAGE_OF(db, set().union(*places)):
        lineages[member].append(Group(*fields))
    shared = {place: ranked(g for member in place for g in lineages[member]) for place in places}
    return [_device(row, shared[tuple(direct)]) for row, direct in found.values()]


def _device(row: Any, member_of: tuple[Group, ...]) -> Device:
    tags = (group.name.partition("=") for group in member_of if group.is_tag)
    return Device(
        id=row.id,
        name=row.name,
        kind=row.kind,
        protocol=row.protocol,
        enrolled=datetime.fromtimestamp(row.enrolled, UTC),
        groups=member_of,
        lfdi=row.lfdi,
        pin=row.pin,
        aggregator_id=row.aggregator_id,
        edition=row.edition,
        profile=row.profile,
        fingerprint=row.fingerprint,
        ven_id=row.ven_id,
        options=msgspec.json.decode(row.options),
        nmi=row.nmi,
        controller=row.controller,
        tags={key: value for key, _, value in tags},
    )


def find_one(db: Snapshot, **equal: object) -> Device | None:
    """The device with this `id`, `name`, `lfdi`, `fingerprint` or `ven_id`."""
    ((column, value),) = equal.items()
    if not (rows := () if value is None else db.rows(_BY[column], {"value": value})):
        return None
    own = len(_OWN_COLUMNS)
    return _device(rows[0], ranked(Group(*row[own:]) for row in rows if row.group_id is not None))


def by_ids(db: Snapshot, ids: Sequence[int]) -> list[Device]:
    return _devices(db, _WITH_ID(db, sorted(ids))) if ids else []


def enrolled_among(db: Snapshot, ids: Sequence[int]) -> set[int]:
    return {row[0] for row in _ENROLLED(db, ids)}


def managed_by(db: Snapshot, aggregator_id: int) -> list[Device]:
    return find(db, devices.c.aggregator_id == aggregator_id)


def _at_nmi(db: Snapshot, nmi: str) -> Device | None:
    found = sites.resolve(db, [nmi]).get(nmi)
    if isinstance(found, str):
        raise ConflictError(found)
    return find_one(db, id=found)


def named(db: Snapshot, name: str) -> Device:
    """The device of this name, or the one that controls the site of this NMI."""
    if device := find_one(db, name=name) or _at_nmi(db, name):
        return device
    raise _unknown(db, name, "device", "tieline devices list")


def find_group(db: Snapshot, name: str) -> Group | None:
    """A group, or the tag `KEY=VALUE`."""
    return next((Group(*row[:-1]) for row in db.rows(_GROUP, {"name": name})), None)


def lineage(db: Snapshot, name: str) -> tuple[Group, ...]:
    """A group and those above it, ranked as a member of it has them. Empty if there is none."""
    group = find_group(db, name)
    return ranked(Group(*row[:-1]) for row in _LINEAGE_OF(db, [group.id] if group else []))


def group_named(db: Snapshot, name: str) -> Group:
    if group := find_group(db, name):
        return group
    raise _unknown(db, name, "group", "tieline groups list")


def audience_name(db: Snapshot, audience: str) -> str:
    """The name under which to store an audience: an NMI becomes the name of its device.

    Raises NotFoundError, or ConflictError for a site with several devices and no controller.
    """
    if audience == ALL or find_group(db, audience):
        return audience
    if device := find_one(db, name=audience) or _at_nmi(db, audience):
        return device.name
    raise _unknown(db, audience, "device or group", "tieline devices list")


def beneath(group_id: int) -> ColumnElement[bool]:
    """A condition on `devices` for those of a group and of the groups beneath it."""
    inner, tree = memberships.alias(), ancestry.alias()
    subtree = select(tree.c.group_id).where(tree.c.ancestor_id == group_id)
    return devices.c.id.in_(select(inner.c.device_id).where(inner.c.group_id.in_(subtree)))


def in_audience(db: Snapshot, audience: str) -> ColumnElement[bool]:
    """A condition on `devices` for a device's name, an NMI, a group's name, a tag or `all`."""
    if audience == ALL:
        return true()
    if group := find_group(db, audience):
        return beneath(group.id)
    return devices.c.name == audience_name(db, audience)


def audience_of(db: Snapshot, audience: str) -> list[Device]:
    return find(db, in_audience(db, audience))


def is_revoked(db: Snapshot, credential: str) -> bool:
    return bool(_REVOKED(db, [credential]))


def revoked_among(db: Snapshot, some: Sequence[Device]) -> set[int]:
    """The ids of those whose certificate, or LFDI behind an aggregator, is revoked."""
    credentials = {credential_of(device.lfdi, device.fingerprint): device.id for device in some}
    return {credentials[row[0]] for row in _REVOKED(db, credentials)}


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
