"""The VTN's EiEvent and EiOpt, against raw messages."""

from datetime import timedelta

import pytest
from msgspec.structs import replace

from gridcore.bus import on
from gridcore.errors import TielineError
from gridcore.facts import OptScheduleChanged
from gridcore.vocabulary import Level
from openadr import Baseline, Event, Interval, Signal, Target, Unit
from openadr.events import WELL_KNOWN
from tests.support import openadr as raw
from tests.support.headend import NOON
from tests.support.openadr import event_answer, event_request, payload, raw_ven, sample, tag

MINUTE, HOUR, ZERO = timedelta(minutes=1), timedelta(hours=1), timedelta(0)


def simple(*values, **more):
    return Signal("SIMPLE", "level", tuple(Interval(HOUR / len(values), v) for v in values), **more)


def event(name="ev", minutes=0, **more):
    base = Event(id=name, start=NOON + minutes * MINUTE, duration=HOUR, signals=(simple(1),))
    return replace(base, **more)


@pytest.fixture
async def ven(tmp_path):
    changes = []

    @on(OptScheduleChanged)
    async def note(fact, fleet):
        changes.append(fact)

    async with raw_ven(tmp_path, note) as ven:
        ven.changes = changes
        await ven.join()
        yield ven


async def replies(ven, name="ev"):
    return (await ven.openadr.event(name)).replies["ven-a"]


@pytest.mark.rule("OADR-1", "OADR-2", "OADR-4", "OADR-40", "OADR-41", "OADR-63", "OADR-100")
@pytest.mark.rule("OADR-101", "OADR-102", "OADR-103", "OADR-105", "OADR-108", "OADR-111", "OADR-70")
async def test_all_of_an_event_reaches_the_wire(ven):
    other = await ven.another("ven-b")
    halves = (Interval(30 * MINUTE, -1), Interval(30 * MINUTE, -2))
    heaters, kilowatts = Target(device_classes=("Water_Heater",)), Unit("powerReal", scale="k")
    full = event(
        minutes=60,
        modification=7,
        signals=(simple(1, 2), Signal("LOAD_DISPATCH", "delta", halves, kilowatts, target=heaters)),
        baseline=Baseline(start=NOON, intervals=halves, unit=kilowatts, resources=("a", "b")),
        target=Target(vens=("ven-a", "ven-b"), parties=("party",), resources=("pump",)),
        start_after=2 * MINUTE,
        ramp_up=-5 * MINUTE,
        recovery=timedelta(weeks=1),
        test=True,
    )
    await ven.openadr.publish(full)
    said = await ven.poll()
    assert (said.code, said["vtnID"], said["marketContext"]) == (200, "VTN-A", raw.MARKET)
    assert said["oadrDistributeEvent/requestID"]
    assert (said["modificationNumber"], said["testEvent"]) == ("0", "true")
    assert said["properties/dtstart"] == "2030-06-03T13:00:00Z"
    timing = ("startafter", "x-eiNotification", "x-eiRampUp", "x-eiRecovery")
    assert [said[name] for name in timing] == ["PT2M", "PT0S", "-PT5M", "P7D"]
    assert said.all("interval/uid") == ["0", "1"] * 3 and not said.all("interval/dtstart")
    assert said.all("interval/duration") == ["PT30M"] * 6
    assert len(said.all("interval/signalPayload/payloadFloat")) == 6
    assert (said["eiEventBaseline/duration"], said["eiEventBaseline/resourceID"]) == ("PT1H", "a")
    assert said["eiEventSignal/eiTarget"] == "Water_Heater"
    assert (said.all("eiTarget/venID"), said.all("eiTarget/resourceID")) == (["ven-a"], ["pump"])
    await other.join()
    theirs = await other.poll()
    assert (theirs["eventID"], theirs.all("eiTarget/venID")) == ("ev", ["ven-b"])
    with pytest.raises(TielineError, match="already an event"):
        await ven.openadr.publish(full)


