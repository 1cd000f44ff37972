"""The fleet's total demand, noted once a minute so that its chart costs the same at any size."""

from datetime import UTC, datetime

from msgspec import Struct
from sqlalchemy import BigInteger, Column, Double, Table, delete, select, true

from gridcore.store import Snapshot, Transaction, metadata
from gridcore.telemetry import readings

_KEPT_SECONDS = 86_400

fleet_load = Table(
    "fleet_load",
    metadata,
    Column("minute", BigInteger, primary_key=True, autoincrement=False),
    Column("watts", Double, nullable=False),
    Column("devices", BigInteger, nullable=False),
)


class Load(Struct, frozen=True):
    at: datetime
    watts: float
    devices: int  # that had a recent reading


def measure(db: Snapshot) -> Load:
    each = readings.demand_where(db, true())
    return Load(db.now, sum(each.values()), len(each))


def note(tx: Transaction, load: Load) -> None:
    minute = int(load.at.timestamp()) // 60 * 60
    tx.upsert(fleet_load, {"minute": minute, "watts": load.watts, "devices": load.devices})
    tx.execute(delete(fleet_load).where(fleet_load.c.minute < minute - _KEPT_SECONDS))


def history(db: Snapshot) -> list[Load]:
    query = select(fleet_load).where(fleet_load.c.minute >= db.time - _KEPT_SECONDS)
    return [
        Load(datetime.fromtimestamp(row.minute, UTC), row.watts, row.devices)
        for row in db.execute(query.order_by(fleet_load.c.minute))
    ]
