"""Subscriptions, and notifications over mutual TLS."""

from datetime import timedelta

import pytest

from gridcore.vocabulary import Level
from tests.support import sep2
from tests.support.headend import NOON
from tests.support.sep2 import XML, configured, mrid, xml
from tests.support.sep2_content import WATTS, log_event

HOUR = timedelta(hours=1)


async def told(site, inbox, after=0):
    await site.clock.advance(after)
    return inbox.take()


async def control_list(client):
    return (await client.programs("DemandResponseProgramList"))[0]["EndDeviceControlListLink/@href"]


@pytest.mark.rule("SUB-1", "SUB-2", "SUB-3", "SUB-4", "SUB-5", "SUB-6", "SUB-10", "SUB-14")
async def test_a_list_notifies_of_changes_also_by_the_clock(site, home):
    inbox, controls = await site.inbox(home), await control_list(home)
    await site.join("other")
    assert (await home.get(controls))["@subscribable"] == "1"
    location = (await home.subscribe(f"{controls}?l=5", inbox.url, limit=1)).location
    await home.subscribe("/dr", f"{inbox.url}/parent")
    await site.fleet.dispatch(Level(1), to="other", duration=HOUR)
    assert await told(site, inbox) == []

    await site.fleet.dispatch(Level(1), to="home", start=NOON + HOUR, duration=HOUR)
    (first,) = await told(site, inbox)
    assert inbox.requests[0][:2] == ("/", XML)
    assert (first["subscribedResource"], first["Resource/@href"]) == (controls, controls)
    assert (first["status"], first["subscriptionURI"]) == ("0", site.head_end.sep2_url + location)
    (resource,) = first.all("Resource")
    kind = resource.element.get("{http://www.w3.org/2001/XMLSchema-instance}type")
    assert kind == "EndDeviceControlList"
    await site.fleet.dispatch(Level(2), to="home", start=NOON + 5 * HOUR, duration=HOUR)
    (second,) = await told(site, inbox)
    assert (second["Resource/@all"], second["Resource/@results"]) == ("2", "1")
    (started,) = await told(site, inbox, HOUR)
    assert started["Resource/EndDeviceControl/EventStatus/currentStatus"] == "1"
    (ended,) = await told(site, inbox, 3610)
    assert ended["Resource/@all"] == "1"


@pytest.mark.rule("SUB-5", "SUB-11")
@pytest.mark.usefixtures("database_url")
async def test_subscribing_again_renews(site, home):
    inbox, log = await site.inbox(home), f"{home.edev}/lel"
    first = await home.subscribe(log, f"{inbox.url}/old")
    again = await home.subscribe(site.head_end.sep2_url + log, f"{inbox.url}/new", 0, expect=204)
    assert (again.location, len(await home.follow("SubscriptionList"))) == (first.location, 1)
    await home.rate(1)
    await home.subscribe(f"{home.edev}/der/1/derg", inbox.url, limit=0)
    await home.post(log, log_event(1))
    (listed,) = await told(site, inbox)
    assert (inbox.requests[0][0], listed["Resource/@results"]) == ("/new", "0")
    await home.rate(2)
    assert [n.all("Resource") for n in await told(site, inbox)] == [[]]
    await home.send("DELETE", first.location, None, 204)
    await home.post(log, log_event(2))
    assert await told(site, inbox) == []


@pytest.mark.rule("SUB-1", "SUB-12", "SEC-15")
async def test_subscriptions_that_are_refused(site, home):
    other, here = await site.join("other"), (await site.inbox(home)).url
    band = {"attributeIdentifier": 0, "lowerThreshold": 0, "upperThreshold": 9}
    for resource, uri in [
        (f"{other.edev}/fsa", here),
        ("/nothing", here),
        ("/tm", here),
        ("/edev", here.replace("https", "http")),
        ("/edev", "/relative"),
    ]:
        assert (await home.subscribe(resource, uri, expect=400)).node["reasonCode"] == "1"
    assert (await home.subscribe("/edev", here, expect=400, Condition=band)).node[
        "reasonCode"
    ] == "3"
    assert await home.follow("SubscriptionList") == []


@configured(server={"callback_targets": []})
async def test_the_address_policy_applies(site, home):
    inbox = await site.inbox(home)
    assert b"callback_targets" in (await home.subscribe("/edev", inbox.url, expect=400)).body
    await home.subscribe(f"{home.edev}/lel", inbox.url.replace("127.0.0.1", "localhost"))
    await home.post(f"{home.edev}/lel", log_event(1))
    assert (await told(site, inbox), inbox.requests) == ([], [])


