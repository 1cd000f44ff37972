from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog
from skfuzzy import control, trimf

from gridcore.errors import TielineError
from market.settlement import credits
from market.tdr import rewards
from market.tdr.fuzzy import RULES, TERMS, Controller
from market.tdr.negotiation import allocate, bounds, negotiate, open_talks
from market.tdr.scores import cluster, rescore
from tieline.agents.home_agent import Deferrable, Thermal

HOMES = st.lists(
    st.tuples(st.integers(0, 2000), st.integers(250, 4000), st.sampled_from([0, 0.5, 1, 1, 3])),
    min_size=1,
    max_size=12,
).map(lambda homes: np.array(homes, float).T)


@pytest.mark.parametrize(
    ("at", "poor", "good"),
    [
        ((0, 0), 0.083, 0.083),
        ((0.55, 0.6), 0.567, 0.567),
        ((1, 1), 0.917, 0.917),
        ((0.5, 0.3), 0.310, 0.500),
        ((0.3, 0.7), 0.310, 0.440),
    ],
)
def test_the_controllers_values(at, poor, good):
    found = [Controller(mode).infer(*at)[0] for mode in ("poor", "good")]
    assert found == pytest.approx([poor, good], abs=0.002)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("mode", RULES)
def test_inference_agrees_with_scikit_fuzzys_control_system(mode):
    universe = np.linspace(0, 1, 101)
    drr, csr = control.Antecedent(universe, "drr"), control.Antecedent(universe, "csr")
    out = control.Consequent(universe, "x")
    for variable in (drr, csr, out):
        for index, term in enumerate(TERMS):
            variable[term] = trimf(universe, [(index + step) / 4 for step in (-1, 0, 1)])
    rules = [
        control.Rule(drr[row_term] & csr[column_term], out[cell])
        for row_term, row in zip(TERMS, RULES[mode], strict=True)
        for column_term, cell in zip(TERMS, row.split(), strict=True)
    ]
    theirs = control.ControlSystemSimulation(control.ControlSystem(rules))
    inputs = np.random.default_rng(0).random((2, 200))
    theirs.inputs({"drr": inputs[0], "csr": inputs[1]})
    theirs.compute()
    assert Controller(mode).infer(*inputs) == pytest.approx(theirs.output["x"], abs=0.002)


def test_a_table_of_ones_own():
    assert Controller(["hh, hh, hh, hh, hh"] * 5).answer(10, 1500, 2000) == [1500]
    for bad in ("fair", ["L L L L L"] * 4, ["L L L L X"] * 5):
        with pytest.raises(TielineError, match="five rows"):
            Controller(bad)


@given(HOMES, st.floats(0, 1))
def test_the_allocation_is_the_linear_programs_optimum(homes, share):
    available, scores, _ = homes
    lower, upper = bounds(available)
    remainder = lower.sum() + share * (upper - lower).sum()
    box = np.column_stack([lower, upper])
    best = linprog(-scores, A_eq=[np.ones(len(scores))], b_eq=[remainder], bounds=box)
    ours = allocate(available, scores, remainder)
    assert ours.sum() == pytest.approx(remainder)
    assert scores @ ours == pytest.approx(-best.fun, abs=0.01)


@given(HOMES, st.integers(1, 20_000), st.sampled_from(["paper", "single"]))
def test_the_talks_keep_their_bounds_whatever_homes_answer(homes, target, mode):
    available, scores, generosity = homes
    talks = open_talks(target, available, available + 500, scores=scores, mode=mode)
    talks = negotiate(talks, lambda asked: asked * generosity)
    committed, locked = np.array(talks.committed), np.zeros(len(available), bool)
    assert len(talks.rounds) <= 10
    assert committed.sum() <= target
    assert np.all((committed >= 0) & (committed <= talks.answers) & (committed <= available))
    assert not committed[generosity == 0].any()
    for one in talks.rounds:
        asked, answered = np.array(one.asked), np.array(one.answered)
        assert np.all(asked <= available) and not asked[locked].any()
        locked |= (answered > 0) & (answered >= asked - 10)


def test_a_stall_relaxes_the_remainder_and_a_second_ends_the_talks():
    talks = negotiate(open_talks(2000, [1000, 1000], [2000, 2000]), lambda asked: asked / 2)
    assert [sum(one.asked) for one in talks.rounds] == [2000, 1800]
    assert talks.committed == [500, 400]  # half of what a tie by id asks last


@given(HOMES)
def test_payments_add_up_and_need_delivery(homes):
    committed, scores, delivered = homes
    cuts = np.where(delivered == 3, None, 3 * committed * delivered)
    credited = np.array(credits.alone(cuts, 3 * committed))
    paid = np.array(rewards.payments(credited, scores, Decimal("0.5")))
    assert sum(paid) == Decimal(int(credited.sum() / 20)) / 100
    assert np.all(paid >= 0) and not paid[(delivered == 0) | (delivered == 3)].any()


def test_light_users_weigh_more_and_gain_score():
    curves = np.repeat([[3.0], [0.1], [1.0], [3.1], [0.2], [1.1]], 48, axis=1)
    weights, _ = cluster(curves)
    assert weights == pytest.approx([1, 1.3, 1.15] * 2)
    scores = rescore(np.full(2, 1000.0), np.ones(2), np.array([1.0, 3.0]), np.ones(2))
    assert scores == pytest.approx([1125, 875])


@given(st.floats(0.1, 4), st.integers(1, 3000))
def test_appliances_keep_within_comfort_and_recover(hours, cut):
    heater, charger = Thermal(1500, 2000, comfort=1), Deferrable(1500, 2000, slack_wh=2000)
    drawn = [(heater.run(cut, hours), charger.run(cut, hours)) for _ in range(3)]
    assert heater.drift <= 1 + 1e-9 and charger.behind_wh <= 2000 + 1e-6
    assert charger.run(0, 24) * 24 + sum(w for _, w in drawn) * hours == pytest.approx(
        1500 * (24 + 3 * hours)
    )


@pytest.mark.parametrize(("most", "met"), [(7000, 7000), (3000, 3900)])
def test_topping_up_meets_the_target_as_far_as_the_homes_agree(most, met):
    offers = [7000] + [100] * 9

    def answer(asked):
        return np.minimum(asked, most)

    # The paper's band ends at 1.2 times the mean offer of 790 W.
    assert sum(negotiate(open_talks(7000, offers, offers), answer).committed) == 948 + 900
    assert sum(negotiate(open_talks(7000, offers, offers, top_up=True), answer).committed) == met
