"""What devices tell the server: readings, ratings, offers and requests for energy."""

from datetime import timedelta
from decimal import Decimal

import pytest

from gridcore import vocabulary as words
from gridcore.bus import RefusedError, admit, on
from gridcore.facts import JobReceived
from tests.support import sep2
from tests.support.headend import NOON
from tests.support.sep2 import T0, configured, mrid, scaled, xml
from tests.support.sep2_content import WATTS, flow_request, price_response, reading_set

ENERGY = {"uom": 72, "kind": 12, "accumulationBehaviour": 4}


@pytest.mark.rule("MTR-2", "MTR-4", "MTR-5", "TYPE-5", "ED-9")
async def test_what_a_reading_means(site):
    cases = [
        (WATTS | {"powerOfTenMultiplier": 3}, "03", "2018", ("power", 600_000, "W", ""), 600_000),
        (WATTS | {"flowDirection": 19}, "03", "2023", ("power", -600, "W", ""), -600),
        (WATTS | {"flowDirection": 19}, "49", "2018", ("power", -600, "W", "der"), -600),
        (WATTS, "49", "2023", ("power", -600, "W", "der"), -600),
        (WATTS | {"dataQualifier": 8}, "03", "2018", ("power_max", 600, "W", ""), None),
        (WATTS | {"dataQualifier": 9}, "03", "2018", ("power_min", 600, "W", ""), None),
        (WATTS | {"phase": 128}, "03", "2018", ("phase_power", 600, "W", "phase A"), None),
        (ENERGY, "03", "2018", ("energy", 600, "Wh", ""), 7200),
        (
            ENERGY | {"accumulationBehaviour": 9},
            "03",
            "2018",
            ("energy_total", 600, "Wh", ""),
            None,
        ),
        (
            {"uom": 29, "phase": 129, "flowDirection": 19},
            "03",
            "2018",
            ("voltage", 600, "V", "phase AN"),
            None,
        ),
        ({"uom": 42, "commodity": 7}, "03", "2018", ("uom_42", 600, "m3", ""), None),
    ]
    for number, (kind, role, edition, expected, demand) in enumerate(cases):
        name = f"home-{number}"
        home = await site.join(name, edition=edition)
        await home.meter(await home.mirror(kind, role=role), 100, 600)
        (reading,) = await site.fleet.readings(name)
        assert (reading.quantity, reading.value, reading.unit, reading.resource) == expected
        assert (await site.fleet.demands(name)).get(name) == demand


async def test_demand_counts_each_flow_once(site, home):
    snapshot = WATTS | {"dataQualifier": 0, "accumulationBehaviour": 12}
    mirror = await home.mirror(snapshot, WATTS, WATTS | {"flowDirection": 19})
    for number, watts in [(100, 9999), (101, 800), (102, 300)]:
        await home.meter(mirror, number, watts)
    await home.meter(mirror, 101, 7777, start=T0, qualityFlags="0040")
    assert (await site.fleet.demand(), len(await site.fleet.readings())) == (500, 3)
    assert [r.value for r in await site.fleet.readings(forecast=True)] == [7777]


@pytest.mark.rule("MUP-2", "MUP-3", "MUP-4", "MUP-5", "MUP-6", "MUP-7", "MUP-9", "MTR-1", "MTR-3")
@pytest.mark.usefixtures("database_url")
async def test_a_mirror_appears_as_a_usage_point(site, home):
    mirror = await home.mirror(WATTS)
    for values in ([1, 2], [3, 4]):
        readings = [{"value": v, "localID": f"{i:02}"} for i, v in enumerate(values)]
        body = xml(
            "MirrorMeterReading", mRID=mrid(100), MirrorReadingSet=reading_set(7, *readings[::-1])
        )
        answer = await home.post(mirror, body, 204)
    stored = await site.fleet.readings()
    assert [(r.value, r.start.timestamp()) for r in stored] == [(3, T0 - 600), (4, T0 - 300)]
    meter = await home.get(answer.location)
    (only,) = await home.items(meter["ReadingSetListLink/@href"])
    assert (meter["mRID"], only["mRID"], meter["ReadingLink/@href"]) == (mrid(100), mrid(7), None)
    assert [r["value"] for r in await home.items(only["ReadingListLink/@href"])] == ["3", "4"]
    (point,) = await home.items("/upt")
    assert (point["mRID"], point["deviceLFDI"]) == (mrid(1), home.lfdi)

    await home.meter(mirror, 555, 1, expect=400)
    await home.meter(mirror, 100, 1, start=2**62, expect=400)
    new = {"mRID": mrid(555), "Reading": {"value": 50}, "ReadingType": {"uom": 33}}
    for bad, status in [([{"mRID": mrid(9)}], 400), ([], 204)]:
        assert len(await site.fleet.readings()) == 2
        body = xml("MirrorMeterReadingList", 'all="1" results="1"', MirrorMeterReading=[new, *bad])
        answer = await home.post(mirror, body, status)
    newest, _ = await home.items(answer.location)
    assert (await home.get(newest["ReadingLink/@href"]))["value"] == "50"

    await site.clock.advance(timedelta(days=3))
    assert await home.items(meter["ReadingSetListLink/@href"]) == []
    await home.send("DELETE", mirror, None, 204)
    assert (await home.items("/upt"), await home.status(meter["@href"])) == ([], 404)
    assert len(await site.fleet.readings()) == 3


