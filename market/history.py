"""Readings as a row of mean power for each home, one value a slot."""

from bisect import bisect_left
from collections.abc import Sequence
from datetime import datetime, timedelta

import numpy as np
from numpy.typing import NDArray

from gridcore.telemetry import usage
from gridcore.vocabulary import Reading

Floats = NDArray[np.float64]

MARGIN = usage.FRESH_FOR  # a reading that starts this far outside a slot can still tell of it


def by_slot(
    readings: Sequence[Reading], start: datetime, step: timedelta, slots: int, coverage: float = 0.5
) -> dict[str, list[float | None]]:
    """W by device name, from readings in order of time. None is a slot too little covered."""
    starts = [reading.start for reading in readings]
    rows: dict[str, list[float | None]] = {}
    for slot in range(slots):
        begins, ends = start + slot * step, start + (slot + 1) * step
        near = readings[bisect_left(starts, begins - MARGIN) : bisect_left(starts, ends + MARGIN)]
        for name, watts in usage.mean_power(near, begins, ends, coverage).items():
            rows.setdefault(name, [None] * slots)[slot] = watts
    return rows


def mean_of_known(values: Floats, axis: int = 0) -> Floats:
    """The mean that leaves gaps (NaN) out, and is a gap where nothing is known."""
    counts = np.sum(~np.isnan(values), axis=axis)
    return np.where(counts > 0, np.nansum(values, axis=axis) / np.maximum(counts, 1), np.nan)
