"""Placing one set of requests: by the heuristic, by the integer program, and checked."""

import math
from collections import Counter

from msgspec import Struct

from gridcore.results import Chart, Figure, Result, Series, Table
from market.placement import exact
from market.placement.checker import faults
from market.placement.heuristic import place
from market.placement.model import PAPER_TIERS, Placement, PlacementError, Problem
from tieline.simulation.markets.placement.scenario import Scenario


class Audit:
    """Every placement that a run shows goes through here, and so through the checker."""

    def __init__(self) -> None:
        self._checked = 0
        self._faults: list[str] = []

    def check(self, problem: Problem, placement: Placement) -> Placement:
        self._checked += 1
        self._faults += faults(problem, placement)
        return placement

    def place(self, problem: Problem) -> Placement:
        return self.check(problem, place(problem))

    def figures(self) -> list[Figure]:
        return [
            Figure("placements_checked", self._checked),
            Figure("checker_faults", len(self._faults), note="; ".join(self._faults[:3])),
        ]


class Comparison(Struct, frozen=True):
    """The heuristic beside the integer program, which may have no answer."""

    heuristic: Placement
    best: exact.Solution | None = None
    bound: float | None = None
    remark: str = ""

    def _above(self, objective: float | None) -> float | None:
        if not objective or math.isinf(objective) or self.heuristic.late:
            return None
        return round(self.heuristic.objective / objective - 1, 6) + 0.0

    @property
    def gap(self) -> float | None:
        """Only a proven optimum counts."""
        proven = self.best is not None and self.best.proven
        return self._above(self.best.placement.objective if self.best and proven else None)

    @property
    def gap_at_most(self) -> float | None:
        return self._above(self.bound)


def compare(scenario: Scenario, problem: Problem, audit: Audit) -> Comparison:
    heuristic, bound = audit.place(problem), None
    if not scenario.solver_seconds:
        return Comparison(heuristic, remark="not run")
    try:
        bound = exact.lower_bound(
            problem, slot=scenario.slot_seconds, seconds=scenario.solver_seconds
        )
        best = exact.solve(problem, slot=scenario.slot_seconds, seconds=scenario.solver_seconds)
    except PlacementError as error:
        return Comparison(heuristic, None, bound, str(error))
    audit.check(problem, best.placement)
    remark = "optimal" if best.proven else f"out of time, within {best.gap:.1%}"
    return Comparison(heuristic, best, bound, remark)


def shares(placement: Placement) -> list[float]:
    """The percentage of tasks on the edge, in the fog and in the cloud."""
    count = Counter(a.tier for a in placement.assignments)
    return [100 * count[tier.name] / count.total() for tier in PAPER_TIERS]


def _running(placement: Placement) -> Chart:
    moments = [placement.makespan * step / 200 for step in range(200)]
    series = []
    for tier in PAPER_TIERS:
        spans = [(a.start, a.end) for a in placement.assignments if a.tier == tier.name]
        busy = [sum(start <= at < end for start, end in spans) for at in moments]
        series.append(Series(tier.name, [*busy], "step"))
    title = "Machines at work"
    return Chart(name="busy", title=title, x=moments, x_label="s", y_label="tasks", series=series)


def run(scenario: Scenario, seed: int) -> Result:
    count, audit = len(scenario.request) or scenario.requests or 10, Audit()
    weight = 0.5 if scenario.weight is None else scenario.weight
    problem = scenario.problem(count, scenario.pool or "cloud-rich", weight, seed)
    found = compare(scenario, problem, audit)
    greedy = found.heuristic
    methods = {"heuristic": greedy} | ({"program": found.best.placement} if found.best else {})
    notes = [f"HiGHS: {found.remark}."]
    if greedy.late:
        first = ", ".join(str(number + 1) for number in greedy.late[:20])
        notes.append(f"Late with the heuristic: request {first}{' …' * (len(greedy.late) > 20)}")
    return Result(
        title=f"Placement of {count} request{'s' * (count > 1)} at weight {weight:g}",
        figures=[
            Figure("cost", greedy.cost, "c.u."),
            Figure("makespan", greedy.makespan, "s"),
            Figure("objective", greedy.objective),
            Figure("late_requests", len(greedy.late)),
            Figure("heuristic_gap", found.gap, note="a fraction, above the slot optimum"),
            Figure("heuristic_gap_at_most", found.gap_at_most, note="above a lower bound"),
            *audit.figures(),
        ],
        tables=[
            Table(
                "methods",
                ["method", "cost", "makespan", "objective", "late", "edge_%", "fog_%", "cloud_%"],
                [
                    [name, p.cost, p.makespan, p.objective, len(p.late), *shares(p)]
                    for name, p in methods.items()
                ],
            ),
            *(_assignments(name, problem, p) for name, p in methods.items()),
        ],
        charts=[_running(greedy)],
        notes=notes,
    )


def _assignments(method: str, problem: Problem, placement: Placement) -> Table:
    rows = []
    for a in placement.assignments:
        task = a.task + 1 if a.task < len(problem.requests[a.request].facilities) else "operator"
        rows.append([method, a.request + 1, task, a.tier, a.machine + 1, a.start, a.end])
    return Table(method, ["method", "request", "task", "tier", "machine", "start", "end"], rows)
