"""Members, goals and plans, in kW, kvar and hours. Power into the grid is positive."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gridcore.vocabulary import InvalidValueError
from market.history import Floats

Flags: TypeAlias = NDArray[np.bool_]
Status: TypeAlias = Literal["optimal", "within gap", "deadline", "heuristic"]
NEGLIGIBLE = 1e-6


@dataclass(frozen=True)
class Storage:
    """A member's battery. It is not drained below `floor`, and loses the share `loss` each way."""

    capacity: float  # kWh, as are the next two
    stored: float
    floor: float
    loss: float = 0.05

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not np.isfinite(value):
                raise InvalidValueError(f"a battery's {name} must be a finite number, not {value}")


@dataclass(frozen=True, kw_only=True)
class Member:
    """Once it has joined, it gives between `low` and `high` in each step."""

    name: str
    low: Floats
    high: Floats
    technology: str = "generator"
    cost: float = 0.0  # for each kWh given; for storage, each kWh into or out of its cells
    risk: float = 0.0  # what its joining costs
    storage: Storage | None = None
    var: Floats | float = 0.0  # the most kvar, either way
    var_ratio: float = math.inf  # the most kvar for each kW
    va: float = math.inf


def var_ratio(power_factor: float) -> float:
    return math.tan(math.acos(min(power_factor, 1.0))) if power_factor > 0 else math.inf


def generator(
    name: str,
    forecast: Floats,
    hours: Floats,
    *,
    fixed: bool = True,
    uncertainty: float = 0.1,
    cost: float = 0.05,
    risk_cost: float = 0.05,
) -> Member:
    """One that can be curtailed is counted on only for the low side of its forecast."""
    high = forecast if fixed else (1 - uncertainty) * forecast
    risk = risk_cost * uncertainty * float(forecast @ hours)
    return Member(name=name, low=high if fixed else 0 * high, high=high, cost=cost, risk=risk)


class Pool:
    """Members as arrays: a row for each member, and a column for each step."""

    def __init__(self, members: Sequence[Member], hours: Floats) -> None:
        def each(field: str) -> Floats:
            return np.array([getattr(member, field) for member in members], float)

        self.members, self.hours = list(members), hours
        self.shape = len(members), len(hours)
        self.low, self.high = each("low").reshape(self.shape), each("high").reshape(self.shape)
        self.var = np.array([m.var + 0 * hours for m in members]).reshape(self.shape)
        self.cost, self.risk = each("cost"), each("risk")
        self.var_ratio, self.va = each("var_ratio"), each("va")
        self.stores: Flags = np.array([m.storage is not None for m in members], bool)
        self.fixed: Flags = (self.low == self.high).all(axis=1) & ~self.stores
        cells = [(s.capacity, s.stored, s.floor, s.loss) for m in members if (s := m.storage)]
        self.capacity, self.stored, floor, self.loss = np.array(cells, float).reshape(-1, 4).T
        self.floor = np.minimum(floor, self.stored)

    def only(self, chosen: Flags) -> "Pool":
        return Pool([self.members[index] for index in np.flatnonzero(chosen)], self.hours)

    def storage_range(self, stored: Floats, step: int) -> tuple[Floats, Floats]:
        """What each battery can give in one step, from that charge."""
        hours = self.hours[step]
        room = np.maximum(self.capacity - stored, 0) / ((1 - self.loss) * hours)
        spare = np.maximum(stored - self.floor, 0) / ((1 + self.loss) * hours)
        low, high = self.low[self.stores, step], self.high[self.stores, step]
        return np.maximum(low, -room), np.minimum(high, spare)

    def drained(self, kw: Floats, step: int) -> Floats:
        """The kWh that leave each battery's cells."""
        return np.asarray((kw + self.loss * np.abs(kw)) * self.hours[step])

    def charge(self, p: Floats) -> Floats:
        """Each battery's kWh at the end of each step."""
        steps = [self.drained(kw, step) for step, kw in enumerate(p[self.stores].T)]
        return np.asarray(self.stored[:, None] - np.cumsum(steps, axis=0).T)

    def firm_range(self) -> tuple[Floats, Floats]:
        """Limits that hold whatever is asked in the other steps."""
        low, high, hours = self.low.copy(), self.high.copy(), self.hours.sum()
        room = (self.capacity - self.stored) / ((1 - self.loss) * hours)
        spare = (self.stored - self.floor) / ((1 + self.loss) * hours)
        low[self.stores] = np.maximum(low[self.stores], -room[:, None])
        high[self.stores] = np.minimum(high[self.stores], spare[:, None])
        return low, high

    def var_limit(self, p: Floats) -> Floats:
        ratio = self.var_ratio[:, None]
        by_factor = np.where(np.isinf(ratio), np.inf, np.abs(p) * np.nan_to_num(ratio, posinf=0))
        by_rating = np.sqrt(np.maximum(self.va[:, None] ** 2 - p**2, 0))
        return np.asarray(np.minimum(self.var, np.minimum(by_factor, by_rating)))

    def costs(self, p: Floats) -> Floats:
        """Each member's generation cost or wear."""
        through = p.copy()
        through[self.stores] = np.abs(p[self.stores]) + self.loss[:, None] * p[self.stores]
        return np.asarray(self.cost * (through @ self.hours))


