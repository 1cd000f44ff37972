"""Admitting, changing and removing devices and groups."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any

import msgspec
from sqlalchemy import delete, insert, select, update

from gridcore.control import defaults, dispatches, tables
from gridcore.control.adapter import Adapters
from gridcore.devices import registry
from gridcore.devices.registry import ALL, ConflictError, credential_key, credential_of
from gridcore.devices.tables import devices, groups, memberships, revocations
from gridcore.errors import TielineError
from gridcore.facts import DeviceEnrolled, DeviceRemoved
from gridcore.store import Snapshot, Transaction, batches
from gridcore.telemetry import recording
from gridcore.vocabulary import Device, Group, InvalidValueError, Kind

DEFAULT_PRIMACY = 128  # the middle of the range that IEEE 2030.5 leaves to the utility
_LONGEST_NAME = 64


class Applicant(msgspec.Struct, frozen=True, kw_only=True):
    """A client to admit. A device or aggregator needs an LFDI, and a VEN a fingerprint."""

    name: str
    kind: Kind
    protocol: str
    groups: tuple[str, ...] = ()
    lfdi: bytes | None = None
    pin: int | None = None
    aggregator: str | None = None
    edition: str | None = None
    profile: str | None = None
    fingerprint: str | None = None
    ven_id: str | None = None
    options: dict[str, str] = {}
    certificate: bytes | None = None  # DER
    expires: float | None = None
    pinned: bool = False  # the certificate is self-signed, and trusted as itself
    intermediates: bytes = b""  # PEM of those that came with it


class ApplicantError(TielineError):
    """One applicant of several cannot be admitted, and so none was."""

    def __init__(self, index: int, message: str) -> None:
        super().__init__(message)
        self.index = index


def check_name(name: str) -> None:
    if not name or name != name.strip() or not name.isprintable():
        raise InvalidValueError(
            f"{name!r} cannot be a name: use printable text with no space at either end"
        )
    if len(name.encode()) > _LONGEST_NAME:
        raise InvalidValueError(f"the name {name!r} is too long: the most is {_LONGEST_NAME} bytes")
    if not name.strip("."):
        raise InvalidValueError("a name of dots alone cannot stand in a URL: choose another")
    if name.lower() == ALL:
        raise InvalidValueError("`all` stands for the whole fleet: choose another name")


def _owners(db: Snapshot, column: str, values: Sequence[object]) -> dict[object, str]:
    query = select(devices.c[column], devices.c.name)
    return {
        value: name
        for some in batches([value for value in values if value is not None])
        for value, name in db.execute(query.where(devices.c[column].in_(some)))
    }


def vet(db: Snapshot, applicants: Sequence[Applicant]) -> None:
    """Raise ApplicantError for the first applicant that cannot be admitted."""
    labels = {"lfdi": "LFDI", "fingerprint": "fingerprint", "ven_id": "venID"}
    owners = {c: _owners(db, c, [getattr(a, c) for a in applicants]) for c in labels}
    names = set(_owners(db, "name", [n for a in applicants for n in (a.name, *a.groups)]))
    group_names = set(db.execute(select(groups.c.name)).scalars())
    revoked = set(db.execute(select(revocations.c.credential)).scalars())
    managers = set(
        db.execute(select(devices.c.name).where(devices.c.kind == "aggregator")).scalars()
    )
    managers |= {applicant.name for applicant in applicants if applicant.kind == "aggregator"}
    for index, applicant in enumerate(applicants):
        try:
            check_name(applicant.name)
            if applicant.name in names:
                raise ConflictError(
                    f"{applicant.name!r} is already enrolled; choose another name, or give it a "
                    "new certificate with `tieline devices rekey`"
                )
            if applicant.name in group_names:
                raise ConflictError(f"{applicant.name!r} names a group; choose another name")
            names.add(applicant.name)
            for group in applicant.groups:
                check_name(group)
                if group in names:
                    raise ConflictError(f"{group!r} names a device, so it cannot name a group")
                group_names.add(group)
            for column, label in labels.items():
                if (value := getattr(applicant, column)) is None:
                    continue
                if value in owners[column]:
                    raise ConflictError(f"that {label} belongs to {owners[column][value]!r}")
                owners[column][value] = applicant.name
            if credential_of(applicant.lfdi, applicant.fingerprint) in revoked:
                raise ConflictError("that certificate is revoked; the client needs a new one")
            if applicant.aggregator is not None:
                if applicant.kind != "device":
                    raise ConflictError("only an IEEE 2030.5 device can have an aggregator")
                if applicant.aggregator not in managers:
                    raise ConflictError(
                        f"there is no aggregator named {applicant.aggregator!r}; enrol it first"
                    )
        except TielineError as error:
            raise ApplicantError(index, str(error)) from error


def enroll(tx: Transaction, adapters: Adapters, applicants: Sequence[Applicant]) -> list[Device]:
    """Admit all or none. Groups that do not exist yet are made."""
    if not applicants:
        return []
    tx.lock_all()
    vet(tx, applicants)
    plain = (
        "name",
        "kind",
        "protocol",
        "lfdi",
        "pin",
        "edition",
        "profile",
        "fingerprint",
        "ven_id",
    )
    ids: dict[str, int] = {}
    # Managed devices come second, when their aggregators have ids.
    for managed in (False, True):
        wave = [a for a in applicants if (a.aggregator is not None) == managed]
        managers = {a.aggregator for a in wave if a.aggregator}
        manager_ids = {name: registry.named(tx, name).id for name in managers}
        rows = [
            {
                **{column: getattr(a, column) for column in plain},
                "enrolled": tx.time,
                "aggregator_id": manager_ids[a.aggregator] if a.aggregator else None,
                "options": msgspec.json.encode(a.options),
                "certificate": a.certificate,
                "expires": a.expires,
                "pinned": a.pinned,
            }
            for a in wave
        ]
        if rows:
            added = tx.execute(insert(devices).returning(devices.c.name, devices.c.id), rows)
            ids.update({row.name: row.id for row in added})
    wanted = dict.fromkeys(name for applicant in applicants for name in applicant.groups)
    group_ids = {n: (registry.find_group(tx, n) or add_group(tx, n)).id for n in wanted}
    tx.upsert(
        memberships,
        [
            {"device_id": ids[a.name], "group_id": group_ids[g]}
            for a in applicants
            for g in a.groups
        ],
    )
    if any(applicant.pinned or applicant.intermediates for applicant in applicants):
        tx.touch(registry.PINS)
    by_name = {device.name: device for device in registry.by_ids(tx, list(ids.values()))}
    admitted = [by_name[applicant.name] for applicant in applicants]
    _announce(tx, adapters, [(None, device) for device in admitted])
    for device in admitted:
        tx.publish(DeviceEnrolled(device.name))
    return admitted


def _touch(tx: Transaction, device: Device) -> None:
    credential = credential_of(device.lfdi, device.fingerprint)
    tx.touch(registry.device_key(device.id), credential_key(credential))
    if device.aggregator_id is not None:
        tx.touch(registry.members_key(device.aggregator_id))


def _announce(
    tx: Transaction, adapters: Adapters, changes: Sequence[tuple[Device | None, Device]]
) -> None:
    for pair in changes:
        for device in filter(None, pair):
            _touch(tx, device)
    adapters.devices_changed(tx, changes)
    defaults.apply(tx, adapters, [after for _, after in changes])
    dispatches.follow_membership(tx, adapters, changes)


def _reload(tx: Transaction, adapters: Adapters, before: Sequence[Device]) -> list[Device]:
    old = {device.id: device for device in before}
    after = registry.by_ids(tx, list(old))
    _announce(tx, adapters, [(old[device.id], device) for device in after])
    return after


def amend(tx: Transaction, adapters: Adapters, device: Device, **columns: Any) -> Device:
    """Change a device's `pin`, `edition`, `profile` or `options`."""
    tx.lock_all()
    if "options" in columns:
        columns["options"] = msgspec.json.encode(columns["options"])
    tx.execute(update(devices).where(devices.c.id == device.id), columns)
    (amended,) = _reload(tx, adapters, [device])
    for one in (amended, *registry.managed_by(tx, device.id)):
        dispatches.retry_unreached(tx, adapters, one)
    return amended


