import contextlib
from datetime import UTC, datetime, timedelta
from decimal import Decimal

import pytest

from coap_proxy import ShiftableLoad
from gridcore.clock import SimulatedClock
from gridcore.fleet import DatedPrice
from gridcore.uplink import Follower, Order
from gridcore.vocabulary import Bill, Grant, Job, Price, Reading, Schedule, Step, steps_of
from market.pricing.horizon import Horizon
from market.pricing.scheduling import schedule
from market.pricing.settings import PricingSettings
from tests.market import command
from tests.support.headend import NOON, enroll, make_head_end
from tests.support.pki import copy_pki
from tieline.agents.gateway import Gateway, load_gateway_settings
from tieline.simulation.appliances import gateway_file, serving
from tieline.simulation.loads import synthetic_homes
from tieline.simulation.markets.pricing import wire
from tieline.simulation.markets.pricing.scenario import Scenario, Street
from tieline.simulation.neighbourhood import Neighbourhood

MINUTE, HOUR = timedelta(minutes=1), timedelta(hours=1)


async def test_the_wire_gives_the_optimum_of_the_homes_that_it_reaches(tmp_path):
    for tier in ("utility", "node"):
        copy_pki(tmp_path / tier / "pki")
    scenario = Scenario(homes=3, foresight=True, cut_off=("home-003",))
    street = Street(scenario, synthetic_homes(3, 1, days=2), None, 1)
    result = await wire.run(scenario, wire.wired_day(street, scenario), tmp_path)
    metered = [row[2] for row in result.tables[0].rows]

    def optimum(homes):
        day = street.day(street.days(7)[-1], homes)
        return schedule(day.fixed, day.tasks, day.tariff(scenario.pricing), day.stores).grid

    assert metered == pytest.approx(optimum(2), abs=0.1)
    assert metered != pytest.approx(optimum(3), abs=0.1)
    assert result.figure("jobs_granted") == 4
    assert result.figure("job_energy_missed") == result.figure("appliance_readings_at_utility") == 0
    assert all(bill > 0 for _, bill, _ in result.tables[1].rows)


class Listener(Follower):
    def __init__(self):
        self.messages = []

    async def on_message(self, message):
        self.messages.append(message)

    def heard(self, kind):
        return [message for message in self.messages if isinstance(message, kind)]


@contextlib.asynccontextmanager
async def street_at(folder, start, **pricing):
    copy_pki(folder / "pki")
    clock, homes = SimulatedClock(start), {"a": Listener(), "b": Listener()}
    async with Neighbourhood(folder, clock, poll=MINUTE, market={"pricing": pricing}) as street:
        await street.connect(homes, group="street", sampling=HOUR)
        await clock.advance(2 * MINUTE)
        yield clock, street, homes


async def test_late_jobs_avoid_each_other_across_a_restart_and_a_bad_one_is_refused(tmp_path):
    async with street_at(tmp_path, NOON) as (clock, street, homes):
        window = {"start": NOON + 6 * HOUR, "end": NOON + 8 * HOUR, "resource": "car"}
        await street.uplinks["a"].request(
            Job(id="1", energy_wh=3000, watts=3000, **window | {"end": NOON + 7 * HOUR})
        )
        await clock.advance(3 * MINUTE)
        await street.uplinks["b"].request(Job(id="1", energy_wh=3000, watts=3000, **window))
        await clock.advance(10)
        await street.restart()
        for uplink in street.uplinks.values():
            await uplink.request(Job(id="2", energy_wh=9000, watts=3000, **window))
        await clock.advance(5 * MINUTE)
        for home, start in zip(homes.values(), (6, 7), strict=True):
            grants = {grant.job: grant for grant in home.heard(Grant)}
            assert (grants["1"].start, grants["1"].energy_wh) == (NOON + start * HOUR, 3000)
            assert grants["2"].energy_wh == 0


async def test_a_day_of_25_hours_is_planned_and_billed_once(tmp_path):
    midnight = datetime(2030, 10, 26, 22, tzinfo=UTC)
    start, zone = midnight - 62 * MINUTE - HOUR, {"timezone": "Europe/Berlin"}
    async with street_at(tmp_path, start, **zone) as (clock, street, homes):
        await clock.skip_to(midnight - HOUR)
        assert (await street.head_end.fleet.books.runs(1))[0].result.figure("hours") == 26
        await clock.skip_to(midnight + 25 * HOUR)
        for uplink in street.uplinks.values():
            hours = [{"start": midnight + n * HOUR, "duration": HOUR} for n in range(25)]
            await uplink.report([Reading(quantity="power", value=1000, **one) for one in hours])
        await clock.skip_to(clock.now() + 20 * MINUTE)
        await street.restart()
        await clock.advance(4 * MINUTE)
        assert len(await street.head_end.fleet.books.entries(run="2030-10-27")) == 2
        (day,) = await street.head_end.operator.market_runs(run="2030-10-27")
        assert (day.status, day.result.figure("bills")) == ("settled", 6.2)
        for home in homes.values():
            (bill,) = home.heard(Bill)
            assert bill.energy_wh == 25_000
            assert bill.total == 19 * Decimal("0.10") + 6 * Decimal("0.20")


