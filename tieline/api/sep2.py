"""What only IEEE 2030.5 has: programs, published resources, rates and access."""

from typing import Annotated, Any, Literal

from msgspec import Meta, Struct

from gridcore.binding import Model
from gridcore.vocabulary import InvalidValueError
from ieee2030_5 import codec
from ieee2030_5.server import Published
from ieee2030_5.server.publishing import unpacked
from tieline.api.routing import Call, Page, Routes

route = Routes("/api/v1/sep2")

Seconds = Annotated[int, Meta(ge=0, lt=2**32)]


class NewProgram(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    name: str
    kind: Literal["der", "load-control", "pricing", "messaging"] = "der"
    to: Annotated[str, Meta(examples=["all"])] = "all"
    primacy: Annotated[int, Meta(ge=0, le=255)] | None = None


class Publication(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """Each resource is XML text, or the JSON that `tieline xml show` prints."""

    resources: Annotated[list[str | dict[str, Any]], Meta(min_length=1)]
    to: str | None = None
    under: str | None = None
    content: Annotated[bytes, Meta(description="What devices download for a File")] | None = None


class Paths(Struct, frozen=True):
    hrefs: list[str]
    unreached: dict[str, str] = {}


class Cancellation(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    randomized: bool = False
    reason: str | None = None


class DeviceResponse(Struct, frozen=True):
    device: str
    response: dict[str, Any]


class Rates(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """0 takes a setting away. `resource` narrows `poll` to one, such as DERList."""

    poll: Seconds | None = None
    post: Seconds | None = None
    resource: str | None = None


class Access(Struct, frozen=True, forbid_unknown_fields=True):
    level: Literal["standard", "full", "withdrawn"]


class Below(Struct, frozen=True, forbid_unknown_fields=True):
    path: Annotated[str, Meta(description="Below its EndDevice, such as der/1/ders")] | None = None


def _model(given: str | dict[str, Any]) -> Model:
    return codec.read(given.encode()).model if isinstance(given, str) else codec.from_json(given)


@route("GET /programs")
async def list_programs(call: Call) -> Page[Published]:
    """Every published program, account and file."""
    return Page(await call.services.sep2.programs(), None)


@route("POST /programs", status=201)
async def create_program(call: Call, body: NewProgram) -> Paths:
    """Make an empty program."""
    sep2 = call.services.sep2
    return Paths(
        [await sep2.create_program(body.name, body.kind, to=body.to, primacy=body.primacy)]
    )


@route("POST /publications", status=201)
async def publish(call: Call, body: Publication) -> Paths:
    """Publish resources, all or none. Each goes under the latest before it that can hold it."""
    sep2, resources = call.services.sep2, [*unpacked([*map(_model, body.resources)])]
    if not resources:
        raise InvalidValueError("those lists are empty, so there is nothing to publish")
    to = "all" if body.to is None and body.under is None else body.to
    hrefs = await sep2.publish(*resources, to=to, under=body.under, content=body.content)
    return Paths(hrefs, await sep2.unreached(*hrefs))


@route("GET /publications/{target}")
async def show_publication(call: Call, target: str) -> Page[Published]:
    """A published resource and all under it.

    A target is a path, an mRID or a program's name, percent-encoded.
    """
    return Page(await call.services.sep2.contents(target), None)


@route("DELETE /publications/{target}")
async def remove_publication(call: Call, target: str) -> None:
    """Take away a published resource with all under it, or end a subscription."""
    await call.services.sep2.remove(target)


@route("POST /publications/{target}/cancel")
async def cancel_publication(call: Call, target: str, body: Cancellation) -> None:
    """Cancel a published event."""
    await call.services.sep2.cancel(target, randomized=body.randomized, reason=body.reason)


@route("GET /publications/{target}/responses")
async def list_responses(call: Call, target: str) -> Page[DeviceResponse]:
    """What devices have answered to a published event."""
    found = await call.services.sep2.responses(target)
    return Page([DeviceResponse(name, codec.to_json(response)) for name, response in found], None)


@route("PATCH /rates/{audience}")
async def set_rates(call: Call, audience: str, body: Rates) -> None:
    """Set how often a device, a group or `all` polls and posts, in seconds."""
    sep2 = call.services.sep2
    await sep2.set_rates(audience, poll=body.poll, post=body.post, resource=body.resource)


@route("PUT /devices/{name}/access")
async def set_access(call: Call, name: str, body: Access) -> None:
    """Withdraw a client's access, or give it back."""
    await call.services.sep2.set_access(name, body.level)


@route("GET /devices/{name}/resource")
async def read_resource(call: Call, name: str, query: Below) -> dict[str, Any]:
    """A resource as the device is served it; by default its EndDevice."""
    return codec.to_json(await call.services.sep2.read(name, query.path))
