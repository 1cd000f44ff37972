"""Clearing by ADMM in the sharing form: a node's imbalance is split by its facilities' sizes."""

import time
from collections.abc import Callable

import numpy as np

from market.flexibility.case import Case, Clearing, InfeasibleError, NotConvergedError, Round
from market.flexibility.facilities import Agent, Executor, InProcess, inertia
from market.flexibility.network import CANNOT_CARRY, NetworkModel, Sites, operator_cost
from market.flexibility.qp import Program
from market.flexibility.settings import ClearingSettings
from market.history import Floats

_IMBALANCE = 1e-4  # of the feeder's capacity
_IMBALANCE_WORTH = 1e-4  # of the wholesale value of all that the facilities draw
_PRICE_ERROR = 1e-3
_REVIEW_EVERY = 20  # rounds
_STUCK = 0.05  # of the imbalance: the most that it moves in a round, for a proof to be tried
_LOPSIDED = 3.0  # one residual over the other, each in its own tolerance
_MOST_RETUNED = 4.0
_RETUNED_UNTIL = 400  # ADMM is only sure to converge once rho stays as it is


class _Operator:
    """The operator's problem, which knows the facilities' nodes and sizes and nothing else."""

    def __init__(self, case: Case, weights: Floats) -> None:
        self._program = program = Program()
        self._network = network = NetworkModel(program, case)
        self._served = weights[:, 0] > 0
        self._weights = weights[self._served]
        shape = (len(self._weights), case.market.slots)
        self._allowed = np.array([program.variables(shape) for _ in "pq"])
        self._balance = network.balance((network.places[:, self._served], self._allowed, 1))
        program.pull(self._allowed, self._weights / 2)
        self._linear, curvature = program.objective()
        self._solver = program.solver(CANNOT_CARRY, self._linear, curvature, quick=True)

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
        linear = np.zeros(self._program.size)
        linear[self._allowed] = -direction[:, self._served]
        return -float(linear @ self._program.solver(CANNOT_CARRY, linear, 0 * linear).solve())


def _worst(case: Case, imbalance: Floats) -> str:
    kind, row, slot = np.unravel_index(np.abs(imbalance).argmax(), imbalance.shape)
    amount = f"{abs(imbalance[kind, row, slot]):.3g} {'kvar' if kind else 'kW'}"
    return f"the largest imbalance is {amount} at node {case.feeder.nodes[row]} in slot {slot + 1}"


def _tolerance_kw(case: Case) -> float:
    feeder = case.feeder
    capacity = feeder.base_kva * sum(b.p_max for b in feeder.branches if b.parent == feeder.root)
    connected = sum(facility.size_kw for facility in case.market.facilities)
    return max(1e-4, _IMBALANCE * min(capacity, connected))


