"""Clearing 100,000 bids, and 1,000 with rebates, beside a solver's allocation of the same bids."""

import random
from decimal import Decimal
from functools import partial

from scipy.optimize import linprog

from benchmarks.timing import timed
from market.auction.clearing import Step, clear
from market.auction.settings import Mode

CASES: tuple[tuple[int, int, Mode], ...] = (
    (100_000, 1, "vcg"),
    (1000, 1, "cavallo"),
    (1000, 3, "cavallo"),
    (1000, 1, "paper"),
    (10_000, 1, "cavallo"),
)


def main() -> None:
    draw = random.Random(1)
    for bidders, steps, mode in CASES:
        unit = 1000 if mode == "paper" else 1
        bids = {
            str(n): [
                Step(draw.randint(1, 3000 // unit) * unit, Decimal(draw.randint(1, 9999)) / 10_000)
                for _ in range(steps)
            ]
            for n in range(bidders)
        }
        flat = [step for bid in bids.values() for step in bid]
        supply = round(0.3 * sum(step.wh for step in flat), -3)
        _, ours, _ = timed(partial(clear, bids, [Step(int(supply), Decimal(0))], mode))
        line = f"{bidders} bidders of {steps} step, {mode}: {ours:.3f} s of CPU"
        if bidders <= 1000:
            values, bounds = [-float(s.price) for s in flat], [(0, s.wh) for s in flat]
            _, once, _ = timed(partial(linprog, values, [[1] * len(flat)], [supply], bounds=bounds))
            line += f", {ours / once:.1f}× one allocation by HiGHS"
        print(line)


if __name__ == "__main__":
    main()
