"""What is in force at a site, and backstops."""

from datetime import timedelta
from typing import Annotated

from msgspec import Meta, Struct

from gridcore.fleet import Backstop, BackstopStatus, InForce
from gridcore.vocabulary import Limits
from tieline.api.routing import Call, Routes
from tieline.services.readings import Moment

route = Routes("/api/v1")

Watts = Annotated[float, Meta(ge=0)]


class When(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    at: Moment | None = None
    until: Moment | None = None


class NewBackstop(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """Give at least one limit, or `connect` or `energize` as false."""

    to: Annotated[str, Meta(examples=["all"])]
    duration: Annotated[timedelta, Meta(examples=["PT2H"])]
    export_watts: Annotated[Watts | None, Meta(examples=[0])] = None
    generation_watts: Watts | None = None
    connect: bool | None = None
    energize: bool | None = None
    randomize: timedelta = timedelta(0)
    reason: str = ""


class Release(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    randomize_s: Annotated[int, Meta(ge=0, le=3600)] | None = None


class Past(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    past: Annotated[int, Meta(ge=0, le=1000)] = 0


@route("GET /devices/{name}/in-force")
async def in_force(call: Call, name: str, query: When) -> InForce | list[InForce]:
    """What holds at a site at one moment; with `until`, a list of the periods up to then."""
    fleet = call.operator.fleet
    if query.until is None:
        return await fleet.in_force(name, query.at)
    return await fleet.timeline(name, start=query.at, until=query.until)


@route("GET /backstops")
async def list_backstops(call: Call, query: Past) -> list[Backstop]:
    """The backstops that hold, and the latest `past` of those that are over."""
    return await call.operator.backstops(query.past)


@route("POST /backstops", status=201)
async def start_backstop(call: Call, body: NewBackstop) -> Backstop:
    """Start an emergency limit that outranks everything else."""
    modes = ("export_watts", "generation_watts", "connect", "energize")
    return await call.operator.fleet.start_backstop(
        Limits(**{name: getattr(body, name) for name in modes}),
        to=body.to,
        duration=body.duration,
        randomize=body.randomize,
        reason=body.reason,
    )


@route("GET /backstops/{backstop_id}")
async def backstop_status(call: Call, backstop_id: str) -> BackstopStatus:
    """A backstop's sites, counted as not reached, sent, acknowledged and started."""
    return await call.operator.fleet.backstop_status(backstop_id)


@route("POST /backstops/{backstop_id}/release")
async def release_backstop(call: Call, backstop_id: str, query: Release) -> BackstopStatus:
    """End a backstop, at each site up to `randomize_s` seconds from now."""
    spread = None if query.randomize_s is None else timedelta(seconds=query.randomize_s)
    await call.operator.fleet.release_backstop(backstop_id, spread)
    return await backstop_status(call, backstop_id)
