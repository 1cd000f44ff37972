"""Placing 1,200 requests and more, beside the same rule tried on every machine with numpy."""

from functools import partial
from typing import get_args

import numpy as np

from benchmarks.timing import timed
from market.placement.checker import faults
from market.placement.heuristic import place
from market.placement.model import Problem
from market.placement.workload import Pool, draw_requests, machines_for


def scan(problem: Problem) -> float:
    """The objective that the heuristic reaches as the paper writes it, machine by machine."""
    each = [(1000 * t.gips, t.price, t.delay) for t in problem.tiers for _ in range(t.machines)]
    speed, price, delay = np.array(each).T.copy()
    free, total = np.zeros(len(each)), 0.0
    for request in sorted(problem.requests, key=lambda r: r.deadline):
        due, answered = request.deadline - request.operator / speed.min() - 2 * delay.max(), 0.0
        for task, work in enumerate([*sorted(request.facilities, reverse=True), request.operator]):
            last, seconds = task == len(request.facilities), work / speed
            end = np.maximum(free, delay + (answered if last else 0)) + seconds
            score = problem.weight * price * seconds + (1 - problem.weight) * end
            rank = np.where(end <= (request.deadline if last else due), score, np.inf)
            best = np.where(rank == rank.min(), end, np.inf).argmin()
            free[best], total = end[best], total + score[best]
            answered = max(answered, end[best] + delay[best])
    return total


def main() -> None:
    cases: list[tuple[int, Pool, int]] = [(1200, p, w) for p in get_args(Pool) for w in (0, 1)]
    cases.append((12_000, "cloud-rich", 0))
    for count, pool, weight in cases:
        problem = Problem(draw_requests(count, 1), machines_for(count, pool), weight)
        placed, cpu, wall = timed(partial(place, problem))
        line = (
            f"{count} requests, {len(placed.assignments)} tasks, {pool}, weight {weight}: "
            f"{cpu:.3f} s of CPU, {wall:.3f} s on the clock, {len(placed.late)} late, "
            f"{len(faults(problem, placed))} faults"
        )
        if count <= 1200:
            objective, plain, _ = timed(partial(scan, problem))
            line += f"; a scan takes {plain / cpu:.1f}× that, "
            line += f"for {objective / placed.objective:.3f}× the objective"
        print(line)


if __name__ == "__main__":
    main()
