"""Readings a page at a time or all in turn, as they came or aggregated over intervals."""

import base64
import math
from collections import deque
from collections.abc import Iterator
from datetime import datetime, timedelta
from typing import Annotated, Any

import msgspec
from msgspec import Meta, Struct
from msgspec.structs import replace

from gridcore.devices import registry
from gridcore.store import Snapshot
from gridcore.telemetry.ranges import EARLIEST, LATEST, Row
from gridcore.telemetry.readings import between
from gridcore.telemetry.rollups import DAY
from gridcore.telemetry.scans import ROWS_AT_ONCE, Batch, Scan, Series, listed
from gridcore.telemetry.tables import series
from gridcore.telemetry.totals import Total, totals
from gridcore.vocabulary import QUALITIES, InvalidValueError, Reading
from tieline.services.exports import moment

Moment = Annotated[datetime, Meta(tz=True)]
_Number = Annotated[int, Meta(ge=EARLIEST, le=LATEST)]
_END_OF_9999 = 253_402_300_800


class _Cursor(Struct, frozen=True, array_like=True, omit_defaults=True):
    """The last reading of a page. Only within an interval can two differ by their unit alone."""

    device_id: _Number
    start: _Number
    quantity: str
    resource: str
    channel: str
    unit: str | None = None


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


