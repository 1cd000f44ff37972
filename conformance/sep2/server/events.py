"""Events through their life, their responses, and the CSIP timetables."""

from conformance.cases import Case, case
from conformance.exchange import Exchange
from conformance.sep2 import content
from conformance.sep2.documents import Fields, Node, new_mrid
from conformance.sep2.scenarios import LOCAL, PRIMACY, SCENARIOS, SY, Curve, Scenario, limit
from conformance.sep2.server import actions
from conformance.sep2.server.context import STEERED, Document, Server
from conformance.sep2.server.crawl import EVENTS, crawl
from conformance.sep2.server.lists import check_order
from conformance.sep2.server.mock_client import MockClient, by_mrid

GROUPS = {SY: "conformance-system", LOCAL: "conformance-transformer"}
STATUS = "EventStatus.currentStatus"
_SLOT = 600
_SLACK = 3  # seconds by which a status may lag or lead the clock


def fixed(control: Fields) -> Fields:
    """The parts of an event that never change."""
    return {k: v for k, v in control.items() if k not in ("EventStatus", "creationTime")}


async def reaches(
    t: Server,
    program: Node,
    control: Fields,
    *statuses: int,
    rule: str,
    by: MockClient | None = None,
) -> Node:
    async def there() -> bool:
        return (await t.listed(program, control, by)).number(STATUS) in statuses

    await t.eventually(there, 30, every=0.5)
    t.field_is(served := await t.listed(program, control, by), STATUS, *statuses, rule=rule)
    return served


async def respond(
    t: Server, caller: MockClient, event: Node, status: int, **fields: str
) -> Exchange:
    if not (reply_to := event["@replyTo"]):
        t.fail(f"{event.href} asks for responses, and has no replyTo", event.exchange, rule="RSP-1")
    response = {"createdDateTime": t.time(), "endDeviceLFDI": caller.lfdi, "status": status}
    response |= {"subject": event["mRID"], **fields}
    return await caller.send("POST", reply_to, "DERControlResponse", response)


@case("event-status", "EVT-1", "EVT-2", "EVT-4", "EVT-6", "RSP-1", area="events", stage="alone")
async def statuses(t: Server) -> None:
    """Each listed event has a status that fits its edition and the clock."""
    for visit, page in (await crawl(t)).lists(1):
        for event in (item for item in page.items if item.name in EVENTS):
            status, start = event.number(STATUS), event.number("interval.start") or 0
            start += min(0, event.number("randomizeStart") or 0)
            if page["@schemaVer"]:
                t.field_is(event, STATUS, 0, 1, 2, 3, 5, rule="EVT-6")
            else:
                t.field_is(event, STATUS, 0, 1, 2, 3, 4, rule="EVT-1")
            if status in (0, 1) and abs(visit.time - start) > _SLACK + t.options.timeout:
                t.field_is(event, STATUS, int(visit.time > start), rule="EVT-2")
            if event.name == "TextMessage":
                t.field_is(event, STATUS, 0, 1, 2, 5, rule="EVT-4")
            if event.number("@responseRequired", 16):
                text = f"{event.href} asks for responses, and has no replyTo"
                t.check(event["@replyTo"], text, event.exchange, event.mark(), rule="RSP-1")
    if not t.checks:
        t.skip("the server lists no event for this identity")


@case("event-life", "EVT-2", "EVT-3", "EVT-23", area="events", **STEERED)
async def life(t: Server) -> None:
    """An event is scheduled, then active and in the active list, and is otherwise unchanged."""
    soon, later = t.control(limit(5000), int(t.paced(10))), t.control(limit(4000), 3600)
    program = await t.program(("DERControl", soon), ("DERControl", later))
    before = await t.listed(program, soon)
    await t.until(soon["interval"]["start"])
    after = await reaches(t, program, soon, 1, rule="EVT-2")
    t.same(after, {**fixed(soon), "creationTime": before["creationTime"]}, "EVT-3")
    t.field_is(await t.listed(program, later), STATUS, 0, rule="EVT-2")
    if href := program.link("ActiveDERControlList"):
        active = await t.me.items(href)
        held = by_mrid(active, soon) and not by_mrid(active, later)
        t.check(held, "expected the running event alone", t.exchanges[-1], rule="EVT-23")


