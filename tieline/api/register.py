"""The register of sites."""

from typing import Annotated

from aiohttp import web
from msgspec import Meta

from gridcore.telemetry.scans import in_steps
from tieline.api.downloads import PARQUET, download
from tieline.api.routing import Call, Page, Routes
from tieline.services.exports import Format
from tieline.services.register import RegisterEntry, RegisterFilter, encoded, scan

route = Routes("/api/v1")


class RegisterPage(RegisterFilter, frozen=True, kw_only=True):
    after: Annotated[str, Meta(pattern=r"^[0-9]{0,18}$", description="The last `next`")] = ""
    limit: Annotated[int, Meta(ge=1, le=1000)] = 100


@route("GET /register")
async def list_register(call: Call, query: RegisterPage) -> Page[RegisterEntry]:
    """Every site with all that is known of it, in the order of their enrolment."""
    found: dict[int, RegisterEntry] = {}
    store, after = call.services.core.store, int(query.after or 0)
    async for entries in in_steps(store, lambda db: scan(db, query, after)):
        found |= entries
        if len(found) > query.limit:
            ids = list(found)[: query.limit]
            return Page([found[number] for number in ids], str(ids[-1]))
    return Page(list(found.values()), None)


@route("GET /register.csv", media_type="text/csv")
async def export_csv(call: Call, query: RegisterFilter) -> web.StreamResponse:
    """The whole register, as CSV."""
    return await _export(call, query, "csv")


@route("GET /register.parquet", media_type=PARQUET)
async def export_parquet(call: Call, query: RegisterFilter) -> web.StreamResponse:
    """The whole register, as Parquet."""
    return await _export(call, query, "parquet")


async def _export(call: Call, wanted: RegisterFilter, form: Format) -> web.StreamResponse:
    pieces = in_steps(call.services.core.store, lambda db: encoded(db, wanted, form))
    return await download(call, pieces, "register", form)
