"""The facilities' side of the market. Each solves its own problem, in batches."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np

from market.flexibility.assets import Facility
from market.flexibility.models import FacilityModel
from market.flexibility.qp import Program, Solver
from market.history import Floats

T = TypeVar("T")


@dataclass(frozen=True)
class Account:
    """A facility's own view of its last answer, for the report. The clearing does not use it."""

    cost: float
    asset_kw: Floats


class Agent:
    """One facility. An answer depends on the question alone, so any process may give it."""

    def __init__(self, facility: Facility, slots: int, rho: float) -> None:
        self._slots = slots
        self._program = Program()
        self._model = FacilityModel(self._program, facility, slots)
        self._what = f"facility {facility.name} cannot meet its own needs; check its assets"
        self._inertia = inertia(facility, rho)
        self._linear, curvature = self._program.objective()
        curvature[self._model.kw] += self._inertia
        self._solver = self._program.solver(self._what, self._linear, curvature, quick=True)

    def _solve(self, solver: Solver, own: Floats, price: Floats) -> Floats:
        linear = own.copy()
        linear[self._model.kw] += price[self._model.slots]
        return solver.solve(linear)

    def _power(self, values: Floats) -> Floats:
        kw = np.zeros(self._slots)
        kw[self._model.slots] = values[self._model.kw]
        return kw

    def _answer(self, price: Floats, last_kw: Floats) -> Floats:
        return self._solve(self._solver, self._linear, price - self._inertia * last_kw)

    def schedule(self, price: Floats, last_kw: Floats) -> Floats:
        """The best schedule at this price that stays near the last one."""
        return self._power(self._answer(price, last_kw))

    def alone(self, price: Floats) -> Floats:
        """What it does with no market, at this price."""
        solver = self._program.solver(self._what, *self._program.objective())
        return self._power(self._solve(solver, self._linear, price))

    def utmost(self, price: Floats) -> Floats:
        """The schedule that pays least at this price, whatever the discomfort."""
        nothing = np.zeros(self._program.size)
        solver = self._program.solver(self._what, nothing, nothing)
        return self._power(self._solve(solver, nothing, price))

    def account(self, price: Floats, last_kw: Floats) -> Account:
        values = self._answer(price, last_kw)
        return Account(self._program.cost(values) * self._model.hours, self._model.asset_kw(values))

    def mended(self, price: Floats, last_kw: Floats) -> Facility | None:
        """With its batteries' directions fixed, if that answer charged and discharged at once."""
        values = self._answer(price, last_kw)
        return self._model.with_directions(values) if self._model.burns(values) else None


def inertia(facility: Facility, rho: float) -> float:
    """The weight that holds a facility near its last schedule: the smaller it is, the more."""
    return rho * (1 + facility.kvar_per_kw**2) / facility.size_kw


class Batch:
    """Facilities that are solved in one task. Their solvers are built where they are first used."""

    def __init__(self, facilities: Sequence[Facility], slots: int, rho: float) -> None:
        self._given = (facilities, slots, rho)
        self._agents: list[Agent] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return Batch, self._given

    def ask(self, question: Callable[..., T], *arrays: Floats) -> list[T]:
        facilities, slots, rho = self._given
        self._agents = self._agents or [Agent(facility, slots, rho) for facility in facilities]
        return [question(*row) for row in zip(self._agents, *arrays, strict=True)]


class Executor(Protocol):
    """Where the facilities' problems run."""

    def load(self, facilities: Sequence[Facility], slots: int, rho: float) -> None: ...

    def ask(self, question: Callable[..., T], *arrays: Floats) -> list[T]:
        """Call a method of each facility's Agent with its own row of each array."""


class InProcess:
    def load(self, facilities: Sequence[Facility], slots: int, rho: float) -> None:
        self._batch = Batch(facilities, slots, rho)

    def ask(self, question: Callable[..., T], *arrays: Floats) -> list[T]:
        return self._batch.ask(question, *arrays)


def price_takers(facilities: Sequence[Facility], prices: Sequence[float]) -> Floats:
    """Each facility's kW if it heeds the wholesale price alone."""
    kw = [Agent(facility, len(prices), 1.0).alone(np.array(prices)) for facility in facilities]
    return np.array(kw).reshape(-1, len(prices))
