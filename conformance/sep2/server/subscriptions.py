"""Subscriptions, and the notifications that follow."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any
from urllib.parse import urlsplit

from conformance.cases import case
from conformance.sep2.documents import XSI_TYPE, Fields, Node, node_of
from conformance.sep2.scenarios import limit
from conformance.sep2.server import actions
from conformance.sep2.server.context import STEERED, Inbox, Server
from conformance.sep2.server.events import STATUS
from conformance.sep2.server.mock_client import MockClient, by_mrid, with_query
from conformance.sep2.server.reports import mirrored, new_mirror

_CSIP: Mapping[str, Any] = {"area": "subscription", "profiles": ["csip"], **STEERED}


@dataclass(frozen=True)
class SubscriptionUnderTest:
    t: Server
    caller: MockClient
    inbox: Inbox
    list_href: str
    location: str
    fields: Fields

    async def notified(
        self, what: str, wanted: Callable[[Node], object], rule: str = "SUB-10"
    ) -> Node:
        t = self.t
        found = await t.eventually(lambda: next(filter(wanted, self.inbox.received), None), 60)
        if found is None:
            last = self.inbox.received[-1].exchange if self.inbox.received else None
            t.fail(f"no notification {what} arrived", last, rule=rule)
        t.checks += 1
        return found

    async def carrying(self, fields: Fields, rule: str = "SUB-10") -> Node:
        def holds(notification: Node) -> Node | None:
            return by_mrid([i for r in notification.every("Resource") for i in r.items], fields)

        return await self.notified(f"with the mRID {fields['mRID']}", holds, rule)

    async def is_gone(self) -> bool:
        return (await self.caller.request("GET", self.location)).status == 404


def _terms(href: str, inbox: Inbox, **terms: object) -> Fields:
    usual = {"subscribedResource": href, "Condition": None, "encoding": 0, "level": "+S1"}
    return {**usual, "limit": 255, "notificationURI": inbox.url, **terms}


async def subscribe(
    t: Server, caller: MockClient, href: str, **terms: object
) -> SubscriptionUnderTest:
    list_href = caller.follow(await caller.device(), "SubscriptionList")
    if not (await caller.get(href)).number("@subscribable"):
        t.not_applicable(f"{href} is not subscribable")
    inbox = await t.inbox(caller)
    fields = _terms(href, inbox, **terms)
    location = await caller.create(list_href, "Subscription", fields)
    t.cleanup.push_async_callback(caller.request, "DELETE", location)
    return SubscriptionUnderTest(t, caller, inbox, list_href, location, fields)


async def watched_program(t: Server, **terms: object) -> tuple[Node, SubscriptionUnderTest]:
    program = await t.program(("DERControl", t.control(limit(9000), 7200)))
    return program, await subscribe(t, t.me, t.me.follow(program, "DERControlList"), **terms)


async def add_control(t: Server, program: Node) -> Fields:
    control = t.control(limit(5000), 3600)
    await t.add(program, ("DERControl", control))
    return control


@case("subscribe", "SUB-1", "SUB-2", "SUB-11", area="subscription", writes=True, stage="alone")
async def kept(t: Server) -> None:
    """A subscription is kept, renewed by a second POST, and deleted."""
    href = t.me.follow(await t.me.device(), "FunctionSetAssignmentsList")
    made = await subscribe(t, t.me, href)
    t.same(await t.me.get(made.location, "Subscription"), made.fields, "SUB-2")
    again = await t.me.send("POST", made.list_href, "Subscription", made.fields)
    t.me.answers(again, 204, rule="SUB-11")
    if (other := again.theirs.header("Location")) and other != made.location:
        t.cleanup.push_async_callback(t.me.request, "DELETE", other)
    t.me.answers(await t.me.request("DELETE", made.location), 200, 204, rule="SUB-2")
    t.check(await made.is_gone(), "it is served after DELETE", t.exchanges[-1], rule="SUB-2")


@case("CORE-018", "SUB-2", "SUB-4", "SUB-6", "SUB-7", "SUB-10", "SUB-14", **_CSIP)
async def notification(t: Server) -> None:
    """A change brings a notification that names its subscription and carries the resource."""
    program, made = await watched_program(t)
    got = await made.carrying(await add_control(t, program))
    t.field_is(got, "status", 0, rule="SUB-7")
    kind = got.every("Resource")[0].element.get(XSI_TYPE, "none")
    text = f"expected xsi:type DERControlList, got {kind}"
    t.check(kind.endswith("DERControlList"), text, got.exchange, "Resource", rule="SUB-6")
    named = urlsplit(got["subscriptionURI"] or "")
    held = named.scheme and named.path == urlsplit(made.location).path
    text = f"expected subscriptionURI to be the absolute URL of {made.location}"
    t.check(held, text, got.exchange, "subscriptionURI", rule="SUB-4")


@case("notification-limit", "SUB-5", area="subscription", **STEERED)
async def limited(t: Server) -> None:
    """A notification holds no more items than the subscription's limit, in list order."""
    program, made = await watched_program(t, limit=1)
    got = await made.carrying(await add_control(t, program))
    count = len(got.every("Resource.DERControl"))
    t.check(count == 1, f"expected 1 item, got {count}", got.exchange, "Resource")


