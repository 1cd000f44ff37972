"""Clearing by ADMM in the sharing form: a node's imbalance is split by its facilities' sizes."""

import time
from collections.abc import Callable

import numpy as np

from market.flexibility.case import Case, Clearing, InfeasibleError, NotConvergedError, Round
from market.flexibility.facilities import Agent, Executor, InProcess, inertia
from market.flexibility.network import CANNOT_CARRY, NetworkModel, Sites, operator_cost
from market.flexibility.qp import Programme
from market.flexibility.settings import AdmmSettings
from market.history import Floats

_IMBALANCE = 1e-4  # of the feeder's capacity
_IMBALANCE_WORTH = 1e-4  # of the wholesale value of all that the facilities draw
_PRICE_ERROR = 1e-3
_PROOF_EVERY = 20


class _Operator:
    """The operator's problem, which knows the facilities' nodes and sizes and nothing else."""

    def __init__(self, case: Case, weights: Floats) -> None:
        self._programme = programme = Programme()
        self._network = network = NetworkModel(programme, case)
        self._served = weights[:, 0] > 0
        self._weights = weights[self._served]
        shape = (len(self._weights), case.market.slots)
        self._allowed = np.array([programme.variables(shape) for _ in "pq"])
        self._balance = network.balance((network.places[:, self._served], self._allowed, 1))
        programme.pull(self._allowed, self._weights / 2)
        self._linear, curvature = programme.objective()
        self._solver = programme.solver(CANNOT_CARRY, self._linear, curvature, quick=True)

    def answer(self, prices: Floats, drawn: Floats) -> tuple[Floats, Floats]:
        """The imbalance that it leaves at each node, and the generators' output."""
        linear, served = self._linear.copy(), self._served
        linear[self._allowed] -= prices[:, served] + self._weights * drawn[:, served]
        values, imbalance = self._solver.solve(linear), np.zeros(drawn.shape)
        imbalance[:, served] = drawn[:, served] - values[self._allowed]
        return imbalance, self._network.generated_kw(values)

    def all_prices(self, prices: Floats) -> Floats:
        """A node with no facility has its price from the last answer."""
        return np.where(self._served[:, None], prices, self._solver.duals[self._balance])

    def utmost(self, direction: Floats) -> float:
        """The most that the feeder can carry, weighted by `direction`."""
        linear = np.zeros(self._programme.size)
        linear[self._allowed] = -direction[:, self._served]
        return -float(linear @ self._programme.solver(CANNOT_CARRY, linear, 0 * linear).solve())


def _worst(case: Case, imbalance: Floats) -> str:
    kind, row, slot = np.unravel_index(np.abs(imbalance).argmax(), imbalance.shape)
    amount = f"{abs(imbalance[kind, row, slot]):.3g} {'kvar' if kind else 'kW'}"
    return f"the largest imbalance is {amount} at node {case.feeder.nodes[row]} in slot {slot + 1}"


def _tolerance_kw(case: Case) -> float:
    feeder = case.feeder
    capacity = feeder.base_kva * sum(b.p_max for b in feeder.branches if b.parent == feeder.root)
    connected = sum(facility.size_kw for facility in case.market.facilities)
    return max(1e-4, _IMBALANCE * min(capacity, connected))


def clear(
    case: Case,
    settings: AdmmSettings | None = None,
    executor: Executor | None = None,
    on_round: Callable[[int, Round], object] | None = None,
) -> Clearing:
    """Raises InfeasibleError or NotConvergedError in place of a result that cannot be used."""
    settings, executor = settings or AdmmSettings(), executor or InProcess()
    market, sites, began = case.market, Sites(case), time.monotonic()
    facilities, wholesale, tolerance = (
        market.facilities,
        np.array(market.prices),
        _tolerance_kw(case),
    )
    sizes = np.bincount(sites.rows, [f.size_kw for f in facilities], len(case.feeder.nodes))
    weights = np.divide(settings.rho, sizes, out=np.zeros(len(sizes)), where=sizes > 0)[:, None]
    inertias = np.array([inertia(facility, settings.rho) for facility in facilities])[:, None]
    operator = _Operator(case, weights)
    executor.load(facilities, market.slots, settings.rho)

    imbalance, uncongested = np.zeros((2, 2, len(sizes), market.slots))
    uncongested[0] = wholesale
    # Starting from what each does at the wholesale price, a free feeder clears at once.
    kw = np.reshape(executor.ask(Agent.alone, sites.price(uncongested)), (-1, market.slots))
    prices, rounds = uncongested.copy(), list[Round]()
    while True:
        offered, last_kw, before = sites.price(prices + weights * imbalance), kw, imbalance
        kw = np.reshape(executor.ask(Agent.schedule, offered, last_kw), kw.shape)
        imbalance, generated = operator.answer(prices, sites.load(kw))
        prices = prices + weights * imbalance
        error = offered + inertias * (kw - last_kw) - sites.price(prices)
        now = Round(float(np.abs(imbalance).max()), float(np.abs(error).max(initial=0)))
        rounds.append(now)
        if on_round:
            on_round(len(rounds), now)

        # Where prices are high, even a small imbalance would make the cost look too good.
        worth = abs(((prices - uncongested) * imbalance).sum())
        negligible = worth <= _IMBALANCE_WORTH * max(1.0, np.abs(kw * wholesale).sum())
        if now.imbalance_kw <= tolerance and now.price_error <= _PRICE_ERROR and negligible:
            mended = executor.ask(Agent.mended, offered, last_kw)
            if not any(mended):
                break
            facilities = tuple(new or old for new, old in zip(mended, facilities, strict=True))
            executor.load(facilities, market.slots, settings.rho)
        stuck = np.abs(imbalance - before).max() < 0.05 * now.imbalance_kw
        if stuck and now.imbalance_kw > tolerance and len(rounds) % _PROOF_EVERY == 0:
            # Weighted by the imbalance, the least that the facilities can draw is more than the
            # feeder can carry: that proves it, and again they have shared only schedules.
            direction = weights * imbalance / np.abs(weights * imbalance).max()
            least = np.array(executor.ask(Agent.utmost, sites.price(direction)))
            if (direction * sites.load(least)).sum() > operator.utmost(direction) + tolerance:
                raise InfeasibleError(f"infeasible: {CANNOT_CARRY}; {_worst(case, imbalance)}")
        late = settings.most_seconds and time.monotonic() - began > settings.most_seconds
        if late or len(rounds) >= settings.most_rounds:
            raise NotConvergedError(
                f"the market did not converge in {len(rounds)} rounds: {_worst(case, imbalance)}, "
                f"and prices are off by up to {now.price_error:.2g}; "
                f"raise {'most_seconds' if late else 'most_rounds'} or try another rho"
            )

    accounts, prices = executor.ask(Agent.account, offered, last_kw), operator.all_prices(prices)
    return Clearing(
        kw=kw,
        generated_kw=generated,
        prices=prices[0],
        reactive_prices=prices[1],
        facility_prices=sites.price(prices),
        cost=operator_cost(case, kw, generated) + sum(account.cost for account in accounts),
        facilities=facilities,
        asset_kw=[account.asset_kw for account in accounts],
        rounds=rounds,
    )