@case("event-cancelled", "EVT-4", "EVT-1", area="events", **STEERED)
async def cancelled(t: Server) -> None:
    """A cancelled event stays listed, with status 2."""
    control = t.control(limit(5000))
    program = await t.program(("DERControl", control))
    await t.listed(program, control)
    await t.act(actions.CANCEL, mrid=control["mRID"])
    await reaches(t, program, control, 2, rule="EVT-4")


@case("event-superseded", "EVT-5", "EVT-6", area="events", **STEERED)
async def superseded(t: Server) -> None:
    """A newer event of the same program and modes supersedes in 2018, and not in 2023."""
    newer = t.control(limit(4000), -5)
    older = {**t.control(limit(5000), -60), "creationTime": t.time() - 90}
    program = await t.program(("DERControl", older), ("DERControl", newer))
    await reaches(t, program, newer, 1, rule="EVT-2")
    new_edition = (await t.me.root())["@schemaVer"]
    await reaches(
        t, program, older, 1 if new_edition else 4, rule="EVT-6" if new_edition else "EVT-5"
    )


@case("CORE-021", "EVT-2", "EVT-20", area="events", profiles=["csip"], **STEERED)
async def randomized(t: Server) -> None:
    """Randomization is passed on unchanged, and a negative one brings status 1 forward."""
    early = t.control(limit(5000), 1800, spread_start=-1800, spread_duration=-60)
    late = t.control(limit(4000), 7200, spread_start=30, spread_duration=60)
    program = await t.program(("DERControl", early), ("DERControl", late))
    t.same(await reaches(t, program, early, 1, rule="EVT-2"), fixed(early), "EVT-20")
    t.same(await reaches(t, program, late, 0, rule="EVT-2"), fixed(late), "EVT-20")


@case("CORE-022", "RSP-1", "RSP-4", "RSP-5", area="response", profiles=["csip"], **STEERED)
async def responses(t: Server) -> None:
    """Responses 1, 2 and 3 get 201, and so does 6 after a cancellation."""
    kept, dropped = t.control(limit(5000)), t.control({"opModConnect": True})
    program = await t.program(("DERControl", kept), ("DERControl", dropped))
    for control, sent in ((kept, (1, 2, 3)), (dropped, (1, 2, 6))):
        event = await t.listed(program, control)
        for status in sent:
            if status == 6:
                await t.act(actions.CANCEL, mrid=control["mRID"])
            t.me.answers(await respond(t, t.me, event, status), 201, rule="RSP-5")
    got = await respond(t, t.me, event, 1, subject=new_mrid())
    t.should(400 <= got.status < 500, f"{got}: an unknown subject got {got.outcome}", got)


@case("BASIC-007", "DER-4", area="der", profiles=["csip"], **STEERED)
async def ramp_rates(t: Server) -> None:
    """Ramp rates are served in the default control."""
    default = {"mRID": new_mrid(), "DERControlBase": {}, "setGradW": 250, "setSoftGradW": 50}
    program = await t.program(("DefaultDERControl", default))
    t.same(await t.me.get(t.me.follow(program, "DefaultDERControl")), default)


@case("MAINT-005", "LIST-9", "TYPE-2", area="der", profiles=["csip"], **STEERED)
async def primacy_swap(t: Server) -> None:
    """Swapped primacies reorder the list, and keep the programs' mRIDs."""
    programs = [await t.program(primacy=primacy) for primacy in (90, 95)]
    for program, primacy in zip(programs, (95, 90), strict=True):
        fields = {"mRID": program["mRID"], "description": "MAINT-005", "primacy": primacy}
        await t.publish(("DERProgram", fields))

        async def swapped(wanted: Fields = fields) -> list[Node]:
            return [p for p in await t.me.assigned() if p.number("primacy") == wanted["primacy"]]

        now = await t.appears(swapped, fields)
        raised = (now.number("version") or 0) > (program.number("version") or 0)
        t.check(raised, "expected a higher version", now.exchange, now.mark(), rule="TYPE-2")
    check_order(t, Node(next(now.element.iterancestors()), now.exchange).items)


