"""Placing one set of requests: by the heuristic, by the integer program, and checked."""

import math
from collections import Counter
from typing import Annotated

from msgspec import Meta, Struct, field
from msgspec.structs import asdict, replace

from gridcore.results import Chart, Figure, Result, Series, Table
from market.placement import program
from market.placement.checker import faults
from market.placement.heuristic import place
from market.placement.model import (
    PAPER_TIERS,
    Placement,
    PlacementError,
    Problem,
    Request,
    Tier,
    usual_deadline,
)
from market.placement.workload import (
    FACILITY_WORK,
    OPERATOR_WORK,
    Pool,
    draw_requests,
    machines_for,
)

Amount = Annotated[float, Meta(ge=0, le=1e9)]
Count = Annotated[int, Meta(ge=1, le=100_000)]
Counts = Annotated[tuple[Count, ...], Meta(min_length=1)]


class TierChanges(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    gips: Annotated[float, Meta(ge=1e-3, le=1e6)] | None = None
    price: Amount | None = None
    km: Annotated[float, Meta(ge=0, le=1e6)] | None = None
    network_price: Amount | None = None
    machines: Annotated[int, Meta(ge=0, le=100_000)] | None = None


class OwnRequest(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    facilities: tuple[str | Amount, ...]  # types, or million instructions
    operator: Amount = OPERATOR_WORK
    deadline: Amount | None = None

    def __post_init__(self) -> None:
        for kind in self.facilities:
            if isinstance(kind, str) and kind.lower() not in FACILITY_WORK:
                raise ValueError(
                    f"{kind!r} is no type of facility; give million instructions as a number, "
                    f"or one of {', '.join(FACILITY_WORK)}"
                )

    def on(self, slowest: Tier) -> Request:
        work = tuple(FACILITY_WORK[f.lower()] if isinstance(f, str) else f for f in self.facilities)
        usual = usual_deadline(work, self.operator, slowest)
        return Request(work, self.operator, usual if self.deadline is None else self.deadline)


class Scenario(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    edge: TierChanges = field(default_factory=TierChanges)
    fog: TierChanges = field(default_factory=TierChanges)
    cloud: TierChanges = field(default_factory=TierChanges)
    slot_seconds: Annotated[float, Meta(ge=1e-3, le=3600)] = 1.0
    solver_seconds: Annotated[float, Meta(ge=0, le=86_400)] = 5.0  # 0 leaves the program out
    # One placement, in place of the paper's studies:
    requests: Count | None = None
    request: tuple[OwnRequest, ...] = ()
    weight: Annotated[float, Meta(ge=0, le=1)] | None = None
    pool: Pool | None = None
    # The numbers of requests in the studies:
    exact_sizes: Counts = (3, 5)
    basic_sizes: Counts = (10, 20, 30, 40, 50, 60)
    extended_sizes: Counts = (200, 600, 1200)

    def __post_init__(self) -> None:
        if self.requests and self.request:
            raise ValueError("give a number of requests or [[request]] tables, not both")

    @property
    def single(self) -> bool:
        """Whether it asks for something that the studies vary for themselves."""
        machines = (changes.machines for changes in (self.edge, self.fog, self.cloud))
        given = (self.requests, self.weight, self.pool, *machines)
        return bool(self.request) or any(value is not None for value in given)

    def problem(self, count: int, pool: Pool, weight: float, seed: int) -> Problem:
        changed = zip(machines_for(count, pool), (self.edge, self.fog, self.cloud), strict=True)
        tiers = [
            replace(tier, **{k: v for k, v in asdict(changes).items() if v is not None})
            for tier, changes in changed
        ]
        slowest = min(tiers, key=lambda tier: tier.gips)
        own = [request.on(slowest) for request in self.request]
        return Problem(own or draw_requests(count, seed, tiers), tiers, weight)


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
    best: program.Solution | None = None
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


def compare(case: Scenario, problem: Problem, audit: Audit) -> Comparison:
    heuristic, bound = audit.place(problem), None
    if not case.solver_seconds:
        return Comparison(heuristic, remark="not run")
    try:
        bound = program.lower_bound(problem, slot=case.slot_seconds, seconds=case.solver_seconds)
        best = program.solve(problem, slot=case.slot_seconds, seconds=case.solver_seconds)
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


def run_single(case: Scenario, seed: int) -> Result:
    count, audit = len(case.request) or case.requests or 10, Audit()
    weight = 0.5 if case.weight is None else case.weight
    problem = case.problem(count, case.pool or "cloud-rich", weight, seed)
    found = compare(case, problem, audit)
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
