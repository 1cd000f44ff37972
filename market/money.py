"""Money that adds up to the cent."""

from collections.abc import Sequence
from decimal import Decimal
from fractions import Fraction

CENT = Decimal("0.01")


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
