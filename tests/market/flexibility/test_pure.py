from dataclasses import replace
from datetime import timedelta
from functools import cache

import msgspec
import numpy as np
import pytest

from gridcore.errors import TielineError
from gridcore.settings import convert_settings
from gridcore.vocabulary import ImportLimit
from market.flexibility import ac, admm, assets, central, network
from market.flexibility.assets import Facility
from market.flexibility.case import Case, InfeasibleError, Market, NotConvergedError
from market.flexibility.clearing import clear_and_check
from market.flexibility.facilities import price_takers
from market.flexibility.feeder import Branch, Feeder
from market.flexibility.planning import plan
from market.flexibility.record import Day, Position
from market.flexibility.settings import ClearingSettings
from market.requests import Request
from tieline.simulation.markets.flexibility.examples import crowd, example, feeder15, feeder33
from tieline.simulation.markets.flexibility.scenario import MIDNIGHT, Scenario, case_of
from tieline.simulation.markets.flexibility.studies import Comparison, standard_cases

KW = 2e-3
LINE = Feeder("0", (Branch("branch 1", "0", "1", 0.01, 0.02, -0.004, 0.004),))
cases = cache(lambda: standard_cases(1))


@cache
def compared(name):
    return Comparison.of(cases()[name])


def own_cost(asset, x):
    """Checks an hourly schedule against the model's definition, apart from the solver's form."""
    slot, used = np.arange(1, 25), x.sum()
    assert np.abs(x).max() <= asset.max_kw + KW
    if isinstance(asset, assets.Storage):
        e = asset.efficiency
        stored = asset.stored_kwh + np.cumsum(np.where(x > 0, e * x, x / e))
        assert -0.01 <= stored.min() <= stored.max() <= asset.kwh + 0.01
        assert stored[-1] >= asset.stored_kwh - 0.01
        assert -x[x < 0].sum() <= asset.cycles * asset.kwh + KW
        return 0
    away = (slot < getattr(asset, "arrival", 1)) | (slot > getattr(asset, "departure", 24))
    assert x.min() >= -KW and not x[away].any()
    match asset:
        case assets.Shiftable():
            assert used == pytest.approx(asset.kwh, abs=KW)
            return (asset.impatience ** (slot - asset.due) * x)[slot > asset.due].sum() / asset.kwh
        case assets.Flexible():
            assert asset.least_kwh - KW <= used <= asset.wanted_kwh + KW
            return asset.value * (asset.wanted_kwh - used)
        case assets.Vehicle():
            assert asset.efficiency * used == pytest.approx(asset.kwh, abs=KW)
            first = asset.arrival + np.ceil(asset.kwh / asset.efficiency / asset.max_kw) - 1
            return asset.delay_cost * np.maximum(0, slot - first) @ x / used
        case assets.Thermostatic():
            room, cost = asset.initial, 0
            for outdoor, kw in zip(asset.outdoor, x, strict=True):
                room += asset.leak * (outdoor - room) + asset.degrees_per_kw * kw
                assert asset.lowest - 0.01 <= room <= asset.highest + 0.01
                cost += asset.discomfort * (asset.wanted - room) ** 2
            return cost
        case assets.Ramped():
            assert -asset.down_kw - KW <= np.diff(x).min() <= np.diff(x).max() <= asset.up_kw + KW
    return asset.discomfort * ((asset.wanted_kw - x) ** 2).sum()


@pytest.mark.parametrize(
    "name",
    [
        *(f"15 nodes, {kind}" for kind in ("free", "congested", "export")),
        pytest.param("15 nodes, voltage", marks=pytest.mark.long),
        *(f"33 buses, {kind}" for kind in ("free", "voltage")),
    ],
)
def test_admm_reaches_the_central_optimum_within_every_limit(name):
    one = compared(name)
    case, cleared, flows = one.case, one.clearing, network.flows_of(one.case, one.clearing)
    assert one.gap < 1e-3 and one.price_gap < 0.01
    assert (np.abs(cleared.prices - case.market.prices).max() > 0.05) == ("free" not in name)
    assert one.check.violation == 0 and 0 < one.check.error < 0.005
    slack = cleared.rounds[-1].imbalance_kw * len(case.feeder.nodes)
    for row, branch in enumerate(case.feeder.branches, 1):
        assert np.abs([flows.kw[row], flows.kvar[row]]).max() <= 1000 * branch.p_max + slack
    discomfort = sum(
        own_cost(asset, x)
        for facility, rows in zip(case.market.facilities, cleared.asset_kw, strict=True)
        for asset, x in zip(facility.assets, rows, strict=True)
    )
    spilt = (network.available_kw(case) - cleared.generated_kw).sum()
    total = discomfort + flows.kw[0] @ case.market.prices + 0.05 * spilt
    assert cleared.cost == pytest.approx(total, abs=0.01)


