"""How a client schedules events, as its responses show."""

from collections.abc import Mapping
from typing import Any

from conformance.cases import Case, case
from conformance.sep2.client import actions
from conformance.sep2.client.connecting import LONG
from conformance.sep2.client.context import Client, Event
from conformance.sep2.client.mock_server import Device, Group, Program
from conformance.sep2.documents import Fields, new_mrid, node_of
from conformance.sep2.scenarios import LOCAL, PRIMACY, RUNS, SCENARIOS, SY, Curve, Scenario, limit

_EVENTS: Mapping[str, Any] = {"area": "events", "seconds": LONG}
_CSIP: Mapping[str, Any] = {**_EVENTS, "profiles": ["csip"]}
_MAX_LIM_W = 20  # its bit among the modes
_SUPERSEDED_AS_14 = ("AGG-007", "AGG-008")


def _span(event: Event) -> tuple[int, int]:
    start = event["interval"]["start"]
    return start, start + event["interval"]["duration"]


async def ran(t: Client, event: Event, device: Device | None = None, rule: str = "RSP-6") -> None:
    start, end = _span(event)
    await t.until(end)
    _, started, completed = await t.reported(event, *RUNS, device=device, rule=rule)
    t.timed(started, start, start, "RSP-3")
    t.timed(completed, end, end, "RSP-3")


async def _one_program(t: Client) -> Program:
    program = t.assign(Program(100))
    await t.following()
    return program


async def _play(t: Client, scenario: Scenario, programs: Mapping[str, Program]) -> list[Event]:
    origin, events = t.soon(), list[Event]()
    for control in scenario.controls:
        if control.late:
            await t.until(origin + t.slack)
        start, lasts = origin + control.start * t.slot, control.slots * t.slot
        events.append(t.control(programs[control.program], control.modes, start, lasts))
    await t.until(max((_span(event)[1] for event in events), default=0))
    return events


async def _judge(t: Client, scenario: Scenario, events: list[Event], device: Device) -> None:
    rule = next((r for r in ("EVT-9", "EVT-10", "EVT-11", "EVT-7") if r in scenario.rules), "RSP-6")
    for control, event in zip(scenario.controls, events, strict=True):
        if control.responses == RUNS:
            await ran(t, event, device, rule)
            continue
        last = (await t.reported(event, *control.responses, device=device, rule=rule))[-1]
        if 2 in control.responses:
            t.timed(last, _span(events[-1])[0], _span(events[-1])[0], "EVT-11")
        if "EVT-13" in scenario.rules:
            code = 14 if scenario.id in _SUPERSEDED_AS_14 else 7
            text = f"SunSpec's procedure reports this as {code}, and the client as {last['status']}"
            t.should(last.number("status") == code, text, last.exchange, "status", rule="EVT-13")


def _timetable(scenario: Scenario) -> Case:
    rules = (*scenario.rules, *(("RSP-3", "RSP-6") if scenario.controls else ()))
    needs = (*scenario.needs, *["aggregator"] * scenario.aggregator)
    title = f"{scenario.title}."

    @case(
        scenario.id, *rules, area="der", title=title, profiles=["csip"], needs=needs, seconds=LONG
    )
    async def procedure(t: Client) -> None:
        programs = {name: Program(primacy) for name, primacy in PRIMACY.items()}
        for name, share in scenario.defaults.items():
            programs[name].default = {"mRID": new_mrid(), "DERControlBase": limit(share)}
        system, local = Group([programs[SY]]), Group([programs[LOCAL]])
        inside, outside = t.device, None
        if scenario.aggregator:
            inside, outside = t.manage(system, local), t.manage(system)
        else:
            inside.groups += [system, local]
        await t.following()
        events = await _play(t, scenario, programs)
        await _judge(t, scenario, events, inside)
        for control, event in zip(scenario.controls, events, strict=True) if outside else ():
            wanted = RUNS if control.program == SY else ()
            await t.reported(event, *wanted, device=outside, rule="CSIP-2")
        for program in (program for program in programs.values() if program.curves):
            read = any(one.path.startswith(f"{program.href}/curves") for one in t.exchanges)
            t.check(read, "the client never read the control's curve", rule="DER-10")
        if scenario.defaults:
            best = scenario.defaults.get(LOCAL, scenario.defaults.get(SY))
            await t.applies(best, inside, "with no event running")
            if outside:
                await t.applies(scenario.defaults.get(SY), outside, "outside the local group")

    return procedure


