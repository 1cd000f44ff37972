"""Household load for simulations: seeded synthetic homes, or a day out of a user's file."""

import math
import random
from collections import defaultdict
from datetime import UTC, date, datetime, timedelta

import numpy as np

from gridcore.errors import TielineError
from gridcore.sheets import Profiles
from market.history import Floats

_HALF_HOUR, _HOUR = timedelta(minutes=30), timedelta(hours=1)
_WINTER_DAY = datetime(2030, 1, 15, tzinfo=UTC)


def synthetic_homes(count: int, seed: int, days: int = 1) -> Profiles:
    """Half-hourly kW with a morning and an evening peak. It resembles no particular place."""
    times = [_WINTER_DAY + index * _HALF_HOUR for index in range(48 * days)]
    width = len(str(count))
    return Profiles(
        times,
        _HALF_HOUR,
        {
            f"home-{n:0{width}}": _home(random.Random(f"{seed}/{n}"), times)
            for n in range(1, count + 1)
        },
    )


def _home(draw: random.Random, times: list[datetime]) -> list[float]:
    base, size = draw.uniform(0.15, 0.45), draw.lognormvariate(0, 0.35)
    peaks = [(draw.gauss(7.5, 0.6), 1.0, 0.7 * size), (draw.gauss(18.8, 0.7), 1.6, 1.6 * size)]
    values = []
    for time in times:
        hour = time.hour + time.minute / 60
        shape = sum(kw * math.exp(-(((hour - at) / wide) ** 2) / 2) for at, wide, kw in peaks)
        values.append(round((base + shape) * draw.lognormvariate(0, 0.2), 3))
    return values


def peak_day(load: Profiles, homes: int | None = None) -> Profiles:
    """The first `homes` columns, on the calendar day that holds their highest total."""
    kw = dict(list(load.kw.items())[:homes])
    totals = [sum(values) for values in zip(*kw.values(), strict=True)]
    days: dict[date, list[int]] = defaultdict(list)
    for index, time in enumerate(load.times):
        days[time.date()].append(index)
    indexes = days[load.times[totals.index(max(totals))].date()]
    day = slice(indexes[0], indexes[-1] + 1)
    return Profiles(load.times[day], load.step, {name: values[day] for name, values in kw.items()})


def hourly(profiles: Profiles, what: str) -> tuple[list[datetime], Floats]:
    """Means of whole hours."""
    if _HOUR % profiles.step:
        raise TielineError(f"the {what} has rows {profiles.step} apart, which must divide an hour")
    each = _HOUR // profiles.step
    first = next((i for i, t in enumerate(profiles.times) if t.minute == t.second == 0), None)
    if first is None:
        raise TielineError(f"the {what} has no row that starts on the hour")
    count = (len(profiles.times) - first) // each
    kw = np.array(list(profiles.kw.values()))[:, first : first + count * each]
    return profiles.times[first::each][:count], kw.reshape(len(kw), count, each).mean(axis=2)
