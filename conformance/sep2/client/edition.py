"""A client under a server of the 2023 edition."""

from collections.abc import Mapping
from typing import Any

from conformance.cases import case
from conformance.sep2.client.connecting import LONG
from conformance.sep2.client.context import Client, Event
from conformance.sep2.client.identity import check_sfdi
from conformance.sep2.client.mock_server import REPLY_TO, Program
from conformance.sep2.documents import Fields, Node, new_mrid, scaled
from conformance.sep2.scenarios import limit

_BY_PRIORITY = 3
_POWER_FACTOR, _MAX_LIM_W, _MAX_LIM_W_INJECT = 5, 20, 32 + 8  # the second map starts at 32


def _of_2023(area: str, *needs: str) -> Mapping[str, Any]:
    return {"area": area, "needs": ["edition-2023", *needs], "driven": True, "seconds": LONG}


async def _one_program(t: Client, feature: str = "none") -> Program:
    t.mock.edition = "2023"
    program = t.assign(Program(100))
    await t.following(feature=feature)
    return program


def _names(t: Client, response: Node, bits: list[int], rule: str) -> None:
    low, high = (response.number(name, 16) or 0 for name in ("modesResponded", "modesResponded2"))
    got = [bit for bit in range(64) if (high << 32 | low) >> bit & 1]
    text = f"expected status {response['status']} to name the mode bits {bits}, got {got}"
    t.check(got == bits, text, response.exchange, "modesResponded", rule=rule)


async def _interrupted(t: Client, modes: Fields, winner_slots: int) -> tuple[Event, int]:
    """A control of four slots, and the start of a newer limit that comes while it runs."""
    program, start = await _one_program(t), t.soon()
    event = t.control(program, modes, start, 4 * t.slot)
    await t.response(event, 2)
    t.control(program, limit(4000), taken := start + 2 * t.slot, winner_slots * t.slot)
    await t.until(start + 4 * t.slot)
    return event, taken


@case("resumes", "EVT-12", **_of_2023("events"))
async def resumes(t: Client) -> None:
    """In 2023 an overlapped event resumes when the winner ends, and reports 15."""
    event, taken = await _interrupted(t, limit(5000), 1)
    resumed = (await t.reported(event, 1, 2, 7, 15, 3, rule="EVT-12"))[3]
    t.timed(resumed, taken + t.slot, taken + t.slot, "EVT-12")


@case("vanished-2023", "EVT-15", **_of_2023("events"))
async def vanished(t: Client) -> None:
    """In 2023 an event that leaves its list is cancelled."""
    program = await _one_program(t)
    event = t.control(program, limit(5000), t.soon(), 3600)
    await t.response(event, 2)
    program.events.clear()
    await t.response(event, 6, rule="EVT-15")


@case("modes-responded", "ED-7", "DER-6", **_of_2023("response"))
async def modes_responded(t: Client) -> None:
    """A control that loses one of its two modes reports each mode apart."""
    factor = {"displacement": 950, "excitation": True, "multiplier": -3}
    both, _ = await _interrupted(t, {"opModFixedPFInjectW": factor, **limit(5000)}, 3)
    _names(t, await t.response(both, 1), [_POWER_FACTOR, _MAX_LIM_W], "DER-6")
    _names(t, await t.response(both, 7, rule="ED-7"), [_MAX_LIM_W], "ED-7")
    _names(t, await t.response(both, 3, rule="ED-7"), [_POWER_FACTOR], "ED-7")


@case("default-response", "ED-7", **_of_2023("response"))
async def default_response(t: Client) -> None:
    """In 2023 a default control that asks for it gets a DefaultDERControlResponse."""
    asks = {"@replyTo": REPLY_TO, "@responseRequired": "01", "mRID": (mrid := new_mrid())}
    default = {**asks, "DERControlBase": limit(8000), "updatedTime": t.soon(0)}
    t.mock.edition = "2023"
    t.assign(Program(100, default=default))
    await t.following()
    said = (await t.awaited("respond to the default control", lambda: t.responses_to(mrid)))[0]
    text = f"expected a DefaultDERControlResponse, got {said.name}"
    t.check(said.name == "DefaultDERControlResponse", text, said.exchange, said.mark())
    _names(t, said, [_MAX_LIM_W], "ED-7")


