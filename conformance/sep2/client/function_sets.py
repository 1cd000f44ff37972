"""A client of load control, messaging, pricing and flow reservation."""

import itertools
import re
from collections.abc import Mapping
from typing import Any

from conformance.cases import Case, case
from conformance.sep2 import content
from conformance.sep2.client import actions
from conformance.sep2.client.connecting import LONG
from conformance.sep2.client.context import Client, Event
from conformance.sep2.client.events import ran
from conformance.sep2.client.mock_server import EVENT_OF, Program
from conformance.sep2.client.reports import watts
from conformance.sep2.documents import Fields, Node, link, new_mrid, scaled
from conformance.sep2.scenarios import limit

_ALL_CATEGORIES = 2**26 - 1
_THRESHOLD_WATTS = 500
_LOAD = "DemandResponseProgram"


def _of(area: str, *needs: str) -> Mapping[str, Any]:
    return {"area": area, "needs": [area, *needs], "seconds": LONG}


def _runs(area: str, kind: str, root: str, body: Fields) -> Case:
    title = f"A {EVENT_OF[kind]} is received, started and completed, in a {root}."

    @case(f"{area}-event", "RSP-4", "RSP-6", title=title, **_of(area))
    async def procedure(t: Client) -> None:
        program = t.assign(Program(100, kind))
        await t.following()
        await ran(t, event := t.event(program, body, t.soon(), t.slot))
        _check_root(t, event, root)

    return procedure


def _check_root(t: Client, event: Event, root: str) -> None:
    said = t.responses(event)[0]
    text = f"expected {root}, got {said.name}"
    t.check(said.name in (root, "Response"), text, said.exchange, said.mark(), rule="RSP-4")


RUNS = (
    _runs("load-control", _LOAD, "DrResponse", content.load_control()),
    _runs("messaging", "MessagingProgram", "TextResponse", {"priority": 1, "textMessage": "Test"}),
)


async def _by_category(t: Client, kind: str, body: Fields, rule: str) -> None:
    own = int(t.run.setting("device_category"), 16)
    if not (others := _ALL_CATEGORIES & ~own):
        t.not_applicable("the device is of every category")
    program, start = t.assign(Program(100, kind)), t.soon(2)
    foreign, shared = (
        t.event(program, {**body, "deviceCategory": f"{bits:08X}"}, start + n * t.slot, t.slot)
        for n, bits in enumerate((others, others | own & -own))
    )
    await t.following()
    await ran(t, shared, rule=rule)
    await t.reported(foreign, rule=rule)


@case("der-category", "RSP-2", area="response", needs=["device-category"], seconds=LONG)
async def der_category(t: Client) -> None:
    """A DERControl for other categories gets no response, and one that shares a bit is run."""
    await _by_category(t, "DERProgram", {"DERControlBase": limit(5000)}, "RSP-2")


@case("load-category", "DRLC-1", **_of("load-control", "device-category"))
async def load_category(t: Client) -> None:
    """A load control is run only if it shares a category with the device."""
    await _by_category(t, _LOAD, content.load_control(), "DRLC-1")


@case("shed-availability", "DRLC-8", driven=True, **_of("load-control", "load-shed"))
async def shed_availability(t: Client) -> None:
    """Only a program with a threshold is told what can be shed, and again past that threshold."""
    t.mock.offers.add("LoadShedAvailabilityList")
    threshold = {"availabilityUpdatePowerChangeThreshold": scaled(_THRESHOLD_WATTS)}
    asking = t.assign(Program(100, _LOAD, terms=threshold))
    t.assign(Program(101, _LOAD))
    await t.following(feature="load-shed")
    await t.awaited("post a LoadShedAvailability", lambda: t.sent("LoadShedAvailability"))
    await t.prompted(
        actions.CHANGE_LOAD,
        "post its availability again",
        lambda: t.sent("LoadShedAvailability")[1:],
        "DRLC-8",
        watts=_THRESHOLD_WATTS,
    )
    for one in (told := t.sent("LoadShedAvailability")):
        linked = (one.link(_LOAD) or "").endswith(asking.href)
        text = f"expected a link to {asking.href}, the program that asks; got {one.link(_LOAD)}"
        t.check(linked, text, one.exchange, f"{_LOAD}Link")
    for old, new in itertools.pairwise(told):
        moved = abs(watts(new, "sheddablePower") - watts(old, "sheddablePower"))
        text = f"it posted a change of {moved:g} W, within the threshold of {_THRESHOLD_WATTS} W"
        t.check(moved > _THRESHOLD_WATTS, text, new.exchange, "sheddablePower")


@case("two-messages", "MSG-1", **_of("messaging"))
async def two_messages(t: Client) -> None:
    """Two messages of 100 bytes of UTF-8, one low and one critical, are active together."""
    program, text = t.assign(Program(100, "MessagingProgram")), "Test at 20 °C. ".ljust(99, "x")
    await t.following()
    start = t.soon()
    for message in [
        t.event(program, {"priority": priority, "textMessage": text}, start, t.slot)
        for priority in (0, 3)
    ]:
        await ran(t, message, rule="MSG-1")


