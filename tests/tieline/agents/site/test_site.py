"""A head-end, the site controller and simulated hardware, over real sockets on a stepped clock."""

import asyncio
import contextlib
from datetime import timedelta

import pytest

from gridcore.clock import SimulatedClock
from gridcore.vocabulary import ExportLimit, Level, PowerFactor, ReactiveSetpoint, Setpoint
from ieee2030_5.client import Client
from tests.support.environment import ROOT
from tests.support.headend import NOON, enroll, make_head_end
from tests.support.sep2 import mrid, xml
from tests.support.sep2_scripted import control, export_limit, scripted
from tests.support.site import controlled, export, hardware, running
from tieline.agents.site import Site, SunSpecInverter, SunSpecMeter

HOUR = timedelta(hours=1)
KINDS = {"csip-aus": {"profile": "csip-aus"}, "csip": {}, "openadr": {"kind": "ven"}}


def near(watts):
    return pytest.approx(watts, abs=10)


@contextlib.asynccontextmanager
async def under_head_end(tmp_path, kind, **options):
    clock, rate = SimulatedClock(NOON), {"poll_rate": 10}
    async with (
        make_head_end(tmp_path, clock, sep2=rate, openadr=rate) as head_end,
        hardware(clock, "load=700W", **options) as site,
    ):
        identity = await enroll(head_end, "home", **KINDS[kind])
        async with controlled(clock, identity, site, fallback_export_watts=1000):
            await clock.advance(20)
            yield clock, head_end, site


@pytest.mark.parametrize(
    ("kind", "exported"), [("csip-aus", 1500), ("csip", 800), ("openadr", 1500)]
)
async def test_a_dispatch_moves_the_inverter_and_the_readings_come_back(tmp_path, kind, exported):
    async with under_head_end(tmp_path, kind) as (clock, head_end, site):
        fleet = head_end.fleet
        assert export(site) == near(4300)
        assert (await fleet.capabilities())["home"].max_watts == 5000
        sent = await fleet.dispatch(ExportLimit(1500), to="home", duration=HOUR)
        await clock.advance(25)
        assert export(site) == near(exported)  # plain CSIP can only cap generation
        assert {r.status for r in await fleet.replies(sent.id)} & {"started", "opted_in"}
        await clock.advance(140 if kind == "openadr" else 565)
        last = {(r.resource, r.quantity): r.value for r in await fleet.readings("home")}
        assert (last["", "power"], last["der", "power"]) == (near(-exported), near(-exported - 700))
        assert (last["", "frequency"], last["der", "reactive_power"]) == (50, 0)


@pytest.mark.parametrize("kind", ["csip-aus", "openadr"])
async def test_what_the_hardware_lacks_is_refused(tmp_path, kind):
    async with under_head_end(tmp_path, kind, models="100") as (clock, head_end, site):
        fleet = head_end.fleet
        for action, is_taken in [
            (PowerFactor(0.9), False),
            (Level(1), False),
            (Setpoint(900), False),
            (ReactiveSetpoint(500), True),
        ]:
            sent = await fleet.dispatch(action, to="home", duration=timedelta(seconds=30))
            await clock.advance(30)
            said = {reply.status for reply in await fleet.replies(sent.id)}
            assert bool(said & {"rejected", "opted_out"}) != is_taken, action
            assert "started" not in said or is_taken
        assert site.solar.var == -500


@pytest.mark.parametrize("kind", ["csip-aus", "openadr"])
async def test_without_its_server_it_keeps_its_event_and_then_falls_back(tmp_path, kind):
    async with under_head_end(tmp_path, kind) as (clock, head_end, site):
        await head_end.fleet.dispatch(ExportLimit(3000), to="home", duration=timedelta(seconds=120))
        await clock.advance(15)
        await head_end.close()
        await clock.advance(100)
        assert export(site) == near(3000)
        exports = [await clock.advance(1) or export(site) for _ in range(15)]
        assert (max(exports), exports[-1]) == (near(3000), near(1000))


@pytest.fixture
async def server(tmp_path):
    async with scripted(tmp_path) as server:
        links = {"DERCapabilityLink": "/can", "DERSettingsLink": "/set", "DERStatusLink": "/state"}
        server.pages["/gear"] = "DER", "", [xml("DER", **links)]
        yield server


@contextlib.asynccontextmanager
async def following(server, *conditions, **options):
    """As the manual's sample: a client that was told nothing of the site."""
    clock = server.clock
    async with (
        hardware(clock, "load=700W", *conditions, **options) as site,
        Client.from_identity(server.identity.folder, url=server.url, clock=clock) as client,
    ):
        site.inverter = SunSpecInverter(site.url(1))
        own = Site(
            site.inverter, SunSpecMeter(site.url(2)), fallback_export_watts=1000, clock=clock
        )
        async with running(clock, own.follow(client)) as site.task:
            await clock.advance(15)
            yield site


