"""Storing readings, and telling demand from them."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime, timedelta
from functools import cache
from typing import Any

from msgspec.structs import replace
from sqlalchemy import ColumnElement, Executable, case, delete, func, null, select

from gridcore.devices.tables import devices
from gridcore.facts import ReadingReceived
from gridcore.store import Snapshot, Transaction, batches
from gridcore.store.transaction import dialect_insert
from gridcore.telemetry import retention
from gridcore.telemetry.tables import latest_demand, readings
from gridcore.telemetry.usage import FRESH_FOR, ROLL_OVER_WH, TELLS_DEMAND, site_watts
from gridcore.vocabulary import Device, Reading, require_identifier


@cache
def _note_latest(dialect: str) -> Executable:
    statement = dialect_insert(dialect, latest_demand)
    old, new = latest_demand.c, statement.excluded
    # A register gives demand only against its previous value.
    restarted = (func.abs(new.value) < func.abs(old.value) / 2) & (
        func.abs(old.value) - func.abs(new.value) > ROLL_OVER_WH
    )
    register_watts = case(
        (restarted, null()),
        (new.until > old.until, (new.value - old.value) * 3600 / (new.until - old.until)),
        else_=old.watts,
    )
    return statement.on_conflict_do_update(
        index_elements=list(latest_demand.primary_key),
        set_={
            "until": new.until,
            "value": new.value,
            "watts": case((new.quantity == "energy_total", register_watts), else_=new.watts),
        },
        where=new.until >= old.until,
    )


def record(tx: Transaction, device: Device, received: Sequence[Reading]) -> None:
    """Store what a device sent, and publish each reading under the device's name.

    Raises InvalidValueError for a name that the database could not index.
    """
    rows = []
    series: dict[tuple[str, str, str], list[tuple[int, int, float]]] = defaultdict(list)
    for names in {(r.quantity, r.resource, r.channel, r.unit) for r in received}:
        for what, name in zip(("quantity", "resource", "channel", "unit"), names, strict=True):
            require_identifier(name, f"a reading's {what}")
    for reading in received:
        start, seconds = int(reading.start.timestamp()), round(reading.duration.total_seconds())
        forecast, unit = reading.quality == "forecast", reading.unit_symbol
        rows.append(
            {
                "device_id": device.id,
                "start": start,
                "quantity": reading.quantity,
                "resource": reading.resource,
                "channel": reading.channel,
                "forecast": forecast,
                "duration": seconds,
                "value": reading.value,
                "unit": unit,
                "quality": reading.quality,
            }
        )
        tx.publish(ReadingReceived(replace(reading, device=device.name, unit=unit)))
        # A reading from the far future would stay "the latest" for good.
        plausible = start <= tx.time + FRESH_FOR.total_seconds()
        if reading.quantity in TELLS_DEMAND and not forecast and plausible:
            key = (reading.quantity, reading.resource, reading.channel)
            series[key].append((start + seconds, seconds, reading.value))
    tx.upsert(readings, retention.not_rolled_up(tx, device, rows))
    latest = [
        {
            "device_id": device.id,
            "quantity": quantity,
            "resource": resource,
            "channel": channel,
            "until": until,
            "value": value,
            "watts": _watts(quantity, value, seconds),
        }
        for (quantity, resource, channel), values in series.items()
        for until, seconds, value in sorted(values)[-2 if quantity == "energy_total" else -1 :]
    ]
    for row in latest:
        tx.change(_note_latest(tx.dialect), row)


def retire(tx: Transaction, device: Device, series: Iterable[tuple[str, str, str]]) -> None:
    """Stop counting each (quantity, resource, channel) as demand. Its readings stay."""
    own = latest_demand.c
    for quantity, resource, channel in series:
        named = own.quantity == quantity, own.resource == resource, own.channel == channel
        tx.execute(delete(latest_demand).where(own.device_id == device.id, *named))


def _watts(quantity: str, value: float, seconds: int) -> float | None:
    if quantity == "power":
        return value
    return value * 3600 / seconds if quantity == "energy" and seconds else None


def demand_where(
    db: Snapshot, condition: ColumnElement[bool], fresh_for: timedelta = FRESH_FOR
) -> dict[int, float]:
    """Latest demand in W by device id. A device with no fresh reading is absent, never zero."""
    query = (
        select(latest_demand)
        .join(devices)
        .where(condition, latest_demand.c.watts.is_not(None))
        .where(latest_demand.c.until >= db.time - fresh_for.total_seconds())
    )
    rows = db.execute(query)
    return site_watts((row.device_id, row.resource, row.quantity, row.watts) for row in rows)


def demand_of(db: Snapshot, some: Sequence[Device]) -> dict[int, float]:
    result: dict[int, float] = {}
    for ids in batches([device.id for device in some]):
        result |= demand_where(db, devices.c.id.in_(ids))
    return result


def between(
    db: Snapshot,
    condition: ColumnElement[bool],
    start: datetime | None = None,
    end: datetime | None = None,
    *,
    quantity: str | None = None,
    resource: str | None = None,
    forecast: bool | None = False,
    last: int | None = None,
) -> list[Reading]:
    """Readings that start in [start, end), oldest first. `forecast=None` gives both kinds."""
    query = select(readings, devices.c.name).join(devices).where(condition)
    if start is not None:
        query = query.where(readings.c.start >= start.timestamp())
    if end is not None:
        query = query.where(readings.c.start < end.timestamp())
    if quantity is not None:
        query = query.where(readings.c.quantity == quantity)
    if resource is not None:
        query = query.where(readings.c.resource == resource)
    if forecast is not None:
        query = query.where(readings.c.forecast == forecast)
    order = [readings.c[n] for n in ("start", "device_id", "quantity", "resource", "channel")]
    rows = db.execute(query.order_by(*(column.desc() for column in order)).limit(last)).all()
    return [_reading(row) for row in reversed(rows)]


def _reading(row: Any) -> Reading:
    return Reading(
        device=row.name,
        quantity=row.quantity,
        value=row.value,
        unit=row.unit,
        start=datetime.fromtimestamp(row.start, UTC),
        duration=timedelta(seconds=row.duration),
        resource=row.resource,
        channel=row.channel,
        quality=row.quality,
    )
