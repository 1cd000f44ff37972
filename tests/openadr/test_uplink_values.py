"""What a VenUplink makes of a foreign VTN's events, and what it writes, in literal XML."""

from datetime import timedelta
from decimal import Decimal

import pytest

from gridcore.uplink import Answer
from gridcore.vocabulary import (
    Connect,
    Dispatch,
    Energize,
    ExportLimit,
    GenerationLimit,
    ImportLimit,
    Level,
    LoadLimit,
    Modes,
    Price,
    Ramp,
    ReactiveSetpoint,
    Reading,
    Setpoint,
    Shed,
)
from openadr import Target
from openadr.mapping.instructions import event_of
from tests.support import openadr as raw
from tests.support.headend import NOON
from tests.support.openadr import ListingVtn, payload, request_id, tag
from tests.support.openadr_messages import (
    KW,
    KWH,
    SUPPLY,
    device_class,
    event,
    import_limit,
    listing,
    signal,
    unit,
    verdicts,
)

MW = unit("pw:powerReal", "RealPower", "W", "M", SUPPLY)
KVAR = unit("pw:powerReactive", "ReactivePower", "VAR", more=SUPPLY)
KVA = unit("pw:powerApparent", "ApparentPower", "VA", more=SUPPLY)
CENTS = unit("o:currencyPerKWh", "currencyPerKWh", "USD", "c")
HEATERS = tag("ei:eiTarget", device_class("Water_Heater"))


def one(name, kind, value, item="", **more):
    return signal(name, kind, ("PT1H", value), item=item, **more)


def running(*signals, name="ev", **more):
    return event(name, start="12:00", signals="".join(signals), **more)


def baseline(item, start="12:00"):
    steps = raw.span("x:duration", "PT1H"), tag("ei:signalPayload", raw.number(7))
    head = raw.moment(start), raw.span("x:duration", "PT1H")
    names = tag("ei:baselineID", "b"), tag("ei:baselineName", "b")
    intervals = tag("s:intervals", tag("ei:interval", *steps))
    return tag("ei:eiEventBaseline", *head, intervals, *names, item)


SHED = one("LOAD_DISPATCH", "delta", -1.5, KW)
PRICE = one("ELECTRICITY_PRICE", "price", 12.3, CENTS)


@pytest.fixture
async def vtn(tmp_path):
    async with ListingVtn().listening(tmp_path) as vtn:
        yield vtn


@pytest.mark.rule("OADR-104", "OADR-106", "OADR-108", "OADR-109")
async def test_each_signal_is_followed_whole_or_refused(vtn):
    price = Decimal("0.123")
    cases = [
        (SHED, [Shed(1500)]),
        (SHED + baseline(KW), [Shed(1500, baseline=7000)]),
        (SHED + baseline(KWH), [Shed(1500)]),
        (SHED + baseline(KW, "09:00"), [Shed(1500)]),
        (one("LOAD_DISPATCH", "setpoint", -0.0011, MW), [Setpoint(-1100)]),
        (one("LOAD_DISPATCH", "setpoint", 2, KVAR), [ReactiveSetpoint(2000)]),
        (PRICE, [Price(price)]),
        (PRICE.replace("o:currencyPerKWh", "o:currency"), [Price(price)]),
        (one("SIMPLE", "level", 1) + PRICE, [Price(price, peak=True)]),
        (one("SIMPLE", "level", 3) + PRICE, [Price(price), Level(3)]),
        (one("SIMPLE", "level", 2) + SHED + PRICE, [Shed(1500), Price(price), Level(2)]),
        (one("x-GENERATION_LIMIT", "setpoint", 2, KW), [GenerationLimit(2000)]),
        (one("x-LOAD_LIMIT", "setpoint", 0.5, KW), [LoadLimit(500)]),
        (one("x-CONNECT", "level", 0), [Connect(False)]),
        (
            one("x-ENERGIZE", "level", 1) + one("x-RAMP_SECONDS", "setpoint", 30),
            [Energize(True), Ramp(30)],
        ),
        (one("x-LOAD_LIMIT", "setpoint", 5), None),
        (PRICE.replace("USD", "JPY"), None),
        (one("ELECTRICITY_PRICE", "price", 5), None),
        (one("ELECTRICITY_PRICE", "priceRelative", 5, CENTS), None),
        (one("ELECTRICITY_PRICE", "priceMultiplier", 2), None),
        (one("DEMAND_CHARGE", "price", 5, CENTS.replace("KWh", "KW")), None),
        (one("LOAD_DISPATCH", "delta", 1, KW), None),
        (one("LOAD_DISPATCH", "setpoint", 5), None),
        (one("LOAD_DISPATCH", "setpoint", 5, KVA), None),
        (one("LOAD_DISPATCH", "multiplier", 0.5), None),
        (one("LOAD_DISPATCH", "level", 5, KW), None),
        (one("CHARGE_STATE", "setpoint", 5, KWH), None),
        (one("LOAD_CONTROL", "x-loadControlCapacity", 0.5), None),
        (SHED + one("x-FAN", "level", 1), None),
        (SHED + one("BID_LOAD", "setpoint", 5, KW), None),
        (one("BID_LOAD", "setpoint", 5, KVAR), None),
    ]
    async with vtn.site(currency="USD") as site:
        for n, (signals, actions) in enumerate(cases):
            (said,) = await vtn.tell(listing(running(signals, name=f"e{n}")))
            verdict = ("200", "optIn") if actions else ("460", "optOut")
            assert (verdicts(said)[0][1:], site.actions) == (verdict, actions or []), n
        assert site.messages == []


