"""Readings a page at a time, as they came or averaged over intervals."""

import base64
import math
from datetime import UTC, datetime, timedelta
from typing import Annotated, Any

import msgspec
from msgspec import Meta, Struct
from sqlalchemy import Integer, and_, case, func, literal_column, select, tuple_, union_all

from gridcore.devices import registry
from gridcore.devices.tables import devices
from gridcore.store import Snapshot
from gridcore.telemetry.tables import rollups, samples, series
from gridcore.vocabulary import QUALITIES, InvalidValueError, Reading

COLUMNS = (
    "time",
    "device",
    "quantity",
    "value",
    "unit",
    "duration_s",
    "resource",
    "channel",
    "quality",
)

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
                description="Seconds. In each interval an amount such as energy is summed, a "
                "register gives its last value, a maximum or minimum its extreme, and anything "
                "else its mean.",
            ),
        ]
        | None
    ) = None
    after: Annotated[str, Meta(description="The `next` of the page before")] = ""
    limit: Annotated[int, Meta(ge=1, le=10_000)] = 1000


# Copies, as msgspec leaves out a value that is the default itself, and the API has always shown it.
_ALWAYS_SHOWN: list[Any] = [name.encode().decode() for name in QUALITIES]

_values = union_all(select(samples), select(rollups)).subquery()
readings = (
    select(*(c for c in series.c if c.name != "id"), _values)
    .join_from(series, _values, _values.c.series_id == series.c.id)
    .subquery()
)


def cells(reading: Reading) -> list[object]:
    """For COLUMNS."""
    value = int(reading.value) if reading.value.is_integer() else reading.value
    start, seconds = f"{reading.start:%Y-%m-%dT%H:%M:%SZ}", int(reading.duration.total_seconds())
    series = reading.resource, reading.channel, reading.quality
    return [start, reading.device, reading.quantity, value, reading.unit, seconds, *series]


def reading_page(db: Snapshot, wanted: ReadingFilter) -> tuple[list[Reading], str | None]:
    """By device, then by time: the order of the table's key, so a page costs the same anywhere."""
    r = readings.c
    seconds = wanted.interval
    start = r.start - r.start % literal_column(str(int(seconds)), Integer) if seconds else r.start
    key = [r.device_id, start.label("start"), r.quantity, r.resource, r.channel]
    query = select(*key, devices.c.name).select_from(
        readings.join(devices, devices.c.id == r.device_id)
    )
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
    query = query.order_by(*key).limit(wanted.limit + 1)
    if seconds:
        query = _by_interval(query.group_by(r.device_id, start, *key[2:], devices.c.name), wanted)
    else:
        query = query.add_columns(r.value, r.duration, r.unit, r.quality)
    rows = db.execute(query).all()
    page = [
        Reading(
            device=row.name,
            start=datetime.fromtimestamp(row.start, UTC),
            quantity=row.quantity,
            resource=row.resource,
            channel=row.channel,
            value=float(getattr(row, row.aggregation) if seconds else row.value),
            duration=timedelta(seconds=seconds or row.duration),
            unit=row.unit,
            quality=_ALWAYS_SHOWN[row.worst if seconds else row.quality],
        )
        for row in rows
    ]
    if len(rows) <= wanted.limit:
        return page, None
    return page[:-1], base64.urlsafe_b64encode(msgspec.json.encode(tuple(rows[-2][:5]))).decode()


def _by_interval(grouped: Any, wanted: ReadingFilter) -> Any:
    """With a column for each way to aggregate, named after it."""
    r, last = readings.c, readings.alias()
    weight = case((r.duration > 0, r.duration), else_=1)
    page = grouped.add_columns(
        func.sum(r.value).label("sum"),
        (func.sum(r.value * weight) / func.sum(weight)).label("mean"),
        func.min(r.value).label("minimum"),
        func.max(r.value).label("maximum"),
        func.max(r.start).label("latest"),
        func.max(r.quality).label("worst"),
    ).subquery()
    same = [last.c[n] == page.c[n] for n in ("device_id", "quantity", "resource", "channel")]
    is_last = and_(*same, last.c.start == page.c.latest, last.c.forecast == wanted.forecast)
    columns = select(page, last.c.value.label("last"), last.c.unit, last.c.aggregation)
    return columns.join_from(page, last, is_last).order_by(*list(page.c)[:5])


def _decode(cursor: str) -> _Cursor:
    try:
        return msgspec.json.decode(base64.urlsafe_b64decode(cursor), type=_Cursor)
    except ValueError:
        raise InvalidValueError("`after` must be the `next` of the page before") from None