@case("subscription-query", "SUB-3", area="subscription", **STEERED)
async def query_ignored(t: Server) -> None:
    """A query in subscribedResource is ignored."""
    program = await t.program(("DERControl", t.control(limit(9000), 7200)))
    made = await subscribe(t, t.me, with_query(t.me.follow(program, "DERControlList"), "s=9&l=0"))
    await made.carrying(await add_control(t, program), "SUB-3")


@case("condition", "SUB-12", area="subscription", needs=["mirror"], writes=True)
async def condition(t: Server) -> None:
    """A Reading that leaves a Condition's band is notified, and one within it is not."""
    location, mirror, meter = await new_mirror(t)

    async def measure(value: int) -> None:
        fields = {"mRID": meter, "Reading": {"value": value}}
        await t.me.send("POST", location, "MirrorMeterReading", fields)

    await measure(100)
    href = t.me.follow(await mirrored(t, mirror, meter), "Reading")
    if (await t.me.get(href)).number("@subscribable") not in (2, 3):
        t.not_applicable("the Reading takes no conditional subscription")
    made = await subscribe(t, t.me, href, Condition=_band(0))
    await measure(150)
    await t.sleep(5)
    for early in made.inbox.received:  # the sense of the band is unconfirmed
        inside = early.number("Resource.value") == 150
        t.should(not inside, "150 is within the band, and was notified", early.exchange, "value")
    await measure(500)
    await made.notified("of the value 500", lambda n: n.number("Resource.value") == 500, "SUB-12")


def _band(attribute: int) -> Fields:
    return {"attributeIdentifier": attribute, "lowerThreshold": 0, "upperThreshold": 200}


@case("condition-refused", "SUB-12", area="subscription", writes=True, stage="alone")
async def condition_refused(t: Server) -> None:
    """A Condition on anything but a reading's value gets 400, with reasonCode 3."""
    device = await t.me.device()
    href = t.me.follow(device, "SubscriptionList")
    fields = _terms(device.href, await t.inbox(t.me), Condition=_band(1))
    if not device.number("@subscribable"):
        t.not_applicable(f"{device.href} is not subscribable")
    got = await t.me.send("POST", href, "Subscription", fields)
    if location := got.theirs.header("Location"):
        t.cleanup.push_async_callback(t.me.request, "DELETE", location)
    if t.me.answers(got, 400) and (error := node_of(got)):
        t.field_is(error, "reasonCode", 3)


@case("MAINT-004", "SUB-10", "EVT-4", **_CSIP)
async def added_and_cancelled(t: Server) -> None:
    """Subscribers hear of an added control, and of its cancellation."""
    program, made = await watched_program(t)
    await made.carrying(control := await add_control(t, program))
    await t.act(actions.CANCEL, mrid=control["mRID"])

    def cancelled(notification: Node) -> bool:
        event = by_mrid(notification.every("Resource.DERControl"), control)
        return event is not None and event.number(STATUS) == 2

    await made.notified("of the cancellation", cancelled)


@case("CORE-019", "SUB-7", "SUB-10", **_CSIP, stage="alone")
async def ended_by_server(t: Server) -> None:
    """EndDevice and assignments can be subscribed to, and an ended subscription gets status 1."""
    device = await t.me.device()
    await subscribe(t, t.me, device.href)
    made = await subscribe(t, t.me, t.me.follow(device, "FunctionSetAssignmentsList"))
    await t.act(actions.REMOVE, targets=[urlsplit(made.location).path])
    got = await made.notified("of the end", lambda n: n.number("status"))
    t.field_is(got, "status", 1, rule="SUB-7")


@case("ERR-002", "SUB-9", **_CSIP)
async def refused(t: Server) -> None:
    """A subscription whose notification gets 400 is dropped."""
    program, made = await watched_program(t)
    made.inbox.status = 400
    await made.carrying(await add_control(t, program))
    gone = await t.eventually(made.is_gone, 30, every=0.5)
    t.check(gone, "the subscription is still there", t.exchanges[-1])


@case("ERR-002-restart", "SUB-10", **_CSIP, needs=["restart"], stage="alone")
async def restart(t: Server) -> None:
    """A subscription survives a restart of the server."""
    program, made = await watched_program(t)
    await t.act(actions.RESTART)

    async def back() -> bool:
        return (await t.me.request("GET", t.me.url)).status == 200

    t.expect(await t.eventually(back, 120, every=1), "the server did not come back")
    await made.carrying(await add_control(t, program))


@case("notification-retry", "SUB-14", area="subscription", **STEERED)
async def retried(t: Server) -> None:
    """A notification that meets an outage is sent again."""
    program, made = await watched_program(t)
    made.inbox.status = 503
    await made.carrying(await add_control(t, program))
    made.inbox.received.clear()
    made.inbox.status = 201
    t.check(await t.eventually(lambda: made.inbox.received, 150), "it was not sent again")
