import contextlib
import json
from datetime import UTC, datetime, timedelta
from decimal import Decimal

import pytest

from gridcore.clock import SimulatedClock
from gridcore.errors import TielineError
from gridcore.uplink import Answer
from gridcore.vocabulary import ExportLimit, ImportLimit, Price, Setpoint, Shed
from market.flexibility.assets import Curtailable, Facility, Storage, Vehicle
from market.flexibility.case import Case, Generator, Market
from market.flexibility.feeder import Branch, Feeder
from market.flexibility.handlers import FlexibilityMarket
from market.flexibility.settings import ClearingSettings
from market.requests import MarketRequestCancelled, MarketRequested, Request
from tests.market import command
from tests.support.environment import ROOT
from tests.support.headend import enroll, make_head_end, tieline
from tests.support.manual import blocks_of
from tests.support.pki import copy_pki
from tieline.simulation.markets.flexibility.scenario import MIDNIGHT
from tieline.simulation.markets.flexibility.wire import sites_of, tiers
from tieline.simulation.markets.tiers import NODE

SLOT = timedelta(hours=6)
NOON, EVENING = MIDNIGHT + 2 * SLOT, MIDNIGHT + 3 * SLOT
FEEDER = Feeder("0", (Branch("branch 1", "0", "1", 0.01, 0.02), Branch("branch 2", "1", "2", 0, 0)))


def mill(name):
    """It draws 10 − 10 × price kW: 9 at the wholesale price."""
    load = Curtailable(max_kw=10, wanted_kw=(10,) * 4, discomfort=0.05)
    return Facility(name=name, node=2, assets=(load,))


def market(*facilities, generators=()):
    return Case(FEEDER, Market(prices=(0.1,) * 4, facilities=facilities, generators=generators))


MILLS = market(mill("a"), mill("b"), mill("c"))  # b is a VEN, and the others speak IEEE 2030.5


@contextlib.asynccontextmanager
async def running(folder, case=MILLS, upstream="sep2", sites=None, **settings):
    for tier in ("utility", "node"):
        copy_pki(folder / tier / "pki")
    sites = sites or sites_of(case)
    async with tiers(case, sites, ClearingSettings(**settings), folder, None, upstream) as net:
        yield net


async def ask(net, instruction, start=EVENING, duration=SLOT):
    fleet = net.utility.head_end.fleet
    order = await fleet.dispatch(instruction, to=NODE, start=start, duration=duration)
    await net.polls(3)
    return order


def told(net, name, moment=EVENING):
    """A site's control in kW, and its price."""
    actions = net.sites[name].told(moment)
    kw = [a.watts / 1000 for a in actions if not isinstance(a, Price)]
    return pytest.approx(kw + [float(a.per_kwh) for a in actions if isinstance(a, Price)], abs=0.01)


async def runs(net):
    return {run.run: run for run in await net.street.head_end.fleet.books.runs()}


async def settle(net, first=0):
    await net.live(first, 4)
    await net.polls(4)
    return (await runs(net))["2026-07-01"]


async def opt_out(net, name, moment=EVENING):
    site = net.sites[name]
    site.takes_part = False
    for order in list(site.orders.values()):
        if isinstance(order.action_at(moment), Setpoint | ImportLimit):
            await net.street.uplinks[name].answer(order.id, Answer(accept=False))
    await net.polls(3)


@pytest.mark.parametrize(
    ("upstream", "instruction", "leaves", "stays"),
    [("sep2", ImportLimit(21_000), "a", "bc"), ("openadr", Shed(6_000), "b", "ac")],
)
async def test_a_request_from_upstream_reaches_both_protocols_and_an_opt_out_clears_again(
    tmp_path, upstream, instruction, leaves, stays
):
    async with running(tmp_path, upstream=upstream) as net:
        await ask(net, instruction)
        for name in "abc":
            assert told(net, name) == [7, 0.3] and told(net, name, NOON) == [9, 0.1]
        await opt_out(net, leaves)
        assert told(net, leaves) == []
        for name in stays:
            assert told(net, name) == [6, 0.4]
        assert f"{leaves} (opted out)" in (await runs(net))["2026-07-01.2"].result.notes[0]
        settled = await settle(net)
        assert settled.status == "settled" and settled.result.figure("delivered") == 1
        for name in stays:
            (bill,) = net.sites[name].bills
            assert float(bill.total) == pytest.approx(6 * (3 * 9 * 0.1 + 6 * 0.4), abs=0.1)
        assert not net.sites[leaves].bills


