"""The timeline of events, and making, changing and cancelling one."""

import secrets
from collections.abc import Sequence
from datetime import datetime, timedelta, tzinfo
from typing import Any

from aiohttp import web

from gridcore.errors import TielineError
from gridcore.fleet import ConflictError, NotFoundError, UnreachableError
from gridcore.vocabulary import Action, Dispatch
from tieline.api.dispatches import list_replies, show_dispatch
from tieline.api.routing import Call, Paging, Routes
from tieline.console.charts import time_ticks
from tieline.console.rendering import Form, redirect, render, segment
from tieline.services import dispatch_views, quantities
from tieline.services.dispatch_views import EventSummary

route = Routes(pages=True)

_PAGE = 30
_KINDS = [(name, name.replace("-", " ").capitalize()) for name in quantities.ACTIONS]


def _timeline(shown: Sequence[EventSummary], now: datetime, zone: tzinfo) -> dict[str, Any] | None:
    """The events within a day of now, as percentages of the span that holds them."""
    day, margin = timedelta(days=1), timedelta(minutes=20)
    near = [e for e in shown if e.dispatch.end > now - day and e.dispatch.start < now + day][:12]
    if not near:
        return None
    low = max(min(now, *(e.dispatch.start for e in near)), now - day) - margin
    high = min(max(now, *(e.dispatch.end for e in near)), now + day) + margin

    def at(moment: datetime) -> float:
        return round(min(max(100 * ((moment - low) / (high - low)), 0), 100), 2)

    bars = [
        (e, at(e.dispatch.start), max(at(e.dispatch.end) - at(e.dispatch.start), 0.5)) for e in near
    ]
    return {
        "bars": bars,
        "now": at(now),
        "ticks": time_ticks(low.timestamp(), high.timestamp(), zone),
    }


@route("GET /events")
async def event_list(call: Call, query: Paging) -> web.Response:
    found = await call.operator.read_sites(
        lambda db, adapters: dispatch_views.recent(db, adapters, _PAGE + 1, before=query.after)
    )
    shown, following = found[:_PAGE], found[-2].dispatch.id if len(found) > _PAGE else None
    timeline = _timeline(shown, call.operator.fleet.now(), call.operator.zone)
    return render(call, "events.html", events=shown, following=following, timeline=timeline)


def _asked(
    call: Call, form: Form, required: bool
) -> tuple[Action | None, datetime | None, timedelta | None]:
    now, zone = call.operator.fleet.now(), call.operator.zone
    parse = quantities.ACTIONS.get(form["kind"], quantities.ACTIONS["shed"])
    return (
        form.read("value", parse, required),
        form.read("start", lambda text: quantities.parse_time(text, now, zone), required=False),
        form.read("duration", quantities.parse_duration, required),
    )


def _blame(form: Form, error: TielineError, otherwise: str) -> None:
    if isinstance(error, NotFoundError | UnreachableError):
        form.blame(otherwise, error)
    else:
        about_start = isinstance(error, ConflictError) or "start" in str(error)
        form.blame("start" if about_start else "duration", error)


@route("GET /dispatch", needs="operator")
@route("POST /dispatch")
async def new_event(call: Call) -> web.Response:
    to = call.request.query.get("to", "all")
    form = Form(call, to=to, kind="shed", start="now", duration="30m", key=secrets.token_hex(12))
    preview = None
    if call.request.method == "POST":
        audience = form.read("to", str)
        action, start, duration = _asked(call, form, required=True)
        if action and audience and not form.errors:
            try:
                preview = await call.operator.fleet.dispatch(
                    action,
                    to=audience,
                    start=start,
                    duration=duration,
                    mandatory=bool(form["mandatory"]),
                    key=f"console:{form['key'][:64]}" if form["key"] else None,  # a double click
                    preview=form["action"] != "send",
                )
                if form["action"] == "send":
                    return redirect(f"/events/{preview.id}")
            except TielineError as error:
                _blame(form, error, "to")
    groups = await call.operator.groups()
    return render(
        call, "dispatch.html", form.status, form=form, preview=preview, groups=groups, kinds=_KINDS
    )


def _as_typed(dispatch: Dispatch) -> dict[str, str]:
    kind = str(dispatch.instruction.__struct_config__.tag).replace("_", "-")
    return {"kind": kind, "duration": quantities.show_duration(dispatch.duration)}


@route("GET /events/{dispatch_id}")
async def event(call: Call, dispatch_id: str, query: Paging) -> web.Response:
    return await _event_page(call, dispatch_id, query, None)


async def _event_page(
    call: Call, dispatch_id: str, query: Paging, form: Form | None
) -> web.Response:
    summary, targets = (
        await show_dispatch(call, dispatch_id),
        await list_replies(call, dispatch_id, query),
    )
    form = form or Form(call, **_as_typed(summary.dispatch))
    return render(
        call, "event.html", form.status, event=summary, targets=targets, form=form, kinds=_KINDS
    )


@route("POST /events/{dispatch_id}")
async def modify(call: Call, dispatch_id: str) -> web.Response:
    form = Form(call)
    action, start, duration = _asked(call, form, required=False)
    if not form.errors:
        try:
            await call.operator.fleet.modify(dispatch_id, action, start=start, duration=duration)
            return redirect(f"/events/{segment(dispatch_id)}")
        except TielineError as error:
            _blame(form, error, "value")
    return await _event_page(call, dispatch_id, Paging(), form)


@route("POST /events/{dispatch_id}/cancel")
async def cancel(call: Call, dispatch_id: str) -> web.Response:
    await call.operator.cancel(dispatch_id)
    return redirect(f"/events/{segment(dispatch_id)}")
