"""What a client reports when the device's user acts."""

from collections.abc import Mapping
from typing import Any

from conformance.cases import case
from conformance.sep2 import content
from conformance.sep2.client import actions
from conformance.sep2.client.connecting import LONG
from conformance.sep2.client.context import Client, Event
from conformance.sep2.client.mock_server import Program
from conformance.sep2.documents import Node, new_mrid
from conformance.sep2.scenarios import limit

_LOAD: Mapping[str, Any] = {
    "area": "load-control",
    "needs": ["load-control", "user"],
    "driven": True,
    "seconds": LONG,
}
_ALL_RESPONSES = "07"


async def _opted_out(t: Client, event: Event, rule: str) -> Node:
    await t.following(feature="user")
    await t.response(event, 2)
    what = "report status 4, for the user's opting out"
    seconds = event["interval"]["duration"] - 3 * t.slot
    return await t.prompted(
        actions.OPT_OUT, what, lambda: t.said(event, 4), rule, event=event["mRID"], seconds=seconds
    )


async def _overridden(t: Client, allowed: int, rule: str) -> tuple[Event, int]:
    """A mandatory load control that has ended, and for how long the user was out of it."""
    body = {**content.load_control(), "drProgramMandatory": True, "overrideDuration": allowed}
    program, start = t.assign(Program(100, "DemandResponseProgram")), t.soon()
    event = t.event(program, body, start, 6 * t.slot, respond=_ALL_RESPONSES)
    out = await _opted_out(t, event, rule)
    await t.until(end := start + 6 * t.slot)
    return event, end - (out.number("createdDateTime") or int(out.exchange.time))


@case("short-override", "DRLC-2", "DRLC-7", **_LOAD)
async def short_override(t: Client) -> None:
    """The user may opt out of a mandatory event. Within overrideDuration it ends in 8."""
    event, seconds = await _overridden(t, 3600, "DRLC-2")
    last = await t.response(event, 8, rule="DRLC-7")
    said = last.number("overrideDuration")
    text = f"expected an overrideDuration of about {seconds} s, got {said}"
    near = said is not None and abs(said - seconds) <= t.slack
    t.check(near, text, last.exchange, "overrideDuration", rule="DRLC-7")


@case("long-override", "DRLC-7", **_LOAD)
async def long_override(t: Client) -> None:
    """An override that outlasts overrideDuration ends in 10."""
    event, _ = await _overridden(t, 1, "DRLC-7")
    await t.response(event, 10, rule="DRLC-7")


@case("prompt-override", "EVT-20", area="events", needs=["user"], driven=True, seconds=LONG)
async def prompt_override(t: Client) -> None:
    """Opting out of a randomized control brings the default back with no random delay."""
    program = t.assign(Program(100, default={"mRID": new_mrid(), "DERControlBase": limit(8000)}))
    more = {"respond": _ALL_RESPONSES, "spread_duration": 3600}
    await _opted_out(t, t.control(program, limit(5000), t.soon(), 3600, **more), "EVT-20")
    await t.applies(8000, t.device, "once its user has opted out", "EVT-20")


@case(
    "confirmed", "MSG-2", area="messaging", needs=["messaging", "user"], driven=True, seconds=LONG
)
async def confirmed(t: Client) -> None:
    """The user's confirmation of a message that asks for it is reported as 11."""
    program, body = (
        t.assign(Program(100, "MessagingProgram")),
        {"priority": 2, "textMessage": "OK?"},
    )
    message = t.event(program, body, t.soon(0), 3600, respond=_ALL_RESPONSES)
    await t.following(feature="user")
    await t.response(message, 2)
    what = "report status 11, for the user's confirmation"
    await t.prompted(
        actions.CONFIRM, what, lambda: t.said(message, 11), "MSG-2", event=message["mRID"]
    )
