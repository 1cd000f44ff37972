"""Responses to events. Those to a dispatch become its replies."""

from __future__ import annotations

from datetime import UTC, datetime

from gridcore.control import audiences, dispatches
from gridcore.vocabulary import Device, Reply, ReplyStatus
from ieee2030_5 import model as m
from ieee2030_5.server import (
    action_mapping,
    dispatch_events,
    documents,
    events,
    reading_types,
    values,
)
from ieee2030_5.server.documents import RESPONSES, Document
from ieee2030_5.server.errors import RequestError
from ieee2030_5.server.resources import Resource, open_to
from ieee2030_5.server.routing import ResolvedPath, Trust, WriteResult
from ieee2030_5.server.view import View

_COMPLETED, _RESUMED = 3, 15
RESPONSE_MEANINGS: dict[int, tuple[ReplyStatus, str]] = {
    1: ("received", ""),
    2: ("started", ""),
    3: ("completed", ""),
    4: ("opted_out", ""),
    5: ("opted_in", ""),
    6: ("cancelled", ""),
    7: ("superseded", ""),
    8: ("partly_completed", "the user opted out"),
    9: ("partly_completed", "the user opted in"),
    10: ("opted_out", "it ended without participation"),
    11: ("received", "the user acknowledged it"),
    12: ("rejected", "it cannot be displayed"),
    13: ("superseded", "by an event of another server"),
    14: ("superseded", "by an event of another program"),
    15: ("started", "resumed"),
    251: ("rejected", "not supported"),
    252: ("rejected", "not applicable"),
    253: ("rejected", "invalid"),
    254: ("rejected", "already expired"),
}


def _was_published_to(view: View, device: Device, subject: bytes) -> bool:
    own = audiences.of(device)
    for found in documents.with_key(view.db, subject.hex()):
        if isinstance(found.model, m.RespondableResource) and found.audience in own:
            return True
    return any(
        p.mrid(view, "dderc") == subject for p in dispatch_events.programs(view, device, "derp")
    )


def _reply(view: View, device: Device, step: dispatch_events.Step, response: m.Response) -> None:
    steps, code = step.dispatch.steps(), response.status or 1
    if code == _COMPLETED and step.number < len(steps) - 1:
        return
    _, duration, action = steps[step.number]
    applied = getattr(response, "applied_target_reduction", None)
    status, detail = RESPONSE_MEANINGS[code]
    reply = Reply(
        dispatch=step.dispatch.id,
        device=device.name,
        status=status,
        at=datetime.fromtimestamp(response.created_date_time or view.now, UTC),
        revision=step.dispatch.revision,
        code=str(code),
        watts=applied
        and action_mapping.watts_shed(action, step.form, applied, duration.total_seconds()),
        detail=detail,
    )
    dispatches.record_reply(view.tx, device, reply)


def _respond(view: View, _place: ResolvedPath, response: m.Response) -> WriteResult:
    device, status = view.acting_for(response.end_device_lfdi), response.status
    if status not in (None, *RESPONSE_MEANINGS) or (status == _RESUMED and view.edition == "2018"):
        raise RequestError(f"the status {status} is reserved")
    if not 0 <= (response.created_date_time or 0) < reading_types.LAST_SECOND:
        raise RequestError("createdDateTime is no time in seconds since 1970")
    if step := dispatch_events.step_of(view.db, device, response.subject):
        _reply(view, device, step, response)
    elif not _was_published_to(view, device, response.subject):
        raise RequestError("the subject is the mRID of no event that this device was sent")
    audience = audiences.own(device.id)
    href = f"{RESPONSES}/{values.token(device.id, documents.encode(response))}"  # a repeat is one
    key = f"response:{response.subject.hex()}"
    documents.put(
        view.tx, Document(href, RESPONSES, audience, response, key, view.db.time + events.KEPT)
    )
    documents.trim(view.tx, RESPONSES, audience, view.context.core.limits.objects_per_device)
    return WriteResult(201, href)


def _responses(view: View, path: ResolvedPath) -> list[m.Response]:
    unknown = m.DefaultDERControlResponse if view.edition == "2018" else ()
    return [one for one in view.stored_in(path.href) if not isinstance(one, unknown)]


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
