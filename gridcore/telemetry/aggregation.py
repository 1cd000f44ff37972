"""How the values of a series become one for a longer period. No I/O.

Each protocol turns what a device declares into a quantity's name and unit, and those decide.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Literal, TypeAlias

Aggregation: TypeAlias = Literal["sum", "mean", "last", "minimum", "maximum"]

# The units of an amount, which adds up over time.
AMOUNTS = frozenset(
    ("Wh", "varh", "VAh", "J", "BTU", "therm", "m3", "ft3", "L", "US gal", "imp gal")
)

# The first of these that a name has among its words decides.
_BY_WORD: dict[str, Aggregation] = {
    "max": "maximum",
    "min": "minimum",
    "qualifier": "last",  # a code that we do not know
    "accumulation": "last",
    "deviation": "mean",
    "mean": "mean",
    "storage": "mean",
    "point": "mean",  # a set-point
    "setpoint": "mean",
    "total": "last",
    "cumulative": "last",
    "delta": "sum",
    "level": "mean",
    "stored": "mean",
}


@lru_cache(1024)
def aggregation_of(quantity: str, unit: str) -> Aggregation:
    _, *qualifiers = words = quantity.split("_")
    for word, aggregation in _BY_WORD.items():
        if word in (words if word == "stored" else qualifiers):
            return aggregation
    return "sum" if unit in AMOUNTS else "mean"


def aggregate(
    aggregation: Aggregation, values: Sequence[float], seconds: Sequence[float] = ()
) -> float:
    """One value for those given in order of time. A mean weighs each by its `seconds`."""
    match aggregation:
        case "sum":
            return sum(values)
        case "last":
            return values[-1]
        case "minimum":
            return min(values)
        case "maximum":
            return max(values)
    if covered := sum(seconds):
        return sum(value * weight for value, weight in zip(values, seconds, strict=True)) / covered
    return sum(values) / len(values)
