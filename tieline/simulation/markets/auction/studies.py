"""The forecaster's errors and the three modes compared, on the pure functions."""

from collections import defaultdict
from fractions import Fraction
from typing import get_args

import numpy as np
from msgspec.structs import replace

from gridcore.results import Chart, Figure, Result, Series, Table, joined
from market.auction import experts
from market.auction.clearing import Step, clear
from market.auction.settings import Mode
from market.history import Floats
from tieline.simulation.markets.auction.examples import gain_from
from tieline.simulation.markets.auction.scenario import (
    Community,
    Household,
    Scenario,
    in_local_time,
)

_UNSCORED = 21 * 24
_LIES = (Fraction(4, 5), Fraction(19, 20), Fraction(21, 20), Fraction(5, 4))  # of the true price
_MOST_LIARS = 12
_CORRECTED = "weighted experts"


def _backtest(series: Floats) -> tuple[dict[str, Floats], Floats]:
    """Each method's forecasts as hours × series, from the second day on, and the last weights."""
    weights = np.full((len(series), len(experts.NAMES)), float(experts.FIRST_WEIGHT))
    regret = np.zeros_like(weights)
    scale = np.maximum(series[:, : 24 * experts.DAYS].mean(axis=1, keepdims=True), 1e-6)
    said = defaultdict(list)
    for hour in range(24, series.shape[1]):
        advised, actual = experts.advice(series[:, :hour]), series[:, hour]
        trust = np.exp(regret.min(axis=1, keepdims=True) - regret)
        said[_CORRECTED].append(experts.forecast(advised, weights))
        said["equation 1 as printed"].append((advised * weights).mean(axis=1))
        said["equal weights"].append(advised.mean(axis=1))
        said["exponential weights"].append(experts.forecast(advised, trust))
        for name, column in zip(experts.NAMES, advised.T, strict=True):
            said[name].append(column)
        weights = experts.reweigh(weights, advised, actual)
        regret = 0.98 * regret + np.abs(advised - actual[:, None]) / scale
    return {name: np.array(values) for name, values in said.items()}, weights


def forecasting(town: Community) -> Result:
    series = np.vstack([town.all_use, town.all_use.sum(axis=0)])
    said, weights = _backtest(series)
    scored = slice(min(_UNSCORED, series.shape[1] // 2 + 12) - 24, None)
    errors = {n: np.abs(v - series.T[24:])[scored].mean(axis=0) for n, v in said.items()}
    rows = [[name, round(e[:-1].mean(), 3), round(e[-1], 3)] for name, e in errors.items()]
    days = slice(-min(48, len(said[_CORRECTED])), None)
    return Result(
        figures=[
            Figure("forecast_error", round(errors[_CORRECTED][:-1].mean(), 3), "kW", note="a home"),
            Figure("persistence_error", round(errors["last slot"][:-1].mean(), 3), "kW"),
        ],
        tables=[Table("forecasts", ["next_hour_method", "mae_home_kw", "mae_sum_kw"], rows)],
        charts=[
            Chart(
                name="forecast",
                title="The next-hour forecast of all homes together",
                y_label="kW",
                times=town.times[days],
                series=[
                    Series("Metered", series[-1, days].tolist()),
                    Series("Forecast", said[_CORRECTED][days, -1].tolist(), "dashed"),
                ],
            ),
            Chart(
                name="weights",
                title="The experts' weights at the end, averaged over the homes",
                y_label="weight",
                labels=list(experts.NAMES),
                series=[Series("Weight", weights[:-1].mean(axis=0).tolist(), "bar")],
            ),
        ],
    )


def _day_of_auctions(scenario: Scenario, town: Community, seed: int) -> list[float]:
    """Welfare, remainder, the best gain from a lie, and peak over mean with and without."""
    settings, last = in_local_time(scenario, town).auction, town.first + scenario.hours
    homes = {name: Household(scenario, name, seed) for name in town.names}
    needs = np.rint(1000 * np.maximum(town.use - town.generation, 0)).astype(int)
    welfare = remainder = gain = Fraction(0)
    loads = []
    for hour in range(last - 24, last):
        start, need = town.times[hour], needs[:, hour].tolist()
        bids = {
            name: home.bid(wh, settings.grid_price(start))
            for (name, home), wh in zip(homes.items(), need, strict=True)
        }
        usual = needs[:, hour % 24 : max(hour, 24) : 24][:, -7:].sum(axis=0).mean()
        wh = round(settings.supply_share * usual)
        supply = [Step(wh - wh % 1000 if settings.mode == "paper" else wh, settings.ask(start))]
        outcome = clear(bids, supply, settings.mode)
        welfare, remainder = welfare + outcome.welfare, remainder + outcome.remainder
        loads.append(sum(need) + sum(h.shift(outcome.awards[n].wh) for n, h in homes.items()))
        for liar in town.names[hour % 4 : _MOST_LIARS : 4]:
            for factor in _LIES:
                lie = [Step(step.wh, factor * Fraction(step.price)) for step in bids[liar]]
                gain = max(gain, gain_from(lie, liar, bids, supply, settings.mode))
    before = needs[:, last - 24 : last].sum(axis=0)
    ratios = [np.max(load) / max(np.mean(load), 1) for load in (np.array(loads), before)]
    return [round(float(value), 4) for value in (welfare, remainder, gain, *ratios)]


def _modes(scenario: Scenario, town: Community, seed: int) -> Result:
    days = {
        mode: _day_of_auctions(
            replace(scenario, auction=replace(scenario.auction, mode=mode)), town, seed
        )
        for mode in get_args(Mode)
    }
    *_, shifted, before = days[scenario.auction.mode]
    columns = ["mode", "welfare", "remainder", "best_gain_from_lying", "peak_to_average"]
    return Result(
        figures=[
            Figure("peak_to_average", shifted, paper="lower", note="losers wait an hour"),
            Figure("peak_to_average_before", before),
        ],
        tables=[Table("modes", columns, [[mode, *day[:4]] for mode, day in days.items()])],
        notes=["The tables of forecasts and modes come from the same functions, without the wire."],
    )


def run(scenario: Scenario, town: Community, seed: int) -> Result:
    return joined(forecasting(town), _modes(scenario, town, seed))
