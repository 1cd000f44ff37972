"""Revenue-meter data, and baselines."""

from datetime import timedelta
from typing import Annotated

from msgspec import Meta, Struct

from gridcore.fleet import BackTest, GroupBaseline
from gridcore.settings import check_zone
from tieline.api.routing import Call, Routes
from tieline.api.uploads import uploaded
from tieline.services.meters import MOST_BYTES, ImportedMeters
from tieline.services.readings import Moment

route = Routes("/api/v1")

_FILES = ("text/csv", "application/json", "application/xml", "application/gzip", "application/zip")


class ImportOptions(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    site: Annotated[str, Meta(description="The site that a Green Button file is of")] | None = None
    skip_unknown: bool = False
    timezone: Annotated[str, Meta(description="For times that have no offset")] | None = None
    encoding: Annotated[str, Meta(max_length=40)] | None = None


class Hours(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    to: str = "all"
    start: Moment
    duration_s: Annotated[int, Meta(ge=1, le=86_400)]


class BaselineTerms(Hours, frozen=True, kw_only=True):
    method: Annotated[str, Meta(examples=["10-in-10"])] = "10-in-10"
    adjust: Annotated[float, Meta(ge=0, le=1, description="The cap, as a share")] = 0
    together: bool = False
    control: str = "all"


class BackTestTerms(Hours, frozen=True, kw_only=True):
    days: Annotated[int, Meta(ge=1, le=366)] = 30


@route("POST /readings", uploads=_FILES)
async def import_meters(call: Call, query: ImportOptions) -> ImportedMeters:
    """Import revenue-meter data: NEM12, Green Button, or a table.

    A table's columns are `site`, `start`, `duration_s`, `wh` and perhaps `quality`. As JSON it is
    an array with an object for each row.
    """
    services = call.services
    zone = None if query.timezone is None else check_zone(query.timezone)
    terms = {name: getattr(query, name) for name in ("site", "skip_unknown", "encoding")}
    async with uploaded(call, MOST_BYTES) as file:
        return await services.meters.load_file(file, "the file", zone=zone, **terms)


@route("GET /baselines")
async def baseline(call: Call, query: BaselineTerms) -> GroupBaseline:
    """What each site would have used in a period, beside what it did use."""
    terms = {name: getattr(query, name) for name in ("method", "adjust", "together", "control")}
    duration = timedelta(seconds=query.duration_s)
    return await call.operator.fleet.baseline(query.to, query.start, duration, **terms)


@route("GET /baselines/back-test")
async def back_test(call: Call, query: BackTestTerms) -> list[BackTest]:
    """Each method's bias and error over the same hours of the `days` that end with this one."""
    duration = timedelta(seconds=query.duration_s)
    return await call.operator.fleet.back_test(query.to, query.start, duration, days=query.days)
