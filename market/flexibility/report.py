"""Clearings and deliveries as the operator sees them."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any

import numpy as np

from gridcore.results import Chart, Figure, Result, Series, Table
from market.flexibility import network
from market.flexibility.ac import AcCheck
from market.flexibility.assets import Vehicle
from market.flexibility.case import Case, Clearing
from market.flexibility.clearing import NOTABLE_PU
from market.flexibility.delivery import Delivered
from market.flexibility.record import Day
from market.history import Floats

_MOST_LINES = 6
_SAME_PRICE = 0.002


def _values(array: Floats, digits: int) -> list[Any]:
    return list((array.round(digits) + 0.0).tolist())


def congestion_rent(case: Case, clearing: Clearing) -> float:
    """What all nodes would pay at their prices, less what the import costs."""
    flows, prices = network.flows_of(case, clearing), [clearing.prices, clearing.reactive_prices]
    paid = (np.array(prices) * flows.load).sum() - flows.kw[0] @ np.array(case.market.prices)
    return float(paid) * case.market.hours


def vehicle_delays(clearing: Clearing, hours: float) -> tuple[float, float] | None:
    """Hours past the earliest finish, summed: as the market weighs them, and to the last kWh."""
    delays = []
    for facility, rows in zip(clearing.facilities, clearing.asset_kw, strict=True):
        for asset, kw in zip(facility.assets, rows, strict=True):
            if isinstance(asset, Vehicle):
                late = np.maximum(0, np.arange(1, len(kw) + 1) - asset.earliest_finish(hours))
                delays.append([late @ kw / kw.sum(), late[kw > 0.01 * kw.max()].max()])
    weighted, last = hours * np.reshape(delays, (-1, 2)).sum(0)
    return (float(weighted), float(last)) if delays else None


def request_result(request_id: str, *notes: str) -> Result:
    return Result(title=f"Request {request_id} for flexibility", notes=[*notes])


def clearing_result(
    title: str,
    case: Case,
    clearing: Clearing,
    check: AcCheck,
    unasked_kw: Floats,
    times: Sequence[datetime],
) -> Result:
    flows, hours = network.flows_of(case, clearing), case.market.hours
    spilt = (network.available_kw(case) - clearing.generated_kw).sum() * hours
    figures = [
        Figure("cost", round(clearing.cost, 2), note="import, curtailment and discomfort"),
        Figure("rounds", len(clearing.rounds)),
        Figure("highest_price", round(float(clearing.prices.max()), 4), "per kWh"),
        Figure("lowest_price", round(float(clearing.prices.min()), 4), "per kWh"),
        Figure("congestion_rent", round(congestion_rent(case, clearing), 2) + 0.0),
        Figure("peak_import", round(float(flows.kw[0].max()), 1), "kW"),
        Figure("peak_import_unasked", round(float(unasked_kw.max()), 1), "kW"),
        Figure("curtailed", round(float(spilt), 1), "kWh"),
        Figure("lowest_voltage_ac", round(float(check.voltages.min()), 4), "pu"),
        Figure("linearisation_error", round(check.error, 5), "pu", note="against AC"),
        Figure("voltage_margin", round(case.market.voltage_margin, 5), "pu", note="for losses"),
        Figure("ac_violation", round(check.violation, 5), "pu", note="outside the limits"),
        Figure("losses", round(float(check.losses_kw.sum()) * hours, 1), "kWh", note="not priced"),
    ]
    if delays := vehicle_delays(clearing, hours):
        figures.append(Figure("ev_delay_weighted", round(delays[0], 2), "h", note="by energy"))
        figures.append(Figure("ev_delay", round(delays[1], 2), "h", note="to the last kWh"))
    rows = [
        [f.name, str(f.node), *_values(np.array([kw.sum() * hours, kw.max(), kw @ p * hours]), 2)]
        for f, kw, p in zip(clearing.facilities, clearing.kw, clearing.facility_prices, strict=True)
    ]
    notes = []
    if check.violation > NOTABLE_PU:
        notes.append(
            f"With losses, a voltage is {check.violation:.4f} pu outside its limits, "
            "and no schedule was found with a margin for them."
        )
    limits = [case.import_bounds(slot)[1] for slot in range(len(times))]
    imports = [
        Series("With no market", _values(unasked_kw, 2), "step"),
        Series("Cleared", _values(flows.kw[0], 2), "step"),
    ]
    if np.isfinite(limits).any():
        imports.append(Series("Requested", [v if v < np.inf else None for v in limits], "step"))
    charts = [
        Chart(
            name="nodal_prices",
            title="Nodal prices",
            y_label="For each kWh",
            times=list(times),
            series=[
                *_price_zones(case, clearing.prices),
                Series("Wholesale", [*case.market.prices], "step"),
            ],
        ),
        Chart(name="import", title="The import", y_label="kW", times=list(times), series=imports),
        _voltages(case, flows.voltages, check.voltages),
        _convergence(clearing),
    ]
    table = Table("facilities", ["facility", "node", "kwh", "peak_kw", "at_nodal_prices"], rows)
    return Result(title=title, figures=figures, tables=[table], charts=charts, notes=notes)


def _price_zones(case: Case, prices: Floats) -> list[Series]:
    """A line for each set of nodes with one price, from the least congested to the most."""
    zones: list[list[int]] = []
    for row in np.abs(prices - case.market.prices).sum(1).argsort(kind="stable"):
        if zones and np.abs(prices[row] - prices[zones[-1][0]]).max() < _SAME_PRICE:
            zones[-1].append(row)
        else:
            zones.append([row])
    shown = np.unique(np.linspace(0, len(zones) - 1, _MOST_LINES).round().astype(int))
    return [
        Series(
            f"Node {case.feeder.nodes[first]}" + (f" and {len(alike)} more" if alike else ""),
            _values(prices[first], 5),
            "step",
        )
        for first, *alike in (sorted(zones[index]) for index in shown)
    ]


def _voltages(case: Case, linear: Floats, full: Floats) -> Chart:
    return Chart(
        name="voltages",
        title="Each node's lowest and highest voltage of the day",
        y_label="pu",
        x_label="Node",
        labels=case.feeder.nodes,
        series=[
            Series("Lowest, linear model", _values(linear.min(1), 5)),
            Series("Lowest, AC", _values(full.min(1), 5), "points"),
            Series("Highest, linear model", _values(linear.max(1), 5)),
            Series("Highest, AC", _values(full.max(1), 5), "points"),
            Series("Lower limit", [None, *(b.v_min for b in case.feeder.branches)], "dashed"),
        ],
    )


def _convergence(clearing: Clearing) -> Chart:
    rounds, least = clearing.rounds, 1e-9
    style: Any = "line" if len(rounds) > 1 else "points"
    return Chart(
        name="convergence",
        title="Convergence of ADMM",
        y_label="The largest",
        x_label="Round",
        x=list(range(1, len(rounds) + 1)),
        log_y=True,
        series=[
            Series("Imbalance, kW", [max(least, r.imbalance_kw) for r in rounds], style),
            Series("Price error, per kWh", [max(least, r.price_error) for r in rounds], style),
        ],
    )


def delivery_result(
    day: Day, found: Mapping[str, Delivered], metered: Mapping[str, Floats]
) -> Result:
    columns = ["device", "scheduled_kwh", "used_kwh", "astray_kwh", "slots", "kept", "unmetered"]
    rows = [
        [name, *(getattr(one, column) for column in columns[1:]), float(one.cost)]
        for name, one in found.items()
    ]
    slots, kept = (sum(getattr(one, key) for one in found.values()) for key in ("slots", "kept"))
    planned, used = np.zeros((2, day.slots))
    for name in found:
        known = day.positions[name].held & ~np.isnan(metered[name])
        planned += np.where(known, day.positions[name].kw, 0)
        used += np.where(known, metered[name], 0)
    chart = Chart(
        name="delivery",
        title="Schedules and meters, where there are both",
        y_label="kW",
        times=[day.slot_start(slot) for slot in range(day.slots)],
        series=[
            Series("Scheduled", _values(planned, 2), "step"),
            Series("Metered", _values(used, 2), "step"),
        ],
    )
    return Result(
        title=f"Flexibility delivered on {day.id}",
        figures=[
            Figure("delivered", kept / slots if slots else None, note="of the slots, by readings"),
            Figure("astray", round(sum(one.astray_kwh for one in found.values()), 3), "kWh"),
            Figure("clearings", day.clearings),
            Figure("opted_out", len(day.opted_out)),
        ],
        tables=[Table("delivery", [*columns, "energy_cost"], rows)],
        charts=[chart],
    )
