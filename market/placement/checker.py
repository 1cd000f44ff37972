"""An independent check of a placement. It reads plain fields, and runs no solver's code."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import pairwise
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from market.placement.model import Assignment, Placement, Problem

_SLACK = 1e-7  # seconds; far below the shortest delay
_LIGHT_METRES_PER_SECOND = 299_792_458


def faults(problem: Problem, placement: Placement) -> list[str]:
    """Everything that is wrong. A late request is no fault if the placement owns up to it."""
    return list(_missing(problem, placement)) or [
        *_timing(problem, placement),
        *_overlaps(placement),
        *_totals(problem, placement),
    ]


def _name(a: Assignment) -> str:
    return f"task {a.task} of request {a.request}"


def _missing(problem: Problem, placement: Placement) -> Iterator[str]:
    times = Counter((a.request, a.task) for a in placement.assignments)
    for number, request in enumerate(problem.requests):
        for task in range(len(request.facilities) + 1):
            if (count := times.pop((number, task), 0)) != 1:
                yield f"task {task} of request {number} is placed {count} times"
    for number, task in times:
        yield f"task {task} of request {number} does not exist"
    machines = {tier.name: tier.machines for tier in problem.tiers}
    for a in placement.assignments:
        if a.machine not in range(machines.get(a.tier, 0)):
            yield f"{_name(a)} is on {a.tier} {a.machine}, which does not exist"


def _timing(problem: Problem, placement: Placement) -> Iterator[str]:
    speed = {tier.name: tier.gips * 1e9 for tier in problem.tiers}
    delay = {tier.name: tier.km * 1e3 / _LIGHT_METRES_PER_SECOND for tier in problem.tiers}
    placed = {(a.request, a.task): a for a in placement.assignments}
    flagged = set(placement.late)
    for number, request in enumerate(problem.requests):
        operator = placed[number, len(request.facilities)]
        for task, millions in enumerate([*request.facilities, request.operator]):
            a = placed[number, task]
            if not abs(a.end - a.start - millions * 1e6 / speed[a.tier]) <= _SLACK:
                yield f"{_name(a)} does not last as long as its work takes"
            if a.start < delay[a.tier] - _SLACK:
                yield f"{_name(a)} starts before its input arrives"
            arrival = a.end + delay[a.tier] + delay[operator.tier]
            if a is not operator and operator.start < arrival - _SLACK:
                yield f"the operator starts before it has the answer of {_name(a)}"
        if operator.end > request.deadline + _SLACK and number not in flagged:
            yield f"request {number} is late, and not flagged"
        if operator.end < request.deadline - _SLACK and number in flagged:
            yield f"request {number} is flagged, but on time"


def _overlaps(placement: Placement) -> Iterator[str]:
    queues = defaultdict(list)
    for a in sorted(placement.assignments, key=lambda a: (a.start, a.end)):
        queues[a.tier, a.machine].append(a)
    for queue in queues.values():
        for before, after in pairwise(queue):
            if after.start < before.end - _SLACK:
                yield f"{_name(before)} overlaps {_name(after)}"


def _totals(problem: Problem, placement: Placement) -> Iterator[str]:
    cost = math.fsum(
        tier.price * (a.end - a.start) + tier.network_price
        for tier in problem.tiers
        for a in placement.assignments
        if a.tier == tier.name
    )
    ends = [0.0, *(a.end for a in placement.assignments)]
    summed = math.fsum(ends)
    for name, stated, true in (
        ("cost", placement.cost, cost),
        ("makespan", placement.makespan, max(ends)),
        ("sum of end times", placement.summed_ends, summed),
        ("objective", placement.objective, summed + problem.weight * (cost - summed)),
    ):
        if not math.isclose(stated, true, rel_tol=1e-6, abs_tol=1e-6):
            yield f"the {name} is {true:g}, not {stated:g}"
