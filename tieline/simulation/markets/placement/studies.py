"""The paper's experiments on placement, each beside what the paper reports."""

import math
from collections.abc import Callable
from itertools import product
from typing import get_args

from msgspec.structs import replace

from gridcore.results import Chart, Figure, Result, Series, Table, joined
from market.placement.model import Placement, Problem
from market.placement.workload import FACILITY_WORK, OPERATOR_WORK, Pool
from tieline.simulation.markets.placement.scenario import Scenario
from tieline.simulation.markets.placement.single import Audit, compare, shares

_WEIGHTS = (0, 1)
_CASES: tuple[tuple[Pool, int], ...] = tuple(product(get_args(Pool), _WEIGHTS))


def _task_sizes() -> Result:
    sizes = {"operator": OPERATOR_WORK, **FACILITY_WORK}
    ratio = sizes["ramped"] / sizes["curtailable"]
    return Result(
        figures=[Figure("ramped_to_curtailable", ratio, paper=45, note="Table 3, as an input")],
        tables=[Table("task_sizes", ["task", "million_instructions"], [*map(list, sizes.items())])],
    )


def _gaps(scenario: Scenario, seed: int, audit: Audit) -> Result:
    found = {
        (count, pool, weight): compare(scenario, scenario.problem(count, pool, weight, seed), audit)
        for count in scenario.exact_sizes
        for pool, weight in _CASES
    }
    rows = [
        [
            *key,
            one.heuristic.objective,
            one.best.placement.objective if one.best else None,
            one.gap,
            one.gap_at_most,
            one.remark,
        ]
        for key, one in found.items()
    ]
    figures = []
    for weight in _WEIGHTS:
        gaps = [one.gap for key, one in found.items() if key[2] == weight]
        known = [gap for gap in gaps if gap is not None]
        note = f"Fig. 5; a fraction, the worst of {len(known)} solved of {len(gaps)}"
        figures.append(
            Figure(f"heuristic_gap_w{weight}", max(known, default=None), paper="small", note=note)
        )
    columns = ["requests", "pool", "weight", "heuristic", "program", "gap", "gap_at_most", "solver"]
    chart = Chart(
        name="gaps",
        title="The heuristic's objective above the optimum",
        labels=[f"{count}, {pool}, w = {weight}" for count, pool, weight in found],
        x_label="Requests, pool and weight",
        y_label="fraction",
        series=[
            Series("above the slot optimum", [one.gap for one in found.values()], "bar"),
            Series("above the lower bound", [one.gap_at_most for one in found.values()], "bar"),
        ],
    )
    return Result(figures=figures, tables=[Table("gaps", columns, rows)], charts=[chart])


def _without_deadlines(problem: Problem) -> Problem:
    return replace(problem, requests=[replace(r, deadline=math.inf) for r in problem.requests])


def _cost_and_time(scenario: Scenario, seed: int, audit: Audit) -> Result:
    sizes = sorted(scenario.basic_sizes)
    runs: dict[str, list[Placement]] = {}
    for weight in _WEIGHTS:
        problems = [scenario.problem(count, "cloud-rich", weight, seed) for count in sizes]
        runs[f"w = {weight}"] = [audit.place(problem) for problem in problems]
        runs[f"w = {weight}, no deadlines"] = [audit.place(_without_deadlines(p)) for p in problems]

    def chart(name: str, title: str, unit: str, of: Callable[[Placement], float]) -> Chart:
        series = [
            Series(label, [*map(of, run)], "dashed" if "," in label else "line")
            for label, run in runs.items()
        ]
        x = [*map(float, sizes)]
        return Chart(name=name, title=title, x=x, x_label="Requests", y_label=unit, series=series)

    soonest, cheapest, at = runs["w = 0"][-1], runs["w = 1"][-1], f"{sizes[-1]} requests"
    relaxed = runs["w = 1, no deadlines"][-1]
    return Result(
        figures=[
            Figure("cost_w0", soonest.cost, "c.u.", "dearer", f"Fig. 5; {at}"),
            Figure("cost_w1", cheapest.cost, "c.u.", "cheapest"),
            Figure("makespan_w0", soonest.makespan, "s", "fastest", f"Fig. 6; {at}"),
            Figure("makespan_w1", cheapest.makespan, "s", "slower"),
            Figure("makespan_w1_no_deadlines", relaxed.makespan, "s", "under 400"),
        ],
        charts=[
            chart("cost", "The cost of a round", "c.u.", lambda placement: placement.cost),
            chart("makespan", "The time for a round", "s", lambda placement: placement.makespan),
        ],
    )


