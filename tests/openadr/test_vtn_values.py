"""What the VTN makes of each code of a report. The values are worked out from the XSD's notes."""

from decimal import Decimal

import pytest

from gridcore.bus import on
from gridcore.facts import JobReceived
from gridcore.telemetry.aggregation import aggregation_of
from tests.support.openadr import raw_ven, tag
from tests.support.openadr_messages import KW, KWH, SUPPLY, interval, metadata, point, unit, update

READ = "Direct Read"
KVARH = unit("pw:energyReactive", "ReactiveEnergy", "VARh")
KVAH = unit("pw:energyApparent", "ApparentEnergy", "VAh")
KVAR = unit("pw:powerReactive", "ReactivePower", "VAR", more=SUPPLY)
THERM = unit("o:Therm", "Therm", "thm", "none")
PULSE = tag("o:itemDescription", "pulse count"), tag("o:itemUnits", "count")
PULSES = tag("o:pulseCount", *PULSE, tag("o:pulseFactor", 0.5))


def custom(description, symbol, scale="none"):
    return unit("o:customUnit", description, symbol, scale)


def money(element="currencyPerKWh", per="currencyPerKWh", code="USD", scale="none"):
    return unit(f"o:{element}", per, code, scale)


def resource(name):
    return tag("ei:reportDataSource", tag("ei:resourceID", name))


# A value of 2 for 15 minutes: what is stored, how it is rolled up, and the demand in W.
CODES = [
    (KW, "usage", READ, "power", 2000, "W", "mean", 2000),
    (KW, "demand", "Net", "power", 2000, "W", "mean", 2000),
    (KW, "reading", "x-RMS", "power", 2000, "W", "mean", 2000),
    (KW, "avgDemand", "Mean", "power", 2000, "W", "mean", 2000),
    (KW, "avgUsage", "Summed", "power", 2000, "W", "mean", 2000),
    (KW, "demand", "Peak", "power_max", 2000, "W", "maximum", None),
    (KW, "demand", "Contract", "contract_power", 2000, "W", "mean", None),
    (KW, "demand", "x-StdDev", "std_dev_power", 2000, "W", "mean", None),
    (KW, "deltaUsage", READ, "delta_usage", 2000, "W", "mean", None),
    (KW, "deltaDemand", READ, "delta_demand", 2000, "W", "mean", None),
    (KW, "baseline", READ, "baseline", 2000, "W", "mean", None),
    (KW, "deviation", READ, "deviation", 2000, "W", "mean", None),
    (KW, "setPoint", READ, "set_point", 2000, "W", "mean", None),
    (KW, "regulationSetpoint", READ, "regulation_setpoint", 2000, "W", "mean", None),
    (
        KW,
        "downRegulationCapacityAvailable",
        READ,
        "down_regulation_capacity_available",
        2000,
        "W",
        "mean",
        None,
    ),
    (KW, "x-power", READ, "x_power", 2000, "W", "mean", None),
    (KW, "storedEnergy", READ, "x_stored_energy", 2000, "W", "mean", None),
    (KW, "percentDemand", READ, "percent_demand", 2, "", "mean", None),
    (KW, "percentUsage", READ, "percent_usage", 2, "", "mean", None),
    (KW, "powerFactor", READ, "power_factor", 2, "", "mean", None),
    (KW, "level", READ, "level", 2, "", "mean", None),
    (KW, "operatingState", READ, "operating_state", 2, "", "mean", None),
    (KVAR, "demand", READ, "reactive_power", 2000, "var", "mean", None),
    (KWH, "usage", READ, "energy", 2000, "Wh", "sum", 8000),
    (KWH, "usage", "Hybrid", "energy", 2000, "Wh", "sum", 8000),
    (KWH, "reading", READ, "energy_total", 2000, "Wh", "last", None),
    (KWH, "avgUsage", READ, "energy_mean", 2000, "Wh", "mean", None),
    (KWH, "deltaUsage", READ, "delta_usage", 2000, "Wh", "sum", None),
    (KWH, "baseline", READ, "baseline", 2000, "Wh", "sum", None),
    (KWH, "deltaSetPoint", READ, "delta_set_point", 2000, "Wh", "mean", None),
    (KWH, "storedEnergy", READ, "stored_energy", 2000, "Wh", "mean", None),
    (KWH, "targetEnergyStorage", READ, "target_energy_storage", 2000, "Wh", "mean", None),
    (KWH, "availableEnergyStorage", READ, "available_energy_storage", 2000, "Wh", "mean", None),
    (KWH, "price", READ, "price", 2, "/kWh", "mean", None),
    (KVARH, "usage", READ, "reactive_energy", 2000, "varh", "sum", None),
    (KVARH, "reading", READ, "reactive_energy_total", 2000, "varh", "last", None),
    (KVAH, "reading", READ, "apparent_energy_total", 2000, "VAh", "last", None),
    (PULSES, "usage", READ, "energy", 1000, "Wh", "sum", 4000),
    (PULSES, "reading", READ, "energy_total", 1000, "Wh", "last", None),
    (THERM, "usage", READ, "gas_energy", 58_614.2, "Wh", "sum", None),
    (THERM, "reading", READ, "gas_energy_total", 58_614.2, "Wh", "last", None),
    (money(scale="c"), "price", READ, "price", 0.02, "USD/kWh", "mean", None),
    (money("currency", code="EUR"), "price", READ, "price", 2, "EUR/kWh", "mean", None),
    (money("currency", "currency"), "usage", READ, "cost_delta", 2, "USD", "sum", None),
    (custom("water", "m3"), "usage", READ, "water", 2, "m3", "sum", None),
    (custom("water", "m3"), "reading", READ, "water_total", 2, "m3", "last", None),
    (custom("heat", "kWh"), "usage", READ, "heat_delta", 2, "kWh", "sum", None),
    (custom("power", "hp"), "usage", READ, "x_power", 2, "hp", "mean", None),
    (custom("power", "W"), "baseline", READ, "power_baseline", 2, "W", "mean", None),
    ("", "x-power", READ, "x_power", 2, "", "mean", None),
]


