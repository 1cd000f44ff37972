"""What only OpenADR has: events in its own terms, registrations, opts and reports."""

from typing import Annotated, Any

from msgspec import Meta, Struct

from openadr import Event, Request
from openadr.vtn.operator import VenView
from tieline.api.routing import Call, Page, Paging, Routes

route = Routes("/api/v1/openadr")


class Events(Struct, frozen=True, forbid_unknown_fields=True):
    events: Annotated[list[Event], Meta(min_length=1)]


class NewEvents(Events, frozen=True):
    """`to` is a VEN, a group or `all`; by default, those that each event's target names."""

    to: str | None = None


class Among(Struct, frozen=True, forbid_unknown_fields=True):
    group: str = "all"


class LastReport(Struct, frozen=True, forbid_unknown_fields=True):
    last_report: bool = False


@route("GET /events")
async def list_events(call: Call, query: Paging) -> Page[dict[str, Any]]:
    """Published events with each VEN's reply, those that end last first."""
    found = await call.services.openadr.events(query.limit + 1, after=query.after)
    following = found[-2].event.id if len(found) > query.limit else None
    return Page([one.as_data() for one in found[: query.limit]], following)


@route("POST /events", status=201)
async def publish_events(call: Call, body: NewEvents) -> list[dict[str, Any]]:
    """Send events, all or none."""
    published = await call.services.openadr.publish(*body.events, to=body.to)
    return [one.as_data() for one in published]


@route("PUT /events")
async def modify_events(call: Call, body: Events) -> list[dict[str, Any]]:
    """Replace the published events that have these IDs."""
    return [one.as_data() for one in await call.services.openadr.modify(*body.events)]


@route("GET /events/{event_id}")
async def show_event(call: Call, event_id: str) -> dict[str, Any]:
    """One published event, with each VEN's reply."""
    return (await call.services.openadr.event(event_id)).as_data()


@route("POST /events/{event_id}/cancel")
async def cancel_event(call: Call, event_id: str) -> dict[str, Any]:
    """Cancel a published event."""
    return (await call.services.openadr.cancel(event_id)).as_data()


@route("GET /vens")
async def list_vens(call: Call, query: Among) -> Page[VenView]:
    """Registrations, opts and reports: of one VEN, a group or all."""
    return Page(await call.services.openadr.vens(query.group), None)


@route("POST /vens/{name}/report-requests", status=201)
async def request_report(call: Call, name: str, body: Request) -> Request:
    """Ask a VEN for a report."""
    return await call.services.openadr.request_report(name, body)


@route("DELETE /vens/{name}/report-requests/{request_id}")
async def cancel_report(call: Call, name: str, request_id: str, query: LastReport) -> None:
    """Stop a report."""
    await call.services.openadr.cancel_report(name, request_id, last_report=query.last_report)


@route("POST /vens/{name}/reregister")
async def reregister(call: Call, name: str) -> None:
    """Ask a VEN to register again."""
    await call.services.openadr.reregister(name)


@route("DELETE /vens/{name}/registration")
async def cancel_registration(call: Call, name: str) -> None:
    """End a VEN's registration. It stays enrolled."""
    await call.services.openadr.cancel_registration(name)
