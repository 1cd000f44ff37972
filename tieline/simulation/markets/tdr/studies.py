"""The paper's statistics, over many draws and days. These run in process, on the pure functions."""

from collections.abc import Iterator
from datetime import timedelta
from itertools import product
from typing import Any

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from gridcore.results import Chart, Figure, Result, Series, Table
from gridcore.sheets import Profiles
from market.history import Floats
from market.tdr.fuzzy import Controller
from market.tdr.negotiation import Talks, negotiate, open_talks
from market.tdr.scores import FIRST_SCORE
from tieline.simulation.markets.tdr.scenario import Homes, Scenario, in_month, in_window

_PAPER = {
    (10, 12, "good"): "94.6",
    (10, 12, "mixed"): "93.9",
    (10, 12, "poor"): "92.0",
    (10, 11, "good"): "100",
    (10, 11, "mixed"): "98.3",
    (10, 11, "poor"): "95.6",
    (50, 60, "mixed"): "91.0–91.6",
}
_PEAK_KW, _CUT_KW = 45.0, 10.82
_HOUR, _DAY = timedelta(hours=1), timedelta(days=1)
_EVENTS = 30


def in_process(scenario: Scenario, talks: Talks, controllers: list[Controller]) -> Talks:
    available = np.array(talks.available)
    own = {one: np.array([one is other for other in controllers]) for one in set(controllers)}

    def respond(asked: Floats) -> Floats:
        answers = np.zeros(len(asked))
        for one, its in own.items():
            answers[its] = one.answer(asked[its], available[its], 1000 * scenario.capacity_kw)
        return answers

    return negotiate(talks, respond)


def _trials(scenario: Scenario, load: Profiles | None, seed: int) -> Table:
    rows = []
    cases = [*product(_PAPER, ["paper"]), *product([c for c in _PAPER if "mixed" in c], ["single"])]
    for (count, target, cooperation), mode in cases:
        case, homes = replace(scenario, cooperation=cooperation), Homes(scenario, load, seed)
        controllers, runs = case.controllers(count), []
        for _ in range(scenario.draws):
            available, scores = homes.draw(count), homes.random.uniform(900, 1100, count)
            talks = open_talks(1000 * target, available, available, scores=scores, mode=mode)  # type: ignore[arg-type]
            talks = in_process(case, talks, controllers)
            spread = float(np.std(talks.committed / np.maximum(available, 1)))
            runs.append([100 * talks.compliance, len(talks.rounds), talks.messages, spread])
        mean, deviation = np.mean(runs, axis=0).tolist(), float(np.std(runs, axis=0)[0])
        paper = _PAPER[count, target, cooperation] if mode == "paper" else ""
        numbers = [*(round(x, 1) for x in (mean[0], deviation, *mean[1:3])), round(mean[3], 3)]
        rows.append([mode, count, target, cooperation, paper, *numbers])
    columns = ["mode", "homes", "target_kw", "cooperation", "paper_%", "compliance_%", "sd"]
    return Table("trials", [*columns, "rounds", "messages", "sd_of_share_given"], rows)


def _controller() -> Table:
    points = [(0, 0), (0.55, 0.6), (1, 1), (0.5, 0.3), (0.3, 0.7)]
    tables = [Controller("poor"), Controller("good")]
    rows = [[*at, *(round(float(one.infer(*at)[0]), 3) for one in tables)] for at in points]
    return Table("controller", ["drr", "csr", "poor", "good"], rows)


def _scores(scenario: Scenario) -> tuple[list[Figure], Chart]:
    """Ten homes alike in all but their demand."""
    demand, scores = np.linspace(3600, 5400, 10), [[FIRST_SCORE] * 10]
    controllers = replace(scenario, cooperation="good").controllers(10)
    for _ in range(_EVENTS):
        talks = open_talks(12_000, np.full(10, 1200), demand, scores=scores[-1])
        scores.append(in_process(scenario, talks, controllers).scores)
    ends = {"lightest": 0, "heaviest": -1}
    note = f"from 1000, after {_EVENTS} events"
    figures = [
        Figure(f"score_{name}", round(scores[-1][at]), "", "falls" if at else "rises", note)
        for name, at in ends.items()
    ]
    series = [Series(f"The {name} user", [row[at] for row in scores]) for name, at in ends.items()]
    x = [*map(float, range(len(scores)))]
    return figures, Chart(
        name="scores", title="Reward scores", y_label="Score", x_label="Event", x=x, series=series
    )