@pytest.mark.rule("MUP-6", "MUP-8")
@pytest.mark.parametrize("profile", ["csip", "csip-aus"])
async def test_two_devices_with_the_same_mrids(tmp_path, profile):
    async with sep2.bench(tmp_path, sep2={"profile": profile}) as site:
        home, other = await site.join("home"), await site.join("other")
        mirror = await home.mirror(WATTS)
        await other.meter(mirror, 100, 2, expect=404)
        with pytest.raises(AssertionError, match="403"):
            await other.mirror(WATTS, number=2, lfdi=home.lfdi)
        if profile == "csip-aus":
            assert (await home.get(mirror))["MirrorMeterReading/ReadingType/uom"] == "38"
            with pytest.raises(AssertionError, match="400"):
                await other.mirror(WATTS)
        else:
            await home.meter(mirror, 100, 1)
            await other.meter(await other.mirror(WATTS), 100, 2)
            assert await site.fleet.demands() == {"home": 1, "other": 2}


@pytest.mark.rule("DER-1", "DER-14", "DER-15", "DRLC-8")
async def test_ratings_and_offers(site, home):
    der = f"{home.edev}/der/1"
    await home.rate(4000)
    rated = {"rtgMaxChargeRateW": scaled(25, 2), "rtgMaxW": scaled(5000), "rtgMaxWh": scaled(10, 3)}
    await home.put(f"{der}/dercap", xml("DERCapability", modesSupported="00", **rated, type=80))
    charge, connected = {"dateTime": T0, "value": 6550}, {"dateTime": T0, "value": "01"}
    status = xml(
        "DERStatus", readingTime=T0, stateOfChargeStatus=charge, storConnectStatus=connected
    )
    await home.put(f"{der}/ders", status)
    await home.put(f"{der}/dera", xml("DERAvailability", readingTime=T0, statWAvail=scaled(900)))
    assert (await site.fleet.capabilities())["home"] == words.Capability(
        device="home",
        kind="storage",
        max_watts=4000,
        max_charge_watts=2500,
        capacity_wh=10_000,
        state_of_charge=0.655,
        available_watts=900,
        online=True,
    )
    program = (await home.programs("DemandResponseProgramList"))[0]
    assert int(program["availabilityUpdatePowerChangeThreshold/value"]) > 0
    offer = xml("LoadShedAvailability", availabilityDuration=600, sheddablePower=scaled(15, 2))
    first = await home.post(f"{home.edev}/lsl", offer)
    expected = words.Offer(watts=1500, duration=timedelta(minutes=10), device="home")
    assert await site.fleet.offers() == {"home": expected}
    await home.meter(await home.mirror(WATTS), 100, 2000)
    share = await home.post(f"{home.edev}/lsl", xml("LoadShedAvailability", sheddablePercent=2500))
    assert (share.location, (await site.fleet.offers())["home"].watts) == (first.location, 500)
    await home.send("DELETE", first.location, None, 204)
    assert (await site.fleet.offers())["home"].watts == 0


