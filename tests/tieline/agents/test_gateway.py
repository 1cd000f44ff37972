import contextlib
import re
import socket
from datetime import timedelta
from decimal import Decimal

import aiohttp
import pytest

from coap_proxy import Battery, EvCharger, Meter, ShiftableLoad, Thermostat
from gridcore.clock import SimulatedClock
from gridcore.errors import TielineError
from gridcore.vocabulary import (
    Connect,
    ExportLimit,
    GenerationLimit,
    ImportLimit,
    Level,
    LoadLimit,
    Modes,
    Price,
    Ramp,
    Setpoint,
    Shed,
)
from openadr import Event, Interval, Signal, Target
from tests.support.clocks import DeviceClock
from tests.support.headend import NOON, enroll, make_head_end
from tieline.agents.gateway import Gateway, load_gateway_settings, saved_state
from tieline.simulation.appliances import gateway_file, serving

MINUTE, HOUR = timedelta(minutes=1), timedelta(hours=1)
EITHER = pytest.mark.parametrize("kind", ["device", "ven"])


class Home:
    """Draws 300 + 2000 + 2000 + 3300 W when left alone; its battery stores 1000 W of sun."""

    def __init__(self, clock):
        behind = {
            "heating": Thermostat(clock, temperature=10),
            "washer": ShiftableLoad(clock, job_energy=50_000),
            "car": EvCharger(clock, job_energy=40_000),
            "battery": Battery(clock, pv=1000, stored=5000),
        }
        self.appliances = {"meter": Meter(clock, behind.values()), **behind}

    def __getitem__(self, name):
        appliance, _, value = name.partition(".")
        return self.appliances[appliance].read()[value or "power"]

    def controls(self):
        return {
            name: {c: one.read()[c] for c in one.defaults if not c.startswith("job")}
            for name, one in self.appliances.items()
        }


@contextlib.asynccontextmanager
async def home_under(tmp_path, kind="ven", top="", more="", **tables):
    clock, rate = SimulatedClock(NOON), {"poll_rate": 30}
    home = Home(clock)
    async with (
        make_head_end(tmp_path, clock, sep2=rate, openadr=rate, **tables) as head_end,
        serving(home.appliances) as uris,
    ):
        await enroll(head_end, "home", kind)
        (tmp_path / "gateway.toml").write_text(
            top + "\n" + gateway_file("identities/home", uris) + more
        )
        home.settings = load_gateway_settings(tmp_path / "gateway.toml")
        home.start = lambda own=clock: Gateway(home.settings, own)
        home.vtn = head_end.openadr
        yield clock, head_end.fleet, home


PATIENT = "patience_seconds = 60"


@EITHER
@pytest.mark.parametrize(
    ("instruction", "expected"),
    [
        (Level(1), {"washer": 0, "car": 0, "heating.setpoint": 20}),
        (Level(3), {"meter": 300}),
        (Price(Decimal("0.50")), {"washer": 0, "car": 0}),
        (Price(Decimal("0.10")), {"meter": 7600}),
        (Shed(2500), {"meter": 5100, "heating": 2000, "washer": 2000}),
        (ImportLimit(0), {"meter": 0}),
        (Setpoint(3000), {"meter": 3000}),
    ],
    ids=str,
)
async def test_an_event_becomes_commands_and_the_appliances_are_restored(
    tmp_path, kind, instruction, expected
):
    async with (
        home_under(tmp_path, kind, PATIENT, "[household]\nmax_price = 0.3") as (clock, fleet, home),
        home.start(),
    ):
        home.appliances["car"].command({"limit": 3300})
        await clock.advance(MINUTE)
        before = home.controls()
        assert await fleet.demand() == home["meter"] == 7600
        await fleet.dispatch(instruction, to="home", duration=3 * MINUTE)
        await clock.advance(2 * MINUTE)
        assert {name: home[name] for name in expected} == pytest.approx(expected, abs=10)
        assert await fleet.demand() == pytest.approx(home["meter"], abs=1)
        await clock.advance(2 * MINUTE)
        assert home.controls() == before