async def test_an_infeasible_request_is_declined_and_dispatches_nothing(tmp_path):
    async with running(tmp_path, upstream="openadr") as net:
        order = await ask(net, Shed(40_000))
        (run,) = (await runs(net)).values()
        assert run.status == "infeasible" and "in slot 4" in run.result.notes[0]
        assert not await net.street.head_end.operator.events(None)
        assert (await net.utility.head_end.fleet.replies(order.id))[-1].status == "opted_out"

        order = await ask(net, ImportLimit(6_000))
        assert told(net, "c") == [2, 0.8]
        await opt_out(net, "a")  # its 9 kW alone break the limit
        assert told(net, "b") == [] == told(net, "c")
        assert (await net.utility.head_end.fleet.replies(order.id))[-1].status == "opted_out"


async def test_a_run_that_does_not_converge_dispatches_nothing(tmp_path):
    async with running(tmp_path, most_rounds=2) as net:
        await ask(net, ImportLimit(21_000))
        assert [run.status for run in (await runs(net)).values()] == ["not_converged"]
        assert not await net.street.head_end.operator.events(None)


async def test_delivery_is_held_against_the_readings_across_a_restart(tmp_path):
    sites = sites_of(MILLS)
    sites["a"].watts = lambda slot, moment: 9000
    async with running(tmp_path, sites=sites, penalty=Decimal(2)) as net:
        await ask(net, ImportLimit(21_000))
        await net.street.restart()
        await net.polls(1)
        del sites["c"]  # it reports nothing
        settled = await settle(net)
        rows = {row[0]: row[3:7] for row in settled.result.tables[0].rows}
        assert rows["a"] == pytest.approx([6 * (2 - 0.5), 4, 3, 0], abs=0.05)
        assert (rows["b"], rows["c"]) == ([0, 4, 4, 0], [0, 4, 0, 4])
        entries = await net.street.head_end.fleet.books.entries()
        (fine,) = [entry for entry in entries if entry.kind == "penalty"]
        assert (fine.device, float(fine.amount)) == ("a", pytest.approx(18, abs=0.1))


async def test_a_ceiling_is_no_order_to_draw_and_a_cancelled_site_is_left_out(tmp_path):
    sites = sites_of(MILLS)
    sites["a"].watts = lambda slot, moment: 3000
    async with running(tmp_path, sites=sites, penalty=Decimal(2)) as net:
        await ask(net, ImportLimit(21_000))
        head_end = net.street.head_end
        events = [one.dispatch for one in await head_end.operator.events(None)]
        (own,) = [one for one in events if one.to == "c" and not one.program]
        assert own.run == "2026-07-01.1"
        await head_end.fleet.cancel(own.id)
        await net.polls(3)
        assert (told(net, "c"), told(net, "b")) == ([], [6, 0.4])
        await settle(net)
        entries = await head_end.fleet.books.entries()
        assert sorted((e.device, e.kind) for e in entries) == [("a", "energy"), ("b", "energy")]


async def test_a_later_request_keeps_the_past_and_a_withdrawal_lets_everyone_go(tmp_path):
    battery = Storage(max_kw=5, kwh=12, stored_kwh=12, efficiency=1)
    solar = Generator(name="solar", node=1, kw=(0, 0, 20, 0))
    case = market(
        Facility(name="battery", node=1, assets=(battery,)), mill("b"), generators=(solar,)
    )
    async with running(tmp_path, case) as net:

        async def publish(fact):
            await net.street.head_end.fleet.write(lambda tx: tx.publish(fact))
            await net.polls(2)

        def request(name, start, instruction):
            made = Request(id=name, start=start, duration=SLOT, instruction=instruction)
            return publish(MarketRequested("flexibility:street", made))

        await request("night", MIDNIGHT, ImportLimit(4_000))
        assert told(net, "battery", MIDNIGHT) == [-2, 0.4]
        assert told(net, "b", MIDNIGHT) == [6, 0.4] and told(net, "solar", NOON) == []
        await net.live(0, 1)
        await request("noon", NOON, ExportLimit(0))
        # Emptied in the night, the battery takes 2 kW for six hours, and the mill all it can.
        assert told(net, "battery", NOON) == [2, -0.05] and told(net, "b", NOON) == [10, -0.05]
        assert told(net, "solar", NOON) == [12]
        await publish(MarketRequestCancelled("flexibility:street", "noon"))
        assert told(net, "solar", NOON) == [] and told(net, "b", NOON) == [9, 0.1]
        await publish(MarketRequestCancelled("flexibility:street", "night"))
        assert told(net, "b", NOON) == [] == told(net, "battery", NOON)
        await request("overnight", EVENING + SLOT / 2, ImportLimit(8_000))
        statuses = {name: run.status for name, run in (await runs(net)).items()}
        assert {"2026-07-01.4", "2026-07-02.1"} <= statuses.keys()
        assert (statuses["night"], statuses["overnight"]) == ("cancelled", "committed")
        await settle(net, first=1)
        assert (await runs(net))["overnight"].status == "committed"  # it reaches into tomorrow