TIMETABLES = tuple(map(_timetable, SCENARIOS))


@case("CORE-022", "EVT-14", "RSP-6", **_CSIP)
async def cancelled(t: Client) -> None:
    """A running event that is cancelled gets 1, 2 and 6, and one cancelled early 1 and 6."""
    program = await _one_program(t)
    running = t.control(program, limit(5000), t.soon(), 3 * t.slot)
    waiting = t.control(program, {"opModEnergize": True}, t.soon(3), t.slot)
    await t.response(running, 2)
    t.cancel(running)
    t.cancel(waiting)
    await t.until(_span(running)[1] + t.slack)
    await t.reported(running, 1, 2, 6, rule="EVT-14")
    await t.reported(waiting, 1, 6, rule="EVT-14")


@case("CORE-021", "EVT-18", **_CSIP)
async def randomized(t: Client) -> None:
    """Start and duration move within their bounds: later if positive, earlier if negative."""
    program, slot = await _one_program(t), t.slot
    bounds: list[tuple[Fields, int]] = [(limit(5000), slot), ({"opModEnergize": True}, -slot)]
    events = [
        t.control(program, modes, t.soon(2), 2 * slot, spread_start=bound, spread_duration=bound)
        for modes, bound in bounds
    ]
    await t.until(t.soon(6))
    for event, (_, bound) in zip(events, bounds, strict=True):
        _, started, completed = await t.reported(event, *RUNS)
        start, (least, most) = _span(event)[0], sorted((0, bound))
        began = t.timed(started, start + least, start + most, "EVT-18")
        t.timed(completed, began + 2 * slot + least, began + 2 * slot + most, "EVT-18")


@case("back-to-back", "EVT-19", **_EVENTS)
async def back_to_back(t: Client) -> None:
    """Of two randomized events in a row, the second starts when the first ends."""
    program, start = await _one_program(t), t.soon()
    first = t.control(program, limit(5000), start, 2 * t.slot, spread_start=t.slot)
    second = t.control(program, limit(4000), start + 2 * t.slot, 2 * t.slot, spread_start=t.slot)
    await t.until(start + 2 * t.slot)
    ended = t.timed(await t.response(first, 3, rule="EVT-19"), start, start + 3 * t.slot, "EVT-19")
    t.timed(await t.response(second, 2), ended, ended, "EVT-19")


@case("newer-wins", "EVT-7", "EVT-10", **_EVENTS)
async def newer_wins(t: Client) -> None:
    """At equal primacy the event that was created later wins."""
    program = await _one_program(t)
    newer, older = (t.control(program, limit(share), t.soon(), t.slot) for share in (4000, 5000))
    older["creationTime"] -= 60
    await ran(t, newer, rule="EVT-7")
    await t.reported(older, 1, 7, rule="EVT-10")


@case("expired", "EVT-16", **_EVENTS)
async def expired(t: Client) -> None:
    """An event that is over when first seen is rejected with 254, once."""
    event = t.control(await _one_program(t), limit(5000), t.soon(0) - 120, 60)
    await t.response(event, 254, rule="EVT-16")
    await t.until(t.soon())
    got = [one.number("status") for one in t.responses(event)]
    text = f"expected 254 alone, or after 1; got {got}"
    t.check(got in ([254], [1, 254]), text, t.responses(event)[-1].exchange, "status")


@case("midway", "EVT-17", **_EVENTS)
async def midway(t: Client) -> None:
    """An event first seen midway starts at once, and ends at its own end."""
    program = await _one_program(t)
    event = t.control(program, limit(5000), (now := t.soon(0)) - 600, 600 + 2 * t.slot)
    await t.until(end := _span(event)[1])
    _, started, completed = await t.reported(event, *RUNS, rule="EVT-17")
    t.timed(started, now, now + t.slot, "EVT-17")
    t.timed(completed, end, end, "EVT-17")


