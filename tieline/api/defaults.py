"""What holds when no event does."""

from typing import Annotated

from msgspec import UNSET, Meta, Struct, UnsetType

from gridcore.http.body import save_body
from gridcore.sheets.stream import TooLargeError
from gridcore.vocabulary import LONGEST_RAMP, Limits
from tieline.api.routing import Call, HttpError, Routes
from tieline.services.defaults import MOST_BYTES, LoadedDefaults

route = Routes("/api/v1")

Watts = Annotated[float, Meta(ge=0)]

_TABLES = ("text/csv", "application/json", "application/gzip", "application/vnd.apache.parquet")


class TableOptions(Struct, frozen=True, forbid_unknown_fields=True):
    encoding: Annotated[str, Meta(max_length=40)] | None = None


class DefaultsChange(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """Null takes a limit away; one that is left out stays."""

    export_watts: Watts | UnsetType | None = UNSET
    import_watts: Watts | UnsetType | None = UNSET
    generation_watts: Watts | UnsetType | None = UNSET
    load_watts: Watts | UnsetType | None = UNSET
    connect: bool | UnsetType | None = UNSET
    energize: bool | UnsetType | None = UNSET
    ramp_seconds: Annotated[float, Meta(ge=0, le=LONGEST_RAMP)] | UnsetType | None = UNSET


class Unreached(Struct, frozen=True):
    unreached: dict[str, str]


@route("GET /defaults")
async def list_defaults(call: Call) -> dict[str, Limits]:
    """The limits that hold when no event does, by device, group or `all`."""
    return await call.operator.defaults()


@route("PATCH /defaults/{audience}")
async def set_defaults(call: Call, audience: str, body: DefaultsChange) -> Unreached:
    """Set the default limits of a device, a group or `all`."""
    given = {n: value for n in body.__struct_fields__ if (value := getattr(body, n)) is not UNSET}
    return Unreached(await call.operator.set_defaults(audience, **given))


@route("PUT /defaults", uploads=_TABLES)
async def load_defaults(call: Call, query: TableOptions) -> LoadedDefaults:
    """Load a table of defaults, whole or not at all.

    Its columns are `site`, and any of `export_w`, `import_w`, `generation_w`, `load_w`, `connect`,
    `energize` and `ramp_s`. Other modes, and audiences with no row, stay as they are.
    """
    services = call.services
    with services.envelopes.spool() as file:
        await save_body(call.request, file, MOST_BYTES, services.config.settings.limits)
        try:
            return await services.defaults.load_file(file, "the table", query.encoding)
        except TooLargeError as error:
            raise HttpError(413, str(error)) from error