def rekey(tx: Transaction, adapters: Adapters, device: Device, new: Applicant) -> Device:
    """Bind a device to the credential of `new`. Its history stays; its old certificate is void."""
    credential = credential_of(new.lfdi, new.fingerprint)
    holder = registry.find_one(tx, lfdi=new.lfdi) or registry.find_one(
        tx, fingerprint=new.fingerprint
    )
    if holder is not None:
        raise ConflictError(f"that certificate already belongs to {holder.name!r}")
    if registry.is_revoked(tx, credential):
        raise ConflictError("that certificate is revoked; the client needs a new one")
    revoke(tx, credential_of(device.lfdi, device.fingerprint))
    tx.touch(registry.PINS)
    columns = {
        c: getattr(new, c) for c in ("lfdi", "fingerprint", "certificate", "expires", "pinned")
    }
    return amend(tx, adapters, device, **columns)


def revoke(tx: Transaction, credential: str) -> None:
    tx.upsert(revocations, {"credential": credential, "at": tx.time}, replace=False)
    tx.touch(credential_key(credential))
    with contextlib.suppress(ValueError):  # a fingerprint is no LFDI
        if device := registry.find_one(tx, lfdi=bytes.fromhex(credential)):
            _touch(tx, device)  # its aggregator's answers hold it too


