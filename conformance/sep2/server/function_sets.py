"""The other function sets: what the operator publishes, and whether what is served holds up."""

from conformance.cases import Case, case
from conformance.sep2 import content
from conformance.sep2.bounds import check_bounds
from conformance.sep2.documents import link, new_mrid
from conformance.sep2.server.context import STEERED, Document, Server
from conformance.sep2.server.crawl import crawl, crawled
from gridcore.identity import with_check_digit

_CURVE_TYPES = (
    "FreqWatt HFRTMayTrip HFRTMustTrip HVRTMayTrip HVRTMomentaryCessation HVRTMustTrip LFRTMayTrip "
    "LFRTMustTrip LVRTMayTrip LVRTMomentaryCessation LVRTMustTrip VoltVar VoltWatt WattPF WattVar"
)


def _chain(area: str, now: int) -> list[Document]:
    """A function set's resources, each under the one before it."""
    top, hour, unset = {"mRID": new_mrid()}, {"duration": 3600, "start": now}, link("/")
    if area == "load-control":
        control = content.event(now, 3600, now, content.load_control("08"))
        return [("DemandResponseProgram", {**top, "primacy": 70}), ("EndDeviceControl", control)]
    if area == "messaging":
        text = {"priority": 1, "textMessage": "Größe ✓ " * 10 + "end"}
        program = {**top, "locale": "en-US", "primacy": 70}
        return [("MessagingProgram", program), ("TextMessage", content.event(now, 3600, now, text))]
    if area == "pricing":
        tariff = {"currency": 840, "pricePowerOfTenMultiplier": -3, "primacy": 70}
        component = {"ReadingTypeLink": unset, "roleFlags": "00"}
        return [
            ("TariffProfile", {**top, **tariff, "serviceCategoryKind": 0}),
            (
                "RateComponent",
                {"mRID": new_mrid(), **component, "TimeTariffIntervalListLink": unset},
            ),
            ("TimeTariffInterval", content.event(now, 3600, now, {"touTier": 1})),
            ("ConsumptionTariffInterval", {"consumptionBlock": 1, "price": -25, "startValue": 0}),
        ]
    if area == "billing":
        return [
            ("CustomerAccount", {**top, "currency": 840, "pricePowerOfTenMultiplier": -2}),
            ("CustomerAgreement", {"mRID": new_mrid()}),
            ("HistoricalReading", {"mRID": new_mrid()}),
            ("BillingReadingSet", {"mRID": new_mrid(), "timePeriod": hour}),
            ("BillingReading", {"timePeriod": hour, "value": 5, "Charge": {"kind": 0, "value": 9}}),
        ]
    balance = {"availableCredit": content.money(500)}
    return [("Prepayment", content.prepayment(0)), ("AccountBalance", balance)]


def _published(area: str, *rules: str) -> Case:
    title = f"What the operator publishes for {area} is reached by links, unchanged."

    @case(f"{area}-published", *rules, area=area, title=title, **STEERED)
    async def procedure(t: Server) -> None:
        (kind, top), *below = documents = _chain(area, t.time())
        await t.advertised(kind)
        await t.publish(*documents)
        node = await t.appears(lambda: t.me.assigned(kind), top)
        t.same(node, top)
        for name, fields in below:
            if href := node.link(name):
                found = [await t.me.get(href, name)]
            else:
                found = await t.me.items(node.link(f"{name}List"))
            t.expect(found, f"{node.name} leads to no {name}", node.exchange, node.mark())
            t.same(node := found[0], {k: v for k, v in fields.items() if k != "EventStatus"})

    return procedure


PUBLISHED = (
    _published("load-control", "EVT-3"),
    _published("messaging", "MSG-1"),
    _published("pricing", "PRICE-1", "PRICE-2"),
    _published("billing", "BILL-1"),
    _published("prepayment", "PPY-1"),
)


