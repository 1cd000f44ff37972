"""The neighbourhood's schedule (eq. 11–14), as a convex quadratic program. Energy is in kWh."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import clarabel
import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from gridcore.errors import TielineError
from gridcore.vocabulary import InvalidValueError
from market.checks import check_rows
from market.history import Floats
from market.pricing.trade import Stores, Tariff

_SLACK = 1e-6
_JOBS_AT_ONCE = 200
_ADDED_AT_ONCE = 50
_Rows = list[tuple[list[Any], Floats]]  # a block for each kind of variable, and the bounds


class InfeasibleError(TielineError):
    """No schedule can do what is asked."""


@dataclass(frozen=True)
class Task:
    """An interruptible job. An EV's energy is counted at the wall, with its losses."""

    name: str
    home: int
    energy: float
    most: Floats  # in each slot; 0 outside its window
    least: float = 0.0  # in each slot of its window

    @property
    def lower(self) -> Floats:
        return np.minimum(self.least, self.most)

    def check(self) -> None:
        """Raise TielineError if its window and power cannot give it its energy."""
        if not self.lower.sum() - _SLACK <= self.energy <= self.most.sum() + _SLACK:
            raise InfeasibleError(
                f"{self.name} needs {self.energy:.2f} kWh, but its window and power allow "
                f"{self.lower.sum():.2f} to {self.most.sum():.2f} kWh; widen the window"
            )


@dataclass(frozen=True)
class Plan:
    """A neighbourhood's schedule, in kWh for each slot."""

    jobs: Floats  # task × slot
    released: Floats  # home × slot, from PV and battery
    net: Floats  # home × slot

    @property
    def grid(self) -> Floats:
        return np.asarray(self.net.sum(axis=0))


def with_jobs(fixed: Floats, tasks: Sequence[Task], jobs: Floats) -> Floats:
    load = fixed.copy()
    np.add.at(load, np.array([task.home for task in tasks], int), jobs)
    return load


def schedule(
    fixed: Floats,
    tasks: Sequence[Task],
    tariff: Tariff,
    stores: Stores | None = None,
    *,
    paper: bool = False,
) -> Plan:
    """The plan that minimises the utility's cost plus the homes' bills.

    `fixed` is the load that cannot move, in kWh, with a row for each home and a column for each
    slot of the tariff. With `paper`, each store is emptied in every peak slot and only the jobs
    move. Raises InvalidValueError if the shapes disagree, and TielineError if a task cannot be
    done.
    """
    slots = len(tariff.price)
    if fixed.ndim != 2 or fixed.shape[1] != slots or not np.isfinite(fixed).all():
        raise InvalidValueError(f"fixed needs a row for each home, of {slots} finite numbers")
    if stores is not None and stores.pv.shape != fixed.shape:
        raise InvalidValueError("the stores' pv needs the same rows and slots as fixed")
    check_rows(slots, "slot", **{"the tariff's price": tariff.price})
    if stores is not None:
        check_rows(len(fixed), "home", capacity=stores.capacity, stored=stores.stored)
        if not np.isfinite(stores.pv).all():
            raise InvalidValueError("the stores' pv needs finite numbers")
    for task in tasks:
        check_rows(slots, "slot", **{f"{task.name}'s most": task.most})
        if not 0 <= task.home < len(fixed):
            raise InvalidValueError(f"{task.name}'s home must be a row of fixed, counted from 0")
        task.check()
    released = np.zeros_like(fixed)
    if stores is not None and paper:
        released, stores = stores.release(np.where(tariff.peak, np.inf, released)), None
    lower, upper = (
        np.array(rows).reshape(len(tasks), fixed.shape[1])
        for rows in ([t.lower for t in tasks], [t.most for t in tasks])
    )
    energy = np.clip([task.energy for task in tasks], lower.sum(axis=1), upper.sum(axis=1))
    base = (fixed - released).sum(axis=0) + lower.sum(axis=0)
    jobs, asked = _solve(base, upper - lower, energy - lower.sum(axis=1), tariff, stores)
    if stores is not None:
        released = stores.release(asked)
    jobs = lower + _concentrated(jobs, upper - lower)
    return Plan(jobs, released, with_jobs(fixed, tasks, jobs) - released)


def _sums(groups: np.ndarray, count: int) -> sparse.csc_array:
    """The matrix that adds up variables by group."""
    entries = np.ones(len(groups)), (groups, np.arange(len(groups)))
    return sparse.csc_array(entries, shape=(count, len(groups)))