def remove(tx: Transaction, adapters: Adapters, device: Device) -> None:
    """Forget a device, with its readings and replies."""
    tx.lock_all()
    if managed := registry.managed_by(tx, device.id):
        raise ConflictError(
            f"{device.name!r} manages {len(managed)} device(s), such as {managed[0].name!r}; "
            "remove those first"
        )
    adapters.devices_changed(tx, [(device, None)])
    _touch(tx, device)
    tx.execute(delete(tables.defaults).where(tables.defaults.c.audience == device.name))
    recording.forget(tx, device)
    tx.execute(delete(devices).where(devices.c.id == device.id))
    tx.publish(DeviceRemoved(device.name))


def _check_primacy(primacy: int) -> None:
    if not 0 <= primacy <= 255:
        raise InvalidValueError(f"a primacy is 0 to 255 (the lower outranks), not {primacy}")


def add_group(tx: Transaction, name: str, primacy: int = DEFAULT_PRIMACY) -> Group:
    check_name(name)
    _check_primacy(primacy)
    if registry.find_group(tx, name):
        raise ConflictError(f"the group {name!r} already exists")
    if registry.find_one(tx, name=name):
        raise ConflictError(f"{name!r} names a device, so it cannot name a group")
    statement = insert(groups).values(name=name, primacy=primacy).returning(groups.c.id)
    return Group(tx.execute(statement).scalar_one(), name, primacy)


def set_primacy(tx: Transaction, adapters: Adapters, group: Group, primacy: int) -> Group:
    _check_primacy(primacy)
    members = registry.audience_of(tx, group.name)
    tx.execute(update(groups).where(groups.c.id == group.id), {"primacy": primacy})
    _reload(tx, adapters, members)
    return Group(group.id, group.name, primacy)


def remove_group(tx: Transaction, adapters: Adapters, group: Group) -> None:
    """Forget an empty group, with its default limits and what is published for it."""
    if members := registry.audience_of(tx, group.name):
        raise ConflictError(
            f"the group {group.name!r} has {len(members)} device(s), such as "
            f"{members[0].name!r}; move those out first"
        )
    # A dispatch knows its audience by name, so a later group of this name would inherit it.
    sent = tables.dispatches.c
    for dispatch in dispatches.find(tx, (sent.audience == group.name) & (sent.until > tx.time)):
        if not dispatch.cancelled:
            raise ConflictError(
                f"the event {dispatch.id} is for the group {group.name!r}; cancel that first"
            )
    adapters.remove_group(tx, group)
    tx.execute(delete(tables.defaults).where(tables.defaults.c.audience == group.name))
    tx.execute(delete(groups).where(groups.c.id == group.id))


def regroup(
    tx: Transaction, adapters: Adapters, wanted: Mapping[str, Sequence[str]]
) -> list[Device]:
    """Put each named device in exactly the groups given for it."""
    before = [registry.named(tx, name) for name in wanted]
    group_ids = {n: registry.group_named(tx, n).id for n in set().union(*wanted.values())}
    for ids in batches([device.id for device in before]):
        tx.execute(delete(memberships).where(memberships.c.device_id.in_(ids)))
    tx.upsert(
        memberships,
        [{"device_id": d.id, "group_id": group_ids[g]} for d in before for g in wanted[d.name]],
    )
    return _reload(tx, adapters, before)
