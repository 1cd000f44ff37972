"""The auction scenario: its community, and how a household bids."""

import random
from datetime import UTC, time
from decimal import Decimal
from typing import Annotated

import numpy as np
from msgspec import Meta, field
from msgspec.structs import replace

from gridcore.errors import TielineError
from gridcore.sheets import Profiles
from market.auction import experts
from market.auction.clearing import Step
from market.auction.settings import AuctionSettings
from market.history import Floats
from tieline.simulation.loads import hourly
from tieline.simulation.markets.scenario import WallTime, WiredScenario

_TIMING = ("slot_seconds", "lead_seconds", "bidding_seconds", "settle_seconds")
Share = Annotated[float, Meta(ge=0, le=1)]


class Scenario(WiredScenario, frozen=True, kw_only=True):
    homes: Annotated[int, Meta(ge=1, le=2000)] = 12
    start: WallTime = time(15)
    hours: Annotated[int, Meta(ge=1, le=24)] = 6
    flexible_share: Share = 0.3  # of a home's need: it bids less for this, and can wait an hour
    pv_kw: Annotated[float, Meta(ge=0, le=1000)] = 3.0  # on every fourth roof
    battery_kwh: Annotated[float, Meta(ge=0, le=1000)] = 1.0  # held by every eighth home
    cut_off: tuple[str, ...] = ()  # homes that lose their link before the first call for bids
    auction: AuctionSettings = field(default_factory=AuctionSettings)

    def __post_init__(self) -> None:
        if self.start != time(self.start.hour):
            raise ValueError("a simulation is hourly, so start on the hour")
        told, usual = self.auction, AuctionSettings()
        if any(getattr(told, f) != getattr(usual, f) for f in _TIMING):
            raise ValueError(f"a simulation is hourly, so leave out {', '.join(_TIMING)}")


class Community:
    """Hourly kWh for each home, and the hour at which the auctions begin."""

    def __init__(self, scenario: Scenario, load: Profiles) -> None:
        self.times, kw = hourly(load, "load")
        self.all_use: Floats = np.maximum(kw, 0)
        self.use = self.all_use[: scenario.homes]
        self.names = list(load.kw)[: scenario.homes]
        sun = np.maximum(np.sin([(at.hour - 5.5) * np.pi / 12 for at in self.times]), 0)
        self.generation = np.outer(np.arange(len(self.names)) % 4 == 0, scenario.pv_kw * sun)
        fitting = [
            n
            for n in range(24, len(self.times) - scenario.hours + 1)
            if self.times[n].hour == scenario.start.hour
        ]
        if not fitting:
            raise TielineError(
                f"the load must cover {scenario.hours} h from {scenario.start:%H:%M} and the day "
                "before; give more rows or another `start`"
            )
        seasoned = [n for n in fitting if n >= 24 * experts.DAYS] or fitting[-1:]
        self.first = max(seasoned, key=lambda n: self.use[:, n : n + scenario.hours].sum())


def in_local_time(scenario: Scenario, town: Community) -> Scenario:
    """With no zone of its own, the tariff's hours are those of the load's wall clock."""
    terms, first = scenario.auction, town.times[town.first]
    if terms.timezone != "UTC":
        return scenario
    ahead = (first.hour - first.astimezone(UTC).hour) % len(terms.grid_prices)
    prices = terms.grid_prices[ahead:] + terms.grid_prices[:ahead]
    return replace(scenario, auction=replace(terms, grid_prices=prices))


class Household:
    """It bids near the grid price for what cannot wait, and less for what can wait an hour."""

    def __init__(self, scenario: Scenario, name: str, seed: int) -> None:
        draw = random.Random(f"{seed}/{name}")
        self._values = draw.uniform(0.85, 1), draw.uniform(0.6, 0.85)  # of the grid price
        self._scenario = scenario
        self._firm = self._flexible = self.waiting = 0

    def bid(self, need_wh: int, grid_price: Decimal) -> list[Step]:
        self._flexible = round(need_wh * self._scenario.flexible_share)
        self._firm = need_wh - self._flexible + self.waiting
        high, low = (round(grid_price * Decimal(value), 4) for value in self._values)
        if self._scenario.auction.mode == "paper":
            steps = [Step(round(self._firm + self._flexible, -3), high)]
        else:
            steps = [Step(self._firm, high), Step(self._flexible, low)]
        most = round(500 * self._scenario.auction.most_kwh)
        return [Step(min(step.wh, most), step.price) for step in steps if step.wh]

    def shift(self, won_wh: int) -> int:
        """The Wh that the hour gains from the last, less those that it leaves to the next."""
        arrived = self.waiting
        self.waiting = min(self._flexible, max(0, self._firm + self._flexible - won_wh))
        return arrived - self.waiting