def test_a_request_congests_the_33_bus_feeder():
    case = replace(example(feeder33(), load=0.6, assets_each=2), requested={18: (-np.inf, 2225)})
    one = Comparison.of(case)
    assert one.gap < 1e-3
    assert network.flows_of(case, one.clearing).kw[0, 18] == pytest.approx(2225, abs=0.5)
    assert one.clearing.prices[:, 18].min() > case.market.prices[18] + 0.02


def test_with_no_limit_binding_the_price_is_the_wholesale_one():
    one = compared("15 nodes, free")
    prices, first = np.array(one.case.market.prices), one.case.market.facilities[0].assets[0]
    assert np.abs(one.clearing.prices - prices).max() < 1e-4
    assert np.abs(one.clearing.reactive_prices).max() < 1e-4
    wanted = np.maximum(0, first.wanted_kw - prices / (2 * first.discomfort))
    assert one.clearing.asset_kw[0][0] == pytest.approx(wanted, abs=KW)


def test_curtailment_sets_the_price_and_no_battery_burns_energy():
    one = compared("15 nodes, export")
    case, cleared = one.case, one.clearing
    available, rows = (
        network.available_kw(case),
        [case.feeder.row(g.node) for g in case.market.generators],
    )
    partly = (cleared.generated_kw > 1) & (cleared.generated_kw < available - 1)
    assert partly.any() and cleared.prices[rows][partly] == pytest.approx(-0.05, abs=1e-3)
    assert cleared.facilities[4].assets[0].charging
    relaxed = central.solve(case, relaxed=True)
    assert relaxed.cost < one.optimum.cost < relaxed.cost + 1e-3 * abs(relaxed.cost)
    with pytest.raises(AssertionError):  # the check above would have seen it
        own_cost(case.market.facilities[4].assets[0], relaxed.asset_kw[4][0])


def test_tighter_limits_cost_more_and_the_order_of_facilities_does_not_matter():
    assert compared("15 nodes, congested").optimum.cost > compared("15 nodes, free").optimum.cost
    case, cleared = compared("15 nodes, congested").case, compared("15 nodes, congested").clearing
    market = msgspec.structs.replace(case.market, facilities=case.market.facilities[::-1])
    assert admm.clear(replace(case, market=market)).kw[::-1] == pytest.approx(cleared.kw, abs=0.01)


def test_many_facilities_at_a_node_settle():
    case = crowd(56)
    assert admm.clear(case).cost == pytest.approx(central.solve(case).cost, rel=1e-3)


def test_a_day_cleared_again_at_noon_keeps_every_assets_morning():
    case, first = compared("15 nodes, congested").case, compared("15 nodes, congested").clearing
    day = Day(MIDNIGHT, slots=24)
    for facility, kw in zip(case.market.facilities, first.kw, strict=True):
        day.positions[facility.name] = Position(kw.round(3).tolist(), [], 0, [])
    day.requests["r"] = Request(
        id="r", start=day.slot_start(17), duration=timedelta(hours=2), instruction=ImportLimit(2e5)
    )
    made = plan(case, day, MIDNIGHT + timedelta(hours=11.5), day.positions, ClearingSettings())
    assert made.clearing.kw[:, :12] == pytest.approx(first.kw[:, :12], abs=0.003)
    imports = network.flows_of(made.case, made.clearing).kw[0]
    assert imports[17:19] == pytest.approx(200, abs=0.2)
    for facility, rows in zip(case.market.facilities, made.clearing.asset_kw, strict=True):
        for asset, x in zip(facility.assets, rows, strict=True):
            own_cost(asset, x)


def test_the_example_shrinks_to_fit_a_small_feeder():
    with pytest.raises(InfeasibleError):
        central.solve(case_of(Scenario(limits=0.15, assets=10), feeder15(), None, None, 1))
    fitted = case_of(Scenario(limits=0.15), feeder15(), None, None, 1)
    assert 1 <= len(central.solve(fitted).facilities[0].assets) < 10
    assert case_of(Scenario(), feeder15(), None, None, 1) == example(feeder15())