@case("new-mode", "ED-6", **_of_2023("der"))
async def new_mode(t: Client) -> None:
    """A limit in watts, new in 2023, is started or declined under its own bit."""
    program = await _one_program(t)
    event = t.control(program, {"opModMaxLimWInject": scaled(2000)}, t.soon(), t.slot)
    what = "start the control, or report it as not supported"
    said = await t.awaited(what, lambda: t.said(event, 2) or t.said(event, 251))
    _names(t, said, [_MAX_LIM_W_INJECT], "ED-6")


@case("deprecated", "ED-8", **_of_2023("der"))
async def deprecated(t: Client) -> None:
    """In 2023 DERStatus holds neither genConnectStatus nor storConnectStatus."""
    t.mock.edition = "2023"
    await t.start(report=True)
    await t.put("DERStatus")
    await t.until(t.soon())
    for status in t.sent("DERStatus"):
        for name in ("genConnectStatus", "storConnectStatus"):
            text = f"{name} is sent, where 2023 has connectStatus"
            t.check(not status.every(name), text, status.exchange, name)
        text = "expected connectStatus to use only bits 0 and 1"
        defined = (status.number("connectStatus.value", 16) or 0) < 4
        t.check(defined, text, status.exchange, "connectStatus")


async def _members(t: Client, name: str, feature: str) -> list[Node]:
    """What the client lists as being behind its device, each under an LFDI of its own."""
    t.mock.edition = "2023"
    t.mock.offers.add(f"{name}List")
    await t.start(feature=feature)
    await t.awaited(f"post to its {name}List", lambda: t.posted(name))
    await t.until(t.soon())
    for one in t.posted(name):
        own = one.number("lFDI", 16) is not None and not one.holds("lFDI", t.device.lfdi)
        t.expect(own, f"expected an lFDI of the {name}'s own", one.exchange, "lFDI")
    return t.posted(name)


@case("proxied-devices", "ED-3", **_of_2023("end-device", "proxied-devices"))
async def proxied(t: Client) -> None:
    """A ProxiedDevice has identifiers of its own, as an EndDevice has."""
    for one in await _members(t, "ProxiedDevice", "proxied-devices"):
        check_sfdi(t, one, one["lFDI"] or "", "ED-3")


@case("aggregated-devices", "ED-4", **_of_2023("end-device", "aggregated-devices"))
async def aggregated(t: Client) -> None:
    """An aggregate that is split by priority lists its members, and ranks just those."""
    t.mock.distribution = _BY_PRIORITY
    t.mock.offers.add("AggregationPriority")
    members = await _members(t, "AggregatedDevice", "aggregated-devices")
    for one in members:
        check_sfdi(t, one, one["lFDI"] or "", "ED-4")
    order = await t.put("AggregationPriority", "ED-4")
    ranked = {one.number("lFDI", 16) for one in order.every("PriorityData")}
    text = "expected AggregationPriority to hold the LFDIs of the AggregatedDevices"
    t.check(ranked == {one.number("lFDI", 16) for one in members}, text, order.exchange)


@case("der-components", "ED-5", **_of_2023("der", "der-components"))
async def components(t: Client) -> None:
    """The parts of a DER are posted as DERComponents, and not as further DERs."""
    await _members(t, "DERComponent", "der-components")
    more = t.requests("POST", f"{t.device.href}/ders")
    t.check(not more, "it posted a second DER", more[0] if more else None)


@case("current-controls", "ED-5", **_of_2023("der", "current-controls"))
async def current_controls(t: Client) -> None:
    """CurrentDERControls shows a mode while it is in force, and not afterwards."""
    t.mock.offers.add("CurrentDERControls")
    program, start = await _one_program(t, "current-controls"), t.soon()
    t.control(program, limit(5000), start, 2 * t.slot)

    def reported() -> list[int | None]:
        return [one.number("opModMaxLimW") for one in t.sent("CurrentDERControls")]

    await t.awaited("report the limit in CurrentDERControls", lambda: 5000 in reported())
    await t.until(start + 2 * t.slot)
    await t.awaited("report that the limit has ended", lambda: reported()[-1] != 5000)
