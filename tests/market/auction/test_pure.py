from decimal import Decimal
from fractions import Fraction as F

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gridcore.errors import TielineError
from market.auction import bills, experts, moulin
from market.auction.bids import read_bids
from market.auction.clearing import Step, clear, worth
from market.auction.sources import cover
from tieline.simulation.markets.auction.examples import BIDS, SUPPLY, gain_from

# agent: kWh won, payment, the paper's rebate, Cavallo's rebate
WINNERS = {
    "1": (2, F(69, 2), F(25, 3), F(551, 48)),
    "5": (2, F(92, 3), F(25, 3), F(91, 8)),
    "7": (1, F(69, 4), F(25, 6), F(2323, 192)),
    "9": (2, F(69, 2), F(25, 3), F(551, 48)),
    "11": (1, F(69, 4), F(25, 6), F(2323, 192)),
    "13": (1, F(69, 4), F(25, 6), F(2323, 192)),
    "14": (3, F(299, 6), F(25, 2), F(183, 16)),
}
steps = st.lists(st.builds(Step, st.integers(0, 5), st.integers(0, 9).map(Decimal)), max_size=3)
rosters = st.lists(steps, min_size=1, max_size=9).map(lambda all_: dict(zip("abcdefghi", all_)))  # noqa: B905
quick = settings(max_examples=300, derandomize=True, deadline=None)


def test_the_worked_example_in_each_mode():
    paper, cavallo, vcg = (clear(BIDS, SUPPLY, mode) for mode in ("paper", "cavallo", "vcg"))
    for agent in BIDS:
        loser = (0, 0, 0, F(801 if agent == "12" else 805, 64))
        kwh, payment, by_paper, by_cavallo = WINNERS.get(agent, loser)
        assert paper.awards[agent] == (1000 * kwh, payment, by_paper)
        assert cavallo.awards[agent] == (1000 * kwh, payment, by_cavallo)
    assert paper.welfare == F(697, 2)
    assert (vcg.remainder, paper.remainder, cavallo.remainder) == (F(805, 4), F(605, 4), F(145, 24))
    assert moulin.losses(16)[12] == F(455, 576)


def test_the_example_with_an_ask():
    outcome = clear(BIDS, [Step(12_000, F(10))])
    assert outcome.asks == 120
    assert sum(award.rebate for award in outcome.awards.values()) == F(1805, 24)


def test_the_papers_rebate_rewards_a_lie():
    lie = [Step(3000, F(18))]
    assert gain_from(lie, "12", BIDS, SUPPLY, "paper") == F(9, 2)
    assert gain_from(lie, "12", BIDS, SUPPLY, "cavallo") == F(-23, 6)


def by_the_book(bids, supply):
    """Wh by Wh: the awards, the welfare and the asks."""
    wanted = [(F(s.price), name) for name, bid in bids.items() for s in bid for _ in range(s.wh)]
    wanted.sort(key=lambda unit: -unit[0])
    asks = sorted(F(step.price) for step in supply for _ in range(step.wh))
    filled = [(*unit, ask) for unit, ask in zip(wanted, asks, strict=False) if unit[0] > ask]
    won = {name: sum(winner == name for _, winner, _ in filled) for name in bids}
    return won, F(sum(p - ask for p, _, ask in filled), 1000), F(sum(f[2] for f in filled), 1000)


def without(bids, name):
    return {other: bid for other, bid in bids.items() if other != name}


def vcg_payments(bids, supply):
    won, welfare, _ = by_the_book(bids, supply)
    return {
        name: by_the_book(without(bids, name), supply)[1] - welfare + worth(bid, won[name])
        for name, bid in bids.items()
    }


@quick
@given(rosters, steps, st.sampled_from([1, 10**20]))
def test_it_agrees_with_the_definitions(bids, supply, scale):
    supply = [Step(3 * wh, price * scale / 2) for wh, price in supply]
    bids = {name: [Step(wh, price * scale) for wh, price in bid] for name, bid in bids.items()}
    outcome, (won, welfare, asks) = clear(bids, supply), by_the_book(bids, supply)
    assert (outcome.welfare, outcome.asks) == (welfare, asks)
    for name, payment in vcg_payments(bids, supply).items():
        others = without(bids, name)
        takings = sum(vcg_payments(others, supply).values()) - by_the_book(others, supply)[2]
        assert outcome.awards[name] == (won[name], payment, takings / len(bids))


@quick
@given(rosters, steps, steps)
def test_no_lie_pays(bids, supply, lie):
    assert gain_from(lie, "a", bids, supply, "cavallo") <= 0


