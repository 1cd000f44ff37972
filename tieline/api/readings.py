"""Readings: pages, totals, exports, and a data lake's pulls."""

from collections.abc import Callable, Iterator
from typing import Annotated

from aiohttp import web
from msgspec import Meta, Struct

from gridcore.store import Snapshot
from gridcore.telemetry import pulls
from gridcore.telemetry.scans import Batch, in_steps
from gridcore.telemetry.totals import Total
from gridcore.vocabulary import Reading
from tieline.api.downloads import PARQUET, download
from tieline.api.routing import Call, HttpError, Page, Routes
from tieline.services.exports import Format, encoded
from tieline.services.readings import ReadingFilter, TotalFilter, by_device, paging, paging_totals
from tieline.services.telemetry import last_step

route = Routes("/api/v1")


class Pull(Struct, frozen=True, forbid_unknown_fields=True):
    cursor: Annotated[str, Meta(description="The `Tieline-Cursor` of the last whole answer")] = ""


@route("GET /readings")
async def list_readings(call: Call, query: ReadingFilter) -> Page[Reading]:
    """Readings by device, then by time."""
    return Page(*await last_step(call.services.core.store, lambda db: paging(db, query)))


@route("GET /readings/totals")
async def list_totals(call: Call, query: TotalFilter) -> Page[Total]:
    """The sites' mean demand in each interval, added up."""
    return Page(*await last_step(call.services.core.store, lambda db: paging_totals(db, query)))


@route("GET /readings.csv", media_type="text/csv")
async def export_readings(call: Call, query: ReadingFilter) -> web.StreamResponse:
    """All the readings that match, as CSV. `limit` does not apply."""
    return await _stream(call, lambda db: by_device(db, query), "csv")


@route("GET /readings.parquet", media_type=PARQUET)
async def export_parquet(call: Call, query: ReadingFilter) -> web.StreamResponse:
    """All the readings that match, as Parquet. `limit` does not apply."""
    return await _stream(call, lambda db: by_device(db, query), "parquet")


@route("GET /readings/changes.csv", media_type="text/csv")
async def pull_csv(call: Call, query: Pull) -> web.StreamResponse:
    """What was stored or corrected since `cursor`, as CSV. With none, everything.

    The header `Tieline-Cursor` has the next cursor. Keep it once the whole answer is stored.
    """
    return await _pull(call, query.cursor, "csv")


@route("GET /readings/changes.parquet", media_type=PARQUET)
async def pull_parquet(call: Call, query: Pull) -> web.StreamResponse:
    """What was stored or corrected since `cursor`, as Parquet. With none, everything.

    The header `Tieline-Cursor` has the next cursor. Keep it once the whole answer is stored.
    """
    return await _pull(call, query.cursor, "parquet")


async def _pull(call: Call, cursor: str, form: Format) -> web.StreamResponse:
    store = call.services.core.store
    try:
        if call.request.method == "HEAD":  # it gets no rows, so its cursor stays where it is
            await store.read_long(lambda db: pulls.first_epoch(db, cursor))
            return await _stream(call, lambda db: iter(()), form, cursor)
        epochs, following = await pulls.begin(store, cursor)
    except pulls.ForeignCursorError as error:
        raise HttpError(409, str(error)) from error
    return await _stream(call, lambda db: pulls.changes(db, epochs), form, following)


async def _stream(
    call: Call, scan: Callable[[Snapshot], Iterator[Batch]], form: Format, cursor: str | None = None
) -> web.StreamResponse:
    is_pull = cursor is not None
    pieces = in_steps(call.services.core.store, lambda db: encoded(scan(db), form, is_pull))
    return await download(
        call, pieces, "readings", form, {"Tieline-Cursor": cursor} if cursor else {}
    )
