"""Operating envelopes."""

from typing import Annotated

from msgspec import Meta, Struct

from gridcore.http.body import save_body
from gridcore.settings import check_zone
from gridcore.sheets.stream import TooLargeError
from tieline.api.routing import Call, HttpError, Routes
from tieline.services.envelopes import EnvelopeRow, EnvelopeStatus, LoadedEnvelopes
from tieline.services.readings import Moment

route = Routes("/api/v1")

_TABLES = ("text/csv", "application/json", "application/gzip", "application/vnd.apache.parquet")


class RunOptions(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    run: Annotated[str, Meta(description="Loading an id again changes nothing")] | None = None
    issued: Moment | None = None
    skip_unknown: bool = False
    timezone: Annotated[str, Meta(description="For times that have no offset")] | None = None
    encoding: Annotated[str, Meta(max_length=40)] | None = None


class Period(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    since: Moment | None = None
    until: Moment | None = None


class Clearing(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    to: str = "all"


class Cleared(Struct, frozen=True):
    sites: int


@route("PUT /envelopes", uploads=_TABLES)
async def load_envelopes(call: Call, query: RunOptions) -> LoadedEnvelopes:
    """Load a table of limits, whole or not at all.

    Its columns are `site`, `start`, `duration_s`, and any of `export_w`, `import_w`,
    `generation_w`, `load_w` and `ramp_s`. As JSON it is an array with an object for each row.
    """
    envelopes, settings = call.services.envelopes, call.services.config.settings
    zone = None if query.timezone is None else check_zone(query.timezone)
    with envelopes.spool() as file:
        await save_body(call.request, file, settings.envelopes.upload_bytes, settings.limits)
        try:
            return await envelopes.load_file(
                file,
                "the table",
                run=query.run,
                issued=query.issued,
                skip_unknown=query.skip_unknown,
                zone=zone,
                encoding=query.encoding,
            )
        except TooLargeError as error:
            raise HttpError(413, str(error)) from error


@route("GET /envelopes")
async def envelope_status(call: Call) -> EnvelopeStatus:
    """Whether the table is running out, and the latest runs."""
    return await call.services.envelopes.status()


@route("DELETE /envelopes")
async def clear_envelopes(call: Call, query: Clearing) -> Cleared:
    """End the envelopes of a site, a group or all, now."""
    return Cleared(await call.services.envelopes.clear(query.to))


@route("GET /devices/{name}/envelopes")
async def show_envelopes(call: Call, name: str, query: Period) -> list[EnvelopeRow]:
    """A site's rows, by default from now on."""
    return await call.services.envelopes.show(name, since=query.since, until=query.until)