@EITHER
async def test_an_export_limit_holds_at_the_meter(tmp_path, kind):
    async with home_under(tmp_path, kind, PATIENT) as (clock, fleet, home), home.start():
        for name in ("heating", "washer", "car"):
            home.appliances[name].command({"on": False})
        home.appliances["battery"].command({"battery_target": -4000})
        await clock.advance(MINUTE)
        await fleet.dispatch(ExportLimit(1500), to="home", duration=HOUR)
        await clock.advance(MINUTE)
        assert home["meter"] == pytest.approx(-1500, abs=10)


@pytest.mark.parametrize("household", ['opt_out = ["level"]', 'never = ["22:00-13:00"]'])
async def test_a_standing_opt_out_is_honoured_and_told(tmp_path, household):
    async with (
        home_under(tmp_path, "ven", PATIENT, f"[household]\n{household}") as (clock, fleet, home),
        home.start(),
    ):
        sent = await fleet.dispatch(Level(3), to="home", duration=HOUR)
        await clock.advance(MINUTE)
        assert home["meter"] == 7600
        assert [reply.status for reply in await fleet.replies(sent.id)] == ["opted_out"]


@EITHER
async def test_the_household_opts_out_during_an_event(tmp_path, kind):
    async with home_under(tmp_path, kind, PATIENT) as (clock, fleet, home), home.start():
        sent = await fleet.dispatch(Level(3), to="home", duration=HOUR)
        await clock.advance(MINUTE)
        assert home["meter"] == 300
        saved_state.set_opt_out(home.settings.identity, NOON + 2 * HOUR)
        await clock.advance(MINUTE)
        assert home["meter"] == 7600
        assert (await fleet.replies(sent.id))[-1].status == "opted_out"


async def test_what_the_household_changes_during_an_event_stays(tmp_path):
    async with home_under(tmp_path, "ven", PATIENT) as (clock, fleet, home), home.start():
        await fleet.dispatch(Level(2), to="home", duration=3 * MINUTE)
        await clock.advance(MINUTE)
        home.appliances["heating"].command({"setpoint": 23})
        for _ in range(2):
            await clock.advance(1.5 * MINUTE)
            assert home["heating.setpoint"] == 23


async def test_appliances_are_restored_by_a_gateway_that_was_down_when_the_event_ended(tmp_path):
    async with home_under(tmp_path, "ven", PATIENT) as (clock, fleet, home):
        home.appliances["heating"].command({"setpoint": 22.5})
        async with home.start():
            await fleet.dispatch(Level(2), to="home", duration=3 * MINUTE)
            await clock.advance(MINUTE)
        await clock.advance(5 * MINUTE)
        assert (home["heating.setpoint"], home["washer"]) == (20.5, 0)
        async with home.start():
            await clock.advance(MINUTE)
        assert (home["heating.setpoint"], home["washer"]) == (22.5, 2000)


async def test_a_silent_appliance_holds_up_no_other_and_is_never_reported_as_zero(tmp_path):
    with socket.socket(type=socket.SOCK_DGRAM) as silent:
        silent.bind(("127.0.0.1", 0))
        uri = f"coap://127.0.0.1:{silent.getsockname()[1]}"
        mute = f'[[appliances]]\nname = "mute"\nuri = "{uri}"\ntimeout = 3000\n'
        async with home_under(tmp_path, more=mute) as (clock, fleet, home), home.start():
            await fleet.dispatch(Level(3), to="home", duration=HOUR)
            await clock.advance(MINUTE)
            assert home["meter"] == 300
            assert {r.resource for r in await fleet.readings()} == {
                "",
                "heating",
                "washer",
                "car",
                "battery",
                "pv",
            }


async def test_an_observed_appliance_and_the_proxy_share_one_gateway(tmp_path):
    async with (
        home_under(tmp_path, "ven", PATIENT, "observe = true\n[proxy]\nport = 0") as (
            clock,
            fleet,
            home,
        ),
        home.start() as gateway,
    ):
        await clock.advance(MINUTE)
        headers = {"Authorization": f"Bearer {gateway.proxy.token}"}
        async with aiohttp.ClientSession(gateway.proxy.url) as client:
            assert (await client.get("/targets/car/power")).status == 401
            assert "3300" in await (await client.get("/targets/car/power", headers=headers)).text()
        assert (await fleet.capabilities())["home"].capacity_wh == 10_000


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("coap://", "http://", "line 3: appliances[1]: uri must start with coap://"),
        ("uri =", "url =", "line 5: appliances[1].url: no such setting; did you mean uri"),
        ("\n\n", "\npoll_seconds = 0\n", "line 2: poll_seconds: expected a number > 0"),
        ('identity = "home"', "", "`identity` is missing"),
        (':1"', ':1"\n[household]\nnever = ["5pm"]', "line 7: household.never[1]"),
    ],
)
def test_a_bad_file_is_refused_by_key_and_line(tmp_path, old, new, message):
    path = tmp_path / "gateway.toml"
    path.write_text(gateway_file("home", {"car": "coap://127.0.0.1:1"}).replace(old, new))
    with pytest.raises(TielineError, match=re.escape(message)):
        load_gateway_settings(path)


