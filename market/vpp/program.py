"""A mixed-integer program for HiGHS, built from whole arrays of variables."""

import time
from typing import NamedTuple, TypeAlias

import highspy
import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from market.highs import NO_HEURISTICS, solver_for
from market.history import Floats

Variables: TypeAlias = NDArray[np.intp]
Term: TypeAlias = tuple[ArrayLike, Variables]


class Solution(NamedTuple):
    values: Floats
    bound: float  # of the objective, from below


class Program:
    """It always holds a feasible point, so a search that runs out of time still has an answer."""

    def __init__(self) -> None:
        self._columns: list[Floats] = []  # lower, upper, start, whether integer
        self._entries: list[Floats] = []  # row, column, coefficient
        self._limits: list[Floats] = []
        self._width = self._height = 0
        self._best: Floats | None = None

    def variables(
        self, lower: ArrayLike, upper: ArrayLike, start: ArrayLike, *, integer: bool = False
    ) -> Variables:
        parts = np.array(np.broadcast_arrays(lower, upper, start, integer), float)
        self._columns.append(parts.reshape(4, -1))
        first, self._width = self._width, self._width + parts[0].size
        return np.arange(first, self._width).reshape(parts[0].shape)

    def at_most(self, limit: Floats, *terms: Term, equal: bool = False) -> None:
        """A row for each element of `limit`. A term's further leading axes are summed."""
        rows = np.arange(self._height, self._height + limit.size).reshape(limit.shape)
        self._height += limit.size
        self._limits.append(np.array([limit if equal else limit - np.inf, limit]).reshape(2, -1))
        for factor, columns in terms:
            self._entries.append(
                np.array(np.broadcast_arrays(rows, columns, factor)).reshape(3, -1)
            )

    def minimise(
        self, terms: list[Term], until: float, *, gap: float = 0.0, nodes: int | None = None
    ) -> Solution:
        lower, upper, start, integer = np.hstack(self._columns)
        start = start if self._best is None else self._best
        cost = np.zeros(self._width)
        for factor, variables in terms:
            np.add.at(cost, *np.broadcast_arrays(variables, factor))
        if (left := until - time.monotonic()) <= 0:
            return Solution(start, -np.inf)
        rows, columns, values = np.hstack(self._entries)
        places = rows.astype(int), columns.astype(int)
        matrix = sparse.csc_array((values, places), shape=(self._height, self._width))
        search = NO_HEURISTICS if nodes is None else {"mip_max_nodes": nodes}
        at_least, at_most = np.hstack(self._limits)
        highs = solver_for(
            cost,
            matrix,
            rows=(at_least, at_most),
            columns=(lower, upper),
            integer=integer.astype(bool).tolist(),
            time_limit=left,
            mip_abs_gap=gap,
            mip_rel_gap=0.0 if nodes is None else 0.002,
            **search,
        )
        known = highspy.HighsSolution()
        known.col_value = start
        highs.setSolution(known)
        highs.run()
        info = highs.getInfo()
        if info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible:
            start = np.array(highs.getSolution().col_value)
        self._best = start
        return Solution(start, info.mip_dual_bound)
