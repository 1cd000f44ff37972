"""Keys, and the little arithmetic of periods that the rest share. No I/O."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Keys: TypeAlias = NDArray[Any]  # of 64-bit integers
Floats: TypeAlias = NDArray[Any]
Flags: TypeAlias = NDArray[Any]

SITE_SHIFT = 34
LAST_SECOND = (1 << SITE_SHIFT) - 1


def key_of(site: Any, seconds: Any) -> Any:
    return (site << SITE_SHIFT) + seconds


def site_of(keys: Keys) -> Keys:
    return keys >> SITE_SHIFT


def seconds_of(keys: Keys) -> Keys:
    return keys & LAST_SECOND


def place_of(edges: Keys, keys: Keys) -> Keys:
    """For each key, the place of the last edge at or before it."""
    return np.searchsorted(edges, keys, "right") - 1


def merged(*sorted_keys: Keys) -> Keys:
    keys = np.sort(np.concatenate(sorted_keys), kind="stable")  # which only merges sorted runs
    return keys[begins_run(keys)]


def begins_run(values: NDArray[Any]) -> Flags:
    """Whether each differs from the one before it."""
    differs = np.ones(len(values), bool)
    differs[1:] = values[1:] != values[:-1]
    return differs