@dataclass(frozen=True)
class Capacity:
    """The goal of delivering `kw` in each step."""

    kw: Floats


@dataclass(frozen=True)
class Prices:
    """The goal of the most profit at each step's price, from at most `most_members`."""

    per_kwh: Floats
    most_members: int | None = None


@dataclass(frozen=True)
class Correction:
    """A site that draws `kw` and `kvar` before any member acts. With no kW, cancel the kvar."""

    kw: Floats
    kvar: Floats
    target: float = 0.95
    gross: bool = False  # add generation to the site's power, as the paper does

    def site(self, p: Floats, q: Floats) -> tuple[Floats, Floats]:
        """The site's kW and kvar in each step, if the members give `p` kW and `q` kvar in all."""
        return self.kw + (p if self.gross else -p), self.kvar - q

    def lacking(self, p: Floats, q: Floats) -> Floats:
        """The kvar by which the target is missed, if the members give `p` kW and `q` kvar."""
        kw, kvar = self.site(p, q)
        return np.asarray(np.maximum(np.abs(kvar) - np.abs(kw) * var_ratio(self.target), 0))


Goal: TypeAlias = Capacity | Prices | Correction


@dataclass(frozen=True)
class Plan:
    """Which members have `joined`, and the kW (`p`) and kvar (`q`) of each in each step."""

    joined: Flags
    p: Floats
    q: Floats
    status: Status = "heuristic"
    bound: float | None = None  # no plan has a higher accuracy
    seconds: float = 0.0


def plan_of(pool: Pool, joined: Flags, p: Floats, q: Floats | None = None) -> Plan:
    """Trims a solver's rounding to each member's limits, and lets idle members go."""
    p = np.clip(p, pool.low, pool.high) * joined[:, None]
    stored = pool.stored
    for step in range(pool.shape[1]):
        p[pool.stores, step] = np.clip(p[pool.stores, step], *pool.storage_range(stored, step))
        stored = stored - pool.drained(p[pool.stores, step], step)
    most = pool.var_limit(p)
    q = 0 * p if q is None else np.clip(q, -most, most)
    joined = joined & (np.abs(p) + np.abs(q) > NEGLIGIBLE).any(axis=1)
    return Plan(joined, p * joined[:, None], q * joined[:, None])


def power_factor(kw: ArrayLike, kvar: ArrayLike) -> Floats:
    apparent = np.hypot(kw, kvar)
    return np.where(apparent > NEGLIGIBLE, np.abs(kw) / np.maximum(apparent, NEGLIGIBLE), 1.0)


def accuracy(asked: Floats, given: Floats, hours: Floats) -> float:
    """One less the energy missed either way, as a share of the energy asked."""
    missed, whole = float(np.abs(given - asked) @ hours), float(np.abs(asked) @ hours)
    return 1 - missed / whole if whole else float(missed < NEGLIGIBLE)


def profits(pool: Pool, joined: Flags, p: Floats, per_kwh: Floats) -> Floats:
    return np.asarray(p @ (per_kwh * pool.hours) - pool.costs(p) - pool.risk * joined)


def diversity_risk(pool: Pool, joined: Flags) -> float:
    """How far the coalition is from equal numbers of each of the pool's technologies."""
    counts = Counter(pool.members[index].technology for index in np.flatnonzero(joined))
    kinds = {member.technology for member in pool.members}
    return math.hypot(*(counts.total() / len(kinds) - counts[kind] for kind in sorted(kinds)))
