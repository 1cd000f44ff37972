"""What each code on the wire means, with values worked out by hand from the XSDs' annotations."""

from datetime import timedelta

import pytest

from gridcore import vocabulary as words
from tests.support.sep2 import T0, mrid, scaled, xml

HOUR = timedelta(hours=1)
W, WH, VAR = {"uom": 38}, {"uom": 72, "accumulationBehaviour": 4}, {"uom": 63}
SITE, DER, DC_DER = "03", "49", "69"


def ways(kind, *codes):
    return [kind | {"flowDirection": code} for code in codes]


# A value of 600 for five minutes: its ReadingType, and the quantity, value and demand that follow.
OF_A_SITE = [
    *((W | {"accumulationBehaviour": n}, "power", 600, 600) for n in (0, 6, 12)),
    *((W | {"accumulationBehaviour": n}, "power_cumulative", 600, None) for n in (1, 3, 9)),
    (W | {"accumulationBehaviour": 4}, "power_delta", 600, None),
    (W | {"accumulationBehaviour": 4, "dataQualifier": 2}, "power", 600, 600),
    (W | {"accumulationBehaviour": 4, "kind": 8}, "power", 600, 600),
    (W | {"accumulationBehaviour": 7}, "power_accumulation_7", 600, None),
    *((WH | {"accumulationBehaviour": n}, "energy", 600, 7200) for n in (0, 4)),
    *((WH | {"accumulationBehaviour": n}, "energy_total", 600, None) for n in (1, 3, 9)),
    *((WH | {"accumulationBehaviour": n}, "stored_energy", 600, None) for n in (6, 12)),
    (WH | {"accumulationBehaviour": 12, "flowDirection": 1}, "energy_level", 600, None),
    (WH | {"accumulationBehaviour": 2}, "energy_accumulation_2", 600, None),
    *((W | {"dataQualifier": n}, "power", 600, 600) for n in (0, 2, 12)),
    *((W | {"dataQualifier": n}, "power_deviation", 600, None) for n in (29, 30)),
    (W | {"dataQualifier": 8}, "power_max", 600, None),
    (W | {"dataQualifier": 9}, "power_min", 600, None),
    (W | {"dataQualifier": 16}, "power_qualifier_16", 600, None),
    *((kind, "power", 600, 600) for kind in ways(W, 0, 1, 4)),
    (W | {"flowDirection": 19}, "power", -600, -600),
    (W | {"flowDirection": 20}, "power_gross", 600, None),
    (W | {"flowDirection": 21}, "power_gross_by_phase", 600, None),
    (W | {"flowDirection": 5}, "power_flow_5", 600, None),
    (VAR | {"flowDirection": 2}, "reactive_power_lagging", 600, None),
    (VAR | {"flowDirection": 3}, "reactive_power_leading", 600, None),
    (VAR | {"flowDirection": 19}, "reactive_power", -600, None),
    *((W | {"kind": n}, "power", 600, 600) for n in (0, 8, 12, 37)),
    (WH | {"kind": 3}, "energy_currency", 600, None),
    (W | {"kind": 99}, "power_kind_99", 600, None),
    ({"uom": 29, "kind": 54}, "voltage", 600, None),
    *((W | {"phase": n}, "power", 600, 600) for n in (0, 224)),
    *(
        (W | {"phase": n}, "phase_power", 600, None)
        for n in (32, 33, 40, 64, 65, 66, 128, 129, 132, 16)
    ),
    *((W | {"commodity": n}, "power", 600, 600) for n in (0, 1, 2)),
    *((WH | {"commodity": n}, "non_electric_energy", 600, None) for n in (3, 4, 7, 12)),
    ({"uom": 42, "accumulationBehaviour": 9}, "uom_42_total", 600, None),
    ({"uom": 106, "accumulationBehaviour": 4}, "uom_106_delta", 600, None),
    ({"uom": 250}, "uom_250", 600, None),
    (W | {"powerOfTenMultiplier": -2}, "power", 6, 6),
]
OF_A_DER = [
    ("2018", DER, W | {"flowDirection": 1}, "power", 600, 600),
    ("2018", DER, W | {"flowDirection": 19}, "power", -600, -600),
    *(("2023", DER, kind, "power", -600, -600) for kind in ways(W, 0, 1, 4)),
    ("2023", DER, W | {"flowDirection": 19}, "power", 600, 600),
    ("2023", DER, WH | {"accumulationBehaviour": 12}, "stored_energy", 600, None),
    ("2023", DC_DER, W | {"flowDirection": 1}, "dc_power", -600, None),
]