async def report(ven, points, *intervals):
    request = (await ven.send(metadata(*points)))["reportRequestID"]
    return await ven.send(update(request, *intervals))


@pytest.fixture
async def ven(tmp_path):
    async with raw_ven(tmp_path) as ven:
        await ven.join()
        yield ven


@pytest.mark.rule("OADR-331")
async def test_every_report_type_reading_type_and_unit(ven):
    for n, (item, kind, how, *expected) in enumerate(CODES):
        one = await ven.another(name := f"v{n}")
        await one.join()
        offered = metadata(point("p", item, kind, how)).replace("ven-a", name)
        request = (await one.send(offered))["reportRequestID"]
        sent = update(request, interval("11:45", p=2)).replace("ven-a", name)
        assert (await one.send(sent)).code == 200
        (r,) = await ven.fleet.readings(name)
        demand = (await ven.fleet.demands()).get(name)
        found = [r.quantity, r.value, r.unit, aggregation_of(r.quantity, r.unit), demand]
        assert found == expected, (kind, how)


async def test_every_scale(ven):
    watts = {"p": 1.1e-12, "n": 1.1e-9, "micro": 1.1e-6, "m": 0.0011, "c": 0.011, "d": 0.11}
    watts |= {"none": 1.1, "k": 1100, "M": 1_100_000, "G": 1.1e9, "T": 1.1e12}
    points = [point(s, unit("pw:powerReal", "RealPower", "W", s, SUPPLY)) for s in watts]
    await report(ven, points, interval(**dict.fromkeys(watts, 1.1)))
    assert {r.channel: r.value for r in await ven.fleet.readings()} == watts


@pytest.mark.rule("OADR-342")
async def test_a_direct_read_with_no_period_is_the_meters_dial(ven):
    dial = interval("11:30", None, m=12_345), interval("11:45", None, m=12_345.5)
    await report(ven, [point("m")], *dial)
    assert {r.quantity for r in await ven.fleet.readings()} == {"energy_total"}
    assert await ven.fleet.demand() == 2000  # 500 Wh in a quarter of an hour


async def test_mean_and_peak_beside_present_power_add_no_demand(ven):
    points = point("mean", KW, "avgDemand"), point("peak", KW, reading="Peak"), point("now", KW)
    await report(ven, points, interval("11:45", mean=-3, peak=9, now=-5))
    assert await ven.fleet.demand() == -5000


@pytest.mark.rule("OADR-318")
async def test_data_quality(ven):
    expected = {
        "No Quality - No Value": None,
        "Quality Bad - Last Known Value": None,
        "No New Value - Previous Value Used": "estimated",
        "Quality Uncertain - Last Usable Value": "questionable",
        "Quality Good - Non Specific": "good",
        "Quality Good - Local Override": "good",
        "Quality Limit - Field/Not": "good",
        "Quality Limit - Field/High": "questionable",
        "Quality Limit - Field/Constant": "questionable",
        "x-Vendor": "questionable",
    }
    inferred = [point(how, KW, reading=how) for how in ("Estimated", "Allocated", "Derived")]
    intervals = [interval(f"11:0{n}", quality=q, p=1) for n, q in enumerate(expected)]
    last = interval("11:30", Estimated=1, Allocated=1, Derived=1)
    await report(ven, [point("p", KW), *inferred], *intervals, last)
    stored = [r.quality for r in await ven.fleet.readings()]
    assert stored == [*filter(None, expected.values()), *["estimated"] * 3]


async def test_two_batteries_are_one_store_and_only_real_power_is_an_offer(ven):
    kinds = {"held": "storedEnergy", "room": "availableEnergyStorage"}
    points = [point(k + b, kind=kinds[k], source=resource(b)) for b in "ab" for k in kinds]
    points.append(point("up", KVAR, "upRegulationCapacityAvailable"))
    await report(ven, points, interval(helda=1, rooma=9, heldb=4, roomb=6, up=3))
    capability = (await ven.fleet.capabilities())["ven-a"]
    assert (capability.capacity_wh, capability.state_of_charge) == (20_000, 0.25)
    assert await ven.fleet.offers() == {}


async def test_a_bid_is_in_the_head_ends_currency_per_kwh(tmp_path):
    prices = []

    @on(JobReceived)
    async def note(fact, fleet):
        prices.append(fact.job.price_per_kwh)

    async with raw_ven(tmp_path, note) as ven:
        await ven.join()
        for item, code in [
            (money(code="JPY"), 454),
            (money("currencyPerKW", "currencyPerKW"), 454),
            (money(scale="c"), 200),
        ]:
            points = point("q", reading="Projected"), point("p", item, "price", "Projected")
            assert (await report(ven, points, interval("13:00", q=1, p=12.3))).code == code
        await ven.clock.settle()
    assert prices == [Decimal("0.123")]
