"""The weighted-expert forecaster. A history has a row for each series, in kWh, with no gaps."""

import numpy as np

from market.history import Floats

NAMES = (
    "last slot",
    "mean of the last three",
    "yesterday",
    "last week",
    "7-day mean",
    "14-day median",
    "last slot and median",
    "last slot and the usual change",
)
DAYS = 14
FIRST_WEIGHT, _LIGHTEST, _HEAVIEST = 3, 1, 5


def _same_time(history: Floats, ahead: int, period: int) -> Floats:
    """That time of day on the last 14 days, newest first; failing any, the last value."""
    newest = history.shape[1] - period + (ahead - 1) % period
    return history[:, newest::-period][:, :DAYS] if newest >= 0 else history[:, -1:]


def advice(history: Floats, ahead: int = 1, period: int = 24) -> Floats:
    """Series × experts, for the slot that comes `ahead` after the history's last."""
    last, days = history[:, -1], _same_time(history, ahead, period)
    mean, median = days[:, :7].mean(axis=1), np.median(days, axis=1)
    change = mean - _same_time(history, 0, period)[:, :7].mean(axis=1)
    return np.column_stack(
        [
            last,
            history[:, -3:].mean(axis=1),
            days[:, 0],
            days[:, 6] if days.shape[1] > 6 else mean,
            mean,
            median,
            (last + median) / 2,
            np.maximum(last + change, 0),
        ]
    )


def forecast(advised: Floats, weights: Floats) -> Floats:
    return np.asarray((advised * weights).sum(axis=1) / weights.sum(axis=1))


def reweigh(weights: Floats, advised: Floats, actual: Floats) -> Floats:
    """An expert within 20 % (or 0.05 kWh) gains 1 and any other loses 1. NaN changes nothing."""
    close = np.abs(advised - actual[:, None]) <= np.maximum(0.2 * actual, 0.05)[:, None]
    moved = np.clip(weights + np.where(close, 1, -1), _LIGHTEST, _HEAVIEST)
    return np.where(np.isnan(actual)[:, None], weights, moved)
