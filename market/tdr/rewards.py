"""What each home is paid for the cut that its meter shows."""

from decimal import Decimal

from market.history import Floats
from market.money import split, worth


def payments(credited: Floats, scores: Floats, price: Decimal) -> list[Decimal]:
    """The budget is the price of all that was delivered; scores tilt how it is shared."""
    return split(worth(credited.sum(), price), (credited * scores).tolist())
