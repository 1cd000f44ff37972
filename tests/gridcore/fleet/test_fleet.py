from datetime import timedelta
from decimal import Decimal

import pytest

from gridcore.control import defaults, dispatches, replies
from gridcore.devices import registry, reports
from gridcore.devices.callers import ClientId
from gridcore.fleet import ConflictError, NotFoundError, UnreachableError, enrolment, grouping
from gridcore.fleet.enrolment import Applicant, ApplicantError
from gridcore.telemetry import recording
from gridcore.vocabulary import (
    Capability,
    InvalidValueError,
    Level,
    Limits,
    Notice,
    Price,
    Reading,
    Reply,
    Schedule,
    Shed,
    Step,
)
from tests.support.headend import NOON

HOUR, MINUTE = timedelta(hours=1), timedelta(minutes=1)


def reading(quantity, value, minutes_ago=5, minutes=5, **more):
    start = NOON - minutes_ago * MINUTE
    return Reading(quantity=quantity, value=value, start=start, duration=minutes * MINUTE, **more)


@pytest.mark.parametrize(
    ("sent", "watts"),
    [
        ([reading("power", 900, 10), reading("power", 1200), reading("power", 1, 15)], 1200),
        ([reading("energy", 100)], 1200),
        ([reading("energy_total", 5000, 10, 0), reading("energy_total", 5100, 5, 0)], 1200),
        ([reading("energy_total", 5000, 10, 0)], None),
        ([reading("power", 1200), reading("energy", 100)], 1200),
        ([reading("power", 1500, channel="in"), reading("power", -300, channel="out")], 1200),
        ([reading("power", 1200), reading("power", 700, resource="heater")], 1200),
        ([reading("power", 500, resource="pump"), reading("power", 700, resource="heater")], 1200),
        ([reading("power", 0)], 0),
        ([reading("power", 1200, quality="forecast")], None),
        ([reading("power", 1200, 120)], None),
        ([reading("power", 9, -1_000_000), reading("power", 1200)], 1200),
    ],
)
async def test_demand_is_told_from_the_most_direct_fresh_readings(core, admit, sent, watts):
    device = await admit("home")
    for one in sent:
        await core.store.write(lambda tx, one=one: recording.record(tx, device, [one]))
    assert (await core.fleet.demands()).get("home") == watts


async def test_a_repeated_reading_replaces_the_first(core, admit):
    device = await admit("home", "street")
    sent = [reading("power", 1), reading("power", 2), reading("power", 3, 10)]
    await core.store.write(lambda tx: recording.record(tx, device, sent))
    found = await core.fleet.readings("street")
    assert [(r.device, r.value, r.unit) for r in found] == [("home", 3, "W"), ("home", 2, "W")]
    assert await core.fleet.readings("home", NOON - 5 * MINUTE, NOON) == found[1:]


async def test_a_dispatch_names_who_cannot_take_it(core, admit):
    for name in ("home", "deaf-1"):
        await admit(name, "street")
    sent = await core.fleet.dispatch(Shed(2000), to="street", duration=HOUR)
    assert (sent.reached, sent.unreached) == (["home"], {"deaf-1": "it is deaf"})
    assert await core.fleet.delivery(sent.id) == sent
    with pytest.raises(UnreachableError, match="deaf-1: it is deaf"):
        await core.fleet.dispatch(Shed(2000), to="deaf-1", duration=HOUR)
    with pytest.raises(NotFoundError, match="did you mean 'street'"):
        await core.fleet.dispatch(Shed(2000), to="stret", duration=HOUR)
    with pytest.raises(InvalidValueError, match="past"):
        await core.fleet.dispatch(Shed(2000), to="home", start=NOON - HOUR, duration=HOUR)
    assert await core.store.read(lambda db: dispatches.recent(db, None)) == [sent.dispatch]


async def test_a_dispatch_is_modified_and_cancelled_under_one_id(core, clock, admit):
    await admit("home")
    prices = Schedule(tuple(Step(HOUR, Price(Decimal(p))) for p in ("0.10", "0.31")))
    sent = await core.fleet.dispatch(prices, to="home", start=NOON + MINUTE)
    assert (await core.fleet.delivery(sent.id)).dispatch.instruction == prices
    await clock.advance(2 * MINUTE)
    with pytest.raises(ConflictError, match="has begun"):
        await core.fleet.modify(sent.id, start=NOON + HOUR)
    changed = await core.fleet.modify(sent.id, Level(2), duration=HOUR)
    assert (changed.id, changed.dispatch.end) == (sent.id, NOON + 61 * MINUTE)
    await core.fleet.cancel(sent.id)
    await core.fleet.cancel(sent.id)
    assert [held for _, held in core.adapter.calls] == [{}, {sent.id: 0}, {sent.id: 1}, {}]
    with pytest.raises(ConflictError, match="cancelled"):
        await core.fleet.modify(sent.id, Level(1))