@pytest.mark.rule("MTR-2", "MTR-5", "ED-9")
async def test_every_code_of_a_reading_type(site):
    homes = {edition: await site.join(edition, edition=edition) for edition in ("2018", "2023")}
    cases = [("2023", SITE, *case) for case in OF_A_SITE] + OF_A_DER
    for number, (edition, role, kind, quantity, value, demand) in enumerate(cases):
        home, start = homes[edition], T0 - 300 - number
        mirror = await home.mirror(kind, role=role)
        await home.meter(mirror, 100, 600, start=start)
        reading, *_ = await site.fleet.readings(edition)
        found = reading.quantity, reading.value, (await site.fleet.demands()).get(edition)
        assert found == (quantity, value, demand), (edition, role, kind)
        await home.send("DELETE", mirror, None, 204)


async def test_every_unit_of_the_standard_is_named(site, home):
    units = {5: "A", 6: "K", 23: "Cel", 29: "V", 31: "J", 33: "Hz", 38: "W", 42: "m3", 61: "VA"}
    units |= {63: "var", 65: "", 67: "V2", 69: "A2", 71: "VAh", 72: "Wh", 73: "varh", 106: "Ah"}
    units |= {119: "ft3", 122: "ft3/h", 125: "m3/h", 128: "US gal", 129: "US gal/h"}
    units |= {130: "imp gal", 131: "imp gal/h", 132: "BTU", 133: "BTU/h", 134: "L", 137: "L/h"}
    units |= {140: "Pa gauge", 155: "Pa", 169: "therm"}
    mirror = await home.mirror(*({"uom": code} for code in units))
    for number, code in enumerate(units, 100):
        await home.meter(mirror, number, code)
    assert {r.value: r.unit for r in await site.fleet.readings()} == units


async def test_a_dial_gives_demand_by_its_advance_and_none_as_it_rolls_over(site, home):
    mirror = await home.mirror(WH | {"accumulationBehaviour": 1})
    demands = []
    for quarter, dial in enumerate((12_345_000, 12_345_500, 200, 450)):
        await home.meter(mirror, 100, dial, start=T0 - 3600 + 900 * quarter, duration=900)
        demands.append((await site.fleet.demands()).get("home"))
    assert demands == [None, 2000, None, 1000]


@pytest.mark.parametrize("mirrors", ["one", "three"])
async def test_net_is_not_added_to_its_two_directions(site, mirrors):
    home = await site.join("home", edition="2023")
    kinds, values = ways(W, 4, 1, 19), (-2000, 0, 2000)
    if mirrors == "one":
        only = await home.mirror(*kinds)
        meters = [(only, number) for number in (100, 101, 102)]
    else:
        meters = [(await home.mirror(k, number=n), n * 100) for n, k in enumerate(kinds, 1)]
    for (mirror, number), value in zip(meters, values, strict=True):
        await home.meter(mirror, number, value)
    assert await site.fleet.demand() == -2000
    stored = {r.quantity: r.value for r in await site.fleet.readings()}
    assert stored == {"power": -2000, "power_forward": 0, "power_reverse": -2000}


async def test_a_series_that_changes_its_direction_counts_once(site, home):
    mirror = await home.mirror(W | {"flowDirection": 1})
    await home.meter(mirror, 100, 500, start=T0 - 600)
    reading = {"timePeriod": {"duration": 300, "start": T0 - 300}, "value": 2000}
    turned = {"flowDirection": 19, "uom": 38}
    await home.post(
        mirror, xml("MirrorMeterReading", mRID=mrid(100), Reading=reading, ReadingType=turned), 204
    )
    assert await site.fleet.demand() == -2000


async def test_a_deviation_listed_first_does_not_take_the_place_of_power(site, home):
    mirror = await home.mirror(W | {"dataQualifier": 29}, W | {"accumulationBehaviour": 12})
    await home.meter(mirror, 100, 40)
    await home.meter(mirror, 101, 5000)
    assert await site.fleet.demand() == 5000


@pytest.mark.rule("HTTP-12")
@pytest.mark.parametrize(
    ("enrolled", "level", "direction"), [("2023", "S1", 19), ("2018", "+S2", 1), ("2023", "", 1)]
)
async def test_the_level_of_a_write_decides_its_edition(site, enrolled, level, direction):
    home = await site.join("home", edition=enrolled)
    mirror = await home.mirror(W | {"flowDirection": direction}, role=DER)
    body = xml("MirrorMeterReading", mRID=mrid(100), Reading={"value": 3200})
    media = "application/sep+xml" + (level and f"; level={level}")
    assert (await home.request("POST", mirror, body, Content_Type=media)).status == 204
    assert await site.fleet.demand() == -3200


