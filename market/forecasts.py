"""Forecasters for evenly spaced series. A history has a row for each series, oldest value first."""

from collections.abc import Sequence

import numpy as np

from market.history import Floats, mean_of_known


def _days(history: Floats, period: int, days: int) -> Floats:
    """The last days as series × day × slot, with gaps (NaN) where the history is too short."""
    recent = history[:, -period * days :]
    padded = np.pad(recent, ((0, 0), (period * days - recent.shape[1], 0)), constant_values=np.nan)
    return padded.reshape(len(history), days, period)


def _repeated(day: Floats, horizon: int) -> Floats:
    """A slot never seen takes the series' mean, and a series never seen is 0."""
    whole = np.nan_to_num(np.where(np.isnan(day), mean_of_known(day, 1)[:, None], day))
    return whole[:, np.arange(horizon) % day.shape[1]]


def daily_mean(history: Floats, horizon: int, period: int = 24, days: int = 7) -> Floats:
    """The mean of that time of day. With `days=1` it is the same time yesterday."""
    return _repeated(mean_of_known(_days(history, period, days), 1), horizon)


def daily_median(history: Floats, horizon: int, period: int = 24, days: int = 14) -> Floats:
    median = np.ma.median(np.ma.masked_invalid(_days(history, period, days)), axis=1)  # type: ignore[no-untyped-call]
    return _repeated(np.ma.filled(median, np.nan), horizon)


def without_gaps(history: Floats, period: int = 24) -> Floats:
    """Each gap takes the mean of its time of day."""
    length = history.shape[1]
    usual = daily_mean(history, period, period, -(-length // period))
    return np.where(np.isnan(history), usual[:, np.arange(-length, 0) % period], history)


class Nlms:
    """Normalised least mean squares, with a filter for each series and each of `horizons`.

    The defaults are those of the retail pricing paper. Histories must have no gaps.
    """

    _REGULARISER = 0.001

    def __init__(
        self,
        series: int,
        horizons: Sequence[int],
        order: int = 10,
        rate: float = 0.0004,
        as_persistence: bool = False,
    ) -> None:
        self.weights: Floats = np.zeros((series, len(horizons), order))
        self.weights[:, :, -1] = as_persistence
        self._rate = rate
        self._lags = np.arange(-order, 0) - np.array(horizons)[:, None]

    def learn(self, history: Floats) -> None:
        """From the newest value, against what each filter would have said of it."""
        if history.shape[1] >= -self._lags.min():
            inputs = history[:, self._lags]
            error = history[:, -1, None] - (self.weights * inputs).sum(axis=2)
            step = self._rate * error / ((inputs**2).sum(axis=2) + self._REGULARISER)
            self.weights += step[:, :, None] * inputs

    def predict(self, history: Floats) -> Floats:
        """Series × horizons, never below 0."""
        inputs = history[:, None, -self.weights.shape[2] :]
        return np.asarray(np.maximum((self.weights * inputs).sum(axis=2), 0))
