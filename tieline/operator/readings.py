"""Readings a page at a time, as they came or averaged over intervals."""

import base64
import math
from datetime import UTC, datetime, timedelta
from typing import Annotated, Any

import msgspec
from msgspec import Meta, Struct
from sqlalchemy import Integer, case, func, literal, literal_column, select, tuple_

from gridcore.fleet import registry
from gridcore.fleet.retention import SUMMED
from gridcore.fleet.tables import devices, readings
from gridcore.store import Snapshot
from gridcore.vocabulary import InvalidValueError, Reading

COLUMNS = ("time", "device", "quantity", "value", "unit", "duration_s")

Moment = Annotated[datetime, Meta(tz=True)]
_Number = Annotated[int, Meta(ge=-(2**62), le=2**62)]
_Cursor = tuple[_Number, _Number, str, str, str]


class ReadingFilter(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    device: Annotated[str, Meta(description="A device, a group or `all`")] = registry.ALL
    since: Moment | None = None
    until: Moment | None = None
    quantity: str | None = None
    resource: Annotated[str, Meta(description="A part; empty for the whole site")] | None = None
    forecast: bool = False
    interval: (
        Annotated[
            int,
            Meta(
                ge=1,
                le=366 * 86_400,
                description="Seconds. In each interval energy is summed, a register gives its "
                "highest value, and anything else its mean.",
            ),
        ]
        | None
    ) = None
    after: Annotated[str, Meta(description="The `next` of the page before")] = ""
    limit: Annotated[int, Meta(ge=1, le=10_000)] = 1000


def cells(reading: Reading) -> list[object]:
    """For COLUMNS."""
    value = int(reading.value) if reading.value.is_integer() else reading.value
    start, seconds = f"{reading.start:%Y-%m-%dT%H:%M:%SZ}", int(reading.duration.total_seconds())
    return [start, reading.device, reading.quantity, value, reading.unit, seconds]


def reading_page(db: Snapshot, wanted: ReadingFilter) -> tuple[list[Reading], str | None]:
    """By device, then by time: the order of the table's key, so a page costs the same anywhere."""
    r = readings.c
    start: Any = r.start
    values: list[Any] = [r.value, r.duration, r.unit, r.quality]
    if seconds := wanted.interval:
        start = r.start - r.start % literal_column(str(int(seconds)), Integer)
        weight = case((r.duration > 0, r.duration), else_=1)
        value = case(
            (r.quantity.in_(SUMMED), func.sum(r.value)),
            (r.quantity == "energy_total", func.max(r.value)),
            else_=func.sum(r.value * weight) / func.sum(weight),
        )
        values = [value, literal(seconds), func.max(r.unit), func.max(r.quality)]
    key = [r.device_id, start, r.quantity, r.resource, r.channel]
    query = select(*key, devices.c.name, *values).select_from(readings.join(devices))
    query = query.where(registry.in_audience(db, wanted.device), r.forecast == wanted.forecast)
    if wanted.since:
        query = query.where(r.start >= math.ceil(wanted.since.timestamp()))
    if wanted.until:
        query = query.where(r.start < math.ceil(wanted.until.timestamp()))
    if wanted.quantity:
        query = query.where(r.quantity == wanted.quantity)
    if wanted.resource is not None:
        query = query.where(r.resource == wanted.resource)
    if wanted.after:
        query = query.where(tuple_(*key) > tuple_(*_decode(wanted.after)))
    if seconds:
        query = query.group_by(*key, devices.c.name)
    rows = db.execute(query.order_by(*key).limit(wanted.limit + 1)).all()
    page = [
        Reading(
            device=name,
            start=datetime.fromtimestamp(begins, UTC),
            quantity=quantity,
            resource=resource,
            channel=channel,
            value=float(value),
            duration=timedelta(seconds=duration),
            unit=unit,
            quality=quality,
        )
        for _, begins, quantity, resource, channel, name, value, duration, unit, quality in rows
    ]
    if len(rows) <= wanted.limit:
        return page, None
    return page[:-1], base64.urlsafe_b64encode(msgspec.json.encode(tuple(rows[-2][:5]))).decode()


def _decode(cursor: str) -> _Cursor:
    try:
        return msgspec.json.decode(base64.urlsafe_b64decode(cursor), type=_Cursor)
    except ValueError:
        raise InvalidValueError("`after` must be the `next` of the page before") from None
