import contextlib
from datetime import timedelta, timezone
from decimal import Decimal

import pytest
from msgspec.structs import replace

from gridcore.binding import Model
from gridcore.bus import RefusedError
from gridcore.clock import SimulatedClock
from gridcore.fleet import StandingBid, StandingTerms
from gridcore.sheets import Profiles, read_profiles
from gridcore.uplink import Answer, Follower
from gridcore.vocabulary import Bill, Grant, Job, Notice, Price, Reading
from ieee2030_5.client import TransportError
from market.auction.handlers import Auctioneer
from market.auction.settings import AuctionSettings
from tests.market import command
from tests.support.environment import shared
from tests.support.headend import NOON
from tests.support.pki import copy_pki
from tieline.simulation.loads import synthetic_homes
from tieline.simulation.markets.auction import wire
from tieline.simulation.markets.auction.scenario import Community, Scenario, in_local_time
from tieline.simulation.markets.auction.studies import forecasting
from tieline.simulation.neighbourhood import Neighbourhood

MINUTE, HOUR = timedelta(minutes=1), timedelta(hours=1)
SLOT = NOON + 2 * HOUR


class Home(Follower):
    def __init__(self):
        self.heard, self.asks = [], {}

    async def on_order(self, order):
        if isinstance(order.instruction, Price):
            self.asks[order.start] = order.instruction.per_kwh
        return Answer()

    async def on_message(self, message):
        self.heard.append(message)

    @property
    def won(self):
        return {m.job: m.energy_wh for m in self.heard if isinstance(m, Grant)}

    def bills(self, final):
        ours = [m for m in self.heard if isinstance(m, Bill) and m.start == SLOT]
        return [bill.total for bill in ours if bill.final == final]


def bid(name, wh, price, start=SLOT):
    price = None if price is None else Decimal(price)
    return Job(
        id=name, energy_wh=wh, watts=1000, start=start, end=start + HOUR, price_per_kwh=price
    )


@contextlib.asynccontextmanager
async def community(folder):
    """3 kWh at an ask of 0.5, where the grid asks 1. Home b is the VEN."""
    copy_pki(folder / "pki")
    auction = {"group": "street", "supply_kwh": 3, "grid_prices": ["1"], "ask_share": "0.5"}
    clock, homes = SimulatedClock(NOON + MINUTE), {name: Home() for name in "abc"}
    async with Neighbourhood(folder, clock, poll=5 * MINUTE, market={"auction": auction}) as street:
        await street.connect(homes, group="street", sampling=HOUR)
        await clock.advance(40 * MINUTE)
        yield street, homes


async def place(street, **jobs):
    for name, some in jobs.items():
        for job in some:
            await street.uplinks[name].request(job)
            await street.clock.advance(5)


async def test_restarts_lose_no_bid_and_bill_nobody_twice(tmp_path):
    async with community(tmp_path) as (street, homes):
        clock = street.clock
        assert {home.asks[SLOT] for home in homes.values()} == {Decimal("0.5")}
        a, b = [bid("a1", 1000, "7"), bid("a2", 1000, "0.6")], [bid("b1", 2000, "0.9")]
        await place(street, a=a, b=b, c=[bid("c1", 1000, "0.7")])
        await street.restart()
        await clock.advance(30 * MINUTE)
        won = [home.won for home in homes.values()]
        assert won == [{"a1": 1000, "a2": 0}, {"b1": 2000}, {"c1": 0}]
        await street.restart()
        await clock.skip_to(SLOT + HOUR)
        for name, wh in (("a", 1500), ("b", 1000)):
            used = Reading(quantity="energy", value=wh, start=SLOT, duration=HOUR)
            await street.uplinks[name].report([used])
        await clock.advance(25 * MINUTE)
        await street.restart()
        await clock.advance(15 * MINUTE)
        entries = await street.head_end.fleet.books.entries()
    # Without a, b or c the operator would take 0, 0 or 0.1 above the asks.
    assert {(e.device, e.kind): str(e.amount) for e in entries} == {
        ("a", "auction"): "0.7000",
        ("a", "grid"): "0.5000",
        ("b", "auction"): "1.3000",
        ("c", "rebate"): "-0.0333",
        ("(seller)", "receipts"): "-1.5000",
        ("(grid)", "receipts"): "-0.5000",
        ("(operator)", "receipts"): "-0.4667",
    }
    finals = [home.bills(True) for home in homes.values()]
    assert finals == [[Decimal("1.2")], [Decimal("1.3")], [Decimal("-0.0333")]]
    assert homes["a"].bills(False) == [Decimal("0.7")]


@pytest.mark.parametrize("name", ["a", "b"])
async def test_bad_bids_win_nothing_and_leave_the_good_one(tmp_path, name):
    async with community(tmp_path) as (street, homes):
        home = homes[name]
        bad = [bid("late", 500, "1", SLOT - HOUR), bid("minus", 500, "-1"), bid("big", 6e4, "0.6")]
        gone = bid("gone", 500, "0.7")
        others = [gone, replace(gone, withdrawn=True), bid("plain", 800, None)]
        await place(street, **{name: [bid("good", 1000, "0.8"), *bad, *others]})
        for job, reason in (
            (bid("twin", 1000, "0.8"), "duplicate"),
            (bid("up", 9, "0.9"), "above"),
        ):
            await place(street, **{name: [job]})
            await street.clock.advance(6 * MINUTE)
            assert reason in [m.text for m in home.heard if isinstance(m, Notice)][-1]
        await street.clock.advance(20 * MINUTE)
        refused = dict.fromkeys(("late", "minus", "big", "twin", "up"), 0)
        assert home.won == {"good": 1000, "plain": 800, **refused}


