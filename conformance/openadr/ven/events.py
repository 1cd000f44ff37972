"""EiEvent and EiOpt."""

from dataclasses import replace
from typing import Any

from conformance.openadr import payloads as p
from conformance.openadr.message_checks import check_device_classes
from conformance.openadr.party import ALL, HOUR, PULL, over
from conformance.openadr.ven import actions
from conformance.openadr.ven.context import Ven
from conformance.openadr.ven.mock_vtn import VTN_ID


@over(ALL, "event-life", 12, 36, 42, 43, 56, 57, 502, area="events")
async def event_life(t: Ven) -> None:
    """An event is answered when new, repeated, edited and cancelled."""
    event, request = t.event(), p.unique("req")
    edited = replace(event, modification=1, steps=((HOUR, 2),))
    cancelled = replace(edited, modification=2, status="cancelled")
    for what, sent, asked, rule in (
        ("a new event", event, request, 56),
        ("an unchanged event", event, p.unique("req"), 12),
        ("an edit under an old requestID", edited, request, 43),
        ("a cancellation", cancelled, p.unique("req"), 36),
    ):
        (entry,) = await t.distribute(sent, rule=12 if rule == 56 else rule, request=asked)
        t.entry_is(entry, "200", what, rule)
        t.field_is(entry, "requestID", asked, 42)
        t.field_is(entry, "modificationNumber", sent.modification, 57 if sent is edited else rule)
    t.advise(entry["optType"] == "optIn", "it says that it cannot cancel", entry, 36)
    await t.distribute(t.event(2 * HOUR), t.event(4 * HOUR), rule=502)
    t.holds(event.id not in t.entries(), "it answered a dropped event", t.mock.heard[-1], 36)


@over(ALL, "event-silence", 12, 60, 62, area="events")
async def event_silence(t: Ven) -> None:
    """An event that asks for no answer gets none; an unknown cancelled one that asks does."""
    silent, gone = t.event(respond="never"), t.event(5 * HOUR, status="cancelled", modification=3)
    _, entry = await t.distribute(silent, t.event(3 * HOUR), gone, rule=60)
    t.entry_is(entry, "200", "an unknown cancelled event", 60)
    for rule in (12, 62):
        await t.quiet()
        if wrong := t.entries().get(silent.id):
            t.holds(False, "it answered an event marked never", wrong, rule)
        if rule == 12:
            silent = replace(silent, status="cancelled", modification=1)
            await t.distribute(silent, rule=62)


@over(ALL, "event-stale", 58, area="events")
async def event_stale(t: Ven) -> None:
    """A lower modification number draws 450."""
    await t.distribute(event := t.event(), rule=58)
    await t.distribute(replace(event, modification=2), rule=58)
    (entry,) = await t.distribute(replace(event, modification=1), rule=58)
    t.entry_is(entry, "450", "a lower modificationNumber", 58)


@over(ALL, "event-kinds", 22, 46, 47, 116, 510, 512, area="events")
async def event_kinds(t: Ven) -> None:
    """The required signals, empty and mixed targets, and no end are all accepted."""
    scheme, _, rest = t.run.setting("market_context").partition(":")
    mixed = p.leaf("ei:groupID", "another-group") + p.ven(t.ven_id)
    kinds: list[tuple[str, dict[str, Any], int]] = [
        *(
            (f"the signal {s[0]}", {"signals": [s]}, 510 if s[2] else 116)
            for s in p.REQUIRED_SIGNALS
        ),
        ("an empty target", {"target": ""}, 22),
        ("a target of which one part matches", {"target": mixed}, 22),
        (
            "a market context with its scheme in capitals",
            {"context": f"{scheme.upper()}:{rest}"},
            512,
        ),
        ("a baseline and a ramp-up", {"baseline": True, "ramp_up": 60}, 46),
        ("an event without end", {"steps": [(0, 1)]}, 47),
    ]
    events = [t.event(2 * HOUR * n, **kind[1]) for n, kind in enumerate(kinds, 1)]
    for (what, _, rule), entry in zip(kinds, await t.distribute(*events, rule=510), strict=True):
        t.entry_is(entry, "200", what, rule)