async def test_an_event_is_accepted_only_with_all_its_orders(vtn):
    async with vtn.site(declined=Price) as site:
        (said,) = await vtn.tell(listing(running(SHED, PRICE)))
        assert verdicts(said) == [("ev", "200", "optOut")] and site.actions == []
        told = [(order.id, order.cancelled) for order in site.orders]
        assert told == [("ev", False), ("ev/2", False), ("ev", True)]

        await vtn.tell(listing(running(SHED, one("SIMPLE", "level", 2), number=1)))
        assert site.actions == [Shed(1500), Level(2)]
        for name, accept, opt in [
            ("ev/2", False, "optOut"),
            ("ev", True, "optOut"),
            ("ev/2", True, "optIn"),
        ]:
            await site.uplink.answer(name, Answer(accept=accept))
            assert (await vtn.during(1))[0]["optType"] == opt

        site.orders.clear()
        await vtn.tell(listing(running(SHED, number=2)))
        assert [(o.id, o.cancelled) for o in site.orders] == [("ev/2", True), ("ev", False)]


@pytest.mark.rule("OADR-6", "OADR-111")
async def test_a_test_event_is_answered_and_moves_nothing(vtn):
    shed = one("LOAD_DISPATCH", "delta", -1.5, KW, classes=HEATERS)
    grant = running(one("BID_LOAD", "setpoint", 5, KW), name="bid", test="true")
    async with vtn.site() as site:
        (said,) = await vtn.tell(listing(running(shed, test="yes"), grant))
        assert verdicts(said) == [("ev", "200", "optIn"), ("bid", "200", "optIn")]
        (order,) = site.orders
        assert (order.test, order.device_classes) == (True, ("Water_Heater",))
        assert order.action_at(NOON) is None and site.in_force == site.messages == []


@pytest.mark.rule("OADR-111", "OADR-112")
@pytest.mark.parametrize(
    ("own", "resource"), [(None, "Water_Heater"), (Target(device_classes=("Water_Heater",)), None)]
)
async def test_a_device_class_is_the_whole_site_only_for_such_a_device(vtn, own, resource):
    by_signal = running(one("LOAD_DISPATCH", "delta", -1.5, KW, classes=HEATERS), name="a")
    by_event = running(SHED, name="b", target=device_class("Water_Heater"))
    by_meter = running(SHED, name="c", target=tag("pw:meterAsset", tag("pw:mrid", "m-7")))
    async with vtn.site(member_of=own) as site:
        (said,) = await vtn.tell(listing(by_signal, by_event, by_meter))
        assert said.all("optType") == ["optIn", "optIn", "optOut"]
        scopes = [(order.resource, order.device_classes) for order in site.in_force]
        assert scopes == [(resource, ("Water_Heater",))] * 2


