"""Drawing a chart as a picture, without a display."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from gridcore.results import Chart

_COLOURS = ("#1f6feb", "#d4660a", "#1a7f37", "#8250df", "#cf222e", "#0891b2", "#6e7781", "#bf3989")
_MOST_IN_LEGEND = 10


def draw(chart: Chart, folder: Path) -> Path:
    figure = Figure(figsize=(9, 4.5), dpi=120, layout="constrained")
    axes = figure.subplots()
    _plot(axes, chart, _x_axis(axes, chart))
    axes.set_title(chart.title, loc="left", parse_math=False)
    axes.set(ylabel=chart.y_label, yscale="log" if chart.log_y else "linear")
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="y", alpha=0.25)
    if 1 < len(chart.series) <= _MOST_IN_LEGEND:
        for text in figure.legend(loc="outside lower center", ncols=4, frameon=False).get_texts():
            text.set_parse_math(False)
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(path := folder / f"{chart.name}.png")
    return path


def _x_axis(axes: Axes, chart: Chart) -> list[float]:
    axes.set_xlabel(chart.x_label)
    if chart.times:
        zone = chart.times[0].tzinfo
        locator = AutoDateLocator(tz=zone)  # type: ignore[no-untyped-call]
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator, tz=zone, show_offset=False))  # type: ignore[no-untyped-call]
        axes.set_xlabel(chart.x_label or f"Time ({chart.times[0].tzname()})")
        return [time.timestamp() / 86_400 for time in chart.times]
    if chart.labels:
        turn = 60 if sum(map(len, chart.labels)) > 90 else 0
        axes.set_xticks(range(len(chart.labels)), chart.labels, rotation=turn, parse_math=False)
        return list(map(float, range(len(chart.labels))))
    return chart.x


def _plot(axes: Axes, chart: Chart, positions: list[float]) -> None:
    x = np.array(positions)
    gap = float(np.diff(x).min()) if len(x) > 1 else 1.0
    bars = [series for series in chart.series if series.style == "bar"]
    for index, series in enumerate(chart.series):
        y = np.array(series.values, dtype=float)
        colour, label = _COLOURS[index % len(_COLOURS)], series.name
        if series.style == "bar":
            width = 0.8 * gap / len(bars)
            offset = (bars.index(series) - (len(bars) - 1) / 2) * width
            axes.bar(x + offset, y, width, color=colour, label=label)
        elif series.style == "step" and len(x):
            axes.stairs(y, [*x, x[-1] + gap], baseline=None, lw=1.8, color=colour, label=label)
        else:
            form = {"dashed": "--", "points": "o"}.get(series.style, "-")
            axes.plot(x, y, form, lw=1.2 if form == "--" else 1.8, ms=4, color=colour, label=label)
