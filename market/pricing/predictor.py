"""What the fog node remembers of each home's fixed load and PV, and expects of them. In kW."""

from collections.abc import Collection, Mapping, Sequence
from datetime import datetime, timedelta

import numpy as np
from msgspec import Struct

from gridcore.vocabulary import Reading
from market import forecasts
from market.history import Floats, by_slot
from market.pricing.settings import PricingSettings

HOUR = timedelta(hours=1)
KEPT_HOURS = 14 * 24
MOST_HOURS = 50  # two days, and a change of the clocks
_STORED = "<f8"  # the same on every machine that a data folder may move to


def split(
    readings: Sequence[Reading],
    start: datetime,
    hours: int,
    settings: PricingSettings,
    scheduled: Mapping[str, Collection[str]],
) -> dict[str, Floats]:
    """Two rows for each home: its load without the `scheduled` appliances, and its PV."""
    parts: dict[str, list[Reading]] = {}
    for reading in readings:
        parts.setdefault(reading.resource, []).append(reading)
    sites = by_slot(readings, start, HOUR, hours)
    rows = {home: np.array([site, [0] * hours], float) / 1000 for home, site in sites.items()}
    steered = (*settings.pv_resources, *settings.battery_resources)
    for resource, own in parts.items():
        own = [r for r in own if resource in steered or resource in scheduled.get(r.device, ())]
        for home, watts in by_slot(own, start, HOUR, hours).items():
            kw = np.nan_to_num(np.array(watts, float)) / 1000
            if home in rows:
                rows[home][0] -= kw
                rows[home][1] -= kw * (resource in settings.pv_resources)
    for row in rows.values():
        row[1] = np.where(np.isnan(row[0]), np.nan, np.maximum(row[1], 0))
    return rows


def _packed(values: Floats) -> bytes:
    return values.astype(_STORED).tobytes()


class LoadHistory(Struct):
    """Arrays are kept as bytes, which JSON can hold with their gaps."""

    until: datetime
    hours: dict[str, bytes] = {}  # by home: 2 × KEPT_HOURS
    weights: dict[str, bytes] = {}  # by home: its NLMS filters

    def _history(self, homes: Sequence[str]) -> Floats:
        unknown = _packed(np.full(2 * KEPT_HOURS, np.nan))
        joined = b"".join(self.hours.get(home, unknown) for home in homes)
        return np.frombuffer(joined, _STORED).reshape(-1, KEPT_HOURS).astype(float)

    def _filters(self, homes: Sequence[str]) -> forecasts.Nlms:
        # From zero, as in the paper, it would forecast next to nothing for months.
        nlms = forecasts.Nlms(2 * len(homes), range(1, MOST_HOURS + 1), 24, 0.05, True)
        for index, home in enumerate(homes):
            if home in self.weights:
                own = nlms.weights[2 * index : 2 * index + 2]
                own[:] = np.frombuffer(self.weights[home], _STORED).reshape(own.shape)
        return nlms

    def learn(self, rows: Mapping[str, Floats], until: datetime, settings: PricingSettings) -> None:
        """`rows` end at `until`. They may repeat hours that are known, and then correct them."""
        homes = sorted({*self.hours, *rows})
        new = min(KEPT_HOURS, (until - self.until) // HOUR)
        history = np.pad(self._history(homes)[:, new:], ((0, 0), (0, new)), constant_values=np.nan)
        each = history.reshape(len(homes), 2, KEPT_HOURS)
        for home, own in zip(homes, each, strict=True):
            if home in rows:
                own[:, -rows[home].shape[1] :] = rows[home]
        known = {home: at for at, home in enumerate(homes) if not np.isnan(each[at]).all()}
        if settings.forecast == "nlms":
            nlms, whole = self._filters(homes), forecasts.without_gaps(history)
            for after in range(KEPT_HOURS - new + 1, KEPT_HOURS + 1):
                nlms.learn(whole[:, :after])
            self.weights = {
                h: _packed(nlms.weights[2 * at : 2 * at + 2]) for h, at in known.items()
            }
        self.until, self.hours = until, {home: _packed(each[at]) for home, at in known.items()}

    def expect(self, homes: Sequence[str], hours: int, method: str) -> Floats:
        """Home × (load, PV) × hour, from `until` on."""
        history = self._history(homes)
        if method == "nlms":
            ahead = self._filters(homes).predict(forecasts.without_gaps(history))[:, :hours]
        elif method == "median":
            ahead = forecasts.daily_median(history, hours)
        else:
            ahead = forecasts.daily_mean(history, hours, days=1 if method == "yesterday" else 7)
        return ahead.reshape(len(homes), 2, hours)
