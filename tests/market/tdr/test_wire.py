import contextlib
from datetime import timedelta
from decimal import Decimal

import numpy as np
import pytest

from gridcore.clock import SimulatedClock
from gridcore.errors import TielineError
from gridcore.fleet import StandingTerms
from gridcore.uplink import Answer, Follower
from gridcore.vocabulary import Reading, Shed
from market.tdr.fuzzy import Controller
from market.tdr.negotiation import open_talks
from tests.market import command
from tests.support.headend import NOON
from tests.support.pki import copy_pki
from tieline.agents.home_agent import Deferrable, HomeAgent
from tieline.simulation.loads import synthetic_homes
from tieline.simulation.markets.tdr import wire
from tieline.simulation.markets.tdr.scenario import Scenario
from tieline.simulation.markets.tdr.studies import in_process
from tieline.simulation.neighbourhood import Neighbourhood

MINUTE = timedelta(minutes=1)
FOUR = np.array([1550.0, 900.0, 1450.0, 800.0])
QUICK = {"round_seconds": 45, "event_seconds": 1200, "settle_seconds": 600}


async def event(folder, **changes):
    for tier in ("utility", "node"):
        copy_pki(folder / tier / "pki")
    scenario = Scenario(**{"homes": 4, "target_kw": 4.5, "hours": 1} | changes)
    result = await wire.run(scenario, synthetic_homes(4, 1), FOUR, folder)
    table = result.tables[1]
    return result, dict(zip(table.columns, zip(*table.rows, strict=True), strict=True))


async def test_the_wire_gives_what_the_pure_functions_do(tmp_path):
    result, homes = await event(tmp_path, protocol="sep2")
    case, load = Scenario(), synthetic_homes(4, 1)
    demand = [round(1000 * kw[32]) for kw in load.kw.values()] + FOUR
    talks = in_process(case, open_talks(4500, FOUR, demand, top_up=True), case.controllers(4))
    assert list(homes["committed_w"]) == talks.committed
    assert result.figure("rounds") == len(talks.rounds) > 1
    assert result.figure("told_utility") == pytest.approx(sum(talks.committed) / 1000)
    assert result.figure("shed") == pytest.approx(sum(talks.committed) / 1000, abs=0.01)


async def test_a_home_that_is_cut_off_changes_the_result_and_stalls_nothing(tmp_path):
    result, homes = await event(tmp_path, cut_off=("home-2",), target_kw=5)
    assert homes["committed_w"][1] == homes["paid"][1] == 0
    assert all(homes["committed_w"][n] > 700 for n in (0, 2, 3))
    assert result.figure("compliance") < 0.8
    assert "only 4.7 kW to shed" in result.notes[0]


async def test_a_load_that_does_not_cover_the_event_is_named(tmp_path):
    with pytest.raises(TielineError, match="must cover the event"):
        await wire.run(Scenario(hours=12), synthetic_homes(10, 1), FOUR, tmp_path)


class Shirker(HomeAgent):
    async def on_change(self, in_force, defaults):
        """It agrees, and carries on as before."""


class Refuser(HomeAgent):
    async def on_order(self, order):
        self.refused = order
        return Answer(accept=False)


async def connect(street, kinds):
    homes = {
        f"home-{n}": kind([Deferrable(watts, 2000)], Controller(), street.clock, 60 * MINUTE)
        for n, (kind, watts) in enumerate(zip(kinds, FOUR, strict=False))
    }
    await street.connect(homes, group="street", sampling=MINUTE)
    for name, home in homes.items():
        home.uplink = street.uplinks[name]
    await meter(street.clock, homes, 1)
    return homes


async def meter(clock, homes, minutes, times=1):
    for _ in range(times):
        await clock.skip_to(clock.now() + minutes * MINUTE)
        for home in homes.values():
            await home.meter(1000)
    await clock.advance(MINUTE)


