"""The integer program in slot form: a binary for each task, tier and starting slot."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import highspy
import numpy as np
from msgspec import Struct
from numpy.typing import ArrayLike, NDArray
from scipy.sparse import csc_array

from market.highs import NO_HEURISTICS, solver_for
from market.placement.heuristic import place
from market.placement.machines import Machines
from market.placement.model import Placement, PlacementError, Problem, Tier, appraise

_MOST_VARIABLES = 500_000
_STATUS = highspy.HighsModelStatus


class Solution(Struct, frozen=True):
    placement: Placement
    gap: float  # what the solver could not rule out on its grid, as a fraction
    proven: bool  # false if it ran out of time


class _Choice(NamedTuple):
    """A task on a tier, with a variable for each of its first `starts` slots."""

    request: int
    task: int
    tier: int
    work: float
    length: int
    starts: int


def solve(problem: Problem, *, slot: float = 1.0, seconds: float = 60.0) -> Solution:
    """The best placement whose tasks start on the grid, then moved as early as they can go."""
    # Durations take in a round trip, so that the answer still holds once delays count.
    delay = max(tier.delay for tier in problem.usable)
    choices = list(
        _choices(problem, slot, delay, lambda p: max(1, math.ceil((p + 2 * delay) / slot)))
    )
    if not problem.requests:
        return Solution(appraise(problem, []), 0.0, True)
    solver = _build(problem, choices, slot, seconds, whole=True)
    if (greedy := _greedy_start(problem, choices, slot)) is not None:
        solver.setSolution(len(greedy), np.arange(len(greedy), dtype=np.int32), greedy)
    solver.run()
    status, info = solver.getModelStatus(), solver.getInfo()
    if status == _STATUS.kInfeasible:
        raise PlacementError(
            f"no placement on a grid of {slot:g} s meets every deadline; "
            "give more machines, later deadlines or a shorter slot"
        )
    if not solver.getSolution().value_valid:
        raise PlacementError(
            f"the integer program found no placement in {seconds:g} s; "
            "give it more time, fewer requests or a longer slot"
        )
    values = np.array(solver.getSolution().col_value)
    chosen, first = [], 0
    for choice in choices:
        taken = np.flatnonzero(values[first : first + choice.starts] > 0.5)
        chosen += [(int(start), choice) for start in taken]
        first += choice.starts
    placement = _on_machines(problem, [choice for _, choice in sorted(chosen)])
    return Solution(placement, info.mip_gap, status == _STATUS.kOptimal)


def lower_bound(problem: Problem, *, slot: float = 1.0, seconds: float = 60.0) -> float:
    """No placement that is on time, on the grid or off it, has a lower objective.

    Rounding its starts and durations down turns any such placement into one of this program,
    which is then solved without integers.
    """
    if not problem.requests:
        return 0.0
    choices = list(_choices(problem, slot, 0.0, lambda p: math.floor(p / slot)))
    solver = _build(problem, choices, slot, seconds, whole=False)
    solver.run()
    if solver.getModelStatus() == _STATUS.kInfeasible:
        return math.inf
    if solver.getModelStatus() != _STATUS.kOptimal:
        raise PlacementError(f"no lower bound in {seconds:g} s; give more time or fewer requests")
    return solver.getInfo().objective_function_value


def _choices(
    problem: Problem, slot: float, margin: float, slots_for: Callable[[float], int]
) -> Iterator[_Choice]:
    if not 0 < slot < math.inf:
        raise PlacementError("the slot must be a number of seconds above 0")
    tiers = problem.usable
    slowest, fastest = min(tiers, key=lambda t: t.gips), max(tiers, key=lambda t: t.gips)
    # Nothing gains by waiting longer than all tasks take, one after another.
    pause = slot + 2 * max(tier.delay for tier in tiers)
    horizon = sum(slowest.seconds(w) + pause for r in problem.requests for w in r.tasks)
    for number, request in enumerate(problem.requests):
        due = min(request.deadline, horizon + margin) - margin
        operator_starts = math.floor((due - fastest.seconds(request.operator)) / slot)
        for task, work in enumerate(request.tasks):
            for index, tier in enumerate(tiers):
                length = slots_for(tier.seconds(work))
                if task < len(request.facilities):
                    last = operator_starts - length
                else:
                    last = math.floor((due - tier.seconds(work)) / slot)
                yield _Choice(number, task, index, work, length, max(last + 1, 0))


def _build(
    problem: Problem, choices: list[_Choice], slot: float, seconds: float, *, whole: bool
) -> highspy.Highs:
    tiers, weight = problem.usable, problem.weight
    binaries = sum(choice.starts for choice in choices)
    slots = max((c.starts + c.length for c in choices if c.starts), default=1)
    if binaries + len(tiers) * slots > _MOST_VARIABLES:
        raise PlacementError(
            f"the integer program would have over {_MOST_VARIABLES:,} variables; "
            "give fewer requests, earlier deadlines or a longer slot"
        )
    # Rows: each task is placed once; each precedes its operator; each tier's idle count by slot.
    first_task = np.cumsum([0, *(len(request.tasks) for request in problem.requests)])
    tasks = int(first_task[-1])
    entries, costs, column = [], [], 0
    for choice in choices:
        tier, start = tiers[choice.tier], np.arange(choice.starts)
        own, idle = first_task[choice.request], 2 * tasks + choice.tier * slots
        facilities = len(problem.requests[choice.request].facilities)
        terms: list[tuple[ArrayLike, ArrayLike]]
        terms = [(own + choice.task, 1), (idle + start, 1), (idle + start + choice.length, -1)]
        if choice.task < facilities:
            terms.append((tasks + own + choice.task, -(start + choice.length)))
        else:
            terms += [(tasks + own + task, start) for task in range(facilities)]
        entries += [np.broadcast_arrays(value, row, column + start) for row, value in terms]
        end = start * slot + tier.seconds(choice.work)
        costs.append(weight * tier.cost(choice.work) + (1 - weight) * end)
        column += choice.starts
    counts = np.arange(len(tiers) * slots)
    carried = counts[(counts + 1) % slots > 0]
    entries.append(np.broadcast_arrays(1, 2 * tasks + counts, binaries + counts))
    entries.append(np.broadcast_arrays(-1, 2 * tasks + carried + 1, binaries + carried))
    values, rows, columns = np.concatenate(entries, axis=1)
    shape = (2 * tasks + len(counts), binaries + len(counts))
    matrix = csc_array((values.astype(float), (rows, columns)), shape=shape)
    matrix.eliminate_zeros()
    arrivals = np.zeros(len(counts))
    arrivals[::slots] = [tier.machines for tier in tiers]
    return solver_for(
        np.concatenate([*costs, np.zeros(len(counts))]),
        matrix,
        rows=(
            np.concatenate([np.ones(tasks), np.zeros(tasks), arrivals]),
            np.concatenate([np.ones(tasks), np.full(tasks, np.inf), arrivals]),
        ),
        columns=(np.zeros(shape[1]), np.where(np.arange(shape[1]) < binaries, 1, np.inf)),
        integer=[True] * binaries + [False] * len(counts) if whole else [],
        time_limit=float(seconds),
        presolve="off",  # on these long rows it takes far longer than the search
        mip_detect_symmetry=False,
        **NO_HEURISTICS,
    )


def _greedy_start(
    problem: Problem, choices: list[_Choice], slot: float
) -> NDArray[np.float64] | None:
    """The heuristic's answer on the grid, if it is on time: the search has one to improve on."""
    lengths = {(problem.usable[c.tier].name, c.work): c.length for c in choices}
    exact = {tier.name: tier for tier in problem.usable}

    class OnGrid(Tier, frozen=True):
        def seconds(self, work: float) -> float:
            return lengths[self.name, work] * slot

        def cost(self, work: float) -> float:
            return exact[self.name].cost(work)

    tiers = [OnGrid(tier.name, tier.gips, tier.price, 0, tier.machines) for tier in exact.values()]
    placed = place(Problem(problem.requests, tiers, problem.weight)).assignments
    starts = {(a.request, a.task, a.tier): round(a.start / slot) for a in placed}
    values = np.concatenate(
        [
            np.arange(c.starts) == starts.get((c.request, c.task, tiers[c.tier].name))
            for c in choices
        ]
    ).astype(float)
    return values if values.sum() == len(placed) else None


def _on_machines(problem: Problem, in_start_order: list[_Choice]) -> Placement:
    pools = [Machines(tier) for tier in problem.usable]
    answered = [0.0] * len(problem.requests)
    placed = []
    for request, task, tier, work, *_ in in_start_order:
        waits = task == len(problem.requests[request].facilities)
        placed.append(pools[tier].append(request, task, work, answered[request] if waits else 0.0))
        answered[request] = max(answered[request], placed[-1].end + pools[tier].tier.delay)
    return appraise(problem, placed)