async def test_running_dispatches_follow_a_device_between_groups(core, admit):
    await admit("a", "north")
    await admit("b", "south")
    north = await core.fleet.dispatch(Level(1), to="north", duration=HOUR)
    south = await core.fleet.dispatch(Level(2), to="south", duration=HOUR)
    await admit("new", "north")
    await core.store.write(lambda tx: grouping.regroup(tx, core.adapters, {"a": ["south"]}))
    assert (await core.fleet.delivery(north.id)).reached == ["new"]
    assert (await core.fleet.delivery(south.id)).reached == ["a", "b"]
    assert core.adapter.calls[-1] == ("a", {south.id: 0})


async def test_naming_an_aggregator_addresses_its_devices(core, admit):
    boss = await admit("boss", kind="aggregator")
    await admit("a", aggregator="boss")
    await admit("stranger")
    sent = await core.fleet.dispatch(Level(1), to="boss", duration=HOUR)
    await admit("b", aggregator="boss")
    assert (await core.fleet.delivery(sent.id)).reached == ["a", "b"]
    with pytest.raises(ConflictError, match="manages 2"):
        await core.store.write(lambda tx: enrolment.remove(tx, core.adapters, boss))


async def test_a_repeated_reply_is_stored_once_but_a_change_of_mind_is_kept(core, admit):
    device = await admit("home")
    sent = await core.fleet.dispatch(Level(1), to="home", duration=HOUR)
    for minute, status in enumerate(["opted_in", "opted_in", "opted_out", "opted_in"]):
        reply = Reply(dispatch=sent.id, device="", status=status, at=NOON + minute * MINUTE)
        await core.store.write(lambda tx, reply=reply: replies.record(tx, device, reply))
    assert [r.status for r in await core.fleet.replies(sent.id)] == [
        "opted_in",
        "opted_out",
        "opted_in",
    ]


async def test_each_default_limit_comes_from_the_nearest_audience(core, admit):
    await core.store.write(
        lambda tx: grouping.set_primacy(tx, core.adapters, grouping.add_group(tx, "street"), 70)
    )
    device = await admit("home", "city", "street")
    for audience, limits in {
        "all": Limits(export_watts=5000, import_watts=9000),
        "city": Limits(export_watts=3000),
        "street": Limits(export_watts=0),
    }.items():
        await core.store.write(
            lambda tx, a=audience, x=limits: defaults.store(tx, core.adapters, a, x)
        )
    found = await core.store.read(lambda db: defaults.effective(db, [device]))
    assert found == {device.id: Limits(export_watts=0, import_watts=9000)}


async def test_capabilities_merge_and_undelivered_messages_show_as_warnings(core, admit):
    device = await admit("home")
    for reported in (Capability(max_watts=5000), Capability(state_of_charge=0.0)):
        await core.store.write(lambda tx, r=reported: core.record_capability(tx, device, r))
    assert await core.fleet.capabilities() == {
        "home": Capability(device="home", max_watts=5000, state_of_charge=0)
    }
    for _ in range(2):
        await core.fleet.send(Notice(topic="t", text="hello", start=NOON, end=NOON), to="home")
    (warning,) = await core.store.read(lambda db: reports.warnings_of(db, device))
    assert (warning.message, warning.times) == ("a notice was not delivered: it has no display", 2)


@pytest.mark.parametrize(
    ("second", "cause"),
    [
        ({"name": "a"}, "already enrolled"),
        ({"name": "b", "lfdi": b"a" * 20}, "LFDI belongs to 'a'"),
        ({"name": "street"}, "names a group"),
        ({"name": "b", "groups": ("a",)}, "names a device"),
        ({"name": "All"}, "whole fleet"),
        ({"name": "two\nlines"}, "printable"),
        ({"name": "b", "aggregator": "nobody"}, "no aggregator"),
    ],
)
async def test_a_batch_with_one_bad_applicant_admits_nobody(core, second, cause):
    first = Applicant(name="a", kind="device", protocol="test", lfdi=b"a" * 20, groups=("street",))
    batch = [
        first,
        Applicant(**{"kind": "device", "protocol": "test", "lfdi": b"b" * 20, **second}),
    ]
    with pytest.raises(ApplicantError, match=cause) as refused:
        await core.store.write(lambda tx: enrolment.enroll(tx, core.adapters, batch))
    assert refused.value.index == 1
    assert await core.fleet.devices() == []


async def test_a_caller_is_known_from_enrolment_until_its_certificate_changes(core, admit):
    old, new = b"home".ljust(20, b"\0"), b"n" * 20
    assert await core.callers.identify(ClientId.of_lfdi(old), "test") == (None, False)
    device = await admit("home")
    assert await core.callers.identify(ClientId.of_lfdi(old), "test") == (device, False)
    applicant = Applicant(name="home", kind="device", protocol="test", lfdi=new)
    await core.store.write(lambda tx: enrolment.rekey(tx, core.adapters, device, applicant))
    assert await core.callers.identify(ClientId.of_lfdi(old), "test") == (None, True)
    assert (await core.callers.identify(ClientId.of_lfdi(new), "test")).device.id == device.id
    await core.store.write(
        lambda tx: enrolment.remove(tx, core.adapters, registry.named(tx, "home"))
    )
    assert await core.callers.identify(ClientId.of_lfdi(new), "test") == (None, False)
