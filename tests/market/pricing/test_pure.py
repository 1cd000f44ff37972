from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from gridcore.errors import TielineError
from gridcore.sheets import Profiles, read_profiles
from market import forecasts
from market.pricing import uncoordinated
from market.pricing.predictor import HOUR, LoadHistory
from market.pricing.scheduling import Task, schedule, with_jobs
from market.pricing.settings import PricingSettings
from market.pricing.trade import Stores, Tariff, clear, trade
from tests.support.environment import shared
from tieline.simulation.markets.pricing.scenario import Scenario, Street
from tieline.simulation.markets.pricing.studies import HERDED, SCHEDULED, UNSCHEDULED, grid_loads

KWH = st.floats(0, 1000).map(lambda kwh: round(kwh, 3))
DEFAULTS = PricingSettings()


def test_the_price_functions_worked_cases():
    assert clear(100, 40, 20, 5) == (14, 40, 1760, 560)
    assert clear(40, 100, 20, 5) == (5, 40, 200, 200)
    assert clear(100, 0, 20, 5) == (20, 0, 2000, 0)
    assert clear(0, 0, 20, 5) == (5, 0, 0, 0)


@given(KWH, KWH, KWH)
def test_the_price_is_bounded_falls_with_supply_and_the_money_balances(wanted, offered, more):
    deal, later = clear(wanted, offered, 20, 5), clear(wanted, offered + more, 20, 5)
    assert 5 <= later.price <= deal.price <= 20
    assert (deal.price - later.price) * wanted <= 15 * more + 1e-6  # so it has no jump
    assert deal.buyers_pay - deal.sellers_get == pytest.approx((wanted - deal.traded) * 20)
    assert deal.buyers_pay <= wanted * 20 + 1e-9


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(1, 4), st.integers(0, 5))
def test_the_schedule_is_feasible_and_beats_every_other(seed, homes, count):
    random = np.random.default_rng(seed)
    tariff, fixed = Tariff.of(DEFAULTS, list(random.random(8) < 0.4)), random.random((homes, 8))
    capacity = random.uniform(0, 3, homes)
    pv = random.uniform(0, 2, (homes, 8)) * (random.random((homes, 1)) < 0.7)
    stores, windows = Stores(pv, capacity, capacity / 2), 2.0 * (random.random((count, 8)) < 0.6)
    tasks = [Task("job", n % homes, random.random() * w.sum(), w) for n, w in enumerate(windows)]
    plan = schedule(fixed, tasks, tariff, stores)
    assert plan.jobs.sum(axis=1) == pytest.approx([task.energy for task in tasks], abs=1e-4)
    assert np.all((plan.jobs >= 0) & (plan.jobs <= windows)) and plan.grid.min() > -1e-3
    level = stores.stored
    for slot in range(8):
        level = np.minimum(level + pv[:, slot] - plan.released[:, slot], capacity)
        assert level.min() > -1e-9 and (tariff.peak[slot] or plan.released[:, slot].max() < 1e-9)

    def cost(grid):
        return tariff.bills(grid) + tariff.utility_cost(grid)

    for jobs in (
        uncoordinated.cheapest(tasks, tariff, random),
        uncoordinated.best_responses(tasks, fixed[0], tariff),
    ):
        assert jobs.sum(axis=1) == pytest.approx([task.energy for task in tasks])
        load = with_jobs(fixed, tasks, jobs)
        assert cost(plan.grid) <= cost((load - trade(load, stores, tariff)[0]).sum(axis=0)) + 1e-4


def test_a_least_power_the_papers_mode_and_a_job_that_cannot_fit():
    tariff, fixed = Tariff.of(DEFAULTS, [False, True, True]), np.ones((1, 3))
    stores = Stores(np.array([[4.0, 1, 2]]), np.array([3.0]), np.zeros(1))
    plan = schedule(fixed, [Task("pump", 0, 3, np.full(3, 2.0), least=0.5)], tariff)
    assert plan.jobs[0] == pytest.approx([2, 0.5, 0.5], abs=1e-4)
    assert schedule(fixed, [], tariff, stores, paper=True).released.tolist() == [[0, 4, 2]]
    with pytest.raises(TielineError, match=r"the dryer needs 7\.00 kWh"):
        schedule(fixed, [Task("the dryer", 0, 7, np.full(3, 2.0))], tariff)


def test_real_homes_herd_on_a_price_and_not_on_a_schedule():
    load, pv = (read_profiles(shared(f"data/homes_{kind}_kw.csv.gz")) for kind in ("load", "pv"))
    street = Street(Scenario(), load, pv, 1)
    for slots in street.days()[::70]:
        peaks = {n: kw.max() for n, kw in grid_loads(street.day(slots, 100), DEFAULTS, 1).items()}
        assert peaks[SCHEDULED] < peaks["best replies in turn"] < peaks[UNSCHEDULED] < peaks[HERDED]


@pytest.mark.parametrize(("month", "day", "hours"), [(3, 30, 23), (10, 26, 25)])
def test_a_day_on_which_the_clocks_change(month, day, hours):
    zone = ZoneInfo("Europe/Berlin")
    first = datetime(2030, month, day, tzinfo=zone).astimezone(UTC)
    times = [(first + n * HOUR).astimezone(zone) for n in range(24 + hours)]
    load = Profiles(times, HOUR, {"a": [1.0] * len(times)})
    street = Street(Scenario(), load, None, 1)
    assert [len(slots) for slots in street.days()] == [24, hours]
    assert len(grid_loads(street.day(street.days()[1], 2), DEFAULTS, 1)[SCHEDULED]) == hours
    with pytest.raises(TielineError, match="no column 'a'"):
        Street(Scenario(), load, Profiles(times, HOUR, {"b": load.kw["a"]}), 1)


def test_daily_forecasts_bear_gaps_and_short_histories():
    history = np.array([[1, 10, 3, np.nan, 8, 30], [np.nan] * 6])
    assert forecasts.daily_mean(history, 3, period=2).tolist() == [[4, 20, 4], [0, 0, 0]]
    assert forecasts.daily_median(history, 2, period=2).tolist() == [[3, 20], [0, 0]]
    assert forecasts.without_gaps(history, 2)[0].tolist() == [1, 10, 3, 20, 8, 30]


@pytest.mark.parametrize("method", ["mean", "median", "yesterday", "nlms"])
def test_the_predictor_learns_a_daily_shape(method):
    shape, start = 1 + np.sin(np.arange(24) * np.pi / 12), datetime(2030, 1, 1, tzinfo=UTC)
    memory, chosen = LoadHistory(start), replace(DEFAULTS, forecast=method)
    for day in range(1, 21):
        memory.learn({"a": np.array([shape, 0 * shape])}, start + timedelta(days=day), chosen)
    ahead = memory.expect(["a", "new"], 24, method)
    assert ahead[0, 0] == pytest.approx(shape, abs=0.1)
    assert not ahead[0, 1].any() and not ahead[1].any()
