"""What each home is paid for the cut that its meter shows."""

from decimal import ROUND_DOWN, Decimal

import numpy as np

from market.history import Floats
from market.money import CENT, split


def credited_wh(baseline: Floats, metered: Floats, committed: Floats, hours: float) -> Floats:
    """From mean W. NaN, for a home that was not metered, earns nothing."""
    return np.asarray(np.clip(np.nan_to_num(baseline - metered), 0, committed) * hours)


def worth(wh: float, per_kwh: Decimal) -> Decimal:
    return (Decimal(f"{wh:.3f}") * per_kwh / 1000).quantize(CENT, ROUND_DOWN)


def payments(credited: Floats, scores: Floats, price: Decimal) -> list[Decimal]:
    """The budget is the price of all that was delivered; scores tilt how it is shared."""
    return split(worth(credited.sum(), price), (credited * scores).tolist())
