"""The paper's other results, on the pure functions."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gridcore.results import Chart, Figure, Result, Series, Table, joined
from gridcore.sheets import Profiles
from market.history import Floats
from market.vpp import exact, genetic, hierarchy, model
from market.vpp.model import Capacity, Correction, Goal, Member, Plan, Pool, Prices
from tieline.simulation import loads
from tieline.simulation.markets.vpp import examples
from tieline.simulation.markets.vpp.scenario import Scenario

Solver = Callable[[Pool, Goal], Plan]
_MINUTES = [5.0 * step for step in range(examples.STEPS)]
_PLANT = 50  # members of a first-level plant


def _accuracy(plan: Plan, asked: Floats) -> float:
    return model.accuracy(asked, plan.p.sum(axis=0), np.ones(len(asked)))


def _chart(name: str, title: str, y_label: str, lines: dict[str, Floats]) -> Chart:
    series = [Series(label, values.tolist(), "step") for label, values in lines.items()]
    return Chart(
        name=name, title=title, y_label=y_label, x_label="minute", x=_MINUTES, series=series
    )


def _instances(
    scenario: Scenario, load: Profiles | None, seed: int
) -> Iterator[tuple[str, Pool, Floats]]:
    homes = load or loads.synthetic_homes(scenario.members, seed, days=scenario.draws)
    asked = examples.curve(scenario.members / 5)
    for number in range(scenario.draws):
        noisy = examples.forecasts("noisy", scenario.members, seed + number)
        smooth = examples.forecasts("smooth", scenario.members, seed + number)
        evening = examples.evening(homes, scenario.members, number)
        yield "smooth", examples.generators(smooth), asked
        yield "noisy", examples.generators(noisy), asked
        name = "real homes" if load else "synthetic homes"
        yield name, examples.generators(evening), examples.homes_request(evening)
        yield "curtailable", examples.generators(noisy, fixed=False), asked


def capacity(
    scenario: Scenario, load: Profiles | None, seed: int, solvers: dict[str, Solver]
) -> Result:
    trials: dict[tuple[str, str], list[list[float]]] = {}
    charts: list[Chart] = []
    for name, pool, asked in _instances(scenario, load, seed):
        plans = {label: solve(pool, Capacity(asked)) for label, solve in solvers.items()}
        best = plans["exact"]
        for label, plan in plans.items():
            reached = _accuracy(plan, asked)
            spilled = (pool.high[plan.joined] - plan.p[plan.joined]).sum(axis=0) @ pool.hours
            gap = max((best.bound or 0) - reached, 0)
            row = [reached, gap, plan.joined.sum(), plan.seconds, spilled, plan.status == "optimal"]
            trials.setdefault((name, label), []).append([*map(float, row)])
        if name == "noisy" and not charts:
            lines = {label: plan.p.sum(axis=0) for label, plan in plans.items()}
            charts = [_chart("solvers", "A noisy pool follows", "kW", {"asked": asked, **lines})]
    means = {key: np.mean(rows, axis=0).round(4).tolist() for key, rows in trials.items()}
    columns = ["pool", "solver", "accuracy", "gap", "members", "seconds", "spilled_kwh", "proven"]
    figures = [
        Figure(f"accuracy_{name.split()[-1]}_{label}", row[0], paper="0.97–0.98")
        for (name, label), row in means.items()
    ]
    table = Table("solvers", columns, [[*key, *row] for key, row in means.items()])
    return Result(figures=figures, tables=[table], charts=charts)


def prices(scenario: Scenario, seed: int, solvers: dict[str, Solver]) -> Result:
    pool = examples.mixed(examples.forecasts("smooth", scenario.members, seed))
    request, half = Prices(np.repeat([0.30, 0.10], examples.STEPS // 2), 10), examples.STEPS // 2
    plans = {label: solve(pool, request) for label, solve in solvers.items()}
    as_produced = pool.only(pool.fixed)
    plain = exact.solve(as_produced, request)

    def profit(own: Pool, plan: Plan) -> float:
        return round(float(model.profits(own, plan.joined, plan.p, request.per_kwh).sum()), 4)

    lines = {label: plan.p.sum(axis=0) for label, plan in plans.items()}
    lines |= {"as produced": plain.p.sum(axis=0)}
    figures = [
        *(Figure(f"price_profit_{n}", profit(pool, p), "€", 11.25) for n, p in plans.items()),
        Figure("price_profit_as_produced", profit(as_produced, plain), "€"),
        Figure("price_members", int(plans["exact"].joined.sum()), paper=10),
        Figure("price_diversity_risk", model.diversity_risk(pool, plans["exact"].joined)),
    ]
    dear, cheap = (examples.STEP_HOURS * kw.sum() for kw in np.split(lines["exact"], [half]))
    figures += [
        Figure("price_dear_half", round(dear, 2), "kWh", "more"),
        Figure("price_cheap_half", round(cheap, 2), "kWh", "less", "batteries recharge"),
    ]
    chart = _chart("prices", "Following 0.30, then 0.10 €/kWh", "kW", lines)
    return Result(figures=figures, charts=[chart])


def worked_case() -> tuple[list[Pool], Correction]:
    """40 kW at PF 0.75, and two plants of eight that give 30 kW in all, down to PF 0.9."""
    one = np.ones(examples.STEPS)
    plant = examples.generators(np.tile(30 / 16 * one, (8, 1)))
    able = [replace(m, var=np.inf, var_ratio=model.var_ratio(0.9)) for m in plant.members]
    site = Correction(40 * one, 40 * model.var_ratio(0.75) * one, target=1.0, gross=True)
    return [Pool(able, plant.hours)] * 2, site


def correction(solvers: dict[str, Solver]) -> Result:
    plants, site = worked_case()
    flat, meter = Pool(plants[0].members * 2, plants[0].hours), replace(site, gross=False)
    _, plan = hierarchy.solve(plants, site, solvers["exact"])
    zero = 0 * flat.hours
    inverters = Pool([Member(name="pv", low=zero, high=zero, var=1.5)] * 16, flat.hours)
    usual = replace(meter, target=0.95)

    def factor(request: Correction, plan: Plan) -> Floats:
        return model.power_factor(*request.site(plan.p.sum(axis=0), plan.q.sum(axis=0)))

    lines = {
        "before": model.power_factor(site.kw, site.kvar),
        "gross": factor(site, plan),
        "gross_genetic": factor(site, solvers["genetic"](flat, site)),
        "at_meter": factor(meter, plan),
        "vars_only": factor(usual, solvers["exact"](inverters, usual)),
    }
    beside: dict[str, tuple[float | str | None, str]] = {
        "before": (0.75, ""),
        "gross": ("near 1", "two levels; generation added to the site's kW"),
        "gross_genetic": ("near 1", "one level"),
        "at_meter": (None, "the same plan; generation lowers the import"),
        "vars_only": (0.95, "at the meter, from inverters of 1.5 kvar"),
    }
    figures = [
        *(Figure(f"pf_{n}", round(pf.mean(), 4), "", *beside[n]) for n, pf in lines.items()),
        Figure("pf_members", int(plan.joined.sum()), paper=16),
        Figure("pf_generation", round(plan.p.sum(axis=0).mean(), 2), "kW", "about 30"),
        Figure("pf_supplied", round(plan.q.sum(axis=0).mean(), 2), "kvar"),
    ]
    series = [Series("Power factor", [pf.mean() for pf in lines.values()], "bar")]
    title, labels = "Correcting a site of 40 kW", [name.replace("_", " ") for name in lines]
    chart = Chart(name="power_factor", title=title, y_label="PF", labels=labels, series=series)
    return Result(figures=figures, charts=[chart])


def levels(scenario: Scenario, seed: int) -> Result:
    rows: list[list[Any]] = []
    for size in scenario.sizes:
        kw, asked = examples.forecasts("noisy", size, seed), examples.curve(size / 5)
        plants = [examples.generators(kw[n : n + _PLANT]) for n in range(0, size, _PLANT)]
        seconds = scenario.solver_seconds / 6  # for the whole search, on one level or on two
        for label, solve in (("exact", exact.solve), ("genetic", genetic.solve)):
            flat = solve(examples.generators(kw), Capacity(asked), seconds)
            each = partial(solve, seconds=seconds / len(plants))
            for count, plan in enumerate(
                (flat, hierarchy.solve(plants, Capacity(asked), each)[1]), 1
            ):
                rows.append(
                    [size, label, count, round(_accuracy(plan, asked), 4), round(plan.seconds, 2)]
                )
    if not rows:
        return Result()
    series = [
        Series(f"{label}, {count} level{'s' * (count - 1)}", [row[3] for row in rows[n::4]])
        for n, (_, label, count, *_) in enumerate(rows[:4])
    ]
    chart = Chart(
        name="levels",
        title="One level or two, in the same time",
        y_label="accuracy",
        x_label="members",
        x=[*map(float, scenario.sizes)],
        series=series,
    )
    note = f"{scenario.sizes[-1]} members"
    figures = [
        Figure("flat_seconds", rows[-4][4], "s", "too slow", note),
        Figure("two_level_seconds", rows[-3][4], "s", "under 600", note),
    ]
    table = Table("levels", ["members", "solver", "levels", "accuracy", "seconds"], rows)
    return Result(figures=figures, tables=[table], charts=[chart])


def run(scenario: Scenario, load: Profiles | None, seed: int) -> Result:
    solvers: dict[str, Solver] = {
        "exact": partial(exact.solve, seconds=scenario.solver_seconds),
        "genetic": partial(genetic.solve, seconds=scenario.solver_seconds, seed=seed),
    }
    studies = [capacity(scenario, load, seed, solvers), prices(scenario, seed, solvers)]
    parts = [*studies, correction(solvers), levels(scenario, seed)]
    note = (
        "The activation ran through real servers and clients. The tables `solvers` and `levels`, "
        "and the figures from accuracy_smooth_exact on, come from the solvers alone. The paper's "
        "pools are unpublished, so its figures can be matched only in kind."
    )
    return joined(*parts, Result(notes=[note]))
