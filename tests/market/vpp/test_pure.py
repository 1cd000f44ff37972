import itertools
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from market.vpp import exact, genetic, hierarchy, model
from market.vpp.model import Capacity, Correction, Member, Pool, Prices, Storage
from tieline.simulation.markets.vpp import examples
from tieline.simulation.markets.vpp.studies import worked_case

SEEDS = st.integers(0, 10_000)
FEW = settings(max_examples=12, deadline=None)


def small_ga(pool, request, seed=1):
    return genetic.solve(pool, request, seed=seed, population=60, generations=20)


def reached(pool, plan, asked):
    return model.accuracy(asked, plan.p.sum(axis=0), pool.hours)


def varied(seed):
    """Six members of every kind over four half hours, with var limits of every kind."""
    random, hours = np.random.default_rng(seed), np.full(4, 0.5)
    members = examples.mixed(random.uniform(0, 3, (6, 4))).members
    members[1] = model.generator("curtailable", random.uniform(0, 3, 4), hours, fixed=False)
    members[3] = replace(members[3], storage=Storage(4, random.uniform(0, 4), 0.8))
    limits = [{"var": np.inf, "var_ratio": 0.48}, {"var": 2.0, "va": 3.2}, {}]
    return Pool([replace(m, **limits[random.integers(3)]) for m in members], hours), random


def assert_within_limits(pool, plan):
    inside = plan.joined[:, None]
    assert (plan.p >= pool.low * inside - 1e-6).all() and (
        plan.p <= pool.high * inside + 1e-6
    ).all()
    assert not plan.q[~plan.joined].any()
    for member, p, q in zip(pool.members, plan.p, plan.q, strict=True):
        assert (np.abs(q) <= member.var + 1e-6).all()
        assert not q.any() or (np.hypot(p, q)[q != 0] <= member.va + 1e-6).all()
        assert (
            np.isinf(member.var_ratio) or (np.abs(q) <= np.abs(p) * member.var_ratio + 1e-6).all()
        )
        if cells := member.storage:
            stored = cells.stored - np.cumsum(np.where(p > 0, 1.05, 0.95) * p * pool.hours)
            assert stored.min() >= min(cells.floor, cells.stored) - 1e-6
            assert stored.max() <= cells.capacity + 1e-6


@FEW
@given(SEEDS)
def test_the_exact_coalition_is_the_best_of_all_subsets(seed):
    kw, asked = examples.forecasts("noisy", 9, seed, 4), examples.curve(5, 4)
    totals = np.array(list(itertools.product((0, 1), repeat=9))) @ kw
    best = 1 - np.abs(totals - asked).sum(axis=1).min() / asked.sum()
    plan = exact.solve(pool := examples.generators(kw), Capacity(asked))
    assert (plan.status, reached(pool, plan, asked)) == ("optimal", pytest.approx(best))
    assert plan.bound == pytest.approx(best, abs=1e-4)


@FEW
@given(SEEDS)
def test_capacity_plans_keep_every_limit_and_the_optimum_beats_the_ga(seed):
    pool, random = varied(seed)
    asked = random.uniform(-4, 12, 4)
    best, bred = exact.solve(pool, Capacity(asked)), small_ga(pool, Capacity(asked))
    for plan in (best, bred):
        assert_within_limits(pool, plan)
    assert best.bound == pytest.approx(reached(pool, best, asked), abs=1e-4)
    assert reached(pool, best, asked) >= reached(pool, bred, asked) - 1e-5


@FEW
@given(SEEDS)
def test_the_quick_bound_never_cuts_off_a_better_plan(seed):
    pool, random = varied(seed)
    request = Capacity(random.uniform(0, 18, 4))
    quick = exact.solve(pool, request, seconds=1e-9).bound
    with mock.patch.object(exact, "_unavoidable", return_value=0.0):
        assert quick >= reached(pool, exact.solve(pool, request), request.kw) - 1e-6