class _Negotiation:
    """The state of the rounds. Arrays by node have active power first, then reactive."""

    def __init__(self, case: Case, rho: float, executor: Executor) -> None:
        self._case, self._executor, self._sites = case, executor, Sites(case)
        self._facilities, self._tolerance = case.market.facilities, _tolerance_kw(case)
        self.rounds: list[Round] = []
        self._prepare(rho)
        self.imbalance, self._wholesale = np.zeros((2, 2, len(self._weights), case.market.slots))
        self._wholesale[0] = case.market.prices
        self._prices = self._wholesale
        # Starting from what each does at the wholesale price, a free feeder clears at once.
        self._kw = self._schedules(Agent.alone, self._sites.price(self._prices))

    def _prepare(self, rho: float) -> None:
        case, facilities = self._case, self._facilities
        sizes = np.zeros((len(case.feeder.nodes), 1))
        np.add.at(sizes[:, 0], self._sites.rows, [facility.size_kw for facility in facilities])
        self._rho = rho
        self._weights = np.divide(rho, sizes, out=np.zeros(sizes.shape), where=sizes > 0)
        self._inertias = np.array([inertia(facility, rho) for facility in facilities])[:, None]
        self._operator = _Operator(case, self._weights)
        self._executor.load(facilities, case.market.slots, rho)

    def _schedules(self, question: Callable[..., Floats], *arrays: Floats) -> Floats:
        return np.reshape(self._executor.ask(question, *arrays), (-1, self._case.market.slots))

    def step(self) -> Round:
        sites, last_kw, self._before = self._sites, self._kw, self.imbalance
        offered = sites.price(self._prices + self._weights * self.imbalance)
        self._asked = (offered, last_kw)
        self._kw = self._schedules(Agent.schedule, *self._asked)
        self.imbalance, self._generated = self._operator.answer(self._prices, sites.load(self._kw))
        self._prices = self._prices + self._weights * self.imbalance
        error = offered + self._inertias * (self._kw - last_kw) - sites.price(self._prices)
        now = Round(float(np.abs(self.imbalance).max()), float(np.abs(error).max(initial=0)))
        self.rounds.append(now)
        return now

    def settled(self) -> bool:
        now = self.rounds[-1]
        if now.imbalance_kw > self._tolerance or now.price_error > _PRICE_ERROR:
            return False
        # Where prices are high, even a small imbalance would make the cost look too good.
        worth = abs(((self._prices - self._wholesale) * self.imbalance).sum())
        turnover = np.abs(self._kw * self._wholesale[0, 0]).sum()
        return bool(worth <= _IMBALANCE_WORTH * max(1.0, turnover))

    def mend_batteries(self) -> bool:
        """Whether any had to have its directions fixed."""
        mended = self._executor.ask(Agent.mended, *self._asked)
        if any(mended):
            pairs = zip(mended, self._facilities, strict=True)
            self._facilities = tuple(new or old for new, old in pairs)
            self._prepare(self._rho)
        return any(mended)

    def proven_infeasible(self) -> bool:
        """Weighted by the imbalance, even the least that facilities can draw is too much."""
        largest = self.rounds[-1].imbalance_kw
        moving = np.abs(self.imbalance - self._before).max() > _STUCK * largest
        if moving or largest <= self._tolerance:
            return False
        direction = self._weights * self.imbalance
        direction /= np.abs(direction).max()
        least = self._sites.load(self._schedules(Agent.utmost, self._sites.price(direction)))
        return bool((direction * least).sum() > self._operator.utmost(direction) + self._tolerance)

    def retune(self) -> None:
        """A larger rho closes imbalances sooner, and a smaller one lets schedules move faster."""
        recent = self.rounds[-_REVIEW_EVERY // 4 :]
        imbalance = max(one.imbalance_kw for one in recent) / self._tolerance
        lead = imbalance / max(1e-9, max(one.price_error for one in recent) / _PRICE_ERROR)
        if not 1 / _LOPSIDED < lead < _LOPSIDED:
            self._prepare(
                self._rho * float(np.clip(np.sqrt(lead), 1 / _MOST_RETUNED, _MOST_RETUNED))
            )

    def result(self) -> Clearing:
        accounts = self._executor.ask(Agent.account, *self._asked)
        prices, discomfort = self._operator.all_prices(self._prices), sum(a.cost for a in accounts)
        return Clearing(
            kw=self._kw,
            generated_kw=self._generated,
            prices=prices[0],
            reactive_prices=prices[1],
            facility_prices=self._sites.price(prices),
            cost=operator_cost(self._case, self._kw, self._generated) + discomfort,
            facilities=self._facilities,
            asset_kw=[account.asset_kw for account in accounts],
            rounds=self.rounds,
        )


def clear(
    case: Case,
    settings: ClearingSettings | None = None,
    executor: Executor | None = None,
    on_round: Callable[[int, Round], object] | None = None,
) -> Clearing:
    """Raises InfeasibleError or NotConvergedError in place of a result that cannot be used."""
    settings, began = settings or ClearingSettings(), time.monotonic()
    talks = _Negotiation(case, settings.rho, executor or InProcess())
    for number in range(1, settings.most_rounds + 1):
        now = talks.step()
        if on_round:
            on_round(number, now)
        if talks.settled():
            if not talks.mend_batteries():
                return talks.result()
        elif number % _REVIEW_EVERY == 0:
            if talks.proven_infeasible():
                raise InfeasibleError(
                    f"infeasible: {CANNOT_CARRY}; {_worst(case, talks.imbalance)}"
                )
            if number <= _RETUNED_UNTIL:
                talks.retune()
        if time.monotonic() - began > settings.deadline_seconds:
            break
    raise NotConvergedError(
        f"the market did not converge in {number} rounds: {_worst(case, talks.imbalance)}, "
        f"and prices are off by up to {now.price_error:.2g}; "
        f"raise {'most_rounds' if number == settings.most_rounds else 'deadline_seconds'}"
    )
