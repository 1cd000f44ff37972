"""Aggregators, groups, and devices that come, move and go."""

import secrets
from collections.abc import Mapping
from typing import Any

from conformance.cases import Case, case
from conformance.sep2.documents import Fields, Node, new_mrid
from conformance.sep2.scenarios import LOCAL, SY
from conformance.sep2.server import actions
from conformance.sep2.server.context import STEERED, Server
from conformance.sep2.server.events import GROUPS
from conformance.sep2.server.mock_client import by_mrid
from conformance.sep2.server.reports import report_der
from conformance.sep2.server.subscriptions import subscribe
from gridcore.identity import sfdi_of, with_check_digit

_FLEET: Mapping[str, Any] = {"profiles": ["csip"], "needs": ["aggregator"], **STEERED}


async def _program_for(t: Server, group: str, primacy: int = 100) -> Fields:
    program = {"mRID": new_mrid(), "description": t.case.id, "primacy": primacy}
    await t.publish(("DERProgram", program), to=group)
    return program


def _levels(id: str, title: str, count: int) -> Case:
    @case(id, "CSIP-3", "FSA-2", area="assignments", title=title, **_FLEET)
    async def procedure(t: Server) -> None:
        groups = [f"conformance-level-{level}" for level in range(count)]
        aggregator, lfdi = await t.aggregator(), await t.managed(id.lower(), *groups)
        for level, group in enumerate(groups):
            program = await _program_for(t, group, 100 - level)
        await t.appears(lambda: aggregator.assigned(lfdi=lfdi), program)
        ours = [p for p in await aggregator.assigned(lfdi=lfdi) if p["description"] == id]
        found = sorted({one.number("primacy") or 0 for one in ours})
        text = f"expected {count} programs with their own primacies, got {found}"
        t.check(found == list(range(101 - count, 101)), text, t.exchanges[-1], rule="CSIP-3")
        device = await aggregator.device(lfdi)
        for one in await aggregator.items(device.link("FunctionSetAssignmentsList")):
            text = "an assignment with programs has no TimeLink"
            timed = one.link("Time") or not one.link("DERProgramList")
            t.check(timed, text, one.exchange, one.mark(), rule="FSA-2")

    return procedure


LEVELS = (
    _levels("UTIL-001", "A device is given the program of its group.", 1),
    _levels("CORE-010", "A device is given the programs of seven levels.", 7),
    _levels("CORE-011", "A device is given the programs of fifteen groups.", 15),
)


@case("BASIC-002", "CSIP-3", "LIST-6", area="assignments", **_FLEET)
async def membership(t: Server) -> None:
    """A group's program reaches its members, and nobody else."""
    aggregator, inside = await t.aggregator(), await t.managed("inside", *GROUPS.values())
    program = await _program_for(t, GROUPS[LOCAL])
    await t.appears(lambda: aggregator.assigned(lfdi=inside), program)
    leaked = by_mrid(await t.me.assigned(), program)
    t.check(not leaked, "a device outside the group is given its program", t.exchanges[-1])


def _move(id: str, title: str, *, notified: bool) -> Case:
    @case(id, "CSIP-3", *["SUB-10"] * notified, area="assignments", title=title, **_FLEET)
    async def procedure(t: Server) -> None:
        old, new = (f"conformance-{id.lower()}-{side}" for side in ("from", "to"))
        aggregator, lfdi = await t.aggregator(), await t.managed(id.lower(), old)
        before = await _program_for(t, old)
        await t.appears(lambda: aggregator.assigned(lfdi=lfdi), before)
        href = aggregator.follow(await aggregator.device(lfdi), "FunctionSetAssignmentsList")
        made = await subscribe(t, aggregator, href) if notified else None
        await t.act(actions.ADD_GROUP, group=new)
        t.shared.groups.add(new)
        await t.act(actions.MOVE_DEVICE, name=t.unique(id.lower()), group=new)
        after = await _program_for(t, new)
        await t.appears(lambda: aggregator.assigned(lfdi=lfdi), after)
        kept = by_mrid(await aggregator.assigned(lfdi=lfdi), before)
        t.check(not kept, "the old group's program is still given", t.exchanges[-1], rule="CSIP-3")
        if made:
            await made.notified("of the new assignments", lambda n: n.every("Resource"))

    return procedure


