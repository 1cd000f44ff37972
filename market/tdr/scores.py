"""Clusters of homes (eq. 4) and their reward scores (eq. 5)."""

import warnings

import numpy as np
from scipy.cluster.vq import kmeans2

from market.history import Floats

FIRST_SCORE = 1000.0
_LOWEST, _HIGHEST = 250.0, 4000.0
_CLUSTERS = 3
_LIGHTEST_WEIGHT = 1.3


def cluster(curves: Floats) -> tuple[Floats, Floats]:
    """Each home's weight, from 1.3 for the lightest users to 1, and its cluster's curve."""
    count = min(_CLUSTERS, len(np.unique(curves, axis=0)))
    if count < 2:
        return np.ones(len(curves)), curves
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # an empty cluster does no harm
        centres, labels = kmeans2(curves, count, iter=20, minit="++", seed=0)
    rank = np.argsort(np.argsort(centres.mean(axis=1)))
    return np.linspace(_LIGHTEST_WEIGHT, 1, count)[rank][labels], centres[labels]


def _above_mean(values: Floats) -> Floats:
    total = np.abs(values).sum()
    return (values - values.mean()) / total if total else np.zeros(len(values))


def rescore(scores: Floats, weights: Floats, demand: Floats, given: Floats) -> Floats:
    """A score rises for using less than the mean, and for giving more."""
    change = weights * 0.5 * (_above_mean(given) - _above_mean(demand))
    return np.clip(scores * (1 + change), _LOWEST, _HIGHEST)
