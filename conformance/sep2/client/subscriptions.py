"""A client that subscribes, and an aggregator whose fleet changes."""

import re
from collections.abc import Callable, Mapping
from typing import Any
from urllib.parse import urlsplit

from conformance.cases import case
from conformance.exchange import Exchange
from conformance.http import Answer
from conformance.sep2.client import actions, serving
from conformance.sep2.client.connecting import LONG
from conformance.sep2.client.context import Client
from conformance.sep2.client.events import ran
from conformance.sep2.client.mock_server import DEVICES, Device, Group, Program
from conformance.sep2.documents import NS, XML, write
from conformance.sep2.scenarios import limit

_SUBSCRIBING: Mapping[str, Any] = {
    "area": "subscription",
    "profiles": ["csip"],
    "needs": ["subscription"],
    "driven": True,  # a client that runs on would keep the subscriptions of other cases
    "seconds": LONG,
}
_BEYOND_CSIP: Mapping[str, Any] = {**_SUBSCRIBING, "profiles": []}
_FLEET: Mapping[str, Any] = {**_SUBSCRIBING, "needs": ["subscription", "aggregator"]}


async def subscribing(t: Client, *programs: Program) -> Device:
    """The device that has these programs: a managed one, where the client is an aggregator."""
    t.mock.subscribable, group = 1, Group(list(programs))
    device = t.manage(group) if t.run.supports("aggregator") else t.device
    device.groups = [group]
    await t.following()
    await t.awaited("post a Subscription", lambda: t.sent("Subscription"), "SUB-2")
    await t.until(t.soon())
    return device


async def _announce(t: Client, device: Device, program: Program) -> None:
    await t.publish(program.events_href)
    await t.publish(f"{device.groups[0].href}/DERProgram")


async def acts_on_regrouping(
    t: Client, device: Device, respell: Callable[[bytes], bytes] = bytes
) -> tuple[bool, Exchange]:
    """Give the device another group. Does the client act on the notification?"""
    subscription = await t.subscribed(f"{device.href}/groups", "its assignments")
    device.groups = [group := Group([Program(100)])]
    got, path = await t.notify(subscription, respell=respell), f"{group.href}/DERProgram"
    patience = 2 * t.slot / t.options.pace
    read = await t.eventually(lambda: t.requests("GET", path), patience, every=1)
    return bool(read), got


@case("CORE-018", "SUB-2", "SUB-3", "SUB-4", "SUB-8", "SUB-13", **_SUBSCRIBING)
async def subscribes(t: Client) -> None:
    """The client subscribes, stops polling, and answers a notification with 201."""
    await subscribing(t, Program(100))
    for sent in t.sent("Subscription"):
        got, plain = sent.exchange, "?" not in (sent["subscribedResource"] or "")
        t.check(plain, "subscribedResource has a query", got, "subscribedResource", rule="SUB-3")
        absolute = urlsplit(sent["notificationURI"] or "").netloc
        t.expect(absolute, "notificationURI is relative", got, "notificationURI", rule="SUB-4")
    path = urlsplit(sent["subscribedResource"] or "").path
    before = len(t.requests("GET", path))
    await t.until(t.soon())
    polls = t.requests("GET", path)[before:]
    text = f"it went on polling {path} after it subscribed"
    t.should(len(polls) < 2, text, polls[-1] if polls else None, rule="SUB-13")
    await t.publish(path)


@case("CORE-019", "SUB-7", "SUB-8", "SUB-13", **_SUBSCRIBING)
async def ended(t: Client) -> None:
    """When the server ends a subscription, the client polls or subscribes again."""
    path = f"{(await subscribing(t, Program(100))).href}/groups"
    subscription = await t.subscribed(path, "its assignments")
    del t.mock.stored[subscription.fields["@href"]]
    before = len(t.requests("GET", path))
    got = await t.notify(subscription, status=1)
    t.check(got.status == 201, f"expected 201, got {got.outcome}", got, rule="SUB-8")
    await t.awaited(
        "take up its assignments again",
        lambda: bool(t.requests("GET", path)[before:] or t.subscription(path)),
        "SUB-7",
    )


@case("ERR-002", "SUB-9", **_SUBSCRIBING)
async def unwanted(t: Client) -> None:
    """A notification about something that the client never subscribed to gets 400."""
    await subscribing(t, Program(100))
    subscription = next(one for one in t.mock.stored.values() if one.name == "Subscription")
    got = await t.notify(subscription, about="/never-subscribed")
    t.check(got.status == 400, f"expected 400, got {got.outcome}", got, rule="SUB-9")


@case("not-subscribable", "SUB-1", **_BEYOND_CSIP)
async def not_subscribable(t: Client) -> None:
    """A list that takes no subscription is polled, and a conditional one gets no plain one."""
    t.mock.subscribable_as = {"DERProgram": 0, "EndDevice": 2}
    programs = f"{(await subscribing(t, Program(100))).groups[0].href}/DERProgram"
    for sent in t.sent("Subscription"):
        path = urlsplit(sent["subscribedResource"] or "").path
        allowed = path != programs and (path != DEVICES or sent.every("Condition"))
        text = f"it subscribed to {path}, whose subscribable does not allow that"
        t.check(allowed, text, sent.exchange, "subscribedResource")
    before = len(t.requests("GET", programs))
    await t.awaited("poll its programs", lambda: t.requests("GET", programs)[before:])


