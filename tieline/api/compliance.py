"""Whether sites obeyed."""

from typing import Annotated

from aiohttp import web
from msgspec import Meta

from tieline.api.downloads import download
from tieline.api.routing import Call, Page, Routes
from tieline.services.compliance import ComplianceRow, Measured, Question, SiteCompliance

route = Routes("/api/v1")

_CURSOR = Meta(pattern=r"^([0-9]{1,18}-[0-9]{1,9})?$", description="The last `next`")


class RowPage(Question, frozen=True, kw_only=True):
    after: Annotated[str, _CURSOR] = ""
    limit: Annotated[int, Meta(ge=1, le=10_000)] = 1000


class Ranking(Question, frozen=True, kw_only=True):
    worst: Annotated[int, Meta(ge=1, le=10**9, description="Only so many sites")] | None = None


@route("GET /compliance")
async def list_rows(call: Call, query: RowPage) -> Page[ComplianceRow]:
    """A verdict for each site, limit and metered interval.

    To page through them, give `since` and `until`, so that the period stays the same.
    """
    return Page(*await call.services.compliance.page(query, query.after, query.limit))


@route("GET /compliance.csv", media_type="text/csv")
async def export_rows(call: Call, query: Question) -> web.StreamResponse:
    """All of those rows, as CSV."""
    return await download(call, call.services.compliance.csv(query), "compliance", "csv")


@route("GET /compliance/sites")
async def rank_sites(call: Call, query: Ranking) -> Page[SiteCompliance]:
    """A summary for each site that had a limit, the worst first."""
    return Page((await call.services.compliance.ranked(query))[: query.worst], None)


@route("GET /dispatches/{dispatch_id}/measured")
async def measure_dispatch(call: Call, dispatch_id: str) -> Measured:
    """A dispatch's sites, by what their meters show."""
    return await call.services.compliance.of_event(dispatch_id)


@route("GET /backstops/{backstop_id}/measured")
async def measure_backstop(call: Call, backstop_id: str) -> Measured:
    """A backstop's sites, by what their meters show."""
    return await call.services.compliance.of_backstop(backstop_id)