@pytest.mark.rule("OADR-104")
async def test_every_well_known_signal(ven):
    signals = [
        Signal(name, kind, (Interval(HOUR, 1),), item and Unit(item, "EUR" * ("curr" in item)))
        for name, types in WELL_KNOWN.items()
        for kind, items in types.items()
        for item in items
    ]
    await ven.openadr.publish(event(signals=tuple(signals)), to="all")
    assert len(set((await ven.poll()).all("signalID"))) == len(signals) > 30


@pytest.mark.invalid_payloads
@pytest.mark.rule("OADR-8", "OADR-9", "OADR-107", "OADR-111", "OADR-116")
async def test_a_bad_event_is_refused_when_it_is_made(ven):
    hour = (Interval(HOUR, 1),)
    for changes, words in [
        ({"duration": 2 * HOUR}, "add up to"),
        ({"signals": (simple(4),)}, "from 0 to 3"),
        ({"signals": (simple(1, id="s"), simple(2, id="s"))}, "used twice"),
        ({"signals": (simple(1, target=Target(resources=("a",))),)}, "only device classes"),
        ({"signals": (Signal("SIMPLE", "price", hour),)}, "is level"),
        ({"signals": (Signal("BID_LOAD", "setpoint", hour),)}, "powerReal"),
        ({"signals": (Signal("x-OWN", "LoadControlCapacity", hour),)}, "x-loadControlCapacity"),
        ({"target": Target(vens=("ven-z",))}, "no VEN has the venID"),
        ({"start": NOON - 2 * HOUR}, "past"),
        ({"start": NOON.replace(tzinfo=None)}, "time zone"),
    ]:
        with pytest.raises(TielineError, match=words):
            await ven.openadr.publish(event(**changes), to="all")
    assert await ven.openadr.events() == []


@pytest.mark.rule("OADR-5", "OADR-13", "OADR-14", "OADR-29", "OADR-66", "OADR-110", "OADR-115")
async def test_status_follows_the_clock(ven):
    price = Signal("ENERGY_PRICE", "priceMultiplier", (Interval(HOUR, 5),))
    timing = {"ramp_up": 30 * MINUTE, "start_after": 10 * MINUTE}
    await ven.openadr.publish(event(minutes=60, signals=(simple(1, 3), price), **timing), to="all")
    seen = []
    for minutes in (0, 30, 30, 30, 30, 10):
        await ven.clock.advance(minutes * MINUTE)
        said = await ven.send(event_request())
        seen.append((said["eventStatus"], said.all("currentValue")))
        assert said["modificationNumber"] in ("0", None)
        assert said["createdDateTime"] in (f"{ven.clock.now():%FT%TZ}", None)
    assert seen == [
        *(("far", ["0.0"]), ("near", ["0.0"])),
        *(("active", ["1.0", "5.0"]), ("active", ["3.0", "5.0"])),
        *(("completed", ["0.0"]), (None, [])),
    ]


@pytest.mark.rule("OADR-3", "OADR-15", "OADR-18", "OADR-27", "OADR-50")
async def test_order_and_reply_limit(ven):
    planned = {"f": (20, 1), "e": (10, 9), "d": (-30, 0), "c": (-5, 2), "b": (-9, 2), "g": (-1, 1)}
    for name, (minutes, priority) in planned.items():
        await ven.openadr.publish(event(name, minutes, priority=priority), to="all")
    await ven.openadr.cancel("b")
    assert (await ven.poll()).all("eventID") == list("gbcdef")
    assert (await ven.send(event_request(limit=2))).all("eventID") == list("gb")


