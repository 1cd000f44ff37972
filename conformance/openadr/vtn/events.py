"""EiEvent."""

from dataclasses import replace

from conformance.openadr import payloads as p
from conformance.openadr.documents import Doc
from conformance.openadr.message_checks import check_numbered
from conformance.openadr.party import ALL, HOUR, PULL, over
from conformance.openadr.vtn.context import Vtn


@over(PULL, "event-clock", 13, 14, 29, 66, area="events", driven=True)
async def event_clock(t: Vtn) -> None:
    """Status and currentValue follow the clock, and the event outlasts its end by startafter."""
    await t.join()
    step = t.steps(20)
    event = t.event(3 * step, ramp_up=step, steps=((step, 1), (step, 2)), start_after=HOUR)
    await t.publish(event)
    await t.delivered(event)
    edges = [event.start + n * step for n in (-1, 0, 1, 2)]
    stages = [("far", 0), ("near", 0), ("active", 1), ("active", 2), ("", 0)]
    judged = set()
    for moment in (t.now(), *(edge + step / 2 for edge in edges)):
        await t.sleep_until(moment)
        before, listed = t.now(), await t.events()
        got = listed.event(event.id)
        early, late = (sum(e <= at for e in edges) for at in (before - t.skew, t.now() + t.skew))
        if not t.holds(got, "the event left the list within its startafter", listed, 66):
            return
        status, value = stages[early]
        if early == late and status:
            judged.add(status)
            t.field_is(got, "eventStatus", status, 13)
            current = got.number("currentValue")
            text = f"expected currentValue {value} while {status}, got {current}"
            t.holds(current in (None, value), text, got.one("currentValue"), 29 if value else 14)
    if "active" not in judged:
        t.skip("the VTN was too slow to be seen in time; raise --pace, or lower skew")


async def _revision(t: Vtn, event: p.Event, differs: str, before: Doc, rule: int) -> Doc:
    def changed(doc: Doc) -> object:
        return (got := doc.event(event.id)) and got[differs] != before.event(event.id)[differs]

    return await t.receive("oadrDistributeEvent", rule, changed, f"a new {differs} in {event.id}")


@over(ALL, "event-life", 4, 5, 10, 16, 42, 50, 52, 57, 115, 502, area="events", driven=True)
async def event_life(t: Vtn) -> None:
    """An event is created, edited and cancelled, beside one that stays in every list."""
    await t.join()
    await t.publish(other := t.event(3 * HOUR), event := t.event())
    first = await t.delivered(other, event)
    t.field_is(first.event(event.id), "modificationNumber", 0, 4)
    t.answered(await t.answer(first, other.id, "optIn"), "oadrResponse", rule=42)
    t.answered(await t.answer(first, event.id, "optIn"), "oadrResponse", rule=16)
    await t.sleep_until(t.now() + 1)  # createdDateTime may count whole seconds
    await t.modify(replace(event, steps=((HOUR, 2),), modification=1))
    second = await _revision(t, event, "signalPayload", first, 57)
    t.field_is(second.event(event.id), "modificationNumber", 1, 5)
    renewed = second.event(event.id)["createdDateTime"] != first.event(event.id)["createdDateTime"]
    t.holds(renewed, "createdDateTime was not renewed", second.event(event.id), 115)
    t.holds(
        second.event(other.id),
        "the unchanged event is missing",
        second,
        502 if t.transport == "pull" else 50,
    )
    await t.answer(second, event.id, "optIn")
    await t.cancel(event)
    third = await _revision(t, event, "eventStatus", second, 10)
    t.field_is(third.event(event.id), "eventStatus", "cancelled", 10)
    t.field_is(third.event(event.id), "modificationNumber", 2, 10)
    again = await t.events()
    t.holds(again.event(event.id), "an unconfirmed cancellation left the list", again, 52)
    t.holds(again.event(other.id), "the unchanged event is missing", again, 50)
    t.field_is(again.event(other.id), "modificationNumber", 0, 5)
    t.answered(await t.answer(third, event.id, "optIn"), "oadrResponse", rule=52)


