"""The utility's prices and forecasts, and its terms for plain devices."""

from collections.abc import Awaitable, Callable
from typing import Annotated, Any

from msgspec import Meta, Struct

from gridcore.fleet import DatedPrice, StandingTerms
from gridcore.settings import check_zone
from tieline.api.routing import Call, Routes
from tieline.api.uploads import uploaded
from tieline.services.market_inputs import LoadedTable
from tieline.services.readings import Moment

route = Routes("/api/v1/market")

_TABLES = ("text/csv", "application/json", "application/gzip")


class TableOptions(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    timezone: Annotated[str, Meta(description="For times that have no offset")] | None = None
    encoding: Annotated[str, Meta(max_length=40)] | None = None


class PriceOptions(TableOptions, frozen=True, kw_only=True):
    to: str = "all"


class ForecastOptions(TableOptions, frozen=True, kw_only=True):
    skip_unknown: bool = False


class PricePeriod(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    to: str = "all"
    since: Moment
    until: Moment


async def _upload(
    call: Call, load: Callable[..., Awaitable[LoadedTable]], query: TableOptions, **more: Any
) -> LoadedTable:
    from tieline.services.market_tables import MOST_BYTES  # numpy

    zone = None if query.timezone is None else check_zone(query.timezone)
    async with uploaded(call, MOST_BYTES) as file:
        return await load(file, zone=zone, encoding=query.encoding, **more)


@route("PUT /prices", uploads=_TABLES)
async def load_prices(call: Call, query: PriceOptions) -> LoadedTable:
    """Load `start`, `duration_s`, `price_per_kwh` or `price_per_mwh`, and perhaps `peak`."""
    return await _upload(call, call.services.market_inputs.load_prices, query, to=query.to)


@route("GET /prices")
async def list_prices(call: Call, query: PricePeriod) -> list[DatedPrice]:
    """The loaded prices that a group's mechanisms take."""
    return await call.operator.fleet.prices(query.to, query.since, query.until)


@route("PUT /forecasts", uploads=_TABLES)
async def load_forecasts(call: Call, query: ForecastOptions) -> LoadedTable:
    """Load `site`, `start`, `duration_s`, `w`, and perhaps `resource`."""
    load = call.services.market_inputs.load_forecasts
    return await _upload(call, load, query, skip_unknown=query.skip_unknown)


@route("PUT /terms/{name}")
async def set_terms(call: Call, name: str, body: StandingTerms) -> list[str]:
    """Declare what a device, or each that is now in a group, offers and bids. `{}` clears it."""
    return await call.services.market_inputs.set_terms(name, body)


@route("GET /terms/{name}")
async def show_terms(call: Call, name: str) -> dict[str, StandingTerms]:
    """The standing terms of a device, or of each in a group."""
    return await call.operator.fleet.standing_terms(name)