@over(ALL, "event-faults", 19, 33, 48, 109, 512, area="events")
async def event_faults(t: Ven) -> None:
    """Each illogical event draws its own error and optOut, and the good one is accepted."""
    faults: list[tuple[str, dict[str, Any], str, int]] = [
        ("another VEN's event", {"target": p.ven("another-ven")}, "462", 48),
        ("its venID in capitals", {"target": p.ven(t.ven_id.upper())}, "4", 512),
        ("a price in watts", {"signals": [("ELECTRICITY_PRICE", "price", p.WATTS)]}, "460", 109),
        ("intervals that do not fill the event", {"lasts": HOUR // 2}, "4", 33),
    ]
    if t.run.supports("checks-market"):
        faults.append(("a foreign market", {"context": "http://foreign.example/x"}, "462", 48))
    events = [t.event(2 * HOUR * n, **fault[1]) for n, fault in enumerate(faults, 2)]
    good, *entries = await t.distribute(t.event(), *events, rule=19)
    t.entry_is(good, "200", "a good event beside bad ones", 19)
    for (what, _, code, rule), entry in zip(faults, entries, strict=True):
        if t.entry_is(entry, code, what, rule):
            t.field_is(entry, "optType", "optOut", 48)


@over(ALL, "wrong-vtn-id", 21, 512, area="events")
async def wrong_vtn_id(t: Ven) -> None:
    """Events under another vtnID, or the right one in another case, draw an error."""
    for vtn_id, rule in (("Another-VTN", 21), (VTN_ID.swapcase(), 512)):
        t.from_now()
        told = await t.deliver(t.mock.sealed(t.distribution(t.event(), vtn_id=vtn_id)))
        if not (told and told.code.startswith("4")):
            told = await t.receive(
                "oadrCreatedEvent", rule, what=f"an error for the vtnID {vtn_id}"
            )
        codes = told.texts("responseCode")
        t.holds(
            any(c.startswith("4") for c in codes), f"the vtnID {vtn_id} drew {codes}", told, rule
        )


@over(PULL, "opt-event", 204, 206, 208, 209, 510, area="opts", needs=["events"], driven=True)
async def opt_event(t: Ven) -> None:
    """An opt for an event names it, and has no schedule."""
    await t.distribute(event := t.event(), rule=206)
    await t.operate(actions.OPT_OUT, event=event.id)
    opt = await t.receive("oadrCreateOpt", 510)
    t.holds(opt["optID"], "the optID is empty", opt, 204)
    t.field_is(opt, "./venID", t.ven_id, 208)
    for name, value in (("eventID", event.id), ("modificationNumber", 0), ("optType", "optOut")):
        t.field_is(opt, name, value, 206)
    for name in ("vavailability", "marketContext"):
        t.holds(not opt.one(name), f"an opt for an event has no {name}", opt, 206)
    check_device_classes(t, opt, "oadrDeviceClass", 209)


@over(PULL, "opt-schedule", 200, 206, 211, area="opts", needs=["schedules"], driven=True)
async def opt_schedule(t: Ven) -> None:
    """A schedule is a bare availability, and is cancelled by its optID."""
    await t.operate(actions.SCHEDULE)
    opt = await t.receive("oadrCreateOpt", 206)
    t.holds(opt.one("available") and not opt["eventID"], "expected a vavailability alone", opt, 206)
    for name in ("tolerance", "x-eiRampUp", "x-eiRecovery", "x-eiNotification"):
        t.holds(not opt.one(name), f"an availability has no {name}", opt.one(name), 200)
    await t.operate(actions.CANCEL_SCHEDULE, opt=opt["optID"])
    t.field_is(await t.receive("oadrCancelOpt", 211), "optID", opt["optID"], 211)