@FEW
@given(SEEDS)
def test_price_plans_keep_the_cap_and_leave_batteries_no_emptier(seed):
    pool, random = varied(seed)
    request = Prices(random.uniform(-0.2, 0.5, 4), 3)
    plans, gains = (exact.solve(pool, request), small_ga(pool, request)), []
    for plan in plans:
        assert_within_limits(pool, plan)
        assert plan.joined.sum() <= 3
        assert (pool.charge(plan.p)[:, -1] >= pool.stored - 1e-6).all()
        gains.append(model.profits(pool, plan.joined, plan.p, request.per_kwh).sum())
    assert gains[0] >= max(gains[1], 0) - 1e-9


@FEW
@given(SEEDS, st.booleans())
def test_a_correction_never_lowers_the_power_factor(seed, gross):
    pool, random = varied(seed)
    site = Correction(random.uniform(-10, 20, 4), random.uniform(-15, 15, 4), gross=gross)
    for plan in (exact.solve(pool, site), small_ga(pool, site)):
        assert_within_limits(pool, plan)
        after = model.power_factor(*site.site(plan.p.sum(axis=0), plan.q.sum(axis=0)))
        assert (after >= model.power_factor(site.kw, site.kvar) - 1e-5).all()


@FEW
@given(SEEDS)
def test_a_plants_setpoints_sum_to_what_its_parent_asked(seed):
    plants, asked = [varied(seed)[0], varied(seed + 1)[0]], examples.curve(9, 4)
    upper, plan = hierarchy.solve(plants, Capacity(asked), exact.solve)
    assert plan.p.reshape(2, 6, 4).sum(axis=1) == pytest.approx(upper.p)
    assert upper.joined.any()
    assert_within_limits(Pool(plants[0].members + plants[1].members, plants[0].hours), plan)


def test_the_worked_power_factor_case_through_two_levels():
    plants, site = worked_case()
    _, plan = hierarchy.solve(plants, site, exact.solve)
    p, q, meter = plan.p.sum(axis=0), plan.q.sum(axis=0), replace(site, gross=False, target=0.95)
    assert (plan.joined.sum(), p[0], q[0]) == pytest.approx((16, 30, 14.53), abs=0.005)
    assert (site.kvar[0], meter.lacking(0, 0)[0]) == pytest.approx((35.28, 22.13), abs=0.005)
    assert model.power_factor(*site.site(p, q)) == pytest.approx(0.959, abs=5e-4)
    assert model.power_factor(*meter.site(p, q)) == pytest.approx(0.434, abs=5e-4)
    assert meter.lacking(p, q)[0] < meter.lacking(0, 0)[0]
    assert not hierarchy.solve(plants, meter, exact.solve)[1].joined.any()


def test_a_battery_buys_cheap_and_sells_dear_with_its_losses():
    rate, cells = np.full(2, 2.0), Storage(10, 5, 2)
    pool = Pool([Member(name="b", low=-rate, high=rate, cost=0.02, storage=cells)], np.ones(2))
    assert pool.charge(np.array([[-2.0, 2.0]]))[0] == pytest.approx([6.9, 4.8])
    assert exact.solve(pool, Prices(np.array([0.1, 0.3]))).p[0] == pytest.approx([-2, 1.9 / 1.05])
    assert not exact.solve(pool, Prices(np.array([0.29, 0.3]))).joined.any()


def test_the_cheaper_of_two_equal_members_is_chosen():
    one = np.ones(2)
    members = [Member(name="g", low=0 * one, high=3 * one, cost=cost) for cost in (0.2, 0.1, 0.3)]
    assert exact.solve(Pool(members, one), Capacity(2 * one)).joined.tolist() == [
        False,
        True,
        False,
    ]


def test_diversity_risk():
    one = np.ones(1)
    pool = Pool([Member(name=t, low=one, high=one, technology=t) for t in "aaaabc"], one)
    assert model.diversity_risk(pool, np.ones(6, bool)) == pytest.approx(6**0.5)


def test_with_no_time_there_is_still_a_plan_and_a_seeded_run_repeats():
    pool, asked = examples.generators(examples.forecasts("noisy", 200, 1)), examples.curve(40)
    hurried = exact.solve(pool, Capacity(asked), seconds=1e-6)
    assert hurried.status == "deadline" and reached(pool, hurried, asked) > 0.7
    first, again, other = (small_ga(pool, Capacity(asked), seed).joined for seed in (3, 3, 4))
    assert (first == again).all() and (first != other).any()