async def test_each_refusal_at_the_door_gives_its_reason(tmp_path):
    async with community(tmp_path) as (street, _):
        device, admits = (
            await street.head_end.fleet.device("a"),
            Auctioneer(AuctionSettings()).admits,
        )
    for job, reason in (
        (bid("x", 1, "1", NOON + HOUR), "late"),
        (replace(bid("x", 1, "1", NOON + HOUR), withdrawn=True), "binding"),
        (bid("x", -1, "1"), "negative"),
        (bid("x", 1, "-1"), "negative"),
        (bid("x", 50_001, "1"), "oversized"),
        (bid("x", 1, "1", SLOT + MINUTE), "exactly one slot"),
        (bid("x", 1, "1", SLOT + 99 * HOUR), "early"),
    ):
        with pytest.raises(RefusedError, match=reason):
            admits(job, device, NOON)


async def test_a_home_cannot_read_anothers_bid_or_bill(tmp_path):
    async with community(tmp_path) as (street, _):
        await place(street, a=[bid("a1", 1000, "0.8")])
        await street.clock.advance(30 * MINUTE)
        own, other = (street.uplinks[name].client for name in "ac")
        number = (await street.head_end.fleet.device("a")).id
        for href in (f"/edev/{number}/frq", f"/edev/{number}/frp", f"/bill/d{number}"):
            assert await own.server.get(href, Model)
            with pytest.raises(TransportError, match=r"40[34]"):
                await other.server.get(href, Model)


async def evening(folder, *cut_off):
    copy_pki(folder / "pki")
    case = Scenario(homes=4, hours=2, pv_kw=2, cut_off=cut_off)
    result = await wire.run(case, Community(case, synthetic_homes(4, 1, days=3)), 1, folder)
    table = result.tables[0]
    return result, dict(zip(table.columns, zip(*table.rows, strict=True), strict=True))


async def test_a_home_that_is_cut_off_changes_the_result(tmp_path):
    result, homes = await evening(tmp_path / "all")
    assert result.figure("ledger_balance") == 0
    assert homes["own_kwh"][0] > 0 and sum(homes["neighbours_kwh"]) > 0
    assert homes["award_kwh"][3] > 0 == homes["award_kwh"][2]
    result, fewer = await evening(tmp_path / "fewer", "home-4")
    assert fewer["bid_kwh"][3] == fewer["award_kwh"][3] == 0 < sum(fewer["award_kwh"][:3])
    assert result.figure("ledger_balance") == 0
    assert "unmetered: home-4" in result.notes[0]


def test_the_forecaster_on_real_homes():
    town = Community(Scenario(), read_profiles(shared("data/homes_load_kw.csv.gz")))
    errors = {name: errors for name, *errors in forecasting(town).tables[0].rows}
    assert errors["weighted experts"] == pytest.approx([0.270, 2.81], abs=0.005)
    assert errors["last slot"] == pytest.approx([0.318, 3.78], abs=0.005)


def test_the_command(tmp_path):
    def run(*arguments):
        said, _ = command.run("auction", tmp_path, *arguments)
        return {one.pop("bidder"): one for one in said["awards"]}

    (tmp_path / "case.toml").write_text("homes = 3\nhours = 1\n")
    awards = run("--mode", "paper", "--scenario", tmp_path / "case.toml")
    assert awards["14"] == {"kwh": 3, "payment": 299 / 6, "rebate": 12.5}
    (tmp_path / "bids.csv").write_text("Bidder;kWh;Price per kWh\na;1,5;0,9\nb;1;0,6\nc;2;0,3\n")
    assert run("--bids", tmp_path / "bids.csv", "--supply", "2") == {
        "a": {"kwh": 1.5, "payment": 0.6, "rebate": 0.1},
        "b": {"kwh": 0.5, "payment": 0.15, "rebate": 0.15},
        "c": {"kwh": 0, "payment": 0, "rebate": 0.1},
    }


async def test_standing_bids_win_at_a_loaded_price_and_a_homes_own_bid_outranks_them(tmp_path):
    async with community(tmp_path) as (street, homes):
        inputs, later = street.head_end.market_inputs, SLOT + HOUR
        rows = [(later, "0.9"), (later + HOUR / 2, "-0.1"), (later + HOUR, "-0.2")]
        await inputs.load_prices([{"start": at, "duration_s": 1800, "price": p} for at, p in rows])
        await inputs.load_prices([{"start": later + HOUR, "duration_s": 3600, "price": "-0.2"}])
        standing = StandingTerms(bids=(StandingBid(1000, Decimal("0.8")),))
        await inputs.set_terms("street", standing)
        await place(street, a=[bid("a1", 500, "0.9")])
        await street.clock.advance(145 * MINUTE)
        runs = {run.run[-5:-1]: run.result for run in await street.head_end.fleet.books.runs()}

    def awards(hour):
        table = runs[hour].tables[0]
        return [row[table.columns.index("award_kwh")] for row in table.rows]

    assert (awards("1400"), awards("1500"), awards("1600")) == ([0.5, 1, 1], [1, 1, 1], [0, 0, 0])
    assert homes["c"].asks[later] == Decimal("0.4")  # the hour's mean, once the gate has closed


def test_the_simulated_tariff_keeps_to_the_wall_clock_of_the_load():
    load = synthetic_homes(2, 1, days=2)
    brisbane = [at.replace(tzinfo=timezone(10 * HOUR)) for at in load.times]
    town = Community(Scenario(), Profiles(brisbane, load.step, load.kw))
    terms = in_local_time(Scenario(), town).auction
    evening = [str(terms.grid_price(at)) for at in town.times[town.first :][:6]]
    assert evening == ["0.4"] * 4 + ["1.0"] * 2  # 15:00 to 21:00