def on_a_line(*made, prices=(0.1, 0.1, 0.1, 0.1), **more):
    facilities = (Facility(name=f"f{n}", node=1, assets=(a,), **more) for n, a in enumerate(made))
    return Case(LINE, Market(prices=prices, facilities=tuple(facilities)))


def test_a_congested_line_by_hand_in_slots_of_six_hours():
    made = [assets.Curtailable(max_kw=5, wanted_kw=(5, 1, 1, 1), discomfort=c) for c in (0.1, 0.2)]
    cleared = admm.clear(on_a_line(*made))
    # 6 kW must go, at one marginal discomfort: 2 × 0.1 × 4 = 2 × 0.2 × 2.
    assert cleared.kw[:, 0] == pytest.approx([1, 3], abs=0.01)
    assert cleared.prices[1] == pytest.approx([0.8, 0.1, 0.1, 0.1], abs=2e-3)
    assert cleared.cost == pytest.approx(6 * (0.4 + 1.6 + 0.8 + 3 * (0.125 + 0.0375)), rel=1e-3)


def test_a_voltage_that_losses_take_below_its_limit_clears_again_with_a_margin():
    weak = Feeder("0", (Branch("branch 1", "0", "1", 5, 5),))
    load = assets.Curtailable(max_kw=20, wanted_kw=(20,) * 4, discomfort=0.05)
    case = replace(on_a_line(load), feeder=weak)
    assert ac.check(weak, network.flows_of(case, admm.clear(case))).violation > 1e-3
    _, _, check = clear_and_check(case)
    assert check.violation == 0 and check.voltages.min() < 0.951
    # A fixed load that only the linear model can carry leaves no room for a margin.
    _, _, check = clear_and_check(replace(case, feeder=replace(weak, loads={"1": 9.7 + 0j})))
    assert check.violation > 1e-3


def test_energy_is_counted_by_the_slots_length_and_the_past_stays():
    car = assets.Vehicle(max_kw=2, kwh=16.2, arrival=1, delay_cost=0)
    market = on_a_line(car, prices=(0.4, 0.3, 0.1, 0.2)).market
    assert price_takers(market.facilities, market.prices)[0] == pytest.approx([0, 0, 2, 1], abs=KW)
    later = on_a_line(car, prices=market.prices, past_kw=(1.5,))
    assert admm.clear(later).kw[0] == pytest.approx([1.5, 0, 1.5, 0], abs=0.01)


@pytest.mark.parametrize("clear", [admm.clear, central.solve])
def test_an_impossible_request_is_called_infeasible(clear):
    case = replace(example(feeder15(), assets_each=2), requested={18: (-np.inf, -50)})
    with pytest.raises(InfeasibleError, match="no schedule keeps to the feeder's limits"):
        clear(case)


def test_a_facility_that_cannot_meet_its_own_need_is_named():
    with pytest.raises(InfeasibleError, match="facility f0 cannot meet its own needs"):
        admm.clear(on_a_line(assets.Vehicle(max_kw=1, kwh=50, arrival=4)))


@pytest.mark.parametrize("limit", [{"most_rounds": 3}, {"deadline_seconds": 1e-9}])
def test_a_run_that_does_not_converge_gives_no_result(limit):
    with pytest.raises(NotConvergedError, match=f"at node .* raise {next(iter(limit))}"):
        admm.clear(cases()["15 nodes, congested"], ClearingSettings(**limit))


@pytest.mark.parametrize(
    ("asset", "node", "message"),
    [
        ({"kind": "curtailable", "wanted_kw": [1], "discomfort": 1}, 1, "asset 1: wanted_kw has 1"),
        ({"kind": "ev", "kwh": 1, "arrival": 3}, 1, "slots 3 to 2 are not within"),
        ({"kind": "ev", "kwh": 1, "arrival": 1}, 9, "mill is at node 9, which the feeder does not"),
        ({"kind": "kiln"}, 1, "kiln"),
    ],
)
def test_a_faulty_market_is_refused(asset, node, message):
    mill = {"name": "mill", "node": node, "assets": [{"max_kw": 1, **asset}]}
    with pytest.raises(TielineError, match=message):
        Case(LINE, convert_settings({"prices": [0.1, 0.2], "facilities": [mill]}, Market))
