"""Columns of numbers in few bytes of JSON: most of a post's columns repeat or rise evenly."""

from collections.abc import Sequence
from typing import Any, TypeAlias

# One value for all, "FIRST+STEP", or each value.
Packed: TypeAlias = int | float | str | list[int | float | None] | None


def pack(values: Sequence[Any]) -> Packed:
    if not values:
        return []
    first, count = values[0], len(values)
    if values.count(first) == count:
        return first  # type: ignore[no-any-return]
    each = list(values)
    step = each[1] - first if count > 3 and type(first) is type(each[1]) is int else 0
    return (
        f"{first}+{step}" if step and each == [*range(first, first + step * count, step)] else each
    )


def unpack(packed: Packed, count: int) -> Sequence[Any]:
    if isinstance(packed, str):
        first, step = map(int, packed.split("+"))
        return range(first, first + step * count, step)
    return packed if isinstance(packed, list) else [packed] * count