def _solve(
    base: Floats, room: Floats, energy: Floats, tariff: Tariff, stores: Stores | None
) -> tuple[Floats, Floats]:
    """The variables: grid load, jobs, what each store releases and keeps at peak, subtotals."""
    slots, (task_of, slot_of) = len(base), np.nonzero(room)
    stores = stores or Stores(np.zeros((0, slots)), np.zeros(0), np.zeros(0))
    homes = np.flatnonzero(stores.pv.any(axis=1) | (stores.stored > 0))
    peaks, pv = np.flatnonzero(tariff.peak), stores.pv[homes]
    gained = np.diff((stores.stored[homes, None] + pv.cumsum(axis=1))[:, peaks], prepend=0)
    capacity = np.repeat(stores.capacity[homes], len(peaks))
    sun = pv[:, peaks].ravel()
    most = capacity if stores.most is None else np.repeat(stores.most[homes], len(peaks))
    grid, job, store = (sparse.eye_array(n) for n in (slots, len(task_of), len(sun)))
    follows = np.tile(np.arange(len(peaks)) > 0, len(homes)).nonzero()[0]
    carried = sparse.csc_array((np.ones(len(follows)), (follows, follows - 1)), shape=store.shape)
    # Adding up by way of subtotals keeps rows short, which the solver orders much sooner.
    parts = slots * (1 + max(len(room), len(homes)) // _ADDED_AT_ONCE)
    job_part = task_of // _ADDED_AT_ONCE * slots + slot_of
    store_part = (np.arange(len(homes))[:, None] // _ADDED_AT_ONCE * slots + peaks).ravel()
    part, total = sparse.eye_array(parts), _sums(np.arange(parts) % slots, slots)
    equal: _Rows = [
        ([grid, None, None, None, -total], base),
        ([None, -_sums(job_part, parts), _sums(store_part, parts), None, part], np.zeros(parts)),
        ([None, _sums(task_of, len(room)), None, None, None], energy),
    ]
    at_most: _Rows = [
        ([-grid, None, None, None], -np.minimum(base, 0)),  # stores are not sold to the grid
        ([None, job, None, None], room[task_of, slot_of]),
        ([None, -job, None, None], np.zeros(len(task_of))),
        ([None, None, store, store - carried], gained.ravel()),
        ([None, None, store, store], capacity + sun),
        ([None, None, store, None], most + sun),
        ([None, None, None, store], capacity),
        ([None, None, -store, None], 0 * sun),
        ([None, None, None, -store], 0 * sun),
    ]
    blocks = [row for row, _ in equal] + [[*row, None] for row, _ in at_most]
    matrix = sparse.block_array(blocks, format="csc")
    bounds = np.concatenate([bound for _, bound in equal + at_most])
    rest, equalities = matrix.shape[1] - slots, slots + parts + len(room)
    scale = 1 / tariff.cost.max()  # in money, the tolerance would leave watt-hours astray
    options = clarabel.DefaultSettings()
    options.verbose, options.direct_solve_method = False, "qdldl"
    solution = clarabel.DefaultSolver(
        sparse.diags_array(np.pad(2 * scale * tariff.cost, (0, rest)), format="csc"),
        np.pad(scale * tariff.price, (0, rest)),
        matrix,
        bounds,
        [clarabel.ZeroConeT(equalities), clarabel.NonnegativeConeT(len(bounds) - equalities)],
        options,
    ).solve()
    if str(solution.status) not in ("Solved", "AlmostSolved"):
        raise InfeasibleError(f"the solver ended with {solution.status}; check the loads' units")
    _, drawn, given, _ = np.split(solution.x, np.cumsum([slots, len(task_of), len(sun)]))
    jobs, released = np.zeros_like(room), np.zeros_like(stores.pv)
    jobs[task_of, slot_of] = drawn
    released[np.ix_(homes, peaks)] = given.reshape(len(homes), len(peaks))
    return np.clip(jobs, 0, room), released


def _concentrated(jobs: Floats, room: Floats) -> Floats:
    """The same total in every slot, with most jobs at full power or off.

    An interior-point optimum lets every job trickle all day; a simplex vertex does not.
    """
    result = jobs.copy()
    for first in range(0, len(jobs), _JOBS_AT_ONCE):
        some = slice(first, first + _JOBS_AT_ONCE)
        task_of, slot_of = np.nonzero(room[some])
        if not len(task_of):
            continue
        vertex = linprog(  # type: ignore[call-overload]  # the stubs lack sparse matrices
            np.zeros(len(task_of)),
            A_ub=_sums(slot_of, jobs.shape[1]),
            b_ub=jobs[some].sum(axis=0) + _SLACK,
            A_eq=_sums(task_of, len(jobs[some])),
            b_eq=jobs[some].sum(axis=1),
            bounds=np.column_stack([0 * task_of, room[some][task_of, slot_of]]),
            method="highs-ds",
        )
        if vertex.x is not None:
            result[first + task_of, slot_of] = vertex.x
    return np.clip(result, 0, room)