async def battery(site, **settings):
    home = await site.join("home")
    only_fixed_w = xml("DERCapability", modesSupported="00000080", rtgMaxW=scaled(10, 3), type=80)
    await home.put(f"{home.edev}/der/1/dercap", only_fixed_w)
    await rate(home, **settings)
    return home


async def rate(home, **settings):
    given = {name: scaled(watts) for name, watts in settings.items()}
    await home.put(
        f"{home.edev}/der/1/derg", xml("DERSettings", setGradW=0, **given, updatedTime=T0)
    )


async def live(home, mode):
    controls = sorted(await home.der_controls(), key=lambda control: control["interval/start"])
    return [c[f"DERControlBase/{mode}"] for c in controls if c["EventStatus/currentStatus"] != "2"]


@pytest.mark.rule("DER-7")
async def test_a_charge_is_a_share_of_the_charge_rate(site):
    home = await battery(site, setMaxChargeRateW=3000, setMaxW=10_000)
    steps = tuple(words.Step(HOUR, words.Setpoint(watts)) for watts in (3000, 1500, -2500))
    await site.fleet.dispatch(words.Schedule(steps), to="home")
    assert await live(home, "opModFixedW") == ["-10000", "-5000", "2500"]
    await rate(home, setMaxChargeRateW=6000, setMaxW=5000)
    assert await live(home, "opModFixedW") == ["-5000", "-2500", "5000"]


async def test_the_power_rating_stands_in_until_the_charge_rate_is_known(site):
    home = await battery(site, setMaxW=10_000)
    await site.fleet.dispatch(words.Setpoint(1500), to="home", duration=HOUR)
    assert await live(home, "opModFixedW") == ["-1500"]
    await rate(home, setMaxChargeRateW=3000, setMaxW=10_000)
    assert await live(home, "opModFixedW") == ["-5000"]


async def test_a_limit_keeps_its_watts_when_the_rating_changes(site, home):
    await home.rate(5000)
    await site.fleet.dispatch(words.ExportLimit(1500), to="home", duration=HOUR)
    await home.rate(5000)
    assert len(await home.der_controls()) == 1
    await home.rate(10_000)
    assert await live(home, "opModMaxLimW") == ["1500"]  # 15 % of 10 kW


@pytest.mark.parametrize("first", ["readings", "reserve"])
@pytest.mark.parametrize(("edition", "most_var"), [("2018", 2400), ("2023", 1600)])
async def test_availability_is_the_reserve_above_the_output(site, first, edition, most_var):
    home = await site.join("home", edition=edition)
    outward = 19 if edition == "2018" else 1
    inverter = await home.mirror(*ways(W, outward), *ways(VAR, 20 - outward), role=DER)
    meter = await home.mirror(*ways(W, 1), number=2)
    for output, reserve in [(5000, 0), (2000, 3000)]:
        await site.clock.advance(300)
        now = int(site.clock.time())

        async def readings(output=output, now=now):
            await home.meter(inverter, 100, output, start=now - 300)
            await home.meter(inverter, 101, 400, start=now - 300)  # it absorbs 400 var
            await home.meter(meter, 200, 800 - output, start=now - 300)

        if first == "readings":
            await readings()
        left = {"statVarAvail": scaled(2000), "statWAvail": scaled(reserve)}
        await home.put(f"{home.edev}/der/1/dera", xml("DERAvailability", readingTime=now, **left))
        if first == "reserve":
            await readings()
        said = (await site.fleet.capabilities())["home"]
        assert (said.available_watts, said.available_var) == (5000, most_var)
    await home.meter(inverter, 100, 4000, start=now)  # later output is not added to an old reserve
    assert (await site.fleet.capabilities())["home"].available_watts == 5000


async def test_a_reserve_in_percent_counts_above_the_sites_export(site, home):
    await home.rate(5000)
    await home.meter(await home.mirror(W), 100, -1200)
    reserve = xml("DERAvailability", readingTime=T0, reservePercent=4000)
    await home.put(f"{home.edev}/der/1/dera", reserve)
    assert (await site.fleet.capabilities())["home"].available_watts == 1200 + 2000
