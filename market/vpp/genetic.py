"""The paper's genetic algorithm: a gene for each member, which says if it joins and at what PF."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from market.history import Floats
from market.vpp import exact, greedy
from market.vpp.model import (
    Capacity,
    Correction,
    Flags,
    Goal,
    Plan,
    Pool,
    Prices,
    plan_of,
    power_factor,
    profits,
)

_TOURNAMENT, _CROSSOVER, _ELITES, _SPREAD = 3, 0.9, 2, 0.02
_MOST_GENES = 1_000_000  # in a population; the paper's 100·N would need gigabytes for large pools
_PATIENCE = 25  # generations with no better plan
_THEN = 1e-6  # the weight of cost, which only decides between equal errors
_LOWEST_FACTOR = 0.9  # the range of the PF gene of a member that has no limit of its own


@dataclass(frozen=True)
class _GeneticSearch:
    until: float
    random: np.random.Generator
    population: int | None
    generations: int

    def fittest(
        self, loss: Callable[[Flags, Floats], Floats], density: float, lowest: Floats
    ) -> tuple[Flags, Floats]:
        """`lowest` has each member's least power factor in each step, or no steps."""
        random, (members, steps) = self.random, lowest.shape
        size = self.population or min(100 * members, _MOST_GENES // (members * max(steps, 1)))
        size = max(size, 10)
        joined = random.random((size, members)) < min(max(density, 1 / members), 1)
        factors = random.uniform(lowest, 1, (size, members, steps))
        losses = loss(joined, factors)
        bests = [losses.min()]
        for _ in range(self.generations - 1):
            if time.monotonic() > self.until or bests.count(bests[-1]) > _PATIENCE:
                break
            rivals = random.integers(size, size=(2, size, _TOURNAMENT))
            winners = losses[rivals].argmin(axis=2, keepdims=True)
            mother, father = np.take_along_axis(rivals, winners, axis=2)
            crosses = random.random((size, 1)) < _CROSSOVER
            parent = np.where(
                crosses & random.integers(2, size=joined.shape, dtype=bool), father, mother
            )
            parent[:_ELITES] = np.argsort(losses, kind="stable")[:_ELITES, None]
            joined, factors = (
                joined[parent, np.arange(members)],
                factors[parent, np.arange(members)],
            )
            joined[self._mutants(size, members)] ^= True
            rows, genes = self._mutants(size, members)
            moved = factors[rows, genes] + random.normal(0, _SPREAD, (len(rows), steps))
            factors[rows, genes] = np.clip(moved, lowest[genes], 1)
            losses = loss(joined, factors)
            bests.append(losses.min().round(9))
        return joined[losses.argmin()], factors[losses.argmin()]

    def _mutants(self, size: int, members: int) -> tuple[list[int], list[int]]:
        """One gene in `members` on average, and none of the elites'."""
        count = size - _ELITES
        rows = self.random.integers(_ELITES, size, count)
        return rows.tolist(), self.random.integers(members, size=count).tolist()


def _capacity(pool: Pool, asked: Floats, breeder: _GeneticSearch) -> Plan:
    dearness = pool.risk + pool.costs(pool.high)

    def loss(joined: Flags, _: Floats) -> Floats:
        total, cells = greedy.outputs(pool, joined, asked)
        error = np.abs(total + cells.sum(axis=1) - asked) @ pool.hours
        return np.asarray(error + _THEN * (joined @ dearness))

    density = np.abs(asked).sum() / (pool.high.sum() or 1)
    joined, _ = breeder.fittest(loss, density, pool.high[:, :0])
    return greedy.follow(pool, joined, asked)


def _prices(pool: Pool, prices: Prices, breeder: _GeneticSearch) -> Plan:
    alone = exact.best_alone(pool, prices.per_kwh, breeder.until)
    gains = profits(pool, alone.joined, alone.p, prices.per_kwh)
    most = prices.most_members or len(gains)

    def admitted(joined: Flags) -> Flags:
        return joined & (joined.cumsum(axis=-1) <= most)

    joined, _ = breeder.fittest(
        lambda joined, _: -(admitted(joined) @ gains), most / len(gains), pool.high[:, :0]
    )
    return replace(exact.restricted_to(alone, admitted(joined)), status="heuristic")


def _correction(pool: Pool, site: Correction, breeder: _GeneticSearch) -> Plan:
    """As in the paper, a generator that joins gives all it has, unless its vars need no watts."""
    low, high = pool.firm_range()
    limited = np.isfinite(pool.var_ratio)[:, None]
    p = np.where(limited, high, np.clip(0, low, high))
    lowest = np.where(limited, np.cos(np.arctan(pool.var_ratio))[:, None], _LOWEST_FACTOR) + 0 * p
    lowest = np.maximum(lowest, 0.01)
    scale = np.sign(site.kvar) * pool.var_limit(p) / np.maximum(np.sqrt(lowest**-2 - 1), 1e-9)
    before, dearness = power_factor(site.kw, site.kvar), pool.risk + pool.costs(p) + 1e-3

    def kvar(factors: Floats) -> Floats:
        return np.asarray(scale * np.sqrt(1 / (factors * factors) - 1))

    def loss(joined: Flags, factors: Floats) -> Floats:
        totals = joined.astype(float) @ p, np.einsum("cm,cmt->ct", joined, kvar(factors))
        after = power_factor(*site.site(*totals))
        below = np.maximum(site.target - after, 0) if site.kw.any() else site.lacking(*totals)
        worse = 1e9 * (after < before - 1e-12).any(axis=1)
        return np.asarray(np.linalg.norm(below, axis=1) + _THEN * (joined @ dearness) + worse)

    need = site.lacking(0 * site.kw, 0 * site.kw).sum()
    joined, factors = breeder.fittest(loss, need / (pool.var_limit(p).sum() or 1), lowest)
    both = loss(np.array([joined & False, joined]), np.array([factors, factors]))
    return plan_of(pool, joined & bool(both.argmin()), p, kvar(factors))


def solve(
    pool: Pool,
    goal: Goal,
    seconds: float = 60,
    *,
    seed: int = 1,
    population: int | None = None,
    generations: int = 99,
) -> Plan:
    """The fittest plan after `generations`, or when the time is up."""
    began = time.monotonic()
    breeder = _GeneticSearch(
        began + 0.9 * seconds, np.random.default_rng(seed), population, generations
    )
    if not pool.members:
        return exact.solve(pool, goal)
    if isinstance(goal, Capacity):
        plan = _capacity(pool, goal.kw, breeder)
    elif isinstance(goal, Prices):
        plan = _prices(pool, goal, breeder)
    else:
        plan = _correction(pool, goal, breeder)
    return replace(plan, seconds=time.monotonic() - began)