@case("CORE-005", "TIME-1", "TIME-2", area="time", profiles=["csip"])
async def time(t: Server) -> None:
    """Time has a known quality, and a local time that follows from its offsets."""
    clock = await t.me.get(t.me.follow(await t.me.root(), "Time"), "Time")
    t.field_is(clock, "quality", 3, 4, 5, 6, 7, rule="TIME-2")
    now, zone, shift, begins, ends = (
        clock.number(name) or 0
        for name in ("currentTime", "tzOffset", "dstOffset", "dstStartTime", "dstEndTime")
    )
    summer = begins <= now < ends if begins <= ends else not ends <= now < begins
    if clock["localTime"] is not None:
        t.field_is(clock, "localTime", now + zone + shift * summer, rule="TIME-1")
    if clock.number("quality") in (3, 4):
        text = f"the server's clock is {now - t.now():+.0f} s from ours"
        t.should(abs(now - t.now()) < 60, text, clock.exchange, "currentTime", rule="TIME-2")


@case("self-device", "SDEV-1", "SEC-12", area="self-device")
async def self_device(t: Server) -> None:
    """SelfDevice has an SFDI with its check digit."""
    server = await t.me.get(t.me.follow(await t.me.root(), "SelfDevice"), "SelfDevice")
    t.field_is(server, "sFDI", with_check_digit((server.number("sFDI") or 0) // 10))


@case("values", "TYPE-5", "TYPE-6", "TYPE-7", "EVT-18", area="values", stage="alone")
async def values(t: Server) -> None:
    """Values keep the bounds that the schema only describes."""
    for root in (visit.node for visit in (await crawl(t)).visits if visit.node):
        check_bounds(t, root)


@case("curves", "DER-10", "DER-12", area="der", stage="alone")
async def curves(t: Server) -> None:
    """A curve mode links a curve of its type, and only volt-var has a reference voltage."""
    _, controls = await crawled(t, "DERProgramList", "DERControl", "DefaultDERControl")
    for control in controls:
        for kind, mode in enumerate(_CURVE_TYPES.split()):
            if href := control[f"DERControlBase.opMod{mode}.@href"]:
                curve = await t.me.get(href, "DERCurve")
                t.field_is(curve, "curveType", kind, rule="DER-10")
                stray = mode != "VoltVar" and curve["vRef"]
                t.check(not stray, f"{href} has a vRef", curve.exchange, "vRef", rule="DER-12")
    if not t.checks:
        t.skip("no control links a curve")


@case("price-blocks", "PRICE-3", "PRICE-4", area="pricing", stage="alone")
async def price_blocks(t: Server) -> None:
    """Price blocks start at 0 and rise, and flow rate limits come as a pair."""
    found, _ = await crawled(t, "TariffProfileList", "ConsumptionTariffInterval")
    for visit, page in found.lists(1):
        if visit.kind == "ConsumptionTariffIntervalList":
            starts = [block.number("startValue") or 0 for block in page.items]
            text = f"{visit.exchange}: expected startValues that rise from 0, got {starts}"
            held = starts[0] == 0 and starts == sorted(set(starts))
            t.check(held, text, visit.exchange, "startValue", rule="PRICE-3")
    for one in found.every("RateComponent"):
        paired = bool(one.every("flowRateStartLimit")) == bool(one.every("flowRateEndLimit"))
        t.check(paired, f"{one.href} has one flow rate limit", one.exchange, rule="PRICE-4")


def _enumerated(area: str, list_name: str, rule: str, name: str, path: str, most: int) -> Case:
    title = f"Each {name} has a defined {path}."

    @case(f"{area}-codes", rule, area=area, title=title, stage="alone")
    async def procedure(t: Server) -> None:
        for node in (await crawled(t, list_name, name))[1]:
            if node[path] is not None:
                t.field_is(node, path, *range(most + 1))

    return procedure


CODES = (
    _enumerated("messaging", "MessagingProgramList", "MSG-1", "TextMessage", "priority", 3),
    _enumerated("billing", "CustomerAccountList", "BILL-2", "BillingReading", "Charge.kind", 4),
    _enumerated(
        "prepayment", "PrepaymentList", "PPY-4", "PrepayOperationStatus", "serviceStatus", 5
    ),
)
