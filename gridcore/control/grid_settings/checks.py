"""The sense checks that grid settings have in common. Each raises InvalidValueError."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from gridcore.vocabulary import InvalidValueError

MOST_POINTS = 10  # of an IEEE 2030.5 curve


class Range(NamedTuple):
    """The values that make sense, and the finest step that can be sent."""

    low: float
    high: float
    unit: str
    decimals: int = 2
    hint: str = ""

    def check(self, name: str, *values: float | None) -> None:
        for value in values:
            if value is None:
                continue
            if not self.low <= value <= self.high:
                raise InvalidValueError(
                    f"`{name}` is from {self.low:g} to {self.high:g}{self.unit}, "
                    f"not {value:g}{self.hint}"
                )
            if value and not round(value, self.decimals):
                raise InvalidValueError(
                    f"`{name}` goes in steps of {10**-self.decimals:g}{self.unit}, so {value:g} "
                    "would be sent as 0"
                )


_OF_NOMINAL = "; give percent of the nominal voltage, not volts or per unit"
VOLTAGE = Range(50, 150, " %", hint=_OF_NOMINAL)
TRIP_VOLTAGE = Range(5, 150, " %", hint=_OF_NOMINAL)
FREQUENCY = Range(40, 70, " Hz")
SHARE = Range(-100, 100, " %")
POWER_FACTOR = Range(0.5, 1, "", 3, "; `absorbing` gives its direction")
RESPONSE = Range(0, 655, " s")
WAIT = Range(0, 3600, " s")


def check_curve(
    x: tuple[str, Sequence[float], Range], y: tuple[str, Sequence[float], Range]
) -> None:
    """Each axis is a key's name, its values and their range."""
    (x_name, xs, x_range), (y_name, ys, y_range) = x, y
    if len(xs) != len(ys):
        raise InvalidValueError(
            f"`{x_name}` has {len(xs)} values and `{y_name}` has {len(ys)}; give one for each point"
        )
    if not 2 <= len(xs) <= MOST_POINTS:
        raise InvalidValueError(f"a curve has 2 to {MOST_POINTS} points, not {len(xs)}")
    x_range.check(x_name, *xs)
    y_range.check(y_name, *ys)
    for before, after in pairwise(xs):
        if round(after, x_range.decimals) <= round(before, x_range.decimals):
            raise InvalidValueError(
                f"`{x_name}` must rise from point to point, and {after:g} follows {before:g}"
            )


def check_falling(name: str, values: Sequence[float], harm: str) -> None:
    for before, after in pairwise(values):
        if after > before:
            raise InvalidValueError(
                f"`{name}` rises from {before:g} to {after:g}, which would {harm}; it must fall or "
                "stay level, with what the inverter supplies counted as positive"
            )
