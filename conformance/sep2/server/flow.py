"""Flow Reservation."""

from conformance.cases import case
from conformance.sep2.documents import Fields, Node, new_mrid, scaled
from conformance.sep2.server import actions
from conformance.sep2.server.context import STEERED, Server
from conformance.sep2.server.events import STATUS

_REQUEST = "FlowReservationRequest"


async def _request(t: Server) -> tuple[str, Fields]:
    now = t.time()
    request = {
        "mRID": new_mrid(),
        "creationTime": now,
        "energyRequested": scaled(7000),
        "intervalRequested": {"duration": 7200, "start": now + 3600},
        "powerRequested": scaled(7000),
        "RequestStatus": {"dateTime": now, "requestStatus": 0},
    }
    href = t.me.follow(await t.me.device(), f"{_REQUEST}List")
    return await t.me.create(href, _REQUEST, request), request


def _cancelled(t: Server, request: Fields) -> Fields:
    return {**request, "RequestStatus": {"dateTime": t.time(), "requestStatus": 1}}


async def _responses(t: Server, request: Fields) -> list[Node]:
    href = t.me.follow(await t.me.device(), "FlowReservationResponseList")
    return [one for one in await t.me.items(href) if one.holds("subject", request["mRID"])]


async def _next_response(t: Server, request: Fields, known: list[Node], rule: str) -> Node:
    async def new() -> Node | None:
        old = {one["mRID"] for one in known}
        return next((one for one in await _responses(t, request) if one["mRID"] not in old), None)

    if not (found := await t.eventually(new, 60, every=0.5)):
        t.fail("no new FlowReservationResponse names the request", t.exchanges[-1], rule=rule)
    t.checks += 1
    return found


@case("flow-reservation", "FLOW-2", "FLOW-3", area="flow-reservation", writes=True)
async def granted(t: Server) -> None:
    """A request gets a response that names it, and can be cancelled by PUT."""
    location, request = await _request(t)
    await _next_response(t, request, [], "FLOW-2")
    got = await t.me.send("PUT", location, _REQUEST, _cancelled(t, request))
    t.me.answers(got, 204, rule="FLOW-3")


@case("flow-revised", "FLOW-2", "FLOW-4", area="flow-reservation", needs=["regrants"], **STEERED)
async def revised(t: Server) -> None:
    """A revised grant is a new event that replaces the old, and a refusal has no duration."""
    location, request = await _request(t)
    t.cleanup.push_async_callback(t.me.send, "PUT", location, _REQUEST, _cancelled(t, request))
    first = await _next_response(t, request, [], "FLOW-2")
    names = {"request": request["mRID"], "name": t.me.identity.name}
    await t.act(actions.REGRANT, **names, watts=3500)
    second = await _next_response(t, request, [first], "FLOW-4")
    for old in (one for one in await _responses(t, request) if one["mRID"] == first["mRID"]):
        t.same(old, {"powerAvailable": {"value": first["powerAvailable.value"]}}, "FLOW-4")
        newer = (second.number("creationTime") or 0) > (old.number("creationTime") or 0)
        text = "the old grant is neither ended nor older than the new one"
        t.check(
            newer or old.number(STATUS) in (2, 4), text, old.exchange, old.mark(), rule="FLOW-4"
        )
    await t.act(actions.REGRANT, **names, watts=0)
    refusal = await _next_response(t, request, [first, second], "FLOW-4")
    t.field_is(refusal, "interval.duration", 0, rule="FLOW-4")