@case("typed-resource", "SUB-6", **_BEYOND_CSIP)
async def typed_resource(t: Client) -> None:
    """A notification is read whose Resource names its type with a namespace prefix."""
    device, prefixed = await subscribing(t, Program(100)), rf'xmlns:sep="{NS}" \g<0>sep:'.encode()
    if not (await acts_on_regrouping(t, device))[0]:
        t.skip("it does not act on a plain notification either; see MAINT-003")
    await t.until(t.soon())
    heard, got = await acts_on_regrouping(
        t, device, lambda xml: re.sub(rb'\w+:type="', prefixed, xml)
    )
    t.check(heard, f"it answered {got.outcome}, and did not take up its new group", got, "Resource")


@case("MAINT-004", "SUB-8", "RSP-6", **_SUBSCRIBING)
async def added_control(t: Client) -> None:
    """A control that is added and notified is run."""
    device = await subscribing(t, program := Program(100))
    event = t.control(program, limit(5000), t.soon(), t.slot)
    await _announce(t, device, program)
    await ran(t, event, device)


@case("MAINT-005", "EVT-7", "SUB-8", **_SUBSCRIBING)
async def primacy_swap(t: Client) -> None:
    """After two programs swap their primacies, the other one's event wins."""
    device = await subscribing(t, former := Program(90), latter := Program(100))
    former.primacy, latter.primacy = 100, 90
    await t.publish(f"{device.groups[0].href}/DERProgram")
    await t.until(t.soon())
    loser, winner = (t.control(p, limit(5000), t.soon(), t.slot) for p in (former, latter))
    for program in (former, latter):
        await _announce(t, device, program)
    await ran(t, winner, device, "EVT-7")
    await t.reported(loser, 1, 7, device=device, rule="EVT-7")


@case("MAINT-003", "FSA-1", "SUB-8", **_SUBSCRIBING)
async def moved(t: Client) -> None:
    """A device that is moved to another group runs that group's event."""
    device = await subscribing(t, Program(100))
    device.groups = [Group([program := Program(100)])]
    event = t.control(program, limit(5000), t.soon(), t.slot)
    await t.publish(f"{device.href}/groups")
    await ran(t, event, device, "FSA-1")


@case("UTIL-003", "CSIP-2", "SUB-2", **_FLEET)
async def program_lists(t: Client) -> None:
    """An aggregator reads each device's groups, and subscribes to their program lists."""
    first = t.manage(Group([Program(90)]))
    for device in (first, await subscribing(t, Program(100))):
        await t.subscribed(f"{device.groups[0].href}/DERProgram", "a device's program list")


@case("AGG-001", "CSIP-2", "SUB-8", **_FLEET)
async def new_device(t: Client) -> None:
    """An aggregator subscribes to EndDeviceList, and takes up a device that is added."""
    await subscribing(t, Program(100))
    await t.subscribed(DEVICES, "EndDeviceList")
    path = f"{t.manage(Group([Program(100)])).href}/groups"
    await t.publish(DEVICES)
    await t.awaited("read the new device's assignments", lambda: t.requests("GET", path), "CSIP-2")


@case("MAINT-001", "CSIP-2", "SUB-8", **_FLEET)
async def removed_device(t: Client) -> None:
    """An aggregator no longer answers for a device that was removed."""
    program = Program(100)
    gone = t.manage(Group([program]))
    stays = await subscribing(t, program)
    t.mock.managed.remove(gone)
    await t.publish(DEVICES)
    await t.until(t.soon())
    event = t.control(program, limit(5000), t.soon(), t.slot)
    await _announce(t, stays, program)
    await ran(t, event, stays)
    await t.reported(event, device=gone, rule="CSIP-2")


@case(
    "MAINT-002",
    "CSIP-2",
    "HTTP-8",
    area="end-device",
    profiles=["csip"],
    needs=["in-band-delete"],
    seconds=LONG,
)
async def deleted_device(t: Client) -> None:
    """An aggregator deletes a device in band, and takes the removed resource as the answer."""
    device = t.manage(Group([Program(100)]))
    removed = write("EndDevice", t.mock.resources()[device.href].fields)

    def return_it(exchange: Exchange) -> Answer:
        given = serving.answer(t.mock, exchange)
        deleted = (exchange.method, exchange.path, given[0]) == ("DELETE", device.href, 204)
        return (200, {"Content-Type": XML}, removed) if deleted else given

    t.intercept = return_it
    await t.start(feature="in-band-delete")
    await t.prompted(
        actions.DELETE_DEVICE,
        "DELETE the EndDevice",
        lambda: t.requests("DELETE", device.href),
        "CSIP-2",
        lfdi=device.lfdi,
    )
    await t.until(t.soon(2))
    again = t.requests("DELETE", device.href)[1:]
    text = "it repeated a DELETE that was answered with 200"
    t.check(not again, text, again[0] if again else None, rule="HTTP-8")
