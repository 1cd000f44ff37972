"""Dispatches and their replies."""

from datetime import timedelta
from typing import Annotated

from msgspec import Meta, Struct
from msgspec.structs import replace

from gridcore.control import dispatches
from gridcore.fleet import Delivery
from gridcore.vocabulary import Instruction
from tieline.api.routing import Call, Page, Paging, Routes
from tieline.services import dispatch_views
from tieline.services.dispatch_views import EventSummary, TargetView
from tieline.services.readings import Moment

route = Routes("/api/v1")


class NewDispatch(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """`to` is a device, a group or `all`. Only a schedule needs no duration."""

    instruction: Annotated[Instruction, Meta(examples=[{"type": "level", "level": 2}])]
    to: Annotated[str, Meta(examples=["all"])]
    duration: Annotated[timedelta | None, Meta(examples=["PT30M"])] = None
    start: Moment | None = None
    mandatory: bool = False
    program: str | None = None
    resource: str | None = None
    randomize: timedelta = timedelta(0)


class DispatchChange(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    instruction: Instruction | None = None
    start: Moment | None = None
    duration: timedelta | None = None


class DispatchFilter(Paging, frozen=True, kw_only=True):
    device: str | None = None
    ending_after: Moment | None = None


async def _send(call: Call, asked: NewDispatch, key: str | None, preview: bool) -> Delivery:
    details = {name: getattr(asked, name) for name in asked.__struct_fields__}
    warnings = await call.services.demand_response.program_warnings(
        asked.program, call.services.sep2
    )
    sent = await call.operator.fleet.dispatch(**details, key=key, preview=preview)
    return replace(sent, warnings=warnings)


@route("GET /dispatches")
async def list_dispatches(call: Call, query: DispatchFilter) -> Page[EventSummary]:
    """Dispatches, newest first."""
    found = await call.operator.read_sites(
        lambda db, adapters: dispatch_views.recent(
            db,
            adapters,
            query.limit + 1,
            before=query.after,
            ending_after=query.ending_after,
            device=query.device,
        )
    )
    return Page(found[: query.limit], found[-2].dispatch.id if len(found) > query.limit else None)


@route("POST /dispatches", status=201, request_headers=("Idempotency-Key",))
async def dispatch(call: Call, body: NewDispatch) -> Delivery:
    """Send one instruction, in each target's protocol.

    A retry with the same Idempotency-Key gets the first answer, and sends nothing more.
    """
    header = call.request.headers.get("Idempotency-Key", "").encode(errors="replace").decode()
    key = f"api:{header[:500]}" if header else None
    sent = await _send(call, body, key, preview=False)
    dispatch_views.require_same(sent.dispatch, body.to, body.instruction)
    return sent


@route("POST /dispatch-previews")
async def preview(call: Call, body: NewDispatch) -> Delivery:
    """Say who would be reached and where it would be outranked, and send nothing."""
    return await _send(call, body, None, preview=True)


@route("GET /dispatches/{dispatch_id}")
async def show_dispatch(call: Call, dispatch_id: str) -> EventSummary:
    """One dispatch."""
    found = await call.operator.read_sites(
        lambda db, adapters: dispatch_views.summaries(
            db, adapters, [dispatches.get(db, dispatch_id)]
        )
    )
    return found[0]


@route("GET /dispatches/{dispatch_id}/replies")
async def list_replies(call: Call, dispatch_id: str, query: Paging) -> Page[TargetView]:
    """Each target with its replies, by name."""
    return Page(
        *await call.operator.read_sites(
            lambda db, adapters: dispatch_views.target_page(
                db, adapters, dispatch_id, query.after, query.limit
            )
        )
    )


@route("PATCH /dispatches/{dispatch_id}")
async def modify(call: Call, dispatch_id: str, body: DispatchChange) -> Delivery:
    """Change a dispatch that is not over. It keeps its id."""
    fleet = call.operator.fleet
    return await fleet.modify(
        dispatch_id, body.instruction, start=body.start, duration=body.duration
    )


@route("POST /dispatches/{dispatch_id}/cancel")
async def cancel(call: Call, dispatch_id: str) -> EventSummary:
    """Cancel a dispatch that is not over."""
    await call.operator.cancel(dispatch_id)
    return await show_dispatch(call, dispatch_id)
