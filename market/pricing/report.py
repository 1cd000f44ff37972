"""A plan, and a day's bills, as the operator sees them."""

from collections.abc import Mapping, Sequence
from datetime import datetime

from gridcore.results import Chart, Figure, Result, Series, Table
from market.history import Floats
from market.pricing.scheduling import Plan
from market.pricing.trade import Tariff
from market.settlement.accounts import Account


def plan_result(
    times: list[datetime], plan: Plan, tariff: Tariff, prices: Sequence[Floats]
) -> Result:
    def chart(name: str, title: str, unit: str, rows: dict[str, Floats]) -> Chart:
        series = [Series(label, row.tolist(), "step") for label, row in rows.items()]
        return Chart(name=name, title=title, y_label=unit, times=times, series=series)

    parts = {"Jobs": plan.jobs.sum(axis=0), "From stores": plan.released.sum(axis=0)}
    named = {"Grid": tariff.price, "Buyers pay": prices[0], "Sellers get": prices[1]}
    return Result(
        title=f"The plan for {len(times)} hours from {times[0]:%F %H:%M} UTC",
        figures=[
            Figure("hours", len(times)),
            Figure("jobs", len(plan.jobs)),
            Figure("peak_planned", float(plan.grid.max()), "kW"),
            Figure("bills", tariff.bills(plan.grid)),
            Figure("utility_cost", tariff.utility_cost(plan.grid)),
        ],
        charts=[
            chart("plan", "Planned load", "kW", {"Grid": plan.grid, **parts}),
            chart("prices", "Announced prices", "For a kWh", named),
        ],
    )


def bills_result(day: str, bills: Mapping[str, Account]) -> Result:
    rows = [[home, bill.energy_wh / 1000, bill.total] for home, bill in bills.items()]
    return Result(
        title=f"The bills for {day}",
        figures=[
            Figure("used", sum(bill.energy_wh for bill in bills.values()) / 1000, "kWh"),
            Figure("bills", float(sum(bill.total for bill in bills.values()))),
        ],
        tables=[Table("homes", ["home", "used_kwh", "bill"], rows)],
    )
