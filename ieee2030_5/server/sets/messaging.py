"""Text messages, and the fleet's Notice as one."""

from __future__ import annotations

from datetime import datetime
from typing import Any

from gridcore.control import audiences
from gridcore.vocabulary import Device, Notice
from ieee2030_5 import model as m
from ieee2030_5.server import documents, events, values
from ieee2030_5.server.documents import Document
from ieee2030_5.server.errors import RequestError
from ieee2030_5.server.resources import open_to
from ieee2030_5.server.routing import Trust
from ieee2030_5.server.sets.programs import BY_PRIMACY, Family, event_lists
from ieee2030_5.server.view import View

_NORMAL = 1


def _program(view: View, **fields: Any) -> m.MessagingProgram:
    return m.MessagingProgram(**fields, locale=view.settings.locale)


PROGRAMS = Family("MessagingProgram", "msg", BY_PRIMACY, _program)


def interval_of(start: datetime, end: datetime) -> m.DateTimeInterval:
    seconds = round((end - start).total_seconds())
    if not 0 <= seconds < 2**32:
        raise RequestError(f"no interval runs from {start:%F %T} to {end:%F %T}")
    return m.DateTimeInterval(start=int(start.timestamp()), duration=seconds)


def issue_event(
    view: View, parent: str, audience: str, kind: Any, until: int, **fields: Any
) -> None:
    """Add an event of the server's own making to a stored list."""
    number = documents.next_number(view.tx, "event")
    event = kind(
        **fields,
        mrid=view.context.mrid(parent, view.db.time, prefix=number.to_bytes(6)),
        creation_time=view.now,
        event_status=events.status(events.SCHEDULED, view.now),
    )
    href = f"{parent}/e{number}"
    documents.put(view.tx, Document(href, parent, audience, event, event.mrid.hex(), until))


def show_notice(view: View, device: Device, notice: Notice) -> None:
    audience, interval = audiences.own(device.id), interval_of(notice.start, notice.end)
    program = view.context.resolve(f"/msg/{audience}")
    if documents.get(view.db, program.href) is None:
        made = PROGRAMS.implied(view, program, audience)
        documents.put(view.tx, Document(program.href, "/msg", audience, made, made.mrid.hex()))
    parent, topic = f"{program.href}/txt", values.text(notice.topic)
    for old in documents.under(view.db, parent):
        if old.model.description == topic and not events.is_ended_early(old.model):
            old.model.event_status = events.status(events.CANCELLED, view.now)
            documents.put(view.tx, old)
    issue_event(
        view,
        parent,
        audience,
        m.TextMessage,
        interval.start + interval.duration + events.LINGER,
        description=topic,
        interval=interval,
        priority=_NORMAL,
        text_message=values.text(notice.text, view.context.core.limits.body_bytes),
    )


RESOURCES = open_to(
    Trust.SELF_SIGNED, *PROGRAMS.resources(), *event_lists("TextMessage", "/msg/*/txt")
)
