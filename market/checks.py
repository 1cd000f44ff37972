"""Checks on what a caller gives the mechanisms' public functions."""

from typing import get_args

import numpy as np
from numpy.typing import ArrayLike

from gridcore.vocabulary import InvalidValueError


def check_mode(mode: str, modes: object) -> None:
    if mode not in get_args(modes):
        raise InvalidValueError(f"the mode is one of {', '.join(get_args(modes))}, not {mode!r}")


def check_rows(count: int, each: str, **rows: ArrayLike) -> None:
    for name, row in rows.items():
        if np.shape(row) != (count,) or not np.isfinite(row).all():
            raise InvalidValueError(f"{name} needs {count} finite numbers, one for each {each}")