@pytest.mark.parametrize("kind", ["device", "ven"])
async def test_the_gateway_runs_a_coap_appliance_by_its_schedule(tmp_path, kind):
    clock, rate = SimulatedClock(NOON + 4 * HOUR), {"poll_rate": 30}
    washer, tables = ShiftableLoad(clock), {"sep2": rate, "openadr": rate}
    async with (
        make_head_end(tmp_path, clock, market={"pricing": {}}, **tables) as head_end,
        serving({"washer": washer}) as uris,
    ):
        await enroll(head_end, "home", kind)
        text = "patience_seconds = 60\n" + gateway_file("identities/home", uris)
        (tmp_path / "gateway.toml").write_text(text)
        async with Gateway(load_gateway_settings(tmp_path / "gateway.toml"), clock):
            deadline = NOON + 7 * HOUR
            washer.command({"job_energy": 3000, "job_deadline": deadline.timestamp()})
            await clock.advance(3 * MINUTE)
            assert washer.read()["power"] == 0  # the peak lasts until 17:00
            await clock.skip_to(NOON + 5 * HOUR)
            await clock.advance(MINUTE)
            assert washer.read()["power"] == pytest.approx(1500, abs=100)
            await clock.skip_to(deadline)
            await clock.advance(MINUTE)
            assert (washer.read()["job_energy"], washer.read()["limit"]) == (0, None)


def test_the_command(tmp_path):
    load = synthetic_homes(3, 1, days=3)
    rows = zip(["time", *load.times], *([name, *kw] for name, kw in load.kw.items()), strict=True)
    (tmp_path / "homes.csv").write_text("\n".join(",".join(map(str, row)) for row in rows))
    case = "homes = 10\nwired_homes = 2\n"
    _, figures = command.run("pricing", tmp_path, "--load", tmp_path / "homes.csv", scenario=case)
    assert 0 < figures["peak_scheduled"] < figures["peak_unscheduled"]
    assert figures["days_with_new_peak_by_schedule"] == 0 < figures["utility_saves"]
    assert (tmp_path / "load.png").exists() and (tmp_path / "cases.csv").exists()


def test_an_hour_without_load_shows_no_minus_sign(tmp_path):
    case = "homes = 3\nwired_homes = 3\nstudies = false\n"
    said, _ = command.run("pricing", tmp_path, scenario=case)
    assert "-0.0," not in str(said["tables"])


async def test_loaded_prices_replace_the_tariff_by_their_mean_and_may_be_negative(tmp_path):
    async with street_at(tmp_path, NOON) as (clock, street, _):
        evening = NOON + 7 * HOUR
        rows = [(0, 1800, "5.00"), (30, 1800, "0.10"), (60, 300, "-2.3")]
        await street.head_end.market_inputs.load_prices(
            [{"start": evening + n * MINUTE, "duration_s": s, "price": p} for n, s, p in rows]
        )
        await clock.advance(3 * MINUTE)
        told = [one.dispatch for one in await street.head_end.operator.events(None)]
    (live,) = [one for one in told if one.to == "a" and not one.cancelled]
    steps = steps_of(live.instruction, live.start, live.duration)
    prices = {start: action.per_kwh for start, _, action in steps}
    hours = [prices[evening + n * HOUR] for n in range(3)]
    assert hours == [Decimal("2.55"), Decimal("-0.1"), Decimal("0.1")]  # (-2.3 + 11 * 0.1) / 12


def test_half_hours_from_upstream_count_by_their_mean_and_outrank_loaded_prices():
    halves = tuple(Step(HOUR / 2, Price(Decimal(price))) for price in ("5.00", "0.10"))
    order = Order(id="1", instruction=Schedule(halves), start=NOON, duration=HOUR)
    loaded = [DatedPrice(NOON + n * HOUR, NOON + (n + 1) * HOUR, Decimal(1)) for n in (0, 1)]
    horizon = Horizon(NOON, [NOON + n * HOUR for n in range(3)])
    assert horizon.tariff([order], PricingSettings(), loaded).price.tolist() == [2.55, 1, 0.2]
