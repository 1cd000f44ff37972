"""One activation as the plant keeps it, and as the operator sees it. Values are in W and var."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from decimal import Decimal
from typing import Literal, TypeVar

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from gridcore.results import Chart, Figure, Result, Series, Table
from market.vpp.model import accuracy
from market.vpp.settings import Service

Kind = Literal["generator", "storage", "load", "virtual"]
HOUR = timedelta(hours=1)


class Span(Struct, frozen=True):
    start: datetime
    end: datetime
    value: float

    @property
    def hours(self) -> float:
        return (self.end - self.start) / HOUR


class Part(Span, frozen=True):
    """A step of an order: what to deliver, a price or a power factor."""

    order: str
    is_limit: bool = False  # the value is a level for the group to stay below


class Slice(Span, frozen=True):
    """A member delivers `value` by drawing that much less than `base`."""

    base: float = 0.0


class Outcome(Span, frozen=True):
    """What was asked of the plant in one step, and what it planned."""

    planned: float
    metered: float | None = None


S = TypeVar("S", bound=Span)


def within(spans: Sequence[S], start: datetime | None, end: datetime | None) -> list[S]:
    cut = [
        replace(s, start=max(s.start, start or s.start), end=min(s.end, end or s.end))
        for s in spans
    ]
    return [span for span in cut if span.start < span.end]


class Duty(Struct, kw_only=True):
    kind: Kind
    slices: list[Slice] = []
    dispatches: list[str] = []
    since: datetime  # when its set-points last changed
    credited_wh: float = 0.0
    paid: Decimal = Decimal(0)


class Lapse(Struct, frozen=True):
    """Until then a member is left out, or is asked for no more than `most`."""

    reason: str
    until: datetime
    most: float = 0.0


class Activation(Struct, kw_only=True):
    """Orders of one service that follow on from each other, as IEEE 2030.5 sends a schedule."""

    id: str
    service: Service
    from_upstream: bool
    parts: list[Part] = []
    asked_at: datetime | None = None  # when the need for a new plan arose
    steps: list[Outcome] = []
    duties: dict[str, Duty] = {}
    demands: dict[str, float] = {}  # at the first plan
    site: tuple[float, float] | None = None  # its W and var without the plant
    left_out: dict[str, str] = {}
    log: list[tuple[datetime, str]] = []
    seconds: list[float] = []  # from the request to its set-points, for each plan
    bound: float | None = None
    declined: bool = False
    reported: datetime | None = None  # the utility has been told of delivery up to here

    @property
    def start(self) -> datetime:
        return min(part.start for part in self.parts)

    @property
    def end(self) -> datetime:
        return max(part.end for part in self.parts)

    @property
    def reactive(self) -> bool:
        return self.service in ("power_factor", "vars")

    def serving(self, now: datetime) -> dict[str, Duty]:
        return {name: d for name, d in self.duties.items() if d.slices and d.slices[-1].end > now}

    def shortfall(self, step: Outcome) -> float:
        if self.service == "price":
            return 0.0
        return round(max(0.0, float(np.sign(step.value)) * (step.value - step.planned)))

    def note(self, now: datetime, text: str) -> None:
        self.log = [*self.log[-199:], (now, text)]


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
    duties = {name: duty for name, duty in activation.duties.items() if duty.slices}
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
        figures.append(Figure("paid", float(sum(duty.paid for duty in duties.values()))))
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