def _tiers_used(scenario: Scenario, seed: int, audit: Audit) -> Result:
    runs = {
        (count, pool, weight): audit.place(scenario.problem(count, pool, weight, seed))
        for count in sorted(scenario.extended_sizes)
        for pool, weight in _CASES
    }
    scarce = {(n, w): shares(run) for (n, pool, w), run in runs.items() if pool == "edge-rich"}
    most = max(scenario.extended_sizes)
    note = f"Fig. 7; {most} requests, edge-rich"
    rows = [[*key, *shares(run), len(run.late)] for key, run in runs.items()]
    columns = ["requests", "pool", "weight", "edge_%", "fog_%", "cloud_%", "late"]
    chart = Chart(
        name="tiers",
        title="Where tasks run when the cloud is scarce",
        labels=[f"{count}, w = {weight}" for count, weight in scarce],
        x_label="Requests and weight",
        y_label="% of tasks",
        series=[
            Series(name, [split[index] for split in scarce.values()], "bar")
            for index, name in enumerate(("edge", "fog", "cloud"))
        ],
    )
    return Result(
        figures=[
            Figure("edge_and_fog_share_w0", sum(scarce[most, 0][:2]), "%", "most", note),
            Figure("cloud_share_w1", scarce[most, 1][2], "%", "most"),
            Figure("late_requests", sum(len(run.late) for run in runs.values())),
        ],
        tables=[Table("tiers", columns, rows)],
        charts=[chart],
    )


def _accelerators(scenario: Scenario, seed: int, audit: Audit) -> Result:
    """The edge runs 30 % faster than the cloud, and the deadlines stay as they were."""
    rows, figures = [], []
    for pool, weight in _CASES:
        problem = scenario.problem(max(scenario.extended_sizes), pool, weight, seed)
        edge, fog, cloud = problem.tiers
        plain = audit.place(problem)
        fast = audit.place(
            replace(problem, tiers=[replace(edge, gips=1.3 * cloud.gips), fog, cloud])
        )
        makespan = 100 * (plain.makespan / fast.makespan - 1)
        ends = 100 * (plain.summed_ends / fast.summed_ends - 1)
        rows.append([pool, weight, makespan, ends])
        if pool == "cloud-rich":
            name, paper = f"slower_without_accelerators_w{weight}", (23, 27)[weight]
            figures.append(Figure(name, makespan, "%", paper, "Fig. 8; makespan, cloud-rich"))
    chart = Chart(
        name="accelerators",
        title="How much slower a round is without accelerators on the edge",
        labels=[f"{pool}, w = {weight}" for pool, weight in _CASES],
        y_label="%",
        series=[
            Series("makespan", [float(row[2]) for row in rows], "bar"),
            Series("sum of end times", [float(row[3]) for row in rows], "bar"),
            Series("the paper", [(23, 27)[weight] for _, weight in _CASES], "points"),
        ],
    )
    columns = ["pool", "weight", "makespan_longer_%", "summed_ends_longer_%"]
    table = Table("accelerators", columns, rows)
    return Result(figures=figures, tables=[table], charts=[chart])


def run(scenario: Scenario, seed: int) -> Result:
    audit = Audit()
    studies = (_gaps, _cost_and_time, _tiers_used, _accelerators)
    parts = [_task_sizes(), *(study(scenario, seed, audit) for study in studies)]
    checked = Result(
        figures=audit.figures(),
        notes=[
            "Weight 0 asks for the soonest ends, and 1 for the least cost. The paper's text gives "
            "no machine counts or plotted values, so its figures can agree only in kind. Transfer "
            "time is ignored, as in the paper, so its Table 4 is not used.",
            "At the paper's prices an accelerated edge still costs more for each instruction than "
            "the fog or the cloud, so at weight 1 few tasks go there, and Fig. 8 is not met.",
        ],
    )
    return joined(*parts, checked, title="Placement of market tasks on edge, fog and cloud")
