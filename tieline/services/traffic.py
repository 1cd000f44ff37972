"""What is kept of the wire: a watched device's exchanges, and refused connections."""

from collections.abc import Mapping
from datetime import UTC, datetime, timedelta

from msgspec import Struct
from sqlalchemy import (
    BigInteger,
    Column,
    Double,
    Index,
    Integer,
    LargeBinary,
    Table,
    Text,
    delete,
    func,
    insert,
    select,
)

from gridcore.devices import registry
from gridcore.devices.tables import device_column, devices
from gridcore.fleet import ConflictError
from gridcore.store import Id, Snapshot, Transaction, metadata
from gridcore.store.transaction import dialect_insert
from gridcore.vocabulary import Device
from tieline.services.message_text import readable

WATCHES = "watches"  # the change key
WATCH_FOR = timedelta(hours=1)
MOST_WATCHED = 20
EXCHANGES_KEPT = 100
BODY_BYTES_KEPT = 64 * 1024
REFUSALS_KEPT = 200

watches = Table("watches", metadata, device_column(), Column("until", Double, nullable=False))

exchanges = Table(
    "exchanges",
    metadata,
    Column("id", Id, primary_key=True),
    device_column(primary_key=False),
    Column("at", Double, nullable=False),
    Column("request_line", Text, nullable=False),
    Column("status", Integer, nullable=False),
    Column("request", LargeBinary, nullable=False),
    Column("response", LargeBinary, nullable=False),
    Index(None, "device_id", "id"),
)

refusals = Table(
    "refused_connections",
    metadata,
    Column("reason", Text, primary_key=True),
    Column("times", BigInteger, nullable=False),
    Column("last", Double, nullable=False),
)


class Exchange(Struct, frozen=True):
    id: int
    at: datetime
    request_line: str
    status: int
    request: str
    response: str


class Traffic(Struct, frozen=True):
    watched_until: datetime | None
    exchanges: list[Exchange]


class Refusal(Struct, frozen=True):
    reason: str
    times: int
    last: datetime


def _speaker(db: Snapshot, name: str) -> Device:
    """A managed device's exchanges are its aggregator's."""
    device = registry.named(db, name)
    return registry.find_one(db, id=device.aggregator_id) or device


def watch(tx: Transaction, name: str, on: bool) -> None:
    """Start or stop recording. What was recorded goes when its watch is stopped or has run out."""
    device = _speaker(tx, name)
    ended = (watches.c.until < tx.time) | (watches.c.device_id == (-1 if on else device.id))
    tx.execute(delete(watches).where(ended))
    if on:
        tx.upsert(watches, {"device_id": device.id, "until": tx.time + WATCH_FOR.total_seconds()})
    if tx.execute(select(func.count()).select_from(watches)).scalar_one() > MOST_WATCHED:
        raise ConflictError(f"{MOST_WATCHED} devices are being watched; stop watching one first")
    tx.execute(delete(exchanges).where(exchanges.c.device_id.not_in(select(watches.c.device_id))))
    tx.touch(WATCHES)


def watched(db: Snapshot) -> list[Device]:
    return registry.find(
        db, devices.c.id.in_(select(watches.c.device_id).where(watches.c.until > db.time))
    )


def record_exchange(
    tx: Transaction, device_id: int, request_line: str, status: int, request: bytes, response: bytes
) -> None:
    still = select(watches.c.until).where(
        watches.c.device_id == device_id, watches.c.until > tx.time
    )
    if not tx.execute(still).first():
        tx.touch(WATCHES)
        return
    bodies = {"request": request[:BODY_BYTES_KEPT], "response": response[:BODY_BYTES_KEPT]}
    row = {"device_id": device_id, "at": tx.time, "request_line": request_line, "status": status}
    tx.execute(insert(exchanges), {**row, **bodies})
    own = exchanges.c.device_id == device_id
    kept = select(exchanges.c.id).where(own).order_by(exchanges.c.id.desc()).limit(EXCHANGES_KEPT)
    tx.execute(delete(exchanges).where(own, exchanges.c.id.not_in(kept)))


def traffic_of(db: Snapshot, name: str) -> Traffic:
    device = _speaker(db, name)
    until = db.execute(select(watches.c.until).where(watches.c.device_id == device.id)).scalar()
    query = (
        select(exchanges).where(exchanges.c.device_id == device.id).order_by(exchanges.c.id.desc())
    )
    return Traffic(
        datetime.fromtimestamp(until, UTC) if until and until > db.time else None,
        [
            Exchange(
                row.id,
                datetime.fromtimestamp(row.at, UTC),
                row.request_line,
                row.status,
                readable(row.request),
                readable(row.response),
            )
            for row in db.execute(query)
        ],
    )


def record_refusals(tx: Transaction, counts: Mapping[str, int]) -> None:
    statement = dialect_insert(tx.dialect, refusals)
    add = statement.on_conflict_do_update(
        index_elements=["reason"],
        set_={"times": refusals.c.times + statement.excluded.times, "last": tx.time},
    )
    tx.execute(add, [{"reason": r, "times": n, "last": tx.time} for r, n in counts.items()])
    kept = select(refusals.c.reason).order_by(refusals.c.last.desc()).limit(REFUSALS_KEPT)
    tx.execute(delete(refusals).where(refusals.c.reason.not_in(kept)))


def refused(db: Snapshot) -> list[Refusal]:
    return [
        Refusal(row.reason, row.times, datetime.fromtimestamp(row.last, UTC))
        for row in db.execute(select(refusals).order_by(refusals.c.last.desc()))
    ]