def _documents(t: Server, scenario: Scenario, name: str, start: int) -> list[Document]:
    """One program of a timetable, with all that it holds."""
    program = {"mRID": new_mrid(), "description": f"{scenario.id} {name}", "primacy": PRIMACY[name]}
    documents: list[Document] = [("DERProgram", program)]
    if name in scenario.defaults:
        default = {"mRID": new_mrid(), "DERControlBase": limit(scenario.defaults[name])}
        documents.append(("DefaultDERControl", default))
    for control in (c for c in scenario.controls if c.program == name):
        modes = dict(control.modes)
        for mode, shape in control.modes.items():
            if isinstance(shape, Curve):
                modes[mode] = {"@href": f"/curves/{mode}"}
                curve = content.curve(shape.kind, shape.points, shape.y_reference, t.time())
                documents.append(("DERCurve", {**modes[mode], **curve}))
        begins, body = start + control.start * _SLOT, {"DERControlBase": modes}
        event = content.event(begins, control.slots * _SLOT, t.time(), body)
        documents.append(("DERControl", event))
    return documents


async def _served(t: Server, caller: MockClient, lfdi: str, documents: list[Document]) -> None:
    program = await t.appears(lambda: caller.assigned(lfdi=lfdi), documents[0][1])
    t.same(program, {"primacy": documents[0][1]["primacy"]}, "CSIP-3")
    curves = {fields["@href"]: fields for root, fields in documents if root == "DERCurve"}
    for root, fields in documents:
        if root == "DefaultDERControl":
            t.same(await caller.get(caller.follow(program, root), root), fields, "CSIP-1")
        if root != "DERControl":
            continue
        running = fields["interval"]["start"] <= t.time()
        event = await reaches(t, program, fields, int(running), rule="EVT-2", by=caller)
        t.same(event, fixed(fields), "EVT-3")
        for mode in fields["DERControlBase"]:
            if curve := curves.get(f"/curves/{mode}"):
                served = await caller.get(event[f"DERControlBase.{mode}.@href"] or "", "DERCurve")
                t.same(served, fixed(curve), "DER-10")
        for status in (1, 2) if running else (1,):
            got = await respond(t, caller, event, status, endDeviceLFDI=lfdi)
            caller.answers(got, 201, rule="RSP-5")


def _timetable(scenario: Scenario) -> Case:
    rules = ["CSIP-1", "CSIP-3", *(("EVT-2", "EVT-3", "RSP-5") if scenario.controls else ())]
    rules += [rule for rule in ("DER-10", "CSIP-2") if rule in scenario.rules]
    needs = (*scenario.needs, *["aggregator"] * scenario.aggregator)
    title = f"{scenario.title}: served as published."

    @case(scenario.id, *rules, area="der", title=title, profiles=["csip"], needs=needs, **STEERED)
    async def procedure(t: Server) -> None:
        caller, inside, outside = t.me, t.me.lfdi, None
        if scenario.aggregator:
            caller = await t.aggregator()
            inside = await t.managed("inside", *GROUPS.values())
            outside = await t.managed("outside", GROUPS[SY])
        start = t.time()
        programs = {name: _documents(t, scenario, name, start) for name in scenario.programs}
        for name, documents in programs.items():
            await t.publish(*documents, to=GROUPS[name] if outside else None)
        for name, documents in programs.items():
            await _served(t, caller, inside, documents)
            if outside and name == SY:
                await _served(t, caller, outside, documents)
            elif outside and (
                leaked := by_mrid(await caller.assigned(lfdi=outside), documents[0][1])
            ):
                text = "a device outside the group is given its program"
                t.fail(text, leaked.exchange, leaked.mark(), rule="CSIP-3")

    return procedure


TIMETABLES = tuple(map(_timetable, SCENARIOS))
