"""Where a chart's marks and labels go. Coordinates are percentages, so text never stretches."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, tzinfo
from itertools import pairwise

from gridcore.results import Chart, Series

_TIME_STEPS = (1, 5, 15, 60, 300, 900, 1800, 3600, 7200, 10_800, 21_600, 43_200, 86_400, 604_800)
_MOST_LABELS = 6  # side by side
_MOST_SLANTED = 30

Ticks = list[tuple[float, str]]


@dataclass(frozen=True)
class Layout:
    paths: list[tuple[Series, str]]
    x_ticks: Ticks
    y_ticks: Ticks
    slanted: bool  # the labels along the x axis


def _round_ticks(low: float, high: float) -> list[float]:
    if high - low < 1e-12 * max(1.0, abs(high)):
        high = low + 1
    rough = (high - low) / 4
    power = 10.0 ** math.floor(math.log10(rough))
    step = next(m * power for m in (1, 2, 5, 10) if m * power >= rough)
    return [n * step for n in range(math.floor(low / step), math.ceil(high / step) + 1)]


def time_ticks(low: float, high: float, zone: tzinfo) -> Ticks:
    """(percent, label) at round times on the zone's wall clock."""
    span = high - low
    step = next((s for s in _TIME_STEPS if span / s <= _MOST_LABELS), span / _MOST_LABELS)
    offset = datetime.fromtimestamp(low, zone).utcoffset()
    shift = offset.total_seconds() if offset else 0
    form = "%d %b" if step >= 86_400 else "%H:%M" if step >= 60 else "%H:%M:%S"
    counts = range(math.ceil((low + shift) / step), math.floor((high + shift) / step) + 1)
    return [
        (100 * (at - low) / span, datetime.fromtimestamp(at, zone).strftime(form))
        for at in (count * step - shift for count in counts)
    ]


def layout(chart: Chart, zone: tzinfo) -> Layout | None:
    """None if there is nothing to draw."""

    def scaled(value: float | None) -> float | None:
        if value is None or not math.isfinite(value) or (chart.log_y and value <= 0):
            return None
        return math.log10(value) if chart.log_y else value

    columns = [[scaled(value) for value in series.values] for series in chart.series]
    known = [value for column in columns for value in column if value is not None]
    xs = [t.timestamp() for t in chart.times] or chart.x or [*map(float, range(len(chart.labels)))]
    if not (known and xs):
        return None
    styles = {series.style for series in chart.series}
    from_zero = not chart.log_y and (
        "bar" in styles or min(known) < 0.8 * max(known) or len(set(known)) == 1
    )
    levels = _round_ticks(
        *((min(0.0, *known), max(0.0, *known)) if from_zero else (min(known), max(known)))
    )
    gap = min((b - a for a, b in pairwise(xs) if b > a), default=60.0 if chart.times else 1.0)
    margin = gap / 2 if "bar" in styles or chart.labels or len(xs) == 1 else 0.0
    low, high = min(xs) - margin, max(xs) + max(margin, gap if "step" in styles else 0.0)
    high = max(high, low + gap)

    def across(x: float) -> float:
        return round(100 * (x - low) / (high - low), 2)

    def down(y: float) -> float:
        return round(100 * (levels[-1] - y) / (levels[-1] - levels[0]), 2)

    bars = [index for index, series in enumerate(chart.series) if series.style == "bar"]
    paths = []
    for index, (series, column) in enumerate(zip(chart.series, columns, strict=True)):
        points = [
            (across(x), None if y is None else down(y)) for x, y in zip(xs, column, strict=False)
        ]
        width = across(low + gap)
        if series.style == "bar":
            slot = 0.8 * width / len(bars)
            left, base = bars.index(index) * slot - 0.4 * width, min(down(0.0), 100.0)
            d = "".join(
                f"M{x + left:.2f} {base}V{y}h{slot:.2f}V{base}z" for x, y in points if y is not None
            )
        else:
            d = _line(points, series.style, width)
        paths.append((series, d))
    if chart.times:
        x_ticks = time_ticks(low, high, zone)
    elif chart.labels:
        x_ticks = [(across(i), text[:14]) for i, text in enumerate(chart.labels)][
            :: math.ceil(len(xs) / _MOST_SLANTED)
        ]
    else:
        x_ticks = [(across(x), f"{x:g}") for x in _round_ticks(low, high) if low <= x <= high]
    return Layout(
        paths,
        x_ticks,
        [(down(y), f"{10**y if chart.log_y else y:.4g}".replace("e+0", "e")) for y in levels],
        slanted=len(chart.labels) > _MOST_LABELS,
    )


def _line(points: Sequence[tuple[float, float | None]], style: str, width: float) -> str:
    parts, joined = [], False
    for index, (x, y) in enumerate(points):
        if y is not None:
            parts.append(f"L{x} {y}" if joined else f"M{x} {y}h0")
            if style == "step":
                parts.append(f"H{points[index + 1][0]}" if index + 1 < len(points) else f"h{width}")
        joined = y is not None and style != "points"
    return "".join(parts)