@contextlib.asynccontextmanager
async def overloaded(folder, kinds=(HomeAgent,) * 4, **settings):
    """8.7 kW on a transformer for 4.5 kW."""
    copy_pki(folder / "pki")
    tdr = {"group": "street", "limit_watts": 4500, **QUICK, **settings}
    clock = SimulatedClock(NOON)
    async with Neighbourhood(folder, clock, poll=MINUTE / 2, market={"tdr": tdr}) as street:
        yield street, await connect(street, kinds)


async def until(street, status, rounds=0):
    for _ in range(60):
        runs = [r for r in await street.head_end.fleet.books.runs() if r.status == status]
        if runs and runs[-1].result.figure("rounds") >= rounds:
            return runs[-1]
        await street.clock.advance(15)
    raise AssertionError(f"no run became {status}")


async def settled(street, homes):
    await until(street, "committed")
    await street.clock.advance(MINUTE)
    await meter(street.clock, homes, 0)
    await meter(street.clock, homes, 4, times=9)
    return await until(street, "settled")


async def test_a_restart_in_the_talks_and_after_them_pays_once(tmp_path):
    async with overloaded(tmp_path) as (street, homes):
        await until(street, "open", rounds=1)
        await street.restart()
        talks = await until(street, "committed")
        assert talks.result.figure("compliance") > 0.9
        sent = [one.dispatch for one in await street.head_end.operator.events(None)]
        live = [one for one in sent if not one.cancelled]
        assert sorted(one.to for one in live) == sorted(homes)
        assert all(one.mandatory for one in live)
        await street.restart()
        run = await settled(street, homes)
        await street.restart()
        await street.clock.advance(2 * MINUTE)
        paid = {e.device: e.amount for e in await street.head_end.fleet.books.entries(run=run.run)}
        assert float(-sum(paid.values())) == run.result.figure("paid") > 0.7
        assert {name: [b.total for b in home.bills] for name, home in homes.items()} == {
            name: [amount] for name, amount in paid.items()
        }


async def test_a_yes_that_comes_after_its_round_counts_for_nothing(tmp_path):
    async with overloaded(tmp_path, (HomeAgent, HomeAgent, Refuser)) as (street, homes):
        await until(street, "open")
        sent = [one.dispatch for one in await street.head_end.operator.events(None)]
        (request,) = [one for one in sent if one.to == "home-2"]
        await street.clock.advance(request.created + timedelta(seconds=45) - street.clock.now())
        late = street.uplinks.pop("home-2")
        await late.answer(homes["home-2"].refused.id, Answer())
        await street.clock.settle()
        await late.close()
        run = await until(street, "committed")
        last = (await street.head_end.fleet.replies(request.id))[-1]
        assert (last.status, last.revision) == ("opted_in", 0)
        assert [row[3] > 0 for row in run.result.tables[1].rows] == [True, True, False]


@pytest.mark.parametrize("mandatory", [True, False])
async def test_only_what_was_delivered_is_paid(tmp_path, mandatory):
    kinds = (HomeAgent, HomeAgent, Shirker, Refuser)
    settings = {"mandatory": mandatory, "penalty": "1", "mode": "single"}
    async with overloaded(tmp_path, kinds, **settings) as (street, homes):
        run = await settled(street, homes)
        entries = await street.head_end.fleet.books.entries(run=run.run)
        assert sorted(e.device for e in entries if e.kind == "reward") == ["home-0", "home-1"]
        fined = [e.device for e in entries if e.amount > Decimal("0.1")]
        assert fined == ["home-2"] * mandatory


@pytest.mark.parametrize("above", ["sep2", "openadr"])
async def test_the_utility_changes_its_mind(tmp_path, above):
    clock = SimulatedClock(NOON)
    for tier in ("utility", "node"):
        copy_pki(tmp_path / tier / "pki")
    async with Neighbourhood(tmp_path / "utility", clock, poll=MINUTE / 2) as utility:
        node = (await utility.enroll({"node": above}, "nodes"))["node"]
        tables = {"upstream": {"identity": str(node.folder)}}
        tables["market"] = {"tdr": {**QUICK, "mode": "single"}}
        async with Neighbourhood(tmp_path / "node", clock, poll=MINUTE / 2, **tables) as street:
            await connect(street, [HomeAgent] * 2)
            fleet = utility.head_end.fleet

            async def cut():
                await clock.advance(3 * MINUTE)
                sent = [one.dispatch for one in await street.head_end.operator.events(None)]
                return sum(one.instruction.watts for one in sent if not one.cancelled)

            when = {"start": clock.now() + 20 * MINUTE, "duration": 60 * MINUTE}
            order = await fleet.dispatch(Shed(2000, baseline=4450), to="node", **when)
            assert await cut() == 2000
            await fleet.modify(order.id, Shed(1000, baseline=4450))
            assert await cut() == 1000
            await fleet.cancel(order.id)
            assert await cut() == 0


