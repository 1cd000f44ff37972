"""Awards, VCG payments and rebates, exactly: whole Wh and rational money.

The seller takes part as one more bidder, who would keep each step of the supply at its ask. The
auction then gives d Wh to the highest of one sorted list, and a winner pays for the best Wh of
others that lost.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridcore.errors import TielineError
from market.auction import moulin
from market.auction.settings import Mode
from market.checks import check_mode

_Integers = NDArray[Any]  # int64, or Python's integers where those could overflow


class Step(NamedTuple):
    """One step of a bid or of the supply: so many Wh at one price."""

    wh: int
    price: Decimal | Fraction  # for each kWh


class Award(NamedTuple):
    """The Wh that a member wins, what it pays for them, and what it gets back."""

    wh: int
    payment: Fraction
    rebate: Fraction


@dataclass(frozen=True)
class Outcome:
    """A cleared auction, with an award for each member by name."""

    awards: dict[str, Award]
    asks: Fraction  # what the seller is owed
    welfare: Fraction  # the stated value of the awards, less the asks

    @property
    def remainder(self) -> Fraction:
        """What stays with the operator."""
        return sum((a.payment - a.rebate for a in self.awards.values()), -self.asks)


def worth(bid: Sequence[Step], wh: int) -> Fraction:
    """The stated value of a bid's best `wh`."""
    value = Fraction(0)
    for step in sorted(bid, key=lambda step: -step.price):
        taken = min(step.wh, wh)
        value, wh = value + taken * Fraction(step.price) / 1000, wh - taken
    return value


class _OrderBook:
    """All steps, bidder by bidder with the seller first, and their order of merit."""

    def __init__(self, bids: Sequence[Sequence[Step]]) -> None:
        padded = [bid or (Step(0, Fraction(0)),) for bid in bids]
        for step in (step for bid in padded for step in bid):
            if not (math.isfinite(step.price) and math.isfinite(step.wh)):
                raise TielineError(f"a step of {step.wh} Wh at {step.price} needs finite numbers")
        ratios = [step.price.as_integer_ratio() for bid in padded for step in bid]
        scale = math.lcm(*{denominator for _, denominator in ratios})
        prices = [numerator * (scale // denominator) for numerator, denominator in ratios]
        amounts = [step.wh for bid in padded for step in bid]
        if min(amounts) < 0 or min(prices) < 0:
            raise TielineError("quantities and prices in an auction are 0 or more")
        kind = np.int64 if (max(prices) + 1) * (sum(amounts) + 1) < 2**62 else object
        counts = np.array([len(bid) for bid in padded])
        self.per_money = 1000 * scale
        self.first = np.cumsum(counts) - counts
        self.owner = np.repeat(np.arange(len(padded)), counts)
        price, wh = np.array(prices, kind), np.array(amounts, kind)
        merit = np.argsort(-price, kind="stable")  # a tie goes to the seller, then by the roster
        by_owner = np.argsort(self.owner[merit], kind="stable")
        self.price, self.wh = price[merit][by_owner], wh[merit][by_owner]
        self._rank, self._merit = by_owner, np.argsort(by_owner)
        self._sorted_price = price[merit]
        self.supply = self.each(self.wh)[0]

    def each(self, values: _Integers) -> _Integers:
        return np.add.reduceat(values, self.first)

    def starts(self, wh: _Integers) -> _Integers:
        """How many Wh rank above each step."""
        return np.asarray(np.cumsum(wh[self._merit])[self._rank] - wh)

    def won(self, wh: _Integers) -> _Integers:
        return np.asarray(np.minimum(np.maximum(self.supply - self.starts(wh), 0), wh))

    def _value_of_best(self, wh: _Integers, amounts: _Integers) -> _Integers:
        ordered, price = wh[self._merit], self._sorted_price
        ends = np.cumsum(ordered)
        at = np.minimum(np.searchsorted(ends, amounts), len(ends) - 1)
        return np.asarray(np.cumsum(ordered * price)[at] - (ends[at] - amounts) * price[at])

    def charges(self, wh: _Integers) -> _Integers:
        """Each bidder's VCG payment. In the seller's place stand the asks, as a negative."""
        starts = self.starts(wh)
        won = np.minimum(np.maximum(self.supply - starts, 0), wh)
        awards, lost = self.each(won), wh - won
        lost_before = np.cumsum(lost) - lost
        own_before = lost_before - lost_before[self.first][self.owner]
        others_before = starts + won - self.supply - own_before
        passed_over = lost * (others_before < awards[self.owner])  # nobody displaces themselves
        reach = self.supply + awards + self.each(passed_over)
        reach[0] = self.supply
        values = self._value_of_best(wh, reach)
        charges = values - values[0] - self.each(passed_over * self.price)
        charges[0] = -self.each(lost * self.price)[0]
        return np.asarray(charges)

    def takings_without_each(self) -> list[int]:
        """Bidders with no step near the margin differ only in their award, and share a rerun."""
        totals, won = self.each(self.wh), self.won(self.wh)
        near = (won < self.wh) & (self.starts(self.wh) < self.supply + 2 * max([0, *totals[1:]]))
        marginal, awards = self.each(near.astype(int)).tolist(), self.each(won).tolist()
        known: dict[int, int] = {}
        takings = []
        for bidder in range(1, len(totals)):
            key = -bidder if marginal[bidder] else awards[bidder]
            if key not in known:
                known[key] = int(self.charges(self.wh * (self.owner != bidder)).sum())
            takings.append(known[key])
        return takings


def clear(
    bids: Mapping[str, Sequence[Step]], supply: Sequence[Step], mode: Mode = "cavallo"
) -> Outcome:
    """Clear one auction of `supply`, whose prices are the seller's asks.

    `bids` holds the whole roster in its order, with an empty bid for a silent member. `mode`
    chooses the rebates: "cavallo", none with "vcg", or "paper". Raises TielineError for another
    mode, or for bids that the paper's form does not allow.
    """
    check_mode(mode, Mode)
    if mode == "paper":
        _require_paper_form(bids, supply)
    book = _OrderBook([supply, *bids.values()])
    won, per_money = book.won(book.wh), book.per_money
    asks, *charges = book.charges(book.wh).tolist()
    awards, nothing = book.each(won)[1:].tolist(), Fraction(0)
    rebates = [nothing] * len(bids)
    if mode == "cavallo":
        rebates = [Fraction(sum_, per_money * len(bids)) for sum_ in book.takings_without_each()]
    elif mode == "paper":
        prices = [Fraction(bid[0].price) for bid in bids.values() if bid and bid[0].wh]
        rate = moulin.rebate_per_kwh(prices, int(book.supply) // 1000)
        rebates = [wh // 1000 * rate for wh in awards]
    payments = [Fraction(charge, per_money) if charge else nothing for charge in charges]
    value = int(book.each(won * book.price)[1:].sum())
    return Outcome(
        dict(zip(bids, map(Award, awards, payments, rebates), strict=True)),
        Fraction(-asks, per_money),
        Fraction(value + asks, per_money),
    )


def _require_paper_form(bids: Mapping[str, Sequence[Step]], supply: Sequence[Step]) -> None:
    remedy = "the mode cavallo has no such limit"
    if any(step.price or step.wh % 1000 for step in supply):
        raise TielineError(f"the mode paper needs a supply of whole kWh at no ask; {remedy}")
    for bidder, bid in bids.items():
        if len(bid) > 1 or any(step.wh % 1000 for step in bid):
            raise TielineError(
                f"the mode paper takes one step of whole kWh from each bidder, which {bidder!r} "
                f"does not give; {remedy}"
            )
