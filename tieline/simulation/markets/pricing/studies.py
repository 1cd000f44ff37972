"""The paper's figures, over many days. These run in process, on the pure functions."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np
from msgspec.structs import replace

from gridcore.results import Chart, Figure, Result, Series, Table
from market import forecasts
from market.history import Floats
from market.pricing import uncoordinated
from market.pricing.scheduling import schedule, with_jobs
from market.pricing.settings import PricingSettings
from market.pricing.trade import Stores, clear, trade
from tieline.fog import network
from tieline.simulation.markets.pricing.scenario import Day, Scenario, Street

UNSCHEDULED, HERDED, SCHEDULED = "unscheduled", "earliest cheap hours", "scheduled"
NO_MARKET = "no market"
_EVENING = (17, 22)
_UNSCORED = 21 * 24
_HOME_BYTES, _FOG_BYTES = 575, 900
_WAN, _LAN = 10e6, 1e9


def _with_no_market(day: Day) -> Floats:
    """Jobs follow their home's own shape, and each battery serves its home whenever it can."""
    shape = np.maximum(day.fixed, 1e-9)
    jobs = np.array([task.energy * shape[task.home] / shape[task.home].sum() for task in day.tasks])
    load = with_jobs(day.fixed, day.tasks, jobs)
    return np.asarray((load - day.stores.release(np.maximum(load, 0))).sum(axis=0))


def grid_loads(day: Day, settings: PricingSettings, seed: int) -> dict[str, Floats]:
    tariff, stores = day.tariff(settings), day.stores

    def trading(jobs: Floats) -> Floats:
        load = with_jobs(day.fixed, day.tasks, jobs)
        return np.asarray((load - trade(load, stores, tariff)[0]).sum(axis=0))

    usual, random = day.unscheduled(), np.random.default_rng(seed)
    loads = {
        "unscheduled, no PV": with_jobs(day.fixed, day.tasks, usual).sum(axis=0),
        UNSCHEDULED: trading(usual),
        NO_MARKET: _with_no_market(day),
        HERDED: trading(uncoordinated.cheapest(day.tasks, tariff)),
        "random cheap hours": trading(uncoordinated.cheapest(day.tasks, tariff, random)),
        "best replies in turn": trading(
            uncoordinated.best_responses(day.tasks, trading(0 * usual), tariff)
        ),
        SCHEDULED: schedule(
            day.fixed, day.tasks, tariff, stores, paper=settings.mode == "paper"
        ).grid,
    }
    if day.past.shape[2] == 7 * 24:
        load, pv = (forecasts.daily_mean(day.past[:, n], len(day.times)) for n in (0, 1))
        plan = schedule(load, day.tasks, tariff, Stores(pv, stores.capacity, stores.stored))
        released = stores.release((plan.released + stores.pv - pv) * tariff.peak)
        net = with_jobs(day.fixed, day.tasks, plan.jobs) - released
        loads["scheduled on a 7-day mean"] = np.maximum(net.sum(axis=0), 0)
    return loads


def _cases(days: list[Day], settings: PricingSettings, seed: int) -> tuple[list[Figure], Table]:
    measures: dict[str, list[list[float]]] = defaultdict(list)
    evening = replace(settings, peak_hours=_EVENING)
    for number, day in enumerate(days):
        tariff, late = day.tariff(settings), day.tariff(evening)
        cases = {
            name: (kw, tariff) for name, kw in grid_loads(day, settings, seed + number).items()
        }
        load = with_jobs(day.fixed, day.tasks, day.unscheduled())
        net = load - trade(load, day.stores, late)[0]
        cases["peak 17–22 h, unscheduled"] = net.sum(axis=0), late
        cases["peak 17–22 h, scheduled"] = (
            schedule(day.fixed, day.tasks, late, day.stores).grid,
            late,
        )
        for name, (kw, terms) in cases.items():
            ratio = kw.max() / kw.mean() if kw.mean() > 0 else 1
            measures[name].append([kw.max(), ratio, terms.bills(kw), terms.utility_cost(kw)])
    values = {name: np.array(rows) for name, rows in measures.items()}
    rows = [[name, len(own), *own.mean(axis=0).round(2).tolist()] for name, own in values.items()]
    gain, note = (values[UNSCHEDULED] - values[SCHEDULED]).mean(axis=0).round(2), "mean of the days"
    higher = {
        n: int(np.sum(values[n][:, 0] > values[UNSCHEDULED][:, 0] + 1e-3))
        for n in (HERDED, SCHEDULED)
    }
    figures = [
        Figure("par_fall", gain[1], "", 0.79, note),
        Figure("customers_save", gain[2], "a day", 74, note),
        Figure("utility_saves", gain[3], "a day", 96, note),
        Figure("peak_no_market", values[NO_MARKET][:, 0].mean().round(1), "kW", note=note),
        Figure("days_with_new_peak_by_price", higher[HERDED], note=f"of {len(days)}"),
        Figure("days_with_new_peak_by_schedule", higher[SCHEDULED], note=f"of {len(days)}"),
    ]
    return figures, Table(
        "cases", ["case", "days", "peak_kw", "par", "bills", "utility_cost"], rows
    )


