"""Plots in one style, drawn without a display."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.dates import DateFormatter
from matplotlib.figure import Figure

from tieline.simulation.peak_day import STEP, PeakDay

BLUE, GREY, RED, AMBER = "#1f6feb", "#8b949e", "#cf222e", "#f2cc60"


@contextlib.contextmanager
def chart(path: Path, title: str, x_label: str, y_label: str) -> Iterator[Axes]:
    """Axes to draw on. They are saved to `path` when the block ends."""
    figure = Figure(figsize=(9, 4.5), dpi=120, layout="constrained")
    axes = figure.subplots()
    yield axes
    axes.set_title(title, loc="left")
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="y", alpha=0.25)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path)


def plot_peak_day(day: PeakDay, path: Path) -> None:
    first = day.times[0]
    edges = [time.timestamp() / 86_400 for time in (*day.times, day.times[-1] + STEP)]
    title = f"Feeder load of {day.homes.total()} homes on {first:%Y-%m-%d}"
    with chart(path, title, f"Time ({first.tzname()})", "kW") as axes:
        for index, dispatch in enumerate(day.dispatches):
            span = (moment.timestamp() / 86_400 for moment in (dispatch.start, dispatch.end))
            axes.axvspan(
                *span, color=AMBER, alpha=0.25, lw=0, label=None if index else "Shed in force"
            )
        axes.stairs(
            day.without_kw, edges, baseline=None, color=GREY, lw=1.5, label="Without the dispatch"
        )
        axes.stairs(day.with_kw, edges, baseline=None, color=BLUE, lw=2, label="With it")
        axes.axhline(day.limit_kw, color=RED, ls="--", lw=1, label="Limit")
        axes.set_xlim(edges[0], edges[-1])
        axes.set_ylim(bottom=min(0, *day.with_kw))
        hours = edges[:: max(1, len(edges) // 8)]
        axes.set_xticks(hours)
        axes.xaxis.set_major_formatter(DateFormatter("%H:%M", tz=first.tzinfo))  # type: ignore[no-untyped-call]