@pytest.mark.parametrize(
    ("test", "aimed", "status"),
    [
        (True, Target(), "opted_in"),
        (True, Target(device_classes=("Water_Heater",)), "opted_out"),
        (False, Target(device_classes=("Water_Heater",)), "opted_out"),
        (False, Target(resources=("sauna",)), "opted_out"),
    ],
    ids=["test", "test-for-heaters", "heaters", "unknown-resource"],
)
async def test_a_test_or_another_appliances_event_moves_nothing(tmp_path, test, aimed, status):
    async with home_under(tmp_path, "ven", PATIENT) as (clock, _, home), home.start():
        off = (Signal("SIMPLE", "level", (Interval(HOUR, 3),)),)
        event = Event(id="e", start=NOON, duration=HOUR, signals=off, test=test, target=aimed)
        await home.vtn.publish(event, to="home")
        await clock.advance(MINUTE)
        assert home["meter"] == 7600
        assert (await home.vtn.event("e")).replies["home"].status == status


@pytest.mark.parametrize("step", [-3600, 3600])
async def test_a_step_of_its_clock_stops_no_round_and_lifts_no_limit(tmp_path, step):
    async with (
        home_under(tmp_path, "ven", PATIENT) as (clock, fleet, home),
        home.start(own := DeviceClock(clock)),
    ):
        await fleet.dispatch(ImportLimit(1000), to="home", duration=4 * MINUTE)
        await clock.advance(MINUTE)
        own.step(step)
        for _ in range(8):
            await clock.advance(15)
            assert home["meter"] <= 1000
            latest = (await fleet.readings(quantity="power"))[-1]
            assert latest.start == clock.now()
        await clock.advance(2 * MINUTE)
        assert home["meter"] == 7600


@pytest.mark.parametrize(
    ("instruction", "expected"),
    [
        (Modes((GenerationLimit(1200), Ramp(10))), {"battery": -1200, "car": 3300}),
        (LoadLimit(4500), {"heating": 2000, "washer": 2000, "car": 500}),
        (Connect(False), {"battery": 0, "meter": 7600}),
    ],
    ids=["generation", "load", "disconnect"],
)
async def test_limits_at_the_appliances_are_kept(tmp_path, instruction, expected):
    async with home_under(tmp_path, "ven", PATIENT) as (clock, fleet, home), home.start():
        home.appliances["car"].command({"limit": 3300})
        home.appliances["battery"].command({"battery_target": -4000})
        await clock.advance(MINUTE)
        await fleet.dispatch(instruction, to="home", duration=HOUR)
        await clock.advance(MINUTE)
        assert {name: home[name] for name in expected} == pytest.approx(expected, abs=10)


@EITHER
async def test_it_offers_what_it_can_shed_and_bids_in_the_auction(tmp_path, kind):
    bids = "".join(f"[[household.bids]]\nkwh = 1\nprice = {p}\n" for p in (0.2, 0.6, 0.9))
    auction = {"auction": {"supply_kwh": 3, "grid_prices": ["1"], "ask_share": "0.5"}}
    auction["auction"] |= {"slot_seconds": 300, "lead_seconds": 60, "bidding_seconds": 120}
    under = home_under(tmp_path, kind, PATIENT, bids, market=auction)
    async with under as (clock, fleet, home), home.start():
        home.appliances["car"].command({"limit": 3300})
        await clock.advance(4.5 * MINUTE)
        assert (await fleet.offers())["home"].watts == 7600  # with the battery, all that it draws
        cleared = next(run for run in await fleet.books.runs() if run.status == "committed")
        table = cleared.result.tables[0]
        assert table.rows[0][table.columns.index("award_kwh")] == 2  # 0.2 is below the ask
