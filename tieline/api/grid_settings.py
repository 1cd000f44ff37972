"""Grid settings: curves, trip limits and ramps."""

from typing import Annotated

from msgspec import Meta, Struct

from gridcore.control.grid_settings import GridSettings
from tieline.api.routing import Call, Page, Routes
from tieline.services.grid_settings import AppliedSettings, ShownSettings
from tieline.services.readings import Moment

route = Routes("/api/v1")

_Body = Annotated[GridSettings, Meta(examples=[{"ramps": {"percent_per_second": 10}}])]


class At(Struct, frozen=True, forbid_unknown_fields=True):
    at: Moment | None = None


@route("GET /grid-settings")
async def list_grid_settings(call: Call) -> Page[ShownSettings]:
    """What has been applied to each device, group and `all`."""
    return Page(await call.services.grid_settings.applied(), None)


@route("GET /grid-settings/{name}")
async def show_grid_settings(call: Call, name: str, query: At) -> ShownSettings:
    """What holds for a device or a group, with where each table comes from."""
    return await call.services.grid_settings.show(name, query.at)


@route("PUT /grid-settings/{name}")
async def apply_grid_settings(call: Call, name: str, body: _Body) -> AppliedSettings:
    """Replace the settings of a device, a group or `all`. The body has a TOML file's tables."""
    return await call.services.grid_settings.apply(body, name)


@route("DELETE /grid-settings/{name}")
async def clear_grid_settings(call: Call, name: str) -> None:
    """Take away an audience's own settings, so that inherited ones hold."""
    await call.services.grid_settings.clear(name)
