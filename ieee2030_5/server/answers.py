"""What a response to an issued event means for the dispatches and backstops that it carries."""

from __future__ import annotations

from datetime import UTC, datetime

from msgspec.structs import replace

from gridcore.control import backstops, replies
from gridcore.vocabulary import Device, Reply, ReplyStatus
from ieee2030_5 import model as m
from ieee2030_5.server import action_mapping, dispatch_events, events, issued
from ieee2030_5.server.issued import Issued, Record
from ieee2030_5.server.view import View

_COMPLETED, _OPTED_OUT, _OPTED_IN = 3, 4, 5
_RESUMED = 15
_REFUSALS = (251, 252, 253)
_NO_MODES = {"mandatory", "baseline", "absorbing", "ramp", "after"}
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
_TO_A_BACKSTOP: dict[int, backstops.Answer] = {
    **dict.fromkeys((1, 5, 11), "acknowledged"),
    **dict.fromkeys((2, 3, 15), "started"),
    **dict.fromkeys((_OPTED_OUT, *_REFUSALS), "declined"),
}


def is_defined(status: int, edition: str) -> bool:
    return status in RESPONSE_MEANINGS and (status, edition) != (_RESUMED, "2018")


def take(view: View, device: Device, response: m.Response) -> Issued | None:
    """Returns its subject, if that is an event that the device was issued."""
    record = issued.record_of(view.db, device.id)
    event = issued.find(view.db, device.id, record, response.subject)
    if event is None or event.end + events.KEPT < view.now:
        return None
    code = response.status or 1
    declines = code == _OPTED_OUT or code in _REFUSALS
    # Of several dispatches in one event, one is taken as declined, and the rest are sent again.
    for name, revision in event.dispatches[:1] if declines else event.dispatches:
        if not _is_of_the_cutting(record, event, name, code):
            reply = _reply(view, device, event, response, name, revision)
            replies.record(view.tx, device, reply, to_a_piece=not event.whole)
    if code in _TO_A_BACKSTOP and not (declines and event.dispatches):
        backstops.record_answer(view.tx, device, event.backstops, _TO_A_BACKSTOP[code])
    if event.dispatches and event.family != "tp":
        # Of an event with several modes, a device may refuse one and run the others.
        runs_on = (
            code in _REFUSALS and not event.backstops and len(event.values.keys() - _NO_MODES) > 1
        )
        if (declines and not runs_on) or (code == _OPTED_IN and event.declined):
            _opt(view, device, record, event, out=declines)
    return event


def _is_of_the_cutting(record: Record, event: Issued, dispatch_id: str, code: int) -> bool:
    """Whether the response tells of one piece's end, while its dispatch goes on."""
    if RESPONSE_MEANINGS[code][0] in ("cancelled", "superseded"):
        return dispatch_id in event.outlived_by
    if code not in (_COMPLETED, 254):
        return False
    later = (e for e in record.events if e.cancelled is None and e.end > event.end)
    return any(other.carries(dispatch_id) for other in later)


def _reply(
    view: View, device: Device, event: Issued, response: m.Response, name: str, revision: int
) -> Reply:
    code, applied = response.status or 1, getattr(response, "applied_target_reduction", None)
    status, detail = RESPONSE_MEANINGS[code]
    return Reply(
        dispatch=name,
        device=device.name,
        status=status,
        at=datetime.fromtimestamp(response.created_date_time or view.now, UTC),
        revision=revision,
        code=str(code),
        watts=applied and action_mapping.watts_shed(event.values, applied, event.end - event.start),
        detail=detail,
    )


def _opt(view: View, device: Device, record: Record, event: Issued, *, out: bool) -> None:
    marked = [replace(e, declined=out) if e is event else e for e in record.events]
    issued.save(view.tx, device.id, replace(record, events=marked))
    replies.opt(view.tx, device, *event.dispatches[0], out=out)
    dispatch_events.issue(view.tx, view.context, [device])
