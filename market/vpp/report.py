"""An activation as the operator sees it."""

import numpy as np

from gridcore.results import Chart, Figure, Result, Series, Table
from market.vpp.model import accuracy
from market.vpp.record import Activation


def result_of(activation: Activation) -> Result:
    title = f"Virtual power plant: {activation.service.replace('_', ' ')}"
    log = Table("log", ["time", "what"], [[*entry] for entry in activation.log])
    if not (steps := activation.steps):
        return Result(title=title, tables=[log])
    unit, priced = "kvar" if activation.reactive else "kW", activation.service == "price"
    hours, asked, planned, metered = np.array(
        [(s.hours, s.value, s.planned, s.metered or 0) for s in steps]
    ).T
    settled, short = steps[0].metered is not None, [activation.shortfall(s) for s in steps]
    duties = {
        name: commitment for name, commitment in activation.duties.items() if commitment.slices
    }
    figures = [
        Figure("members", len(duties)),
        Figure("seconds_to_setpoints", round(activation.seconds[0], 3), "s"),
        Figure("plans", len(activation.seconds)),
    ]
    series, notes = [Series("Planned", (planned / 1000).tolist(), "step")], []
    if priced:
        figures.append(Figure("revenue", round(float(asked * planned @ hours) / 1000, 4)))
    else:
        series.append(Series("Asked", (asked / 1000).tolist(), "step"))
        figures[:0] = [
            Figure("accuracy", accuracy(asked, planned, hours), note="of the plan"),
            Figure("shortfall", round(float(short @ hours) / 1000, 4), f"{unit}h"),
        ]
        if activation.bound is not None:
            figures.append(Figure("bound", activation.bound, note="on the last plan's accuracy"))
        if max(short):
            notes.append(
                f"The plan falls short of the request by up to {max(short) / 1000:g} {unit}, "
                f"and by {short @ hours / 1000:.3g} {unit}h in all."
            )
    if settled:
        series.append(Series("Metered", (metered / 1000).tolist(), "step"))
        figures.append(
            Figure("paid", float(sum(commitment.paid for commitment in duties.values())))
        )
        if not priced:
            figures.append(Figure("metered_accuracy", accuracy(asked, metered, hours)))
    members = [
        [name, d.kind, round(sum(s.value * s.hours for s in d.slices), 1), d.credited_wh, d.paid]
        for name, d in sorted(duties.items())
    ]
    rows = [[s.start, s.value, s.planned, w, s.metered] for s, w in zip(steps, short, strict=True)]
    tables = [
        Table("steps", ["start", "asked", "planned", "shortfall", "metered"], rows),
        Table("members", ["member", "kind", "asked_wh", "credited_wh", "paid"], members),
        Table("left_out", ["device", "reason"], [[*row] for row in activation.left_out.items()]),
        log,
    ]
    times = [step.start for step in steps]
    chart = Chart(name="delivery", title="Delivery", y_label=unit, times=times, series=series)
    return Result(title=title, figures=figures, tables=tables, charts=[chart], notes=notes)