@pytest.mark.rule("OADR-331", "OADR-342")
async def test_readings_are_declared_as_what_they_are(vtn):
    span = timedelta(minutes=15)
    expected = {
        ("power", "", None): ("usage", "Direct Read", "RealPower", "W"),
        ("energy", "", span): ("usage", "Direct Read", "RealEnergy", "Wh"),
        ("energy", "", None): ("usage", "Net", "RealEnergy", "Wh"),
        ("energy_total", "", None): ("reading", "Direct Read", "RealEnergy", "Wh"),
        ("reactive_energy_total", "varh", None): (
            "reading",
            "Direct Read",
            "ReactiveEnergy",
            "VARh",
        ),
        ("stored_energy", "", None): ("storedEnergy", "Direct Read", "RealEnergy", "Wh"),
        ("water", "L", span): ("usage", "Direct Read", "water", "L"),
    }
    fields = ("reportType", "readingType", "itemDescription", "itemUnits")
    async with vtn.site() as site:
        await site.uplink.report(
            [
                Reading(
                    quantity=name, unit=u, value=-250.5, start=NOON, duration=length or 0 * span
                )
                for name, u, length in expected
            ]
        )
        (said,) = await vtn.during(1)
        points = list(said.parts("oadrReportDescription"))
        assert [tuple(p[name] for name in fields) for p in points] == [*expected.values()]
        assert set(said.all("siScaleCode")) == {"none"}
        wanted = raw.report_request("rr", said["reportSpecifierID"], [said["rID"]])
        _, update = await vtn.tell(payload("oadrCreateReport", request_id(), wanted))
        assert update.all("value") == ["-250.5"]


def test_several_modes_are_one_event_with_a_signal_each():
    limits = ExportLimit(1500), GenerationLimit(2000), LoadLimit(0), Shed(100, baseline=900)
    sent = Dispatch(
        id="d",
        instruction=Modes((*limits, Connect(False), Energize(True), Ramp(30))),
        to="v",
        start=NOON,
        duration=timedelta(hours=1),
        created=NOON,
        changed=NOON,
    )
    made = event_of(sent, "urn:x", "USD")
    assert [(s.name, s.id, [i.value for i in s.intervals]) for s in made.signals] == [
        ("LOAD_DISPATCH", "export-limit", [-1500]),
        ("x-GENERATION_LIMIT", "generation-limit", [2000]),
        ("x-LOAD_LIMIT", "load-limit", [0]),
        ("LOAD_DISPATCH", "shed", [-100]),
        ("x-CONNECT", "connect", [0]),
        ("x-ENERGIZE", "energize", [1]),
        ("x-RAMP_SECONDS", "ramp", [30]),
    ]
    assert (made.baseline.intervals[0].value, made.baseline.unit.item) == (900, "powerReal")


async def test_a_declined_ramp_leaves_the_event_accepted(vtn):
    async with vtn.site(declined=Ramp) as site:
        (said,) = await vtn.tell(listing(running(SHED, one("x-RAMP_SECONDS", "setpoint", 30))))
        assert verdicts(said) == [("ev", "200", "optIn")] and Shed(1500) in site.actions


async def test_a_cancelled_event_holds_until_its_replacement_starts_by_our_clock(vtn):
    async with vtn.site() as site:
        await vtn.tell(listing(import_limit("old", 1)))
        soon = vtn.clock.now() + (vtn.clock.now() - NOON) + timedelta(seconds=4)  # after one poll
        new = import_limit("new", 2, status="active").replace("12:00:00Z", f"{soon:%T}Z")
        await vtn.tell(listing(import_limit("old", 1, number=1, status="cancelled"), new))
        assert site.actions == [ImportLimit(1000)]
        await vtn.clock.advance(4)
        assert site.actions == [ImportLimit(2000)]
