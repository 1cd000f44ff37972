"""The local price (eq. 2–3), who pays what (eq. 4–7), and a day of trade. Energy is in kWh."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from market.history import Floats
from market.pricing.settings import PricingSettings


@dataclass(frozen=True)
class Tariff:
    """The grid's terms, slot by slot."""

    price: Floats
    peak: NDArray[np.bool_]
    cost: Floats  # the utility's, for each kWh squared
    floor: float

    @classmethod
    def of(
        cls, settings: PricingSettings, peak: list[bool], price: list[float] | None = None
    ) -> "Tariff":
        """The tariff of `settings`, with a slot for each flag in `peak`.

        `price` gives each slot's price for a kWh, in place of the settings' two.
        """
        usual = np.where(peak, settings.peak_price, settings.off_peak_price)
        cost = np.where(peak, settings.peak_cost, settings.off_peak_cost)
        given = usual if price is None else np.array(price)
        return cls(given, np.array(peak, bool), cost, settings.floor_price)

    def bills(self, grid: Floats) -> float:
        """What the homes pay in all for `grid`, the kWh drawn from the grid in each slot."""
        return float(self.price @ grid)

    def utility_cost(self, grid: Floats) -> float:
        """What it costs the utility to supply `grid`, the kWh in each slot."""
        return float(self.cost @ grid**2)


class LocalTrade(NamedTuple):
    price: float
    traded: float
    buyers_pay: float  # to their neighbours and to the grid
    sellers_get: float


def clear(wanted: float, offered: float, grid_price: float, floor: float) -> LocalTrade:
    floor, traded = min(floor, grid_price), min(wanted, offered)
    price = floor if wanted <= offered else grid_price - (grid_price - floor) * offered / wanted
    return LocalTrade(
        price, traded, traded * price + (wanted - traded) * grid_price, traded * price
    )


def local_prices(net: Floats, tariff: Tariff) -> tuple[Floats, Floats]:
    """What a kWh costs buyers, and what it earns sellers, in each slot.

    `net` is the kWh drawn, with a row for each home and a column for each slot.
    """
    buy, sell = tariff.price.copy(), np.minimum(tariff.floor, tariff.price)
    for slot in np.flatnonzero(tariff.peak):
        wanted, offered = (np.maximum(sign * net[:, slot], 0).sum() for sign in (1, -1))
        deal = clear(wanted, offered, tariff.price[slot], tariff.floor)
        sell[slot] = deal.price
        buy[slot] = deal.buyers_pay / wanted if wanted else buy[slot]
    return buy, sell


@dataclass(frozen=True)
class Stores:
    """Each home's PV, slot by slot, and its battery. PV that does not fit is spilled."""

    pv: Floats
    capacity: Floats
    stored: Floats
    most: Floats | None = None  # what a battery can give in a slot

    def release(self, asked: Floats) -> Floats:
        """As much of what is asked as is there."""
        given, level = np.zeros_like(asked), self.stored
        for slot in range(asked.shape[1]):
            level = level + self.pv[:, slot]
            given[:, slot] = np.clip(asked[:, slot], 0, level)
            level = np.minimum(level - given[:, slot], self.capacity)
        return given


def trade(load: Floats, stores: Stores, tariff: Tariff) -> tuple[Floats, list[LocalTrade]]:
    """With no schedule: at peak, homes use their store and sell the rest, pro rata.

    Gives what each home releases, and each peak slot's deal.
    """
    released, level, deals = np.zeros_like(load), stores.stored, []
    for slot in range(load.shape[1]):
        level = level + stores.pv[:, slot]
        if tariff.peak[slot]:
            own = np.clip(load[:, slot], 0, level)
            wanted, spare = np.maximum(load[:, slot] - own, 0).sum(), level - own
            deals.append(clear(wanted, spare.sum(), tariff.price[slot], tariff.floor))
            released[:, slot] = own + spare * deals[-1].traded / (spare.sum() or 1)
        level = np.minimum(level - released[:, slot], stores.capacity)
    return released, deals
