"""The stored tests of newly installed devices."""

import secrets
from collections.abc import Collection
from datetime import datetime
from typing import Literal, TypeAlias

import msgspec
from sqlalchemy import (
    Column,
    ColumnElement,
    Double,
    Index,
    LargeBinary,
    Table,
    Text,
    insert,
    select,
    update,
)

from gridcore.devices import registry
from gridcore.devices.registry import ConflictError, NotFoundError
from gridcore.devices.tables import device_column
from gridcore.store import Id, Snapshot, Transaction, batches, metadata
from gridcore.vocabulary import Device, storable

__all__ = ["Commissioning", "CommissioningStep", "MeteredPeriod"]

Verdict: TypeAlias = Literal["passed", "failed", "inconclusive", "skipped"]
Result: TypeAlias = Literal["waiting", "running", "passed", "failed", "inconclusive", "aborted"]

CHANGED = "commissionings"  # a change key
_KEPT_FOR_A_DEVICE = 20

commissionings = Table(
    "commissionings",
    metadata,
    Column("number", Id, primary_key=True),
    Column("id", Text, nullable=False, unique=True),
    device_column(primary_key=False),
    Column("finished", Double, index=True),
    Column("body", LargeBinary, nullable=False),
    Index("ix_commissionings_device_id", "device_id"),
    sqlite_autoincrement=True,
)
UNDER_WAY = commissionings.c.finished.is_(None)


class MeteredPeriod(msgspec.Struct, frozen=True, kw_only=True):
    """Mean power as the device reported it, and the export limit that it was then held against."""

    start: datetime
    end: datetime
    export_watts: float
    generation_watts: float | None = None
    limit_watts: float | None = None


class CommissioningStep(msgspec.Struct, frozen=True):
    """One check. It is skipped where the device's protocol gives nothing to check."""

    name: str
    verdict: Verdict
    evidence: str
    periods: tuple[MeteredPeriod, ...] = ()


class Commissioning(msgspec.Struct, frozen=True, kw_only=True):
    """One test of one device. `detail` says what it waits for, or why it ended as it did."""

    id: str
    device: str
    disconnect: bool
    started: datetime
    finished: datetime | None = None
    result: Result = "waiting"
    detail: str = ""
    steps: tuple[CommissioningStep, ...] = ()


def find(
    db: Snapshot, *conditions: ColumnElement[bool], last: int | None = None
) -> list[Commissioning]:
    """The newest first."""
    query = (
        select(commissionings.c.body).where(*conditions).order_by(commissionings.c.number.desc())
    )
    return [
        msgspec.json.decode(body, type=Commissioning)
        for body in db.execute(query.limit(last)).scalars()
    ]


def get(db: Snapshot, commissioning_id: str) -> Commissioning:
    if not (found := find(db, commissionings.c.id == storable(commissioning_id))):
        raise NotFoundError(
            f"there is no commissioning {commissioning_id!r}; `tieline commission --list` shows "
            "them"
        )
    return found[0]


def latest(db: Snapshot, device_ids: Collection[int]) -> dict[int, Commissioning]:
    """Each device's last one that ran to its end. A device that has none is absent."""
    found = {}
    for ids in batches([*device_ids]):
        own = select(commissionings).where(commissionings.c.device_id.in_(ids), ~UNDER_WAY)
        for row in db.execute(own.order_by(commissionings.c.number)):
            if (one := msgspec.json.decode(row.body, type=Commissioning)).result != "aborted":
                found[row.device_id] = one
    return found


def create(tx: Transaction, device: Device, disconnect: bool) -> Commissioning:
    if device.kind == "aggregator":
        raise ConflictError(
            f"{device.name!r} is an aggregator; name one of the devices that it manages"
        )
    own = commissionings.c.device_id == device.id
    if running := find(tx, own, UNDER_WAY):
        raise ConflictError(
            f"{device.name!r} is being commissioned already; wait for that, or end it with "
            f"`tieline commission --abort {running[0].id}`"
        )
    kept = {
        one.id
        for one in (*find(tx, own, last=_KEPT_FOR_A_DEVICE - 1), *latest(tx, [device.id]).values())
    }
    tx.execute(commissionings.delete().where(own, commissionings.c.id.not_in(kept)))
    new = Commissioning(
        id=secrets.token_hex(6), device=device.name, disconnect=disconnect, started=tx.now
    )
    row = {"id": new.id, "device_id": device.id, "body": msgspec.json.encode(new)}
    tx.execute(insert(commissionings), row)
    tx.touch(CHANGED)
    return new


def save(tx: Transaction, one: Commissioning) -> bool:
    """False, with nothing stored, if it has ended meanwhile or its device is gone."""
    row = {"finished": one.finished and one.finished.timestamp(), "body": msgspec.json.encode(one)}
    change = update(commissionings).where(commissionings.c.id == one.id, UNDER_WAY).values(row)
    device_id = tx.execute(change.returning(commissionings.c.device_id)).scalar()
    if device_id is not None and one.finished:
        registry.note_change(tx, [device_id])
        tx.touch(CHANGED)
    return device_id is not None
