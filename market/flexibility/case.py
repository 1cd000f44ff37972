"""One day's market on a feeder, and what a clearing of it gives."""

import math
from collections import Counter
from dataclasses import dataclass, field
from typing import Annotated

from msgspec import Meta, Struct

from gridcore.errors import TielineError
from market.flexibility.assets import Amount, Asset, Facility, Name, Positive, Signed
from market.flexibility.feeder import Feeder
from market.history import Floats


class ClearingError(TielineError):
    """The market has no result, so nothing may be dispatched."""


class InfeasibleError(ClearingError):
    """No schedule meets every constraint."""


class NotConvergedError(ClearingError):
    """The rounds or the time ran out."""


class Load(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    node: str | int
    kw: tuple[Signed, ...]
    kvar_per_kw: Annotated[float, Meta(ge=-10, le=10)] = 0.33


class Generator(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """Renewable output, at unity power factor, which the market may curtail."""

    name: Name
    node: str | int
    kw: tuple[Amount, ...]


class Market(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The wholesale `prices`, for each kWh, divide the day into equal slots.

    `read_market` makes one. Internal: `facilities`, `loads`, `generators`, `day_hours`.
    """

    prices: Annotated[tuple[Signed, ...], Meta(min_length=1)]
    facilities: tuple[Facility, ...]
    loads: tuple[Load, ...] = ()
    generators: tuple[Generator, ...] = ()
    load_shape: tuple[Amount, ...] = ()  # multiplies the loads that the feeder itself has
    curtailment_price: Amount = 0.05
    voltage_margin: Annotated[float, Meta(ge=0, le=0.05)] = 0.0  # pu above v_min, for losses
    day_hours: Positive = 24  # 23 or 25 where the clocks change

    def __post_init__(self) -> None:
        if not all(map(math.isfinite, self.prices)):
            raise ValueError("each of the prices must be a finite number")
        if self.day_hours == 24 and 1440 % self.slots:
            raise ValueError(f"{self.slots} prices do not divide a day into whole minutes")
        names = Counter([*(f.name for f in self.facilities), *(g.name for g in self.generators)])
        if twice := [name for name, count in names.items() if count > 1]:
            raise ValueError(f"the name {twice[0]!r} is used twice")
        self._check_profile("load_shape", self.load_shape or self.prices)
        for load in self.loads:
            self._check_profile(f"the load at node {load.node}", load.kw)
        for generator in self.generators:
            self._check_profile(f"generator {generator.name}", generator.kw)
        for facility in self.facilities:
            if facility.day_hours != self.day_hours:
                raise ValueError("leave out day_hours; the head-end sets it from `timezone`")
            if len(facility.past_kw) > self.slots:
                raise ValueError(f"facility {facility.name}: past_kw is longer than the day")
            for number, asset in enumerate(facility.assets, 1):
                self._check_asset(f"facility {facility.name}, asset {number}", asset)

    def _check_profile(self, what: str, values: tuple[float, ...]) -> None:
        if len(values) != self.slots:
            raise ValueError(f"{what} has {len(values)} values; give {self.slots}, as for prices")

    def _check_asset(self, what: str, asset: Asset) -> None:
        for key in ("wanted_kw", "outdoor"):
            self._check_profile(f"{what}: {key}", getattr(asset, key, self.prices))
        self._check_profile(f"{what}: charging", getattr(asset, "charging", ()) or self.prices)
        first, last = getattr(asset, "arrival", 1), getattr(asset, "departure", self.slots)
        if not first <= last <= self.slots:
            raise ValueError(f"{what}: slots {first} to {last} are not within 1 to {self.slots}")

    @property
    def slots(self) -> int:
        return len(self.prices)

    @property
    def hours(self) -> float:
        """The length of a slot."""
        return self.day_hours / self.slots


@dataclass(frozen=True)
class Case:
    """`requested` bounds the import in some slots, counted from 0: (least, most) in kW."""

    feeder: Feeder
    market: Market
    requested: dict[int, tuple[float, float]] = field(default_factory=dict)
    past: int = 0  # slots that are over, in which no limit can be kept any more

    def __post_init__(self) -> None:
        market, nodes = self.market, set(self.feeder.nodes)
        placed: list[Facility | Generator | Load] = [*market.facilities, *market.generators]
        for thing in [*placed, *market.loads]:
            if str(thing.node) not in nodes:
                raise TielineError(
                    f"{getattr(thing, 'name', 'a load')} is at node {thing.node}, which the feeder "
                    f"does not have; its nodes are {', '.join(self.feeder.nodes[:40])}"
                )

    def import_bounds(self, slot: int) -> tuple[float, float]:
        return self.requested.get(slot, (-math.inf, math.inf))


@dataclass(frozen=True)
class Round:
    imbalance_kw: float  # the largest at any node, or in kvar
    price_error: float  # the largest difference of a facility's marginal value from its price


@dataclass(frozen=True)
class Clearing:
    """Arrays have a column for each slot, and a row for each facility, generator or node.

    Internal: `facilities`, `rounds`.
    """

    kw: Floats
    generated_kw: Floats
    prices: Floats  # for each kWh at a node
    reactive_prices: Floats
    facility_prices: Floats  # with the reactive power that goes with each kW
    cost: float
    facilities: tuple[Facility, ...]  # with the batteries' directions, if those had to be fixed
    asset_kw: list[Floats]
    rounds: list[Round]
