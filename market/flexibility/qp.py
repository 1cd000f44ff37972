"""Quadratic programs with a separable cost, put together piece by piece for Clarabel."""

from typing import Any

import clarabel
import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from market.flexibility.case import InfeasibleError, NotConvergedError
from market.history import Floats

Indices = NDArray[np.intp]
Term = tuple[ArrayLike, ArrayLike, ArrayLike]  # rows, variables and coefficients, broadcast


def _flat(*arrays: ArrayLike) -> list[NDArray[Any]]:
    return [array.ravel() for array in np.broadcast_arrays(*arrays)]


class _Rows:
    def __init__(self) -> None:
        self.count = 0
        self.entries: list[list[NDArray[Any]]] = []
        self.bounds: list[Floats] = []

    def add(self, bound: ArrayLike, terms: tuple[Term, ...]) -> Indices:
        first, values = self.count, np.asarray(bound, float)
        for rows, variables, coefficients in terms:
            self.entries.append(_flat(np.add(rows, first), variables, coefficients))
        self.bounds.append(values.ravel())
        self.count += values.size
        return np.arange(first, self.count).reshape(values.shape)


class Program:
    """A term's rows count from the first row of the call that it is in."""

    def __init__(self) -> None:
        self.size = 0
        self._equal, self._at_most = _Rows(), _Rows()
        self._costs: list[list[NDArray[Any]]] = []
        self._constant = 0.0

    def variables(
        self, shape: int | tuple[int, int], low: ArrayLike = -np.inf, high: ArrayLike = np.inf
    ) -> Indices:
        made = np.arange(self.size, self.size + np.prod(shape)).reshape(shape)
        self.size += made.size
        self.bound(made, low, high)
        return made

    def bound(self, variables: Indices, low: ArrayLike, high: ArrayLike) -> None:
        flat, lows, highs = _flat(variables, low, high)
        pinned = lows == highs
        for rows, sign, values, chosen in (
            (self._equal, 1, lows, pinned),
            (self._at_most, -1, lows, ~pinned & np.isfinite(lows)),
            (self._at_most, 1, highs, ~pinned & np.isfinite(highs)),
        ):
            if count := np.count_nonzero(chosen):
                rows.add(sign * values[chosen], ((np.arange(count), flat[chosen], sign),))

    def equal(self, bound: ArrayLike, *terms: Term) -> Indices:
        """Returns the places of these rows among the duals."""
        return self._equal.add(bound, terms)

    def at_most(self, bound: ArrayLike, *terms: Term) -> None:
        self._at_most.add(bound, terms)

    def pay(self, variables: Indices, price: ArrayLike, constant: float = 0.0) -> None:
        self._costs.append(_flat(variables, price, 0.0))
        self._constant += constant

    def pull(self, variables: Indices, weight: ArrayLike, target: ArrayLike = 0.0) -> None:
        """Add weight × (variable − target)² to the cost."""
        flat, weights, targets = _flat(variables, weight, target)
        self._costs.append([flat, -2 * weights * targets, 2 * weights])
        self._constant += float(weights @ targets**2)

    def objective(self) -> tuple[Floats, Floats]:
        """The linear cost, and the diagonal of the Hessian."""
        linear, curvature = np.zeros(self.size), np.zeros(self.size)
        for variables, slope, bend in self._costs:
            linear[variables] += slope
            curvature[variables] += bend
        return linear, curvature

    def cost(self, values: Floats) -> float:
        linear, curvature = self.objective()
        return float(self._constant + linear @ values + curvature @ values**2 / 2)

    def solver(self, what: str, linear: Floats, curvature: Floats, quick: bool = False) -> "Solver":
        """`what` names the problem in an error."""
        equal, at_most = self._equal, self._at_most
        entries = [*equal.entries, *([r + equal.count, v, c] for r, v, c in at_most.entries)]
        rows, variables, values = (np.concatenate(part) for part in zip(*entries, strict=True))
        shape = (equal.count + at_most.count, self.size)
        matrix = sparse.csc_matrix((values.astype(float), (rows, variables)), shape=shape)
        bent = np.flatnonzero(curvature)
        hessian = sparse.csc_matrix((curvature[bent], (bent, bent)), shape=(self.size, self.size))
        cones = [clarabel.ZeroConeT(equal.count), clarabel.NonnegativeConeT(at_most.count)]
        bounds = np.concatenate([*equal.bounds, *at_most.bounds])
        return Solver(what, (hessian, linear, matrix, bounds, cones), quick)


class Solver:
    """Keeps its set-up between solves, yet an answer never depends on the solves before it."""

    def __init__(self, what: str, problem: tuple[Any, ...], quick: bool) -> None:
        self._what = what
        self._problem = problem
        self._quick = quick
        settings = clarabel.DefaultSettings()
        settings.verbose = settings.presolve_enable = False
        settings.direct_solve_method = "qdldl"
        if quick:
            settings.iterative_refinement_enable = False
            settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-7
        self._solver = clarabel.DefaultSolver(*problem, settings)

    def solve(self, linear: Floats | None = None) -> Floats:
        self._solution = self._run(linear)
        status = str(self._solution.status)
        if "PrimalInfeasible" in status:
            raise InfeasibleError(f"infeasible: {self._what}")
        if "Solved" not in status:
            raise NotConvergedError(f"the solver stopped with {status}; check the inputs' units")
        return np.array(self._solution.x)

    def _run(self, linear: Floats | None) -> Any:
        if linear is not None:
            self._solver.update(q=linear.tolist())
        solution = self._solver.solve()
        if self._quick and solution.status != clarabel.SolverStatus.Solved:
            hessian, own, *rest = self._problem
            careful = (hessian, own if linear is None else linear, *rest)
            return Solver(self._what, careful, quick=False)._run(None)
        return solution

    @property
    def duals(self) -> Floats:
        """Of the last solve."""
        return np.array(self._solution.z)
