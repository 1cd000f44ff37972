"""The demand response scenario, and what its homes have to shed."""

from datetime import time
from typing import Annotated, Literal

import numpy as np
from msgspec import Meta, field
from numpy.typing import NDArray

from gridcore.sheets import Profiles
from market.history import Floats
from market.tdr.fuzzy import Controller
from market.tdr.settings import TdrSettings
from tieline.simulation.markets.scenario import WallTime, WiredScenario

Positive = Annotated[float, Meta(gt=0, le=1e6)]


class Scenario(WiredScenario, frozen=True, kw_only=True):
    """The defaults are the paper's case."""

    homes: Annotated[int, Meta(ge=1, le=2000)] = 10
    target_kw: Annotated[float, Meta(ge=0.001, le=1e6)] = 12.0
    start: WallTime = time(17)
    hours: Annotated[float, Meta(ge=0.25, le=12)] = 3.0
    capacity_kw: Positive = 2.0
    available_kw: Positive = 1.2  # the mean
    comfort_kelvin: Positive = 2.0
    cooperation: Literal["good", "poor", "mixed"] = "mixed"
    rules: tuple[str, ...] = ()  # a table of one's own, for every home
    cut_off: tuple[str, ...] = ()  # homes that lose their link before the talks
    month: Annotated[int, Meta(ge=1, le=12)] | None = None  # keeps the studies to one month
    draws: Annotated[int, Meta(ge=2, le=10_000)] = 200
    tdr: TdrSettings = field(default_factory=TdrSettings)

    def __post_init__(self) -> None:
        if self.available_kw > self.capacity_kw:
            raise ValueError("available_kw cannot be more than capacity_kw")

    def controllers(self, count: int) -> list[Controller]:
        modes = ("good", "poor") if self.cooperation == "mixed" else (self.cooperation,)
        made = [Controller(self.rules or mode) for mode in modes]
        return [made[index * len(made) // count] for index in range(count)]


def availability(shares: Floats, scenario: Scenario) -> Floats:
    """Whole W in proportion to `shares`, with the scenario's mean and none above capacity."""
    shares, most = np.maximum(shares, 1e-6), 1000 * scenario.capacity_kw
    total, full = 1000 * scenario.available_kw * len(shares), np.zeros(len(shares), bool)
    while not full.all():
        watts = np.where(full, most, shares * (total - most * full.sum()) / shares[~full].sum())
        if not (watts > most).any():
            return np.asarray(watts.round())
        full |= watts > most
    return np.full(len(shares), most)


class Homes:
    """Draws of availability: narrow, or in proportion to real homes' use in the event's hours."""

    def __init__(self, scenario: Scenario, load: Profiles | None, seed: int) -> None:
        self._scenario, self.random = scenario, np.random.default_rng(seed)
        self._use = None
        if load is not None:
            inside = in_window(load, scenario) & in_month(load, scenario)
            self._use = np.array(list(load.kw.values()))[:, inside if inside.any() else ...]
            self._use = self._use.mean(axis=1)

    def first(self, count: int) -> Floats:
        return (
            self.draw(count)
            if self._use is None
            else availability(self._use[:count], self._scenario)
        )

    def draw(self, count: int) -> Floats:
        if self._use is None:
            return availability(self.random.uniform(0.8, 1.6, count), self._scenario)
        shares = self.random.choice(self._use, count, replace=count > len(self._use))
        return availability(shares, self._scenario)


def in_month(load: Profiles, scenario: Scenario) -> NDArray[np.bool_]:
    return np.array([scenario.month in (None, time.month) for time in load.times])


def in_window(load: Profiles, scenario: Scenario) -> NDArray[np.bool_]:
    hours = np.array([time.hour + time.minute / 60 for time in load.times])
    return np.asarray(
        (hours - scenario.start.hour - scenario.start.minute / 60) % 24 < scenario.hours
    )
