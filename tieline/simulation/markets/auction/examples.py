"""One auction shown in full: the paper's worked example, or a user's own bids."""

from collections.abc import Mapping, Sequence
from fractions import Fraction

from msgspec.structs import replace

from gridcore.results import Chart, Figure, Result, Series, Table
from market.auction import moulin
from market.auction.clearing import Outcome, Step, clear, worth
from market.auction.settings import Mode

_KWH = (2, 4, 1, 4, 4, 4, 1, 2, 2, 3, 1, 3, 1, 3, 2, 4)
_TOTALS = (59, 20, 7, 29, 69, 27, 51, 30, 45, 32, 62, 46, 36, 61, 22, 47)
BIDS = {
    str(agent): [Step(1000 * kwh, Fraction(total, kwh))]
    for agent, (kwh, total) in enumerate(zip(_KWH, _TOTALS, strict=True), 1)
}
SUPPLY = [Step(12_000, Fraction(0))]
_MOST_BARS = 40


def awards_of(outcome: Outcome) -> list[dict[str, object]]:
    return [
        {"bidder": name, "kwh": wh / 1000, "payment": float(payment), "rebate": float(rebate)}
        for name, (wh, payment, rebate) in outcome.awards.items()
    ]


def describe(bids: Mapping[str, Sequence[Step]], outcome: Outcome, mode: Mode) -> Result:
    awards = outcome.awards
    rows = [
        [name, a.wh / 1000, *map(float, (a.payment, a.rebate, value - a.payment + a.rebate))]
        for name, a in awards.items()
        for value in [worth(bids[name], a.wh)]
    ]
    largest = sorted(awards, key=lambda name: -awards[name].payment)[:_MOST_BARS]
    names = [name for name in awards if name in largest]
    chart = Chart(
        name="awards",
        title="Payments and rebates" + (", the largest" if len(awards) > _MOST_BARS else ""),
        y_label="money",
        labels=names,
        series=[
            Series("Payment", [float(awards[name].payment) for name in names], "bar"),
            Series("Rebate", [float(awards[name].rebate) for name in names], "bar"),
        ],
    )
    return Result(
        title=f"Community auction: {len(bids)} bidders, mode {mode}",
        figures=[
            Figure("awarded", sum(award.wh for award in awards.values()) / 1000, "kWh"),
            Figure("welfare", float(outcome.welfare)),
            Figure("payments", float(sum(award.payment for award in awards.values()))),
            Figure("rebates", float(sum(award.rebate for award in awards.values()))),
            Figure("asks", float(outcome.asks), note="to the seller"),
            Figure("remainder", float(outcome.remainder), note="to the operator"),
        ],
        tables=[Table("awards", ["bidder", "kwh", "payment", "rebate", "payoff"], rows)],
        charts=[chart],
    )


def gain_from(
    lie: Sequence[Step],
    liar: str,
    bids: Mapping[str, Sequence[Step]],
    supply: Sequence[Step],
    mode: Mode,
) -> Fraction:
    honest, lying = (clear(b, supply, mode).awards[liar] for b in (bids, {**bids, liar: lie}))
    truth, lied = (worth(bids[liar], a.wh) - a.payment + a.rebate for a in (honest, lying))
    return lied - truth


def worked_example(mode: Mode) -> tuple[Result, Outcome]:
    outcome = clear(BIDS, SUPPLY, mode)
    result = describe(BIDS, outcome, mode)
    paper = {"awarded": 12, "payments": 201.25} | {
        "paper": {"rebates": 50, "remainder": 43},
        "vcg": {"remainder": 90},
    }.get(mode, {})
    gain = gain_from([Step(3000, Fraction(18))], "12", BIDS, SUPPLY, mode)
    figures = [
        *(replace(figure, paper=paper.get(figure.name)) for figure in result.figures),
        Figure("gain_from_lying", float(gain), paper=0, note="agent 12 bids 18 for its 15.33"),
        Figure("loss_16", float(moulin.losses(16)[12]), note="L(16, 12)"),
        Figure("loss_41", float(moulin.losses(41)[12]), note="L(41, 12)"),
    ]
    sizes = range(13, 51)
    loss = Chart(
        name="loss",
        title="The worst loss of the paper's rebate, with 12 kWh on sale",
        y_label="L",
        x_label="bidders",
        x=[float(size) for size in sizes],
        series=[Series("L(z, 12)", [float(moulin.losses(size)[12]) for size in sizes])],
    )
    note = "The paper gives no formula for its imbalance; remainder is payments less rebates."
    return replace(result, figures=figures, charts=[*result.charts, loss], notes=[note]), outcome
