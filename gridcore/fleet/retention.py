"""Rolling old readings up into one for each interval, and in the end deleting those."""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import Annotated, Any

from msgspec import Meta, Struct
from sqlalchemy import BigInteger, Column, Table, delete, func, select

from gridcore.fleet.tables import device_column, devices, readings
from gridcore.store import Store, Transaction, metadata

SUMMED = ("energy", "reactive_energy", "apparent_energy")

_DAY = 86_400
_DEVICES_AT_ONCE = 20  # so that devices' own writes never wait long

rolled_up = Table(
    "rolled_up", metadata, device_column(), Column("until", BigInteger, nullable=False)
)


class Retention(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The [readings] table. By default every reading is kept."""

    roll_up_after_days: Annotated[int, Meta(ge=1, le=36_500)] | None = None
    roll_up_minutes: Annotated[int, Meta(ge=1, le=1440)] = 60
    delete_after_days: Annotated[int, Meta(ge=1, le=36_500)] | None = None

    def __post_init__(self) -> None:
        if 1440 % self.roll_up_minutes:
            raise ValueError("roll_up_minutes must divide a day, as 15 and 60 do")


async def apply(store: Store, retention: Retention) -> None:
    if retention.roll_up_after_days is None and retention.delete_after_days is None:
        return
    ids = await store.read(lambda db: db.execute(select(devices.c.id)).scalars().all())
    for start in range(0, len(ids), _DEVICES_AT_ONCE):
        owing = ids[start : start + _DEVICES_AT_ONCE]
        while owing:
            owing = await store.write(partial(_thin_each, retention, owing))


def _thin_each(retention: Retention, device_ids: Sequence[int], tx: Transaction) -> list[int]:
    return [device_id for device_id in device_ids if _thin(tx, device_id, retention)]


def _thin(tx: Transaction, device_id: int, retention: Retention) -> bool:
    """Do one day of one device's readings. Returns whether there may be more."""
    own, today = readings.c.device_id == device_id, int(tx.time) // _DAY * _DAY
    if retention.delete_after_days is not None:
        expired = readings.c.start < today - retention.delete_after_days * _DAY
        if (
            oldest := tx.execute(select(func.min(readings.c.start)).where(own, expired)).scalar()
        ) is not None:
            tx.execute(delete(readings).where(own, expired, readings.c.start < oldest + _DAY))
            return True
    if retention.roll_up_after_days is None:
        return False
    done = tx.execute(select(rolled_up.c.until).where(rolled_up.c.device_id == device_id)).scalar()
    due = own & (readings.c.start < today - retention.roll_up_after_days * _DAY)
    if done is not None:
        due &= readings.c.start >= done
    if (oldest := tx.execute(select(func.min(readings.c.start)).where(due)).scalar()) is None:
        return False
    until, seconds = (oldest // _DAY + 1) * _DAY, 60 * retention.roll_up_minutes
    due &= readings.c.start < until
    buckets = defaultdict(list)
    for row in tx.execute(select(readings).where(due).order_by(readings.c.start)):
        start = row.start // seconds * seconds
        buckets[start, row.quantity, row.resource, row.channel, row.forecast].append(row)
    tx.execute(delete(readings).where(due))
    tx.upsert(readings, [_merged(rows, seconds) for rows in buckets.values()])
    tx.upsert(rolled_up, {"device_id": device_id, "until": until})
    return True


def _merged(rows: Sequence[Any], seconds: int) -> dict[str, Any]:
    """One reading that holds the same energy: its duration is the time that the rows cover."""
    first = rows[0]
    if len(rows) == 1 or first.quantity == "energy_total":
        return dict(rows[-1]._mapping)
    values, covered = [row.value for row in rows], sum(row.duration for row in rows)
    if first.quantity in SUMMED:
        value = sum(values)
    elif first.quantity.endswith(("_max", "_min")):
        value = max(values) if first.quantity.endswith("_max") else min(values)
    else:
        value = (
            sum(row.value * row.duration for row in rows) / covered
            if covered
            else sum(values) / len(rows)
        )
    return {
        **first._mapping,
        "value": value,
        "duration": covered or seconds - first.start % seconds,
        "quality": "estimated" if len({row.quality for row in rows}) > 1 else first.quality,
    }
