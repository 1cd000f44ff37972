"""The scheduler, by example and against a model that looks at every second."""

import json
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ieee2030_5 import model as m
from ieee2030_5.client import Listed, Program, acting
from ieee2030_5.client.effective import resolve, response_for
from ieee2030_5.client.memory import packed, unpacked
from ieee2030_5.client.programs import ProgramSnapshot
from ieee2030_5.client.schedule import Scheduler
from ieee2030_5.client.timekeeping import ServerTime

MODES = ("op_mod_max_lim_w", "op_mod_fixed_w")
PROGRAMS = {f"p{n}": Program(f"p{n}", n) for n in range(3)}


def control(number, start, duration, primacy=1, modes=MODES[:1], status=0, load=False, **more):
    fields = {
        "mrid": bytes([number]),
        "creation_time": number,
        "reply_to": "/r",
        "response_required": b"\x03",
        "interval": m.DateTimeInterval(start=start, duration=duration),
        "event_status": m.EventStatus(
            current_status=status, date_time=0, potentially_superseded=False
        ),
    }
    if load:
        fields |= {"device_category": b"\x09", "dr_program_mandatory": True}
        event = m.EndDeviceControl(**fields | {"load_shift_forward": False} | more)
    else:
        base = m.DERControlBase(**dict.fromkeys(modes, number))
        event = m.DERControl(**fields | more, der_control_base=base)
    return Listed(event, PROGRAMS[f"p{primacy}"])


def snapshot(*events, **more):
    return ProgramSnapshot(**{"programs": PROGRAMS, "events": list(events)} | more)


def said(scheduler):
    return [(one.entry.mrid[0], one.status, one.at) for one in scheduler.owed]


def play(*steps, edition="2018", **options):
    """Each step is a time and what is then listed. Gives the responses after the receipts."""
    scheduler = Scheduler(edition, **options)
    for now, *events in steps:
        scheduler.update(
            now,
            events[0] if events and isinstance(events[0], ProgramSnapshot) else snapshot(*events),
        )
        scheduler.advance(now)
    scheduler.advance(10_000)
    return [one for one in said(scheduler) if one[1] != 1]


LONG, SHORT = control(1, 100, 300), control(2, 200, 50, primacy=0)
RAN = [(1, 2, 100), (1, 3, 400)]


@pytest.mark.rule("EVT-10", "EVT-11", "EVT-12", "EVT-13")
def test_overlaps_in_each_edition():
    winner, late = [(2, 2, 200), (2, 3, 250)], ((0, LONG), (150, LONG, SHORT))
    assert play((0, LONG, SHORT)) == [(1, 7, 100), *winner]
    assert play(*late) == [(1, 2, 100), (1, 7, 200), *winner]
    assert play(*late, other_program_status=14)[1] == (1, 14, 200)
    resumed = [(1, 2, 100), (1, 7, 200), *winner, (1, 15, 250), (1, 3, 400)]
    assert play(*late, edition="2023") == play((0, LONG, SHORT), edition="2023") == resumed


@pytest.mark.rule("EVT-14")
@pytest.mark.parametrize(("status", "ending"), [(2, (6, 300)), (3, (6, 340)), (4, (7, 300))])
def test_the_server_ends_an_event(status, ending):
    first, then = (control(1, 100, 900, status=s, randomize_duration=-40) for s in (0, status))
    assert play((0, first), (300, then), draw=lambda bound: bound) == [(1, 2, 100), (1, *ending)]


@pytest.mark.rule("EVT-15", "FSA-1")
def test_an_event_that_vanishes():
    cancelled = [(1, 2, 100), (1, 6, 150)]
    assert play((0, LONG), (150,)) == RAN
    assert play((0, LONG), (150,), edition="2023") == cancelled
    assert play((0, LONG), (150, snapshot(unread={"p1"})), edition="2023") == RAN
    assert play((0, LONG), (150, snapshot(programs={}))) == cancelled
    assert play((0, LONG), (150, snapshot(programs={}, whole=False))) == RAN


@pytest.mark.rule("EVT-16", "EVT-17", "EVT-18", "EVT-19", "EVT-22")
def test_late_and_randomised_events():
    assert play((400, LONG), (500, LONG)) == [(1, 254, 400)]
    assert play((0, LONG, replace(LONG, program=PROGRAMS["p2"]))) == RAN
    spread, full = control(1, 100, 300, randomize_start=-30, randomize_duration=20), lambda b: b
    assert play((0, spread), (50, spread), draw=full) == [(1, 2, 70), (1, 3, 390)]
    assert play((200, spread), draw=full) == [(1, 2, 230), (1, 3, 420)]
    following = control(2, 400, 100, randomize_start=60)
    assert play((0, following, spread), draw=full)[1:] == [(1, 3, 390), (2, 2, 390), (2, 3, 490)]
    starts = {play((0, spread))[0][2] for _ in range(100)}
    assert len(starts) > 5
    assert starts <= set(range(70, 101))