def test_the_command(tmp_path):
    case = "homes = 3\ntarget_kw = 3\nhours = 1\ndraws = 20\n"
    said, figures = command.run("tdr", tmp_path, scenario=case)
    assert 0.9 < figures["compliance"] <= 1
    trials = next(table for table in said["tables"] if table["name"] == "trials")
    mean = {tuple(row[:4]): row[5] for row in trials["rows"]}
    assert 90 < mean["paper", 10, 12, "mixed"] < mean["paper", 10, 11, "mixed"]
    assert mean["single", 10, 12, "mixed"] > mean["paper", 10, 12, "mixed"]
    assert (tmp_path / "rounds.png").exists() and (tmp_path / "homes.csv").exists()


class Plain(Follower):
    """It says yes, draws `watts`, and makes no offer."""

    def __init__(self, watts):
        self.watts = watts


@contextlib.asynccontextmanager
async def plain_street(folder, watts, **settings):
    copy_pki(folder / "pki")
    clock, homes = SimulatedClock(NOON), {f"home-{n}": Plain(w) for n, w in enumerate(watts)}
    market = {"tdr": {"group": "street", **QUICK, **settings}}
    async with Neighbourhood(folder, clock, poll=MINUTE / 2, market=market) as street:
        await street.connect(homes, group="street", sampling=MINUTE)

        async def report(cut=0, start=None, **more):
            for name, home in homes.items():
                drawn = {"value": home.watts - cut, "start": start or clock.now()}
                await street.uplinks[name].report([Reading(quantity="power", **drawn, **more)])

        yield street, report


def commitments(run):
    table = next(table for table in run.result.tables if "committed_w" in table.columns)
    return [row[table.columns.index("committed_w")] for row in table.rows]


async def test_homes_with_a_flat_history_and_no_offer_are_asked_for_the_assumed_share(tmp_path):
    async with plain_street(tmp_path, [3000] * 3, limit_watts=7200) as (street, report):
        for hour in range(13, 37):  # all of yesterday
            await report(start=NOON - hour * 60 * MINUTE, duration=60 * MINUTE)
        await report()
        assert commitments(await until(street, "committed")) == [600] * 3


async def test_an_overload_is_met_from_the_operators_terms_beyond_the_papers_band(tmp_path):
    async with plain_street(tmp_path, [8000, 1000, 1000], limit_watts=3000) as (street, report):
        inputs = street.head_end.market_inputs
        await inputs.set_terms("street", StandingTerms(shed_watts=100))
        await inputs.set_terms("home-0", StandingTerms(shed_watts=7000))
        await report()
        assert commitments(await until(street, "committed")) == [6800, 100, 100]


async def test_a_street_that_is_over_its_limit_as_a_cut_ends_has_new_talks_at_once(tmp_path):
    terms = {"limit_watts": 6000, "assumed_share": 0.5}
    async with plain_street(tmp_path, [4250, 4250], **terms) as (street, report):
        await report()
        first = await until(street, "committed")
        ends = max(one.dispatch.end for one in await street.head_end.operator.events(None))
        await street.clock.skip_to(ends - MINUTE)
        await report(cut=1248.5)  # 3 W over the limit
        await street.clock.advance(6 * MINUTE)
        runs = await street.head_end.fleet.books.runs()
        assert [run.status for run in runs] == ["committed"] * 2
        assert sum(commitments(runs[0])) == sum(commitments(runs[1])) == 2500
        assert first.run in {run.run for run in runs}