@quick
@given(rosters, steps)
def test_nobody_overpays_and_there_is_no_deficit_even_when_rounded(bids, supply):
    supply = [Step(wh, price / 7) for wh, price in supply]
    outcome = clear(bids, supply)
    assert sum(award.wh for award in outcome.awards.values()) <= sum(step.wh for step in supply)
    for name, (wh, payment, rebate) in outcome.awards.items():
        assert wh <= sum(step.wh for step in bids[name])
        assert 0 <= payment <= worth(bids[name], wh) and rebate >= 0
    assert outcome.remainder >= 0
    billed = [bills.rounded(award) for award in outcome.awards.values()]
    assert sum(payment - rebate for _, payment, rebate in billed) >= bills.round_down(outcome.asks)


@quick
@given(st.lists(st.tuples(*[st.integers(0, 50)] * 4), min_size=1, max_size=9), st.integers(1, 4))
def test_energy_balances(homes, size):
    use, generated, stored, awards = zip(*homes, strict=True)
    covered = cover(use, generated, stored, size, awards)
    for one, made, won in zip(covered, generated, awards, strict=True):
        assert one.own + one.neighbours + won - one.unused + one.grid == one.use
        assert one.grid >= 0 and one.given <= max(0, made - one.use)
    for first in range(0, len(homes), size):
        assert sum(one.given - one.neighbours for one in covered[first : first + size]) == 0


def test_surplus_is_shared_pro_rata_within_a_cluster():
    covered = cover([100, 600, 300, 500], [400, 0, 0, 0], [0, 0, 150, 0], 3)
    assert [(one.own, one.neighbours, one.grid) for one in covered] == [
        (100, 0, 0),
        (0, 240, 360),
        (150, 60, 90),
        (0, 0, 500),
    ]


def test_the_experts_and_their_weights():
    history = np.array([[day + hour / 100 for day in range(14) for hour in range(24)]])
    assert experts.advice(history)[0] == pytest.approx([13.23, 13.22, 13, 7, 10, 6.5, 9.865, 13])
    assert experts.advice(history, ahead=3)[0, 2] == 13.02
    weights, advised = np.array([[5.0, 3, 3, 1]] * 2), np.array([[1, 1.15, 1.3, 0]] * 2)
    moved = experts.reweigh(weights, advised, np.array([1, np.nan]))
    assert moved.tolist() == [[5, 4, 2, 1], [5, 3, 3, 1]]
    assert experts.forecast(advised, moved)[0] == pytest.approx(12.2 / 12)


@pytest.mark.parametrize(
    ("rows", "reason"),
    [
        ("a,-1,2", "negative"),
        ("a,1,-2", "negative"),
        ("a,1,2\nb,1,2\na,1,2", "line 4.*duplicate"),
        ("a,1,2\na,1,3", "higher price"),
        ("a,10000000000,2", "oversized"),
        ("a,1,", "price"),
        ("a,1,2\nTotal,1,2", "row of sums"),
        (",1,2", "no name"),
        ("a,1,2\na\0,1,1", "line 3.*control character"),
        ("", "no bids"),
    ],
)
def test_a_bad_file_of_bids_is_refused(tmp_path, rows, reason):
    (tmp_path / "bids.csv").write_text(f"bidder,kwh,price\n{rows}\n")
    with pytest.raises(TielineError, match=reason):
        read_bids(tmp_path / "bids.csv")


def test_the_papers_mode_names_a_bid_that_it_cannot_take():
    with pytest.raises(TielineError, match=r"whole kWh.*'a'"):
        clear({"a": [Step(1500, F(1))]}, SUPPLY, "paper")


@pytest.mark.parametrize("foot", ["Total (2)", "Subtotal", "SUMME:", "Grand total", "合计", ""])
def test_a_row_of_sums_is_no_bidder(tmp_path, foot):
    text = f"bidder,kwh,price\nTotal Energies,1,0.9\nb,1,0.6\n{foot},2,1.5\n"
    (tmp_path / "bids.csv").write_text(text, encoding="utf-8")
    with pytest.raises(TielineError, match=r"line 4: .* row of sums"):
        read_bids(tmp_path / "bids.csv")


def test_a_no_break_space_makes_no_second_bidder(tmp_path):
    text = "bidder,kwh,price\nAnn Lee,1,0.9\nAnn\u00a0Lee,1,0.6\n"
    (tmp_path / "bids.csv").write_text(text, encoding="utf-8")
    assert {name: len(bid) for name, bid in read_bids(tmp_path / "bids.csv").items()} == {
        "Ann Lee": 2
    }