MOVES = (
    _move("BASIC-003", "A device that changes group changes programs.", notified=False),
    _move("MAINT-003", "An aggregator is told when a device changes group.", notified=True),
)


@case("UTIL-002", "CSIP-2", "SEC-13", "EDEV-5", area="end-device", **_FLEET)
async def commissioning(t: Server) -> None:
    """An aggregator sees itself and its devices, reads a PIN and reports for a DER."""
    aggregator, lfdi = await t.aggregator(), await t.managed("inside", *GROUPS.values())
    await aggregator.device()
    device = await aggregator.device(lfdi)
    t.field_is(device, "sFDI", sfdi_of(bytes.fromhex(lfdi)), rule="CSIP-2")
    registration = await aggregator.get(aggregator.follow(device, "Registration"))
    pin = with_check_digit((registration.number("pIN") or 0) // 10)
    t.field_is(registration, "pIN", pin, rule="SEC-13")
    await report_der(t, aggregator, lfdi, "DERCapability", "DERSettings")


@case("UTIL-003", "CSIP-2", "SUB-10", area="subscription", **_FLEET)
async def program_lists(t: Server) -> None:
    """An aggregator can subscribe to a device's program list, and hears of a new program."""
    group = "conformance-util-003"
    aggregator, lfdi = await t.aggregator(), await t.managed("util-003", group)
    first = await _program_for(t, group)
    listed = await t.appears(lambda: aggregator.assigned(lfdi=lfdi), first)
    made = await subscribe(t, aggregator, listed.exchange.path)
    await made.carrying(await _program_for(t, group))


def _lists(notification: Node, lfdi: str) -> bool:
    return any(one.holds("lFDI", lfdi) for one in notification.every("Resource.EndDevice"))


@case("AGG-001", "SUB-10", "CSIP-2", area="subscription", **_FLEET, stage="alone")
async def new_device(t: Server) -> None:
    """An aggregator is told of a new device."""
    aggregator = await t.aggregator()
    made = await subscribe(
        t, aggregator, aggregator.follow(await aggregator.root(), "EndDeviceList")
    )
    lfdi = await t.managed("agg-001", GROUPS[SY])
    await made.notified("with the new device", lambda n: _lists(n, lfdi))


@case("MAINT-001", "EDEV-4", "SUB-10", area="end-device", **_FLEET, stage="alone")
async def removed_device(t: Server) -> None:
    """An aggregator is told of a removed device, which then answers 404."""
    aggregator, lfdi = await t.aggregator(), await t.managed("maint-001")
    device = await aggregator.device(lfdi)
    made = await subscribe(t, aggregator, device.exchange.path)
    await t.act(actions.REMOVE_DEVICE, name=t.unique("maint-001"))
    t.shared.admitted.remove(t.unique("maint-001"))
    await made.notified("without the device", lambda n: not _lists(n, lfdi))
    aggregator.answers(await aggregator.request("GET", device.href), 404, rule="EDEV-4")


@case("MAINT-002", "EDEV-2", "EDEV-4", area="end-device", **_FLEET)
async def in_band(t: Server) -> None:
    """A device that an aggregator registered and then deleted answers 404."""
    aggregator, lfdi = await t.aggregator(), secrets.token_bytes(20)
    href = aggregator.follow(await aggregator.root(), "EndDeviceList")
    fields = {"lFDI": lfdi.hex().upper(), "sFDI": sfdi_of(lfdi), "changedTime": t.time()}
    got = await aggregator.send("POST", href, "EndDevice", fields)
    if got.status in (403, 405, 501):
        t.not_applicable("the server does not register in band, which is optional")
    aggregator.answers(got, 200, 201, rule="EDEV-2")
    device = await aggregator.device(lfdi.hex())
    aggregator.answers(await aggregator.request("DELETE", device.href), 200, 204, rule="EDEV-4")
    aggregator.answers(await aggregator.request("GET", device.href), 404, rule="EDEV-4")