def _days(load: Profiles, scenario: Scenario) -> Iterator[tuple[Floats, Floats, NDArray[np.bool_]]]:
    """Ten homes' days at a peak of 45 kW, each with its forecast and the event's hours."""
    kw, slots = np.array(list(load.kw.values())), _DAY // load.step
    inside, wanted = in_window(load, scenario), in_month(load, scenario)
    starts = [i for i, t in enumerate(load.times) if (t.hour, t.minute) == (0, 0) and wanted[i]]
    for first in range(0, max(1, len(kw) - 9), 10):
        total = kw[first : first + 10].sum(axis=0)
        for at in starts:
            day = total[at : at + slots]
            if at >= 7 * slots and len(day) == slots and day.mean() > 0:
                forecast = total[at - 7 * slots : at].reshape(7, slots).mean(axis=0)
                scale = _PEAK_KW / day.max()
                yield day * scale, forecast * scale, inside[at : at + slots]


def _into_valley(day: Floats, amount: float) -> Floats:
    ordered = np.sort(day)
    level = ((amount + np.cumsum(ordered)) / np.arange(1, len(day) + 1)).min()
    return np.asarray(np.maximum(day, level))


def _peaks(load: Profiles, scenario: Scenario) -> tuple[list[Figure], list[Table]]:
    hours, outcomes = load.step / _HOUR, dict[str, list[list[float]]]()
    for day, forecast, inside in _days(load, scenario):
        flat, floor = np.minimum(day, _CUT_KW) * inside, _PEAK_KW - _CUT_KW
        following = np.roll(np.arange(len(day)) < 6 / hours, np.argmax(inside) + inside.sum())
        foreseen = np.minimum(
            day, np.clip(forecast - forecast.max() * floor / _PEAK_KW, 0, _CUT_KW)
        )
        cuts = {
            "shaped, perfect forecast": np.maximum(day - floor, 0),
            "shaped, 7-day mean": foreseen,
        }
        cuts["flat, all days"] = flat
        if peak_inside := inside[day.argmax()]:
            cuts["flat, peak in window"] = flat
        after = {name: (_into_valley(day - cut, cut.sum()), cut) for name, cut in cuts.items()}
        if peak_inside:
            rebound = flat.sum() * following / following.sum()
            after["flat, peak in window, back within 6 h"] = day - flat + rebound, flat
        for name, (kw, cut) in after.items():
            pars = [one.max() / one.mean() for one in (day, kw)]
            fall = 100 * (1 - kw.max() / _PEAK_KW)
            outcomes.setdefault(name, []).append([fall, cut.sum() * hours, *pars])
    rows: list[list[Any]] = []
    for name, days in sorted(outcomes.items()):
        values = np.array(days)
        falls = np.percentile(values[:, 0], [10, 50, 90]).round(1).tolist()
        reached = round(100 * float(np.mean(values[:, 0] >= 22)))
        rows.append([name, len(days), *falls, reached, *np.median(values, 0)[1:].round(2).tolist()])
    columns = ["cut", "days", "fall_p10_%", "fall_median_%", "fall_p90_%", "reach_22_%"]
    table = Table("peaks", [*columns, "shed_kwh", "par_before", "par_after"], rows)
    note = "median of the days that peak in the window"
    figures = [
        Figure(name, row[at], unit, paper, note)
        for row in rows
        if row[0] == "flat, peak in window"
        for name, at, unit, paper in (
            ("peak_fall", 3, "%", 22),
            ("par_before", 7, "", 3.42),
            ("par_after", 8, "", 2.92),
        )
    ]
    return figures, [table] if rows else []


def run(scenario: Scenario, load: Profiles, real: bool, seed: int) -> Result:
    scores, chart = _scores(scenario)
    figures, peaks = _peaks(load, scenario)
    note = (
        "The tables rounds and homes come from the event on the wire. "
        f"The others are computed in process, with {scenario.draws} draws for each trial."
    )
    return Result(
        figures=[*scores, *figures],
        tables=[_trials(scenario, load if real else None, seed), _controller(), *peaks],
        charts=[chart],
        notes=[note, *([] if peaks else ["The peak study needs over a week of load."])],
    )