def _tariff(t: Client, prices: Mapping[int, int], exponent: int) -> Event:
    """An interval that is in force now. `prices` are by the kWh from which each holds."""
    terms = {"currency": 840, "pricePowerOfTenMultiplier": exponent}
    tariff = t.assign(Program(100, "TariffProfile", terms=terms))
    rates, unit, blocks = (f"{tariff.href}/{name}" for name in ("rates", "unit", "blocks"))
    rate = {"@href": f"{rates}/1", "mRID": new_mrid(), "ReadingTypeLink": link(unit)}
    rate |= {"roleFlags": "0002", "TimeTariffIntervalListLink": link(tariff.events_href, 1)}
    t.mock.add("RateComponentList", rates, {}, [rate])
    counts = {"numberOfConsumptionBlocks": len(prices), "numberOfTouTiers": 1}
    energy = {"commodity": 1, "flowDirection": 1, "kind": 12}
    t.mock.add("ReadingType", unit, {**energy, **counts, "powerOfTenMultiplier": 3, "uom": 72})
    items: list[Fields] = [
        {"@href": f"{blocks}/{n}", "consumptionBlock": n, "price": price, "startValue": start}
        for n, (start, price) in enumerate(prices.items(), 1)
    ]
    t.mock.add("ConsumptionTariffIntervalList", blocks, {}, items)
    body = {"ConsumptionTariffIntervalListLink": link(blocks, len(items)), "touTier": 1}
    return t.event(tariff, body, t.soon(0), 3600)


def _printed_prices(change: Any) -> str:
    blocks = [one["prices"] for one in change["events"] if "prices" in one]
    return " ".join(f"{start}={price}" for start, price in blocks[0].items())


@case("prices", "PRICE-2", "PRICE-3", "RSP-4", "RSP-6", **_of("pricing"))
async def prices(t: Client) -> None:
    """A price interval starts, with each block's price scaled, and the first below zero."""
    blocks = {0: -1500, 300: 21_000, 1000: 28_250}
    interval = _tariff(t, blocks, -5)
    await t.following()
    await t.response(interval, 1)
    _check_root(t, interval, "PriceResponse")
    said = await t.shown(actions.READ_PRICES, t.device, _printed_prices)
    pairs = re.findall(r"(\d+)\s*=\s*(-?\d*\.?\d+)", said)
    got = {int(start): float(price) for start, price in pairs}
    text = f"expected blocks from {list(blocks)} kWh, got {said or 'none'}"
    t.expect(sorted(got) == list(blocks), text, rule="PRICE-3")
    for start, price in blocks.items():
        text = f"expected the price {price / 1e5:g} from {start} kWh, got {got[start]:g}"
        t.check(round(got[start] * 1e5) == price, text, rule="PRICE-2")
    await t.response(interval, 2)


def _terms(request: Node) -> list[tuple[str, str]]:
    parts = (one for one in request.items if one.name != "RequestStatus")
    leaves = (leaf for part in parts for leaf in part.items or [part])
    return [(leaf.name, (leaf.element.text or "").strip()) for leaf in leaves]


@case("flow-reservation", "FLOW-1", "FLOW-3", driven=True, **_of("flow-reservation"))
async def flow_reservation(t: Client) -> None:
    """A request to charge is positive, and is cancelled by a PUT that changes only its status."""
    t.mock.offers |= {"FlowReservationRequestList", "FlowReservationResponseList"}
    grants: list[Fields] = []
    href = f"{t.device.href}/FlowReservationResponseList"
    t.mock.add("FlowReservationResponseList", href, {"@pollRate": t.rate}, grants)
    await t.start(feature="flow-reservation")
    name, what = "FlowReservationRequest", "post a request"
    asked = (await t.prompted(actions.REQUEST_FLOW, what, lambda: t.posted(name), "FLOW-1"))[0]
    for part in ("energyRequested", "powerRequested"):
        text = f"expected a positive {part} for charging, got {watts(asked, part):g}"
        t.check(watts(asked, part) > 0, text, asked.exchange, part, rule="FLOW-1")
    granted = {"energyAvailable": scaled(1000), "powerAvailable": scaled(1000)}
    body = {**granted, "subject": asked["mRID"]}
    grant = content.event(t.soon(0) + 3600, 3600, t.soon(0), body, respond="00")
    grants.append({"@href": f"{href}/1", **grant})
    what = "cancel its request"
    again = (await t.prompted(actions.CANCEL_FLOW, what, lambda: t.sent(name)[1:], "FLOW-3"))[0]
    got, place = again.exchange, asked.exchange.response
    text = f"expected a PUT to the request's Location, got {got}"
    there = place and (got.method, got.path) == ("PUT", place.header("Location"))
    t.check(there, text, got, rule="FLOW-3")
    statuses = [one.number("RequestStatus.requestStatus") for one in (asked, again)]
    text = f"expected requestStatus 0 and then 1, got {statuses}"
    t.check(statuses == [0, 1], text, got, "RequestStatus", rule="FLOW-3")
    text = "more than its status has changed"
    t.should(_terms(asked) == _terms(again), text, got, rule="FLOW-3")