@pytest.mark.parametrize(("first", "status"), [("optIn", "rejected"), ("optOut", "cancelled")])
async def test_only_a_ven_that_took_part_can_refuse_a_cancellation(ven, first, status):
    await ven.openadr.publish(event(), to="all")
    await ven.poll()
    await ven.send(event_answer(("ev", 0, first)))
    await ven.openadr.cancel("ev")
    await ven.poll()
    await ven.send(event_answer(("ev", 1, "optOut")))
    assert (await replies(ven)).status == status


@pytest.mark.rule("OADR-5", "OADR-10", "OADR-20", "OADR-47", "OADR-52")
async def test_modify_and_cancel(ven):
    await ven.openadr.publish(event(minutes=-40, signals=(simple(1, 2),)), to="all")
    for changes in ({"minutes": -39}, {"minutes": -40, "signals": (simple(3, 2),)}):
        with pytest.raises(TielineError, match="has begun"):
            await ven.openadr.modify(event(**changes))
    endless = Signal("SIMPLE", "level", (Interval(30 * MINUTE, 1), Interval(ZERO, 3)))
    await ven.openadr.modify(event(minutes=-40, duration=ZERO, signals=(endless,)))
    await ven.clock.advance(48 * HOUR)
    said = await ven.poll()
    assert (said["modificationNumber"], said["currentValue"]) == ("1", "3.0")
    await ven.openadr.cancel("ev")
    for _ in range(2):
        said = await ven.poll()
        assert (said["modificationNumber"], said["eventStatus"]) == ("2", "cancelled")
        await ven.clock.advance(60)
    await ven.send(event_answer(("ev", 2, "optIn")))
    assert (await replies(ven)).status == "cancelled"
    assert (await ven.send(event_request())).all("eventID") == []


async def test_events_follow_a_ven_in_and_out_of_a_group(ven):
    operator = ven.head_end.operator
    await ven.another("ven-b", groups=("north",))
    await ven.openadr.publish(event(target=Target(groups=("north",))))
    await ven.fleet.dispatch(Level(1), to="north", duration=HOUR)
    await operator.add_group("south")
    for number, (group, status) in enumerate([("north", "active"), ("south", "cancelled")] * 2):
        await operator.move(["ven-a"], to=[group])
        said = await ven.poll()
        assert said.all("eventStatus") == [status] * 2
        assert said.all("modificationNumber") == [str(number)] * 2


async def test_a_group_cannot_be_removed_from_under_its_event(ven):
    operator = ven.head_end.operator
    await ven.another("ven-b", groups=("north",))
    await ven.openadr.publish(event("ev-north"), to="north")
    await operator.remove("ven-b")
    with pytest.raises(TielineError, match="ev-north is for the group 'north'"):
        await operator.remove_groups(["north"])
    await ven.openadr.cancel("ev-north")
    await operator.remove_groups(["north"])


@pytest.mark.rule("OADR-16", "OADR-17", "OADR-25", "OADR-33", "OADR-42", "OADR-48")
async def test_answers(ven):
    await ven.openadr.publish(event("ev-asked"), to="all")
    assert (await ven.send(sample("created-event-error-only"))).code == 200
    assert (await ven.send(event_answer(("ev-asked", 0, "optIn"), code=459))).code == 200
    assert (await ven.send(event_answer())).code == 459
    assert (await ven.send(event_answer(("ev-asked", 1, "optIn")))).code == 450
    assert await replies(ven, "ev-asked") is None
    said = await ven.send(event_answer(("unknown", 0, "optIn"), ("ev-asked", 0, "optIn")))
    assert (said.code, (await replies(ven, "ev-asked")).status) == (452, "opted_in")
    assert (await ven.send(sample("created-event-empty-request-id"))).code == 200
    assert (await replies(ven, "ev-asked")).status == "opted_out"


def opt(name, kind="optOut", start=None, length="PT1H", about="", target="", extra="", market=None):
    available = tag("x:available", raw.period(start, length, extra))
    return payload(
        "oadrCreateOpt",
        tag("ei:optID", name) + tag("ei:optType", kind) + tag("ei:optReason", "economic"),
        raw.optional("emix:marketContext", market) + raw.ven_id(),
        tag("x:vavailability", tag("x:components", available)) if start else "",
        tag("ei:createdDateTime", "2030-06-03T12:00:00Z") + raw.request_id("req-o"),
        about + tag("ei:eiTarget", target),
    )


