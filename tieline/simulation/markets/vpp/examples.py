"""Pools of members and requests for them, as the studies and the benchmark draw them."""

from datetime import timedelta
from typing import Literal

import numpy as np

from gridcore.errors import TielineError
from gridcore.sheets import Profiles
from market.history import Floats
from market.vpp.model import Member, Pool, Storage, generator
from tieline.simulation import loads

Shape = Literal["smooth", "noisy"]
STEPS, STEP_HOURS = 12, 1 / 12
_HOMES_SHARE = 0.12  # of all that the homes offer, that the request asks for


def curve(mean_kw: float, steps: int = STEPS) -> Floats:
    return np.asarray(mean_kw * (1 + 0.2 * np.sin(2 * np.pi * np.arange(steps) / steps)))


def forecasts(shape: Shape, members: int, seed: int, steps: int = STEPS) -> Floats:
    random = np.random.default_rng(seed)
    if shape == "noisy":
        return random.uniform(0, 3.34, (members, steps))
    level, phase = random.uniform((0.5, 0), (2.6, 2 * np.pi), (members, 2)).T[..., None]
    swing = 1 + 0.3 * np.sin(2 * np.pi * np.arange(steps) / steps + phase)
    return np.asarray(np.minimum(level * swing * random.uniform(0.9, 1.1, swing.shape), 3.34))


def evening(load: Profiles, members: int | None = None, later: int = 0) -> Floats:
    """Twelve rows from 16:00 on the day of the highest load, or `later` days on, wrapping round."""
    if len(load.times) < STEPS:
        raise TielineError(f"the load has {len(load.times)} rows; give at least {STEPS}")
    day = loads.peak_day(load, members).times
    first = load.times.index(next((time for time in day if time.hour >= 16), day[0]))
    first = (first + later * (timedelta(days=1) // load.step)) % len(load.times)
    first = min(first, len(load.times) - STEPS)
    kw = np.array([home[first : first + STEPS] for home in load.kw.values()][:members])
    if not (kw > 0).any():
        raise TielineError(
            f"no home has any load from {load.times[first]:%F %H:%M}; check the file"
        )
    return np.asarray(np.maximum(kw, 0))


def homes_request(offers: Floats) -> Floats:
    return curve(_HOMES_SHARE * offers.sum(axis=0).mean())


def generators(kw: Floats, *, fixed: bool = True) -> Pool:
    hours = np.full(kw.shape[1], STEP_HOURS)
    return Pool([generator(f"g{n}", own, hours, fixed=fixed) for n, own in enumerate(kw)], hours)


def mixed(kw: Floats) -> Pool:
    """Of every five members, three are fixed generators, one a battery and one a flexible load."""
    plain = generators(kw)
    members, rate = plain.members, np.full(kw.shape[1], 5.0)
    for n in range(3, len(kw), 5):
        cells = Storage(capacity=10, stored=5, floor=2)
        members[n] = Member(
            name=f"b{n}", low=-rate, high=rate, technology="storage", cost=0.02, storage=cells
        )
    for n in range(4, len(kw), 5):
        members[n] = Member(name=f"l{n}", low=-0.3 * kw[n], high=0.3 * kw[n], technology="load")
    return Pool(members, plain.hours)
