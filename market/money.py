"""Money that adds up to the cent."""

from collections.abc import Iterable, Sequence
from decimal import ROUND_DOWN, Decimal
from fractions import Fraction

CENT = Decimal("0.01")


def _kwh(wh: float) -> Decimal:
    return Decimal(f"{wh:.3f}") / 1000


def worth(wh: float, per_kwh: Decimal) -> Decimal:
    """Rounded down to the cent."""
    return (_kwh(wh) * per_kwh).quantize(CENT, ROUND_DOWN)


def cost(priced_wh: Iterable[tuple[float, Decimal]]) -> Decimal:
    """Of energies, each with its price for a kWh. Only the sum is rounded, to the nearest cent."""
    return sum((_kwh(wh) * price for wh, price in priced_wh), Decimal(0)).quantize(CENT) + 0


def split(total: Decimal, weights: Sequence[float], unit: Decimal = CENT) -> list[Decimal]:
    """Share `total`, a whole number of `unit`s, in proportion, by largest remainder.

    A weight of zero gets nothing; ties go to the earlier entry. With no weight, nothing is paid.
    """
    exact = [Fraction(weight) for weight in weights]
    if not (whole := sum(exact)):
        return [0 * unit for _ in weights]
    units = int(total / unit)
    shares = [divmod(units * weight, whole) for weight in exact]
    spare = units - sum(count for count, _ in shares)
    lucky = set(sorted(range(len(shares)), key=lambda index: -shares[index][1])[:spare])
    return [(count + (index in lucky)) * unit for index, (count, _) in enumerate(shares)]