@pytest.mark.rule("RSP-2", "RSP-6", "DRLC-1", "DER-5")
def test_only_what_is_asked_for_is_answered():
    def statuses(listed, edition="2018", disabled=(), **options):
        scheduler = Scheduler(edition, **options)
        scheduler.disabled = frozenset(disabled)
        scheduler.update(0, snapshot(listed))
        scheduler.advance(999)
        return [status for _, status, _ in said(scheduler)]

    asked = [statuses(control(1, 5, 5, response_required=bytes([n]))) for n in range(4)]
    assert asked == [[], [1], [2, 3], [1, 2, 3]]
    assert statuses(control(1, 5, 5, load=True), category=0b0110) == []
    assert statuses(control(1, 5, 5, load=True), category=0b1010) == [1, 2, 3]
    assert statuses(LONG, category=1) == [1, 2, 3]
    assert (statuses(LONG, disabled=MODES), statuses(LONG, "2023", MODES)) == ([1, 252], [1, 251])


@pytest.mark.rule("DRLC-2", "DRLC-7")
@pytest.mark.parametrize(
    ("out", "back", "ending"),
    [(200, 260, (8, 60)), (200, 261, (10, None)), (50, 150, (9, None)), (50, 900, (10, None))],
)
def test_opting_out_of_a_mandatory_event(out, back, ending):
    scheduler = Scheduler()
    scheduler.update(0, snapshot(control(1, 100, 300, load=True, override_duration=60)))
    for moment, accept in ((out, False), (back, True)):
        scheduler.advance(moment)
        scheduler.opt(b"\1", accept=accept)
        scheduler.advance(moment)
        assert bool(scheduler.running()) == (accept and moment < 400)
    scheduler.advance(999)
    last = response_for(scheduler.owed[-1], b"\1")
    assert (last.status, last.override_duration) == ending


def test_2023_answers_for_each_mode():
    scheduler = Scheduler("2023")
    scheduler.update(0, snapshot(control(1, 100, 300, modes=MODES), SHORT))
    scheduler.advance(999)
    own = [response_for(one, b"\1") for one in scheduler.owed if one.entry.mrid == b"\1"]
    limit, both = 1 << 20, 1 << 20 | 1 << 7
    expected = [(1, both), (2, both), (7, limit), (15, limit), (3, both)]
    assert [(r.status, int.from_bytes(r.modes_responded)) for r in own] == expected


def brute_force(events, edition):
    """For each second, the event that has each mode and category, worked out claim by claim."""
    ranked = sorted(events, key=lambda e: (e["primacy"], -e["created"], -e["number"]))
    timeline = [{} for _ in range(60)]
    for claim in ((mode, bit) for mode in MODES for bit in (1, 2)):
        rivals = [e for e in ranked if claim[0] in e["modes"] and e["category"] & claim[1]]
        out, holder = set(), None
        for now in range(60):
            known = [
                e for e in rivals if e["seen"] <= now < e["cancelled"] and now < e["span"].stop
            ]
            planned, passed = [], set()
            for e in known:  # best first: what would run if nothing more were learnt
                begins = max(e["seen"], e["span"].start)
                needs = {now} if e["seen"] > e["span"].start else set(e["span"])
                if begins >= now and any(needs & set(other["span"]) for other in planned):
                    passed.add(e["number"])
                    out |= {e["number"]} if begins == now and edition == "2018" else set()
                elif e["number"] not in out:
                    planned.append(e)
            able = [e["number"] for e in known if now in e["span"] and e["number"] not in out]
            if edition == "2018" and holder in able[1:]:
                out.add(holder)
            if holder := able[0] if able else None:
                timeline[now][claim] = holder
    return timeline


EVENTS = st.lists(
    st.fixed_dictionaries(
        {
            "span": st.builds(lambda a, n: range(a, a + n), st.integers(0, 30), st.integers(1, 25)),
            "seen": st.just(0) | st.integers(0, 30),
            "cancelled": st.just(99) | st.integers(0, 50),
            "primacy": st.integers(0, 2),
            "created": st.integers(0, 2),
            "modes": st.sets(st.sampled_from(MODES), min_size=1),
            "category": st.integers(1, 3),
        }
    ),
    min_size=2,
    max_size=6,
)