def cancellation(name):
    return payload("oadrCancelOpt", raw.request_id(""), tag("ei:optID", name), raw.ven_id())


def resources(*names):
    return "".join(tag("ei:resourceID", name) for name in names)


@pytest.mark.rule("OADR-206", "OADR-207", "OADR-208", "OADR-209", "OADR-211")
async def test_an_opt_refines_an_event(ven):
    aimed, about = event(minutes=5, target=Target(resources=("a", "b"))), raw.qualified("ev")
    await ven.openadr.publish(aimed, to="all")
    await ven.openadr.publish(event("quiet", response_required=False), to="all")
    no_class = tag("o:oadrDeviceClass", resources("a")) + "</o:oadrCreateOpt>"
    for text, code in [
        (opt("o"), 459),
        (opt("", about=about), 452),
        (opt("o", start="13:00", about=about), 459),
        (opt("o", about=about).replace("</o:oadrCreateOpt>", no_class), 459),
        (opt("o", about=about, target=raw.ven_id("ven-z")), 452),
        (opt("o", about=about, target=resources("z")), 462),
        (opt("o", about=raw.qualified("ev", 1)), 450),
        (opt("o", about=raw.qualified("quiet")), 451),
    ]:
        said = await ven.send(text)
        assert (said.name, said.code, said["requestID"]) == ("oadrCreatedOpt", code, "req-o")
    assert (await ven.openadr.ven("ven-a")).opts == []
    await ven.send(opt("part", about=about, target=resources("a")))
    assert (await replies(ven)).detail == "optOut for a only"
    await ven.send(event_answer(("ev", 0, "optIn")))
    assert (await replies(ven)).status == "opted_in"
    await ven.send(opt("whole", about=about))
    await ven.openadr.modify(replace(aimed, priority=1))
    await ven.send(event_answer(("ev", 1, "optIn")))
    assert (await replies(ven)).status == "opted_out"
    assert (await ven.send(cancellation("whole"))).code == 451


@pytest.mark.rule("OADR-200", "OADR-201", "OADR-202", "OADR-203", "OADR-204", "OADR-205")
@pytest.mark.rule("OADR-210", "OADR-211")
async def test_schedules(ven):
    async def standing():
        opts = (await ven.openadr.ven("ven-a")).opts
        return sorted((each.id, *each.target.resources) for each in opts if each.windows)

    ramp = raw.span("ei:x-eiRampUp", "PT1M")
    assert (await ven.send(opt("o", start="13:00", extra=ramp))).code == 459
    await ven.send(opt("in", "optIn", "13:00", "PT0S"))
    await ven.send(opt("two", start="13:00", target=resources("a", "b")))
    await ven.send(opt("one", start="14:00", target=resources("a")))
    await ven.send(opt("one", start="15:00", market=raw.MARKET))
    assert await standing() == [("in",), ("one",), ("one", "a"), ("two", "b")]
    assert (await ven.send(cancellation("one"))).code == 200
    await ven.send(opt("all", start="12:00", target=raw.ven_id()))
    assert await standing() == [("all",), ("in",)]
    assert [(await ven.send(cancellation(name))).code for name in ("two", "one")] == [200, 452]
    await ven.clock.settle()
    assert (ven.changes[0].available, ven.changes[0].windows) == (True, ((NOON + HOUR, None),))
    assert [fact.id for fact in ven.changes if fact.cancelled] == ["one", "one", "two"]
    # What an opt-out means is the programme's to say, so events still go out.
    await ven.openadr.publish(event(), to="all")
    assert (await ven.poll())["eventID"] == "ev"
