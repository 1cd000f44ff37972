"""Bills. Money is rounded here alone, and in the operator's favour, so no deficit comes of it."""

import math
from decimal import Decimal
from fractions import Fraction

from gridcore.vocabulary import Charge
from market.auction.clearing import Award
from market.auction.sources import Sources

_PLACES = 4  # what a bill carries in IEEE 2030.5


def round_up(amount: Fraction) -> Decimal:
    return Decimal(math.ceil(amount * 10**_PLACES)).scaleb(-_PLACES)


def round_down(amount: Fraction) -> Decimal:
    return Decimal(math.floor(amount * 10**_PLACES)).scaleb(-_PLACES)


def cost(wh: int, price: Decimal) -> Decimal:
    return round_up(Fraction(price) * wh / 1000)


def rounded(award: Award) -> tuple[int, Decimal, Decimal]:
    return award.wh, round_up(award.payment), round_down(award.rebate)


def charges(
    sources: Sources, payment: Decimal, rebate: Decimal, grid: Decimal, neighbour_share: Decimal
) -> tuple[Charge, ...]:
    local = grid * neighbour_share
    lines = (
        Charge("consumption", cost(sources.neighbours - sources.given, local), "neighbours"),
        Charge("consumption", payment, "auction"),
        Charge("rebate", -rebate, "rebate"),
        Charge("consumption", cost(sources.grid, grid), "grid"),
    )
    return tuple(line for line in lines if line.amount)