async def test_started_follows_the_write_that_held(server):
    server.controls(1, export_limit(1, 0, 600, 500))
    async with following(server, "inverter=locked", "30s:inverter=ok") as site:
        assert ([status for _, status, _ in server.said()], export(site)) == ([1], 4300)
        await server.clock.advance(30)
        assert (server.said()[-1], export(site)) == ((1, 2, 30), near(500))


async def test_a_silent_meter_gives_the_safe_output(server):
    async with following(server) as site:
        site.set(meter="silent")
        await server.clock.advance(5)
        assert site.solar.obeyed.generation_watts == 1000
        site.set(meter="ok")
        await server.clock.advance(10)
        assert export(site) == near(4300)


async def test_when_the_controller_dies_the_inverter_reverts_by_itself(server):
    async with following(server) as site:
        await server.clock.advance(60)
        site.inverter.apply = lambda _: asyncio.sleep(0)  # no more writes
        await server.clock.advance(24)
        assert export(site) == near(4300)
        await server.clock.advance(6)
        site.catch_up()
        assert site.solar.obeyed.generation_watts == 1000
        del site.inverter.apply


async def test_a_clean_stop_leaves_the_safe_output_even_on_the_older_models(server):
    async with following(server, models="100") as site:
        site.task.cancel()
        await asyncio.wait([site.task])
        assert site.solar.obeyed.generation_watts == 1000


async def test_ratings_status_and_alarms_come_from_the_device(server):
    async with following(server, "10s:voltage=260V", max_watts=8000, models="100"):
        capability, about = server.sent("/can")[-1], server.sent("/about")[-1]
        assert (capability["rtgMaxW/value"], capability["type"]) == ("8000", "4")
        # Connect, energize, fixed var, fixed W, max limit, target var and target W.
        assert int(capability["modesSupported"], 16) == sum(
            1 << bit for bit in (2, 3, 6, 7, 20, 21, 22)
        )
        assert (about["mfInfo"], about["mfSerNum"]) == ("Tieline", "PV-0")
        assert int(server.sent("/state")[-1]["alarmStatus"], 16) == 2


async def test_a_default_curve_gradient_and_disconnection_reach_the_inverter(server):
    point = "<CurveData><xvalue>{}</xvalue><yvalue>{}</yvalue></CurveData>"
    points = point.format(106, 100) + point.format(110, 20)
    server.pages["/vw"] = (
        f'<DERCurve xmlns="urn:ieee:std:2030.5:ns"><mRID>{mrid(5)}</mRID>'
        f"<creationTime>1</creationTime>{points}"
        "<curveType>12</curveType><xMultiplier>0</xMultiplier><yMultiplier>0</yMultiplier>"
        "<yRefType>1</yRefType></DERCurve>"
    )
    server.pages["/p1.dflt"] = (
        f'<DefaultDERControl xmlns="urn:ieee:std:2030.5:ns"><mRID>{mrid(9)}</mRID><DERControlBase>'
        '<opModVoltWatt href="/vw"/></DERControlBase><setGradW>200</setGradW></DefaultDERControl>'
    )
    server.controls(1, control(7, 60, 20, opModConnect=False))
    async with following(server, "voltage=248.4V") as site:  # 108 %
        await server.clock.advance(40)
        assert export(site) == near(3000 - 700)
        await server.clock.advance(10)
        assert (export(site), site.solar.connected) == (-700, False)
        await server.clock.advance(25)  # 100 W a second since the end
        assert export(site) == pytest.approx(1000 - 700, abs=200)


async def test_the_head_ends_grid_settings_reach_the_registers(tmp_path, caplog):
    async with under_head_end(tmp_path, "csip-aus") as (clock, head_end, site):
        await head_end.grid_settings.apply(ROOT / "tieline/config/ieee1547-category-b.toml", "home")
        await clock.advance(15)
        expected = {
            (705, "Ena"): 1,
            (705, "Crv[0].Pt[3].V"): 108,
            (705, "Crv[0].Pt[3].Var"): -44,
            (706, "Crv[0].Pt[1].W"): 20,
            (706, "Crv[0].RspTms"): 10,
            (707, "Ena"): 1,
            (711, "Ctl[0].KOf"): 0.05,
            (703, "ESDlyTms"): 300,
            (703, "ESHzHi"): 60.1,
        }
        models = site.units[1].blocks
        assert {key: models[key[0]].get(key[1]) for key in expected} == expected
        assert "refuses" not in caplog.text