@over(ALL, "event-order", 3, 15, 18, 27, area="events", driven=True)
async def event_order(t: Vtn) -> None:
    """Running events come first, by priority; then coming ones, by start; up to replyLimit."""
    await t.join()
    running = [t.event(-10 * n, priority=priority) for n, priority in enumerate((1, 2, 0), 1)]
    events = [*running, t.event(2 * HOUR, priority=2), t.event(4 * HOUR, priority=1)]
    await t.publish(*reversed(events))
    wanted = [event.id for event in events]
    for listed in (await t.delivered(*events, rule=18), await t.events()):
        order = [name for name in listed.texts("eventID") if name in wanted]
        rule = 3 if order[:1] == wanted[2:3] else 15
        t.holds(order == wanted, f"expected the order {wanted}, got {order}", listed, rule)
    limited = await t.events(limit=2)
    names = limited.texts("eventID")
    if t.holds(len(names) <= 2, f"replyLimit was 2, yet {len(names)} events came", limited, 27):
        t.holds(names == listed.texts("eventID")[:2], "replyLimit changed the order", limited, 15)


@over(ALL, "event-answers", 17, 21, 25, 48, area="events", driven=True)
async def event_answers(t: Vtn) -> None:
    """A later optOut and a bare error are taken; a wrong event or modification is not."""
    await t.join()
    await t.publish(event := t.event())
    listed = await t.delivered(event)
    for opt in ("optIn", "optOut"):
        t.answered(await t.answer(listed, event.id, opt), "oadrResponse", rule=17)
    for name, number, code, rule in ((p.unique("ev"), 0, "452", 21), (event.id, 7, "450", 48)):
        told = await t.answer(listed, name, "optIn", number)
        if t.answered(told, "oadrResponse", "4", rule):
            t.should_refuse(told, code, f"an answer to modification {number} of {name}", 48)
    failed = p.tag("p:eiCreatedEvent", p.outcome(listed["./requestID"], 459), p.ven(t.ven_id))
    t.answered(await t.ask("oadrCreatedEvent", failed), "oadrResponse", "", 25)


@over(ALL, "event-signals", 47, 106, 510, area="events", driven=True)
async def event_signals(t: Vtn) -> None:
    """The required signals, a resource as the target, and an event without end."""
    await t.join()
    pump = p.leaf("ei:resourceID", "pump")
    steps = ((600, 1), (1200, 2))
    full = t.event(steps=steps, signals=p.REQUIRED_SIGNALS, target=pump + p.ven(t.ven_id))
    await t.publish(full, endless := t.event(-10, steps=((0, 1),)))
    listed = await t.delivered(full, endless)
    got = listed.event(full.id)
    for name, kind, _ in p.REQUIRED_SIGNALS:
        signal = got.having("eiEventSignal", "signalName", name)
        if t.holds(signal, f"{name} is missing", got, 106 if name == "SIMPLE" else 510):
            t.field_is(signal, "signalType", kind, 510)
            sent = [(i.seconds("./duration"), i.number("value")) for i in signal.all("interval")]
            t.holds(sent == list(steps), f"{name}: expected {steps}, got {sent}", signal, 510)
    t.field_is(got, "eiTarget/resourceID", "pump", 510)
    got = listed.event(endless.id)
    t.holds(got.seconds("properties/duration") == 0, "expected the duration 0", got, 47)
    t.field_is(got, "eventStatus", "active", 47)


@over(PULL, "event-baseline", 101, 102, area="events", needs=["baselines"], driven=True)
async def event_baseline(t: Vtn) -> None:
    """A baseline's intervals are numbered, and fill it."""
    await t.join()
    await t.publish(event := t.event(steps=((600, 1), (1200, 2)), baseline=True))
    got = (await t.delivered(event)).event(event.id)
    if t.holds(baseline := got.one("eiEventBaseline"), "the baseline is missing", got, 102):
        check_numbered(t, baseline.all("interval"), 101)
        total = sum(each.seconds("./duration") or 0 for each in baseline.all("interval"))
        t.holds(
            total == baseline.seconds("./duration"), "the intervals do not fill it", baseline, 102
        )


@over(PULL, "event-past", 20, area="events", driven=True)
async def event_past(t: Vtn) -> None:
    """What is still to come of a running event can be edited, but not what is over."""
    await t.join()
    await t.publish(event := t.event(-120, steps=((60, 1), (600, 1), (HOUR, 1))))
    await t.delivered(event)
    await t.modify(replace(event, steps=((60, 1), (600, 1), (HOUR, 2)), modification=1))

    def values(listed: Doc) -> list[float | None]:
        return [each.number("value") for each in listed.event(event.id).all("signalPayload")]

    await t.receive("oadrDistributeEvent", 20, lambda doc: values(doc)[-1:] == [2], "the edit")
    await t.try_to_modify(replace(event, steps=((60, 3), (600, 1), (HOUR, 2)), modification=2))
    await t.sleep(10)
    listed = await t.events()
    t.holds(values(listed)[:1] == [1], "an interval that was over has changed", listed)
