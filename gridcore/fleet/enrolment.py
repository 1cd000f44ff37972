"""Admitting, changing and removing devices."""

import contextlib
from collections.abc import Sequence
from typing import Any

import msgspec
from sqlalchemy import delete, insert, update

from gridcore.control import audiences, instructions
from gridcore.control.adapter import Adapters
from gridcore.control.grid_settings import GridSettings
from gridcore.control.grid_settings import store as grid_settings
from gridcore.devices import registry, topology
from gridcore.devices.names import tag_names
from gridcore.devices.registry import ConflictError, credential_key, credential_of
from gridcore.devices.tables import devices, removals, revocations
from gridcore.facts import DeviceEnrolled, DeviceRemoved
from gridcore.fleet import connection_points, propagation
from gridcore.fleet.applicants import Applicant as Applicant
from gridcore.fleet.applicants import ApplicantError as ApplicantError
from gridcore.fleet.applicants import vet
from gridcore.store import Transaction
from gridcore.telemetry import recording
from gridcore.vocabulary import Device


def enroll(tx: Transaction, adapters: Adapters, applicants: Sequence[Applicant]) -> list[Device]:
    """Admit all or none. Groups that do not exist yet are made."""
    if not applicants:
        return []
    tx.lock_all()
    vet(tx, applicants)
    claimants = connection_points.reclaim(tx, {a.nmi for a in applicants if a.nmi})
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
        "nmi",
        "controller",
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
    tags = {a.name: tag_names(a.tags) for a in applicants}
    group_ids = topology.ensure(tx, dict.fromkeys(g for a in applicants for g in a.groups))
    group_ids |= topology.ensure(
        tx, dict.fromkeys(t for own in tags.values() for t in own), is_tag=True
    )
    topology.join(
        tx, {ids[a.name]: [group_ids[g] for g in (*a.groups, *tags[a.name])] for a in applicants}
    )
    connection_points.flag(tx, claimants)
    if any(applicant.pinned or applicant.intermediates for applicant in applicants):
        tx.touch(registry.PINS)
    by_name = {device.name: device for device in registry.by_ids(tx, list(ids.values()))}
    admitted = [by_name[applicant.name] for applicant in applicants]
    propagation.announce(tx, adapters, [(None, device) for device in admitted])
    for device in admitted:
        tx.publish(DeviceEnrolled(device.name))
    return admitted


def amend(tx: Transaction, adapters: Adapters, device: Device, **columns: Any) -> Device:
    """Change a device's `pin`, `edition`, `profile` or `options`."""
    tx.lock_all()
    if "options" in columns:
        columns["options"] = msgspec.json.encode(columns["options"])
    tx.execute(update(devices).where(devices.c.id == device.id), columns)
    (amended,) = propagation.reload(tx, adapters, [device])
    if device.kind == "aggregator":  # its devices are spoken to in its edition and profile
        adapters.audience_changed(tx, audiences.own(device.id))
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
    device = registry.find_one(tx, fingerprint=credential)
    with contextlib.suppress(ValueError):  # a fingerprint is no LFDI
        device = device or registry.find_one(tx, lfdi=bytes.fromhex(credential))
    if device:
        registry.touch(tx, device)  # its aggregator's answers hold it too
        registry.note_change(tx, [device.id])


def remove(tx: Transaction, adapters: Adapters, device: Device) -> None:
    """Forget a device, with its readings and replies."""
    tx.lock_all()
    if managed := registry.managed_by(tx, device.id):
        raise ConflictError(
            f"{device.name!r} manages {len(managed)} device(s), such as {managed[0].name!r}; "
            "remove those first"
        )
    adapters.devices_changed(tx, [(device, None)])
    registry.touch(tx, device)
    instructions.withdraw(tx, "default", audiences.own(device.id))
    recording.forget(tx, device)
    grid_settings.replace(tx, audiences.own(device.id), GridSettings())
    if device.kind != "aggregator":
        tx.upsert(
            removals, {"id": device.id, "name": device.name, "nmi": device.nmi, "until": tx.time}
        )
    tx.execute(delete(devices).where(devices.c.id == device.id))
    tx.publish(DeviceRemoved(device.name))
