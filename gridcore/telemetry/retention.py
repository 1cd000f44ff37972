"""Rolling old readings up into one for each interval, and in the end deleting those."""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import Annotated, Any

from msgspec import Meta, Struct
from sqlalchemy import delete, func, select

from gridcore.devices import reports
from gridcore.devices.tables import devices
from gridcore.store import Store, Transaction
from gridcore.telemetry.aggregation import aggregate, aggregation_of
from gridcore.telemetry.tables import readings, rolled_up
from gridcore.vocabulary import Device

_ALREADY_ROLLED_UP = (
    "it sent readings for a time that is already rolled up, and the roll-up stands; "
    "to take later corrections, raise roll_up_after_days"
)
_DAY = 86_400
_DEVICES_AT_ONCE = 20  # so that devices' own writes never wait long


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
        series = row.quantity, row.resource, row.channel, row.forecast
        buckets[row.start // seconds, series, row.unit].append(row)
    tx.execute(delete(readings).where(due))
    tx.upsert(readings, [_merged(run, seconds) for rows in buckets.values() for run in _runs(rows)])
    tx.upsert(rolled_up, {"device_id": device_id, "until": until})
    return True


def _runs(rows: Sequence[Any]) -> list[list[Any]]:
    """A gap parts two roll-ups, so that what arrives later is known to be new or sent again."""
    if aggregation_of(rows[0].quantity, rows[0].unit) == "last":
        return [[rows[-1]]]
    runs = [[rows[0]]]
    for before, row in pairwise(rows):
        gap = row.start - before.start - before.duration
        if gap > before.duration / 10 if before.duration else row.duration:
            runs.append([])
        runs[-1].append(row)
    return runs


def _merged(rows: Sequence[Any], seconds: int) -> dict[str, Any]:
    """One reading for the time that the rows cover. Snapshots hold until the interval ends."""
    first, last = rows[0], rows[-1]
    if len(rows) == 1:
        return dict(first._mapping)
    aggregation = aggregation_of(first.quantity, first.unit)
    qualities = {row.quality for row in rows}
    mixed = "questionable" if "questionable" in qualities else "estimated"
    end = last.start + last.duration if last.duration else (first.start // seconds + 1) * seconds
    return {
        **first._mapping,
        "value": aggregate(aggregation, [r.value for r in rows], [r.duration for r in rows]),
        "duration": end - first.start,
        "quality": mixed if len(qualities) > 1 else first.quality,
    }


def not_rolled_up(
    tx: Transaction, device: Device, rows: list[dict[str, Any]]
) -> list[dict[str, Any]]:
    """Of a device's new rows, those that no roll-up holds yet. They stay as they came."""
    oldest = min((row["start"] for row in rows), default=tx.time)
    if oldest >= tx.time - _DAY:
        return rows
    own = rolled_up.c.device_id == device.id
    done = tx.execute(select(rolled_up.c.until).where(own)).scalar()
    if done is None or oldest >= done:
        return rows
    newest = min(done, max(row["start"] for row in rows))
    spans = defaultdict(list)
    for old in tx.execute(
        select(readings).where(
            readings.c.device_id == device.id, readings.c.start.between(oldest - _DAY, newest)
        )
    ):
        if old.start < done and aggregation_of(old.quantity, old.unit) != "last":
            day = old.start // _DAY
            spans[old.quantity, old.resource, old.channel, old.forecast, day].append(old)

    def is_held(row: dict[str, Any]) -> bool:
        series = (row[name] for name in ("quantity", "resource", "channel", "forecast"))
        return any(
            old.start <= row["start"] < old.start + old.duration
            and (old.start, old.duration) != (row["start"], row["duration"])
            for old in spans.get((*series, row["start"] // _DAY), ())
        )

    new = [row for row in rows if not is_held(row)]
    if len(new) < len(rows):
        reports.record_warnings(tx, device, [_ALREADY_ROLLED_UP])
    return new