def _peak_prices(days: list[Day], settings: PricingSettings) -> Table:
    """With no schedule, and with the PV as it is or scarce."""
    prices: dict[int, list[list[float]]] = defaultdict(list)
    for day in days:
        tariff, load = day.tariff(settings), with_jobs(day.fixed, day.tasks, day.unscheduled())
        scarce = Stores(day.stores.pv / 3, day.stores.capacity, day.stores.stored)
        deals = [trade(load, stores, tariff)[1] for stores in (day.stores, scarce)]
        for slot, full, third in zip(np.flatnonzero(tariff.peak), *deals, strict=True):
            prices[day.times[slot].hour].append([full.price, third.price, full.traded])
    rows = [[hour, *np.mean(own, axis=0).round(3).tolist()] for hour, own in prices.items()]
    return Table("local_price", ["hour", "price", "with_a_third_of_the_pv", "traded_kwh"], rows)


def _errors(street: Street) -> list[Table]:
    """Mean absolute error in kW, after three weeks of learning."""
    series, homes = np.vstack([street.load, street.load.sum(axis=0), street.pv]), len(street.load)
    length, said = series.shape[1], dict[str, Floats]()
    if length < _UNSCORED + 24:
        return []
    said["1 h: persistence"] = np.roll(series, 1, axis=1)
    filters = {
        "NLMS, the paper's": forecasts.Nlms(len(series), (1, 24)),
        "NLMS, ours": forecasts.Nlms(len(series), (1, 24), 24, 0.05, as_persistence=True),
    }
    for name, nlms in filters.items():
        ahead = np.zeros((len(series), 2, length + 24))
        for known in range(1, length):
            nlms.learn(series[:, :known])
            if known >= 24:
                ahead[:, [0, 1], [known, known + 23]] = nlms.predict(series[:, :known])
        said[f"1 h: {name}"], said[f"24 h: {name}"] = ahead[:, 0], ahead[:, 1]
    daily: dict[str, Callable[[Floats, int], Floats]] = {
        "yesterday": lambda past, hours: forecasts.daily_mean(past, hours, days=1),
        "7-day mean": forecasts.daily_mean,
        "14-day median": forecasts.daily_median,
    }
    for name, method in daily.items():
        days = [method(series[:, :known], 24) for known in range(_UNSCORED, length, 24)]
        said[f"24 h: {name}"] = np.hstack([series[:, :_UNSCORED], *days])
    rows = []
    for name, values in sorted(said.items()):
        error = np.abs(values[:, :length] - series)[:, _UNSCORED:].mean(axis=1)
        means = error[:homes].mean(), error[homes], error[homes + 1 :].mean()
        rows.append([name, *(round(float(mean), 3) for mean in means)])
    return [Table("forecast_errors", ["method", "home_kw", "sum_kw", "pv_kw"], rows)]


def _worked_prices() -> Table:
    cases = [(100, 40), (40, 100), (100, 0)]
    rows = [[*case, *clear(*case, 20, 5)] for case in cases]
    columns = [
        "wanted_kwh",
        "offered_kwh",
        "price_c",
        "traded_kwh",
        "buyers_pay_c",
        "sellers_get_c",
    ]
    return Table("price_function", columns, rows)


def _network(homes: int) -> tuple[Table, Chart]:
    """The paper gives no problem size: ours takes the fog node 0.1 s, and the cloud 1 ms."""
    rows: list[list[Any]] = []
    for errors in (0, 1e-5, 1e-4, 3e-4, 5e-4, 1e-3):
        rates = (
            network.bandwidth(_HOME_BYTES, homes, errors),
            network.bandwidth(_FOG_BYTES, 1, errors),
        )
        transfers = [network.transfer_delay(1500, errors, link) for link in (_WAN, _LAN)]
        delays = [
            network.scheduling_delay(1, speed, 1500, errors, link)
            for speed, link in ((1000, _WAN), (10, _LAN))
        ]
        rows.append(
            [f"{errors:g}", *map(round, rates), *(round(1000 * s, 4) for s in transfers + delays)]
        )
    columns = ["bit_errors", "cloud_b/s", "fog_b/s", "wan_ms", "lan_ms", "cloud_ms", "fog_ms"]
    chart = Chart(
        name="delay",
        title="Time to schedule",
        y_label="ms",
        x_label="Bit error rate",
        labels=[row[0] for row in rows],
        series=[Series(name, [row[at] for row in rows]) for name, at in (("Cloud", 5), ("Fog", 6))],
        log_y=True,
    )
    return Table("network", columns, rows), chart


def run(scenario: Scenario, street: Street, seed: int) -> Result:
    every, settings = street.days(), scenario.pricing
    days = [street.day(slots, scenario.homes) for slots in (every[:-7] or every)[::7]]
    (figures, cases), (links, delay) = _cases(days, settings, seed), _network(scenario.homes)
    loads = grid_loads(days[-1], settings, seed)
    herds = Chart(
        name="herding",
        title=f"{scenario.homes} homes: a price alone, and a schedule",
        y_label="kW",
        times=days[-1].times,
        series=[Series(n, loads[n].tolist(), "step") for n in (UNSCHEDULED, HERDED, SCHEDULED)],
    )
    note = (
        "The peaks and the tables hours and homes come from the day on the wire. The rest is "
        f"computed in process, for {scenario.homes} homes on {len(days)} days a week apart."
    )
    tables = [cases, _peak_prices(days, settings), *_errors(street), _worked_prices(), links]
    return Result(figures=figures, tables=tables, charts=[herds, delay], notes=[note])
