"""What homes' past days say: their clusters, and a first guess at availability."""

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime, timedelta

import numpy as np

from market.history import Floats, mean_of_known
from market.tdr.scores import cluster

SLOT, SLOTS = timedelta(minutes=30), 48

Day = Mapping[str, Sequence[float | None]]  # W by home, for each half hour from midnight UTC


def midnight(moment: datetime) -> datetime:
    return moment.astimezone(UTC).replace(hour=0, minute=0, second=0, microsecond=0)


def _slot(moment: datetime) -> int:
    return (moment - midnight(moment)) // SLOT


def mean_curves(days: Sequence[Day], homes: Sequence[str]) -> Floats:
    gap = [None] * SLOTS
    values = np.array([[day.get(home, gap) for home in homes] for day in days], float)
    return mean_of_known(values.reshape(len(days), len(homes), SLOTS))


def weights_and_guesses(curves: Floats, start: datetime, end: datetime) -> tuple[Floats, Floats]:
    """The guess (eq. 7) is the change of the cluster's curve over the event, or NaN."""
    weights, guesses = np.ones(len(curves)), np.full(len(curves), np.nan)
    known = np.isnan(curves).mean(axis=1) < 0.5
    if known.any():
        own = curves[known]
        weights[known], centres = cluster(
            np.where(np.isnan(own), mean_of_known(own, 1)[:, None], own)
        )
        guesses[known] = np.abs(centres[:, _slot(end)] - centres[:, _slot(start)])
    return weights, guesses