@case("vanished", "EVT-15", **_EVENTS)
async def vanished(t: Client) -> None:
    """Under a 2018 server, an event that leaves its list runs to its end."""
    program = await _one_program(t)
    event = t.control(program, limit(5000), t.soon(), 2 * t.slot)
    await t.response(event, 2)
    program.events.clear()
    await ran(t, event, rule="EVT-15")


@case("met-twice", "EVT-22", **_EVENTS)
async def met_twice(t: Client) -> None:
    """An event that two assignments lead to is one event."""
    program = t.assign(t.assign(Program(100)))
    await t.following()
    await ran(t, t.control(program, limit(5000), t.soon(), t.slot), rule="EVT-22")


@case("response-bits", "RSP-1", area="response", seconds=LONG)
async def response_bits(t: Client) -> None:
    """Only the responses that an event asks for are sent."""
    program, start = await _one_program(t), t.soon()
    asked = {"00": (), "01": (1,), "02": (2, 3)}
    events = [
        t.control(program, limit(5000), start + n * t.slot, t.slot - 1, respond=bits)
        for n, bits in enumerate(asked)
    ]
    await t.until(start + 3 * t.slot)
    for event, wanted in reversed(list(zip(events, asked.values(), strict=True))):
        await t.reported(event, *wanted, rule="RSP-1")


@case("silent-default", "DER-3", area="der", driven=True, seconds=LONG)
async def silent_default(t: Client) -> None:
    """In 2018 a default control gets no response, and CurrentDERProgram is left alone."""
    t.mock.offers.add("CurrentDERProgram")
    default = {"mRID": (mrid := new_mrid()), "DERControlBase": limit(8000)}
    program = t.assign(Program(100, default=default))
    await t.following(report=True)
    await t.awaited("read the default", lambda: t.requests("GET", f"{program.href}/default"))
    await t.until(t.soon(2))
    said = [
        one.exchange
        for one in filter(None, map(node_of, t.endpoint.seen))
        if one.holds("subject", mrid)
    ]
    t.check(not said, "it responded to a default control", said[0] if said else None)
    used = [
        e for e in t.endpoint.seen if e.path.endswith("/CurrentDERProgram") and e.method != "GET"
    ]
    t.check(not used, "it wrote to CurrentDERProgram", used[0] if used else None)


@case("disabled-mode", "DER-5", area="der", needs=["disabled-mode"], driven=True, seconds=LONG)
async def disabled_mode(t: Client) -> None:
    """A limit is not applied while modesEnabled leaves its mode out."""
    program = t.assign(Program(100))
    await t.following(report=True, feature="disabled-mode")

    def disabled() -> bool:
        enabled = [one.number("modesEnabled", 16) for one in t.sent("DERSettings")]
        return any(modes is not None and not modes >> _MAX_LIM_W & 1 for modes in enabled)

    await t.prompted(actions.DISABLE_LIMIT, "leave the mode out of modesEnabled", disabled, "DER-5")
    await t.response(t.control(program, limit(5000), t.soon(0), 3600), 1)
    await t.until(t.soon())
    await t.applies(None, t.device, "with the mode disabled", "DER-5")


@case("reference-voltage", "DER-12", area="der", seconds=LONG)
async def reference_voltage(t: Client) -> None:
    """A volt-var curve that has a reference voltage of its own is run."""
    program = await _one_program(t)
    shape = Curve(11, ((9200, 4400), (9800, 0), (10200, 0), (10800, -4400)), 2)
    event = t.control(program, {"opModVoltVar": shape}, t.soon(), t.slot)
    places = dict.fromkeys(("@href", "mRID")) | {"autonomousVRefEnable": False}
    places |= dict.fromkeys(("creationTime", "CurveData", "curveType")) | {"vRef": 10200}
    program.curves[0] = {**places, **program.curves[0]}
    await ran(t, event, rule="DER-12")
    read = any(one.path.startswith(f"{program.href}/curves") for one in t.endpoint.seen)
    t.check(read, "the client never read the control's curve")