@pytest.mark.rule("SUB-12")
async def test_a_condition(site, home):
    inbox, mirror = await site.inbox(home), await home.mirror(WATTS)
    meter = await home.get((await home.meter(mirror, 100, 50)).location)
    assert (await home.get(meter["ReadingLink/@href"]))["@subscribable"] == "3"
    band = {"attributeIdentifier": 0, "lowerThreshold": 10, "upperThreshold": 100}
    await home.subscribe(meter["ReadingLink/@href"], inbox.url, Condition=band)
    for value, notified in [(100, []), (101, ["101"]), (10, []), (9, ["9"])]:
        await home.meter(mirror, 100, value)
        assert [n["Resource/value"] for n in await told(site, inbox)] == notified


@pytest.mark.rule("SUB-10", "SUB-14")
async def test_it_retries_with_back_off_and_across_a_restart(tmp_path):
    async with sep2.bench(tmp_path / "listener") as elsewhere:
        inbox = await elsewhere.inbox(await elsewhere.join("home"))
        inbox.status = 503
        async with sep2.bench(tmp_path / "server") as site:
            home = await site.join("home")
            await home.subscribe(await control_list(home), inbox.url)
            await site.fleet.dispatch(Level(1), to="home", duration=HOUR)
            assert await told(site, inbox, 100) == []
            assert 5 <= len(inbox.requests) <= 8
        inbox.status = 204
        async with sep2.bench(tmp_path / "server") as site:
            assert [n["Resource/@all"] for n in await told(site, inbox, 600)] == ["1"]


@configured(sep2={"notification_patience": 60})
@pytest.mark.rule("SUB-9")
@pytest.mark.parametrize(("status", "seconds"), [(400, 0), (500, 200)])
async def test_an_unwanted_subscription_is_dropped(site, home, status, seconds):
    inbox = await site.inbox(home)
    inbox.status = status
    await home.subscribe(f"{home.edev}/lel", inbox.url)
    await home.post(f"{home.edev}/lel", log_event(1))
    await site.clock.advance(seconds)
    assert await home.follow("SubscriptionList") == []
    assert any("dropped" in warning for warning in await site.warnings("home"))
    notification = xml("Notification", subscribedResource="/x", status=0, subscriptionURI="/y")
    await home.post("/ntfy", notification, 400)


@pytest.mark.rule("SUB-7", "EDEV-4")
@pytest.mark.usefixtures("database_url")
async def test_the_end_of_a_subscription_is_told(site):
    manager = await site.join("manager", "aggregator")
    inbox = await site.inbox(manager)
    program = await site.publish(xml("DERProgram", mRID=mrid(1), primacy=1), to="all")
    await manager.subscribe(f"{program}/derc", inbox.url)
    devices = (await manager.subscribe("/edev", inbox.url)).location
    await site.managed("east", "manager", 1)
    assert [n["Resource/@all"] for n in await told(site, inbox)] == ["2"]
    await site.operator.remove("east")
    assert [n["Resource/@all"] for n in await told(site, inbox)] == ["1"]
    await site.sep2.set_rates("all", poll=30, resource="EndDeviceList")
    assert [n["Resource/@pollRate"] for n in await told(site, inbox)] == ["30"]
    for href, status in [(program, "4"), (devices, "1")]:
        await site.sep2.remove(href)
        assert [n["status"] for n in await told(site, inbox)] == [status]
    assert await manager.follow("SubscriptionList") == []


async def test_a_revoked_device_is_told_nothing(site, home):
    inbox = await site.inbox(home)
    sent = await site.fleet.dispatch(Level(1), to="home", duration=HOUR)
    await home.subscribe(await control_list(home), inbox.url)
    await site.operator.revoke(name="home")
    await site.fleet.cancel(sent.id)
    assert (await told(site, inbox), inbox.requests) == ([], [])


@configured(sep2={"notification_spacing": 30, "subscription_seconds": 100})
@pytest.mark.rule("SUB-11")
async def test_spacing_and_lifetime(site, home):
    inbox, log = await site.inbox(home), f"{home.edev}/lel"
    await home.subscribe(log, inbox.url)
    for number, expected in enumerate([1, 0, 0]):
        await home.post(log, log_event(number))
        assert len(await told(site, inbox, 1)) == expected
    assert [n["Resource/@all"] for n in await told(site, inbox, 30)] == ["3"]
    await home.subscribe(log, inbox.url, expect=204)
    assert await told(site, inbox, 99) == []
    assert [n["status"] for n in await told(site, inbox, 2)] == ["1"]


@configured(limits={"objects_per_device": 2})
async def test_an_aggregator_has_room_for_each_of_its_devices(site):
    manager = await site.join("manager", "aggregator")
    inbox, (east, _) = await site.inbox(manager), await site.managed("east", "manager", 1)
    for resource in ("/edev", east, f"{east}/fsa", f"{east}/lel"):
        await manager.subscribe(resource, inbox.url)
    assert (await manager.subscribe("/derp", inbox.url, expect=400)).node["reasonCode"] == "2"
