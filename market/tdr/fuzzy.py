"""The home's fuzzy controller (eq. 1–3): how much it offers, given what is asked and running."""

from collections.abc import Sequence
from types import MappingProxyType

import numpy as np
from numpy.typing import ArrayLike
from skfuzzy import trimf

from gridcore.errors import TielineError
from market.history import Floats

TERMS = ("LL", "L", "M", "H", "HH")
# A row for each term of the request, a column for each term of the availability.
RULES = MappingProxyType(
    {
        "poor": ("LL LL LL LL LL", "LL L L L L", "L L M M M", "L M M H H", "M M H H HH"),
        "good": ("LL LL LL LL L", "L L L M M", "L M M M M", "M M M H H", "M M H H HH"),
    }
)
_POINTS = 101


def memberships(values: Floats) -> Floats:
    """One row for each term."""
    peaks = np.linspace(0, 1, len(TERMS))
    return np.array([trimf(values, [peak - 0.25, peak, peak + 0.25]) for peak in peaks])


class Controller:
    """Mamdani inference on whole arrays, which scikit-fuzzy's own loop is too slow for.

    `rules` is "good", "poor", or five rows of five terms.
    """

    def __init__(self, rules: str | Sequence[str] = "good") -> None:
        rows = RULES.get(rules, ()) if isinstance(rules, str) else rules
        cells = [row.upper().replace(",", " ").split() for row in rows]
        if [len(row) for row in cells] != [5] * 5 or not set(np.ravel(cells)) <= set(TERMS):
            raise TielineError(
                f'the rules are "good", "poor", or five rows of five of {", ".join(TERMS)}; '
                f"not {rules!r}"
            )
        self.table = np.array([[TERMS.index(term) for term in row] for row in cells])
        self._universe = np.linspace(0, 1, _POINTS)
        self._outputs = memberships(self._universe)

    def infer(self, asked: ArrayLike, available: ArrayLike) -> Floats:
        """The share of capacity to offer, from the shares asked for (DRR) and running (CSR)."""
        drr, csr = (
            memberships(np.clip(np.atleast_1d(np.asarray(share, float)), 0, 1))
            for share in (asked, available)
        )
        fired = np.minimum(drr[:, None], csr[None, :])
        shape = np.zeros((fired.shape[2], _POINTS))
        for term, output in enumerate(self._outputs):
            strength = fired[self.table == term].max(axis=0, initial=0)
            np.maximum(shape, np.minimum(strength[:, None], output), out=shape)
        moment = np.trapezoid(shape * self._universe, axis=1)
        return np.asarray(moment / np.trapezoid(shape, axis=1))

    def answer(self, asked: ArrayLike, available: ArrayLike, capacity: ArrayLike) -> Floats:
        """Whole watts, and never more than is running."""
        rated = np.maximum(np.asarray(capacity, float), 1)
        share = self.infer(np.asarray(asked) / rated, np.asarray(available) / rated)
        return np.asarray(np.floor(np.minimum(np.asarray(available), rated * share) + 1e-6))
