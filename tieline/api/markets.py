"""The operator's requests to a plant or a flexibility market."""

from datetime import timedelta
from typing import Annotated

from msgspec import Meta, Struct

from gridcore.vocabulary import Instruction
from tieline.api.routing import Call, Routes
from tieline.services import markets
from tieline.services.markets import RequestView
from tieline.services.readings import Moment

route = Routes("/api/v1")


class _Timed(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    group: str | None = None
    start: Moment | None = None
    duration: Annotated[timedelta | None, Meta(examples=["PT3H"])] = None


class NewRequest(_Timed, frozen=True, kw_only=True):
    """With no instruction, only the feeder's own limits hold. Only a schedule needs no duration."""

    instruction: Annotated[
        Instruction | None, Meta(examples=[{"type": "import_limit", "watts": 150_000}])
    ] = None


class NewActivation(_Timed, frozen=True, kw_only=True):
    """To deliver power is a negative set-point. Only a schedule needs no duration."""

    instruction: Annotated[Instruction, Meta(examples=[{"type": "setpoint", "watts": -10_000}])]


@route("POST /market/requests", status=202)
async def request_flexibility(call: Call, body: NewRequest) -> RequestView:
    """Ask the flexibility market to clear. `group` chooses among several markets."""
    return await markets.ask(
        call.services, "flexibility", body.group, body.instruction, body.start, body.duration
    )


@route("POST /market/activations", status=202)
async def activate_plant(call: Call, body: NewActivation) -> RequestView:
    """Ask the virtual power plant for a service. `group` chooses among several plants."""
    return await markets.ask(
        call.services, "vpp", body.group, body.instruction, body.start, body.duration
    )


@route("POST /market/runs/{run_id}/cancel", status=204)
async def cancel_run(call: Call, run_id: str) -> None:
    """Take back a request or an activation. What was delivered is still settled."""
    await markets.cancel(call.services, run_id)