class TotalFilter(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    device: Annotated[str, Meta(description="A device, a group or `all`")] = registry.ALL
    since: Annotated[Moment, Meta(description="By default a day before `until`")] | None = None
    until: Annotated[Moment, Meta(description="By default now")] | None = None
    forecast: bool = False
    interval: Annotated[int, Meta(ge=1, le=366 * DAY, description="Seconds")] = 900
    after: Annotated[str, Meta(description="The `next` of the page before")] = ""
    limit: Annotated[int, Meta(ge=1, le=1000)] = 100


# Copies, as msgspec leaves out a value that is the default itself, and the API has always shown it.
_ALWAYS_SHOWN: list[Any] = [name.encode().decode() for name in QUALITIES]


def _listed(db: Snapshot, wanted: ReadingFilter, first_device: int = 0) -> Iterator[list[Series]]:
    equal = {"forecast": wanted.forecast, "quantity": wanted.quantity or None}
    equal["resource"] = wanted.resource
    chosen = [series.c[name] == value for name, value in equal.items() if value is not None]
    return listed(db, registry.in_audience(db, wanted.device), chosen, first_device)


def _period(wanted: ReadingFilter) -> tuple[int, int]:
    return (
        math.ceil(wanted.since.timestamp()) if wanted.since else EARLIEST,
        math.ceil(wanted.until.timestamp()) if wanted.until else LATEST,
    )


def by_device(db: Snapshot, wanted: ReadingFilter, at_once: int = ROWS_AT_ONCE) -> Iterator[Batch]:
    """A scan of all that follows `wanted.after`, by device and then by time."""
    after = _decode(wanted.after) if wanted.after else _Cursor(0, EARLIEST, "", "", "")
    since, until = _period(wanted)
    resumed = max(since, after.start)
    plans = (
        [(one, resumed if one.device_id == after.device_id else since, until) for one in some]
        for some in _listed(db, wanted, after.device_id)
    )
    batches = Scan(db, seconds=wanted.interval, at_once=at_once).by_device(plans)
    return (_beyond(after, batch) for batch in batches)


def _key(one: Series, row: Row) -> tuple[int, int, str, str, str, str]:
    return one.device_id, row[0], one.quantity, one.resource, one.channel, one.unit


def _beyond(after: _Cursor, batch: Batch) -> Batch:
    last = tuple(part for part in msgspec.structs.astuple(after) if part is not None)
    for seen, row in enumerate(batch.rows):
        if _key(batch.series[row[1]], row)[: len(last)] > last:
            return Batch(batch.series, batch.rows[seen:])
    return Batch((), [])


def oldest_first(db: Snapshot, wanted: ReadingFilter) -> Iterator[Batch]:
    """A scan by time and then by device, in memory that follows the number of series."""
    pages, period = _listed(db, wanted), _period(wanted)

    def scan() -> Iterator[Batch]:
        plan = []
        for some in pages:
            plan += [(one, *period) for one in some]
            yield Batch((), [])
        yield from Scan(db, seconds=wanted.interval, at_once=10 * ROWS_AT_ONCE).by_time(plan)

    return scan()


def newest(db: Snapshot, wanted: ReadingFilter, most: int) -> Iterator[Batch]:
    """A scan of the last `most` that `oldest_first` would give."""
    found = between(
        db,
        registry.in_audience(db, wanted.device),
        wanted.since,
        wanted.until,
        quantity=wanted.quantity or None,
        resource=wanted.resource,
        forecast=wanted.forecast,
        last=1 if wanted.interval else most,
    )
    if not (found and wanted.interval):
        yield _batch_of([_as_stored(one) for one in found])
        return
    latest, kept = int(found[0].start.timestamp()), deque[tuple[Series, Row]](maxlen=most)
    likely = moment((latest // wanted.interval - most + 1) * wanted.interval)
    for since in (max(likely, wanted.since or likely), wanted.since):  # the second if it has gaps
        kept.clear()
        for batch in oldest_first(db, replace(wanted, since=since)):
            kept.extend((batch.series[row[1]], row) for row in batch.rows)
            yield Batch((), [])
        if len(kept) == most:
            break
    yield _batch_of(list(kept))


def _as_stored(one: Reading) -> tuple[Series, Row]:
    names = Series(0, one.quantity, one.resource, one.channel, one.unit, one.device, "last", 0)
    start, seconds = int(one.start.timestamp()), int(one.duration.total_seconds())
    return names, (start, 0, one.value, seconds, QUALITIES.index(one.quality), 0)


def _batch_of(found: list[tuple[Series, Row]]) -> Batch:
    rows = [(row[0], place, *row[2:]) for place, (_, row) in enumerate(found)]
    return Batch([one for one, _ in found], rows)


def as_reading(one: Series, row: Row) -> Reading:
    start, _, value, seconds, quality, _ = row
    return Reading(
        device=one.device,
        start=moment(start),
        quantity=one.quantity,
        resource=one.resource,
        channel=one.channel,
        value=value,
        duration=timedelta(0, seconds),
        unit=one.unit,
        quality=_ALWAYS_SHOWN[quality],
    )


def paging(db: Snapshot, wanted: ReadingFilter) -> Iterator[tuple[list[Reading], str | None]]:
    """A scan whose last step gives a page, and the cursor of the next if there is one."""
    found: list[tuple[Series, Row]] = []
    at_once = ROWS_AT_ONCE if wanted.interval else min(max(500, 2 * wanted.limit), ROWS_AT_ONCE)
    for batch in by_device(db, wanted, at_once):
        found += ((batch.series[row[1]], row) for row in batch.rows[: wanted.limit + 1])
        if len(found) > wanted.limit:
            break
        yield [], None
    cursor = None
    if len(found) > wanted.limit:
        last, following = (_key(*one) for one in found[wanted.limit - 1 : wanted.limit + 1])
        cursor = _encode(last if last[:5] == following[:5] else last[:5])
    yield [as_reading(*one) for one in found[: wanted.limit]], cursor


def reading_page(db: Snapshot, wanted: ReadingFilter) -> tuple[list[Reading], str | None]:
    """As `paging`, in one snapshot."""
    return deque(paging(db, wanted), maxlen=1)[0]


def paging_totals(db: Snapshot, wanted: TotalFilter) -> Iterator[tuple[list[Total], str | None]]:
    """As `paging`, for the intervals that the period touches."""
    audience, seconds = registry.in_audience(db, wanted.device), wanted.interval
    until = min(math.ceil(wanted.until.timestamp() if wanted.until else db.time), _END_OF_9999)
    since = max(0, int(wanted.since.timestamp()) if wanted.since else until - DAY)
    if wanted.after:
        since = max(0, _decode(wanted.after).start + seconds)
    starts = range(since - since % seconds, until, seconds)
    if not (page := starts[: wanted.limit]):
        yield [], None
        return
    cursor = _encode((0, page[-1], "", "", "")) if len(starts) > len(page) else None
    for found in totals(db, audience, page, wanted.forecast):
        yield found, cursor


def _encode(key: tuple[object, ...]) -> str:
    return base64.urlsafe_b64encode(msgspec.json.encode(key)).decode()


def _decode(cursor: str) -> _Cursor:
    try:
        return msgspec.json.decode(base64.urlsafe_b64decode(cursor), type=_Cursor)
    except (ValueError, RecursionError):
        raise InvalidValueError("`after` must be the `next` of the page before") from None