@pytest.mark.rule("FLOW-1", "FLOW-2", "FLOW-3", "FLOW-4")
async def test_an_unclaimed_request_is_granted(site, home):
    request = (await home.post(f"{home.edev}/frq", flow_request())).location
    assert (await home.post(f"{home.edev}/frq", flow_request(), 204)).location == request
    (grant,) = await home.items(f"{home.edev}/frp")
    assert (grant["subject"], grant["energyAvailable/value"]) == (mrid(70), "10000")
    assert (grant["powerAvailable/value"], grant["interval/start"]) == ("7000", str(T0 + 600))
    await home.put(request, flow_request(watt_hours=1), 400)
    await site.clock.advance(5)
    refusal = words.Grant(job=mrid(70), energy_wh=0, watts=0, start=NOON, end=NOON)
    await site.fleet.send(refusal, to="home")

    async def answers():
        found = await home.items(f"{home.edev}/frp")
        return [(a["interval/duration"], a["EventStatus/currentStatus"]) for a in found]

    assert await answers() == [("0", "1"), ("7200", "4")]
    await home.put(request, flow_request(status=1))
    assert await answers() == [("0", "2"), ("7200", "4")]
    await home.put(request, flow_request(), 400)


class Market:
    def __init__(self):
        self.jobs = []

    @admit
    def check(self, job, device, now):
        if job.start < now:
            raise RefusedError("the gate has closed")
        return job.price_per_kwh is not None

    @on(JobReceived)
    async def note(self, fact, fleet):
        self.jobs.append((fact.job.price_per_kwh, fact.claimed))


@pytest.mark.rule("CFG-1")
async def test_a_request_with_a_price_is_a_bid(tmp_path):
    market = Market()
    async with sep2.bench(tmp_path, handlers=[market]) as site:
        home = await site.join("home")
        requests = f"{home.edev}/frq"
        late = await home.post(requests, flow_request(1, start=T0 - 1), 400)
        assert b"the gate has closed" in late.body
        await home.post(requests, flow_request(2, description="bid=cheap"), 400)
        await home.post(requests, flow_request(3, description="bid=0.2950"))
        await home.post(requests, flow_request(4))
        await site.fleet.dispatch(words.Price(Decimal(1)), to="all", duration=timedelta(hours=1))
        (rate,) = await home.programs("TariffProfileList", "RateComponentList")
        await home.post(f"{home.edev}/cfg/prcfg", price_response(rate["@href"], 21_000))
        await home.post(requests, flow_request(5))
        await site.clock.settle()
        assert market.jobs == [(Decimal("0.295"), True), (None, False), (Decimal("0.21"), True)]
        assert [a["subject"] for a in await home.items(f"{home.edev}/frp")] == [mrid(4)]
        assert len(await home.items(requests)) == 3


@configured(sep2={"profile": "csip-aus"})
@pytest.mark.rule("AUS-4")
async def test_the_connection_point(site, home):
    path = (await home.get(home.edev))["ConnectionPointLink/@href"]

    def point(nmi):
        inner = f"<connectionPointId>{nmi}</connectionPointId>"
        return f'<ConnectionPoint xmlns="{sep2.AUS}">{inner}</ConnectionPoint>'

    for nmi in ("2001985732", "20019857328", "QAAAVZZZZZ3"):
        await home.put(path, point(nmi))
        assert (await home.get(path))["connectionPointId"] == nmi
    for nmi in ("NOTAVALIDID", "20019857321", "12"):
        assert (await home.put(path, point(nmi), 400)).node["reasonCode"] == "1"
    plain = await site.join("plain", profile="csip")
    assert await plain.status(f"{plain.edev}/cp") == 404


@pytest.mark.rule("CFG-2", "ED-2", "HTTP-13")
async def test_a_configuration_is_kept_and_a_foreign_element_is_skipped(site):
    home = await site.join("home", edition="2023")
    rules = {"dstEndRule": "B40E2000", "dstOffset": 3600, "dstStartRule": "FFFFFFFF", "tzOffset": 0}
    body = xml(
        "Configuration",
        'schemaVer="2.2"',
        currentLocale="en",
        TimeConfiguration=rules,
        userDeviceName="x",
    )
    await home.put(f"{home.edev}/cfg", body.replace("<currentL", '<v:x xmlns:v="urn:v"/><currentL'))
    (kept,) = (await home.get(f"{home.edev}/cfg")).all("TimeConfiguration")
    assert {name: kept[name] for name in rules} == {name: str(v) for name, v in rules.items()}