def listed_at(events, now):
    return snapshot(
        *(
            control(
                e["number"],
                e["span"].start,
                len(e["span"]),
                e["primacy"],
                e["modes"],
                status=2 * (now >= e["cancelled"]),
                creation_time=e["created"],
                device_category=bytes([e["category"]]),
            )
            for e in events
            if e["seen"] <= now
        )
    )


@pytest.mark.rule("EVT-7", "EVT-9", "EVT-10", "EVT-11", "EVT-12", "DER-2")
@pytest.mark.parametrize("edition", ["2018", "2023"])
@settings(max_examples=200)
@given(events=EVENTS, restart=st.integers(0, 40))
def test_it_agrees_with_a_model_of_every_second(edition, events, restart):
    events = [event | {"number": number} for number, event in enumerate(events, 1)]
    expected, news = (
        brute_force(events, edition),
        {e[k] for e in events for k in ("seen", "cancelled")},
    )
    stepped, leaping = Scheduler(edition), Scheduler(edition)
    for now in range(60):
        if now == restart:
            kept = unpacked(json.loads(json.dumps(packed([*stepped.entries.values()]))))
            stepped.entries = {entry.mrid: entry for entry in kept}
        for scheduler in (stepped, leaping) if now in news else ():
            scheduler.update(now, listed_at(events, now))
        stepped.advance(now)
        running = stepped.running()
        held = {(mode, 1 << bit): e.mrid[0] for e in running for mode, bit in e.held}
        assert held == expected[now], now
        base = resolve(running, (), ())[0]
        for mode in MODES:
            assert getattr(base, mode) in ({n for c, n in held.items() if c[0] == mode} or {None})
    leaping.advance(60)
    assert sorted(said(leaping)) == sorted(said(stepped))
    for number in range(1, len(events) + 1):
        ran = [now for now, held in enumerate(expected) if number in held.values()]
        assert [at for n, status, at in said(stepped) if (n, status) == (number, 2)][:1] == ran[:1]


@pytest.mark.rule("TIME-4")
def test_time_is_slowed_rather_than_set_back_a_little():
    time = ServerTime()
    time.observe(970, 1000, 1000)
    assert [time.at(local) for local in (1000, 1020, 1060, 1100)] == [1000, 1010, 1030, 1070]
    assert [time.local(moment) for moment in (1010, 1070)] == [1020, 1100]
    time.observe(1000, 1100, 1100)
    assert time.at(1100) == 1000


@pytest.mark.rule("DRLC-3", "DRLC-4", "DRLC-5")
def test_load_controls_in_plain_units():
    def both(**fields):
        event = control(1, 0, 9, load=True, **fields).event
        points = (acting.temperature(event, 20, cooling=c, limits=(16, 24)) for c in (True, False))
        return *points, acting.load_share(event)

    offset = m.Offset(cooling_offset=15, heating_offset=90, load_adjustment_percentage_offset=2500)
    assert both(offset=offset) == (21.5, 16, 0.75)
    assert both(offset=offset, load_shift_forward=True) == (18.5, 24, 1.25)
    assert both(set_point=m.SetPoint(cooling_setpoint=3000, heating_setpoint=1850)) == (24, 18.5, 1)
    cycled = control(1, 0, 9, load=True, duty_cycle=m.DutyCycle(normal_value=25)).event
    assert [acting.may_run(cycled, at) for at in (0, 1349, 1350, 1800)] == [
        False,
        False,
        True,
        False,
    ]


@pytest.mark.rule("DER-8", "DER-13", "PWR-1")
def test_der_modes_and_power_in_plain_units():
    assert acting.is_producing(m.DERControlBase(op_mod_connect=True))
    assert not acting.is_producing(m.DERControlBase(op_mod_connect=True, op_mod_energize=False))
    assert acting.ramp_seconds(m.DERControlBase(ramp_tms=250), 0.5, 100) == 2.5
    assert [acting.ramp_seconds(m.DERControlBase(), -0.5, grad) for grad in (100, 0)] == [50, 0]
    droop = m.FreqDroopType(dbof=36, dbuf=17, kof=50, kuf=40, open_loop_tms=500)
    assert acting.droop(droop) == (0.036, 0.017, 0.05, 0.04, 5)
    power = m.PowerConfiguration(low_charge_threshold=600)
    own = m.Configuration(current_locale="en", user_device_name="", power_configuration=power)
    assert [acting.battery_status(left, own) for left in (None, 600, 599, 0)] == [0, 1, 2, 3]
