"""Responses to events. Those to a dispatch become its replies."""

from __future__ import annotations

from gridcore.control import audiences
from gridcore.vocabulary import Device
from ieee2030_5 import model as m
from ieee2030_5.server import (
    answers,
    dispatch_events,
    documents,
    envelope_responses,
    events,
    reading_types,
    values,
)
from ieee2030_5.server.documents import RESPONSES, Document
from ieee2030_5.server.errors import RequestError
from ieee2030_5.server.resources import Resource, open_to
from ieee2030_5.server.routing import ResolvedPath, Trust, WriteResult
from ieee2030_5.server.view import View


def _was_published_to(view: View, device: Device, subject: bytes) -> bool:
    own = audiences.of(device)
    for found in documents.with_key(view.db, subject.hex()):
        if isinstance(found.model, m.RespondableResource) and found.audience in own:
            return True
    return any(
        p.mrid(view, "dderc") == subject for p in dispatch_events.programs(view, device, "derp")
    )


def _respond(view: View, _place: ResolvedPath, response: m.Response) -> WriteResult:
    device, status = view.acting_for(response.end_device_lfdi), response.status
    if status is not None and not answers.is_defined(status, view.edition):
        raise RequestError(f"the status {status} is reserved")
    if not 0 <= (response.created_date_time or 0) < reading_types.LAST_SECOND:
        raise RequestError("createdDateTime is no time in seconds since 1970")
    event = answers.take(view, device, response)
    if not (event or _was_published_to(view, device, response.subject)):
        raise RequestError("the subject is the mRID of no event that this device was sent")
    audience, most = audiences.own(device.id), view.context.core.limits.objects_per_device
    record = envelope_responses.packed(response, view.settings.pen)
    if record and event and event.is_of_envelopes:
        envelope_responses.add(view.tx, [(device.id, record)], most)
        return WriteResult(201, envelope_responses.href_of(device.id, record))
    href = f"{RESPONSES}/{values.token(device.id, documents.encode(response))}"  # a repeat is one
    key = f"response:{response.subject.hex()}"
    documents.put(
        view.tx, Document(href, RESPONSES, audience, response, key, view.db.time + events.KEPT)
    )
    documents.trim(view.tx, RESPONSES, audience, most)
    return WriteResult(201, href)


def _responses(view: View, path: ResolvedPath) -> list[m.Response]:
    unknown = m.DefaultDERControlResponse if view.edition == "2018" else ()
    stored = [one for one in view.stored_in(path.href) if not isinstance(one, unknown)]
    return stored + envelope_responses.seen_in(view)


def _sets(view: View, _place: ResolvedPath) -> list[m.ResponseSet]:
    return [m.ResponseSet(href="/rsps/1", mrid=view.context.mrid("responses", view.context.lfdi))]


RESOURCES = open_to(
    Trust.SELF_SIGNED,
    Resource("ResponseSetList", "/rsps", load=_sets, order="mrid-"),
    Resource("ResponseSet", "/rsps/*"),
    Resource(
        "ResponseList",
        "/rsps/*/rsp",
        load=_responses,
        order="created_date_time- end_device_lfdi+",
        post=_respond,
    ),
    Resource("Response", "/rsps/*/rsp/*"),
)