@pytest.fixture
def documented(tmp_path):
    """The files that the manual shows."""
    for block in blocks_of(ROOT / "docs" / "flexibility.md"):
        if block.title:
            (tmp_path / block.title).write_text(block.text)
    return tmp_path


async def test_the_operator_asks_from_the_command_line(documented):
    year = datetime.now(UTC).year + 2  # the command line goes by the real time
    clock = SimulatedClock(MIDNIGHT.replace(year=year))
    async with make_head_end(documented, clock) as head_end:
        await enroll(head_end, "mill", "ven", groups=("north",))
    asked = ["market", "request", "--start", f"{year}-07-01T18:00Z", "--for", "3h"]
    name = json.loads(tieline(documented, *asked, "--import-limit", "30kW", "--json").stdout)["id"]
    async with make_head_end(documented, clock) as head_end:
        await clock.advance(1)
        (run,) = await head_end.operator.market_runs(run=name)
        assert run.status == "committed" and name in run.result.title
        assert "depot (not reached)" in run.result.notes[0]
        assert len(await head_end.operator.events(None)) == 2
    (documented / "feeder.csv").write_text("branch\n")
    with pytest.raises(TielineError, match=r"feeder\.csv.*no column"):
        async with make_head_end(documented, clock):
            pass


def test_the_command_runs_on_ones_own_files(documented):
    files = ["--feeder", documented / "feeder.csv", "--market", documented / "market.toml"]
    _, figures = command.run("flexibility", documented, *files, scenario="own_load = 0.1")
    assert figures["import_no_market"] > figures["metered_import"] > figures["requested_limit"] + 1
    assert figures["import_with_losses"] > figures["metered_import"]
    _, figures = command.run("flexibility", documented, *files, scenario="own_load = 0\nerror = 0")
    assert figures["optimality_gap"] < 1e-3
    assert figures["metered_import"] == pytest.approx(figures["requested_limit"], abs=0.1)
    assert (figures["clearings"], figures["opted_out"], figures["delivered"]) == (2, 1, 1)
    for plot in ("convergence", "nodal_prices", "voltages"):
        assert (documented / f"{plot}.png").stat().st_size > 5000


@pytest.mark.parametrize(
    ("midnight", "hours", "at_two"),
    [
        (datetime(2030, 3, 30, 23, tzinfo=UTC), 23, 0),
        (datetime(2030, 10, 26, 22, tzinfo=UTC), 25, 2),
    ],
)
async def test_a_day_on_which_the_clocks_change_runs_by_the_wall_clock(
    tmp_path, midnight, hours, at_two
):
    """The mill wants as many kW as the hour of the clock, and the car 12 kWh from 22:00."""
    wants = Curtailable(max_kw=30, wanted_kw=tuple(map(float, range(24))), discomfort=1000)
    car = Vehicle(max_kw=6, kwh=12, arrival=23, efficiency=1)
    facilities = [Facility(name=n, node=2, assets=(a,)) for n, a in (("a", wants), ("b", car))]
    case = Case(FEEDER, Market(prices=(0.1,) * 24, facilities=tuple(facilities)))
    hour, clock = timedelta(hours=1), SimulatedClock(midnight - timedelta(hours=1))
    handler = FlexibilityMarket(ClearingSettings(timezone="Europe/Berlin"), lambda: case)
    async with make_head_end(tmp_path, clock, handlers=[handler]) as head_end:
        for name in "ab":
            await enroll(head_end, name, "ven")
        free = [{"start": midnight + 5 * hour, "duration_s": 3600, "price_per_mwh": -40}]
        await head_end.market_inputs.load_prices(free)
        request = Request(id="r1", start=midnight, duration=hours * hour)
        asked = MarketRequested("flexibility:all", request)
        await head_end.core.store.write(lambda tx: tx.publish(asked))
        await clock.settle()
        sent = [one.dispatch for one in await head_end.operator.events(None)]
        runs = {run.run for run in await head_end.fleet.books.runs()}

    def hourly(name, program):
        (one,) = [d for d in sent if (d.to, d.program) == (name, program)]
        assert (one.start, one.duration) == (midnight, hours * hour)
        return [s.action for s in one.instruction.steps for _ in range(s.duration // hour)]

    mill, charged = ([round(a.watts / 1000) for a in hourly(name, None)] for name in "ab")
    assert mill == [0, 1, *[2] * at_two, *range(3, 24)]
    assert charged == [0] * (hours - 2) + [6, 6]
    assert hourly("a", "flexibility")[5].per_kwh == Decimal("-0.04")
    assert runs == {"r1", f"{midnight + 12 * hour:%F}.1"}
