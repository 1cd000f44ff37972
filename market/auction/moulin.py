"""Moulin's rebate, which the paper pays for each kWh won. It rewards overbidding."""

from collections.abc import Sequence
from fractions import Fraction
from itertools import accumulate


def losses(bidders: int) -> list[Fraction]:
    """L(z, k) for k = 0 … z − 1: at worst, the share of the welfare that is not handed back."""
    row = [1]
    for k in range(1, bidders):
        row.append(row[-1] * (bidders - k) // k)
    tails = list(accumulate(reversed(row)))[::-1]
    return [Fraction(count, tail) for count, tail in zip(row, tails, strict=True)]


def rebate_per_kwh(prices: Sequence[Fraction], supply_kwh: int) -> Fraction:
    """It is the same for all winners, as the sum begins below the last of them."""
    ranked, loss, d = sorted(prices, reverse=True), losses(len(prices)), supply_kwh
    terms = (
        (-1) ** (k - d - 1) * d * loss[d] / (k * loss[k]) * ranked[k]
        for k in range(d + 1, len(ranked))
    )
    return sum(terms, Fraction(0))
