"""What a mechanism has to show: figures, tables and charts, for the terminal and the console."""

from datetime import datetime
from typing import Any, Literal

from msgspec import Struct

__all__ = ["Chart", "Figure", "Result", "Series", "Table"]


class Figure(Struct, frozen=True):
    """One number, with the paper's beside it where the paper has one."""

    name: str
    value: float | None
    unit: str = ""
    paper: float | str | None = None
    note: str = ""


class Table(Struct, frozen=True):
    """Rows of cells, each with one for each column."""

    name: str  # also the stem of its CSV file
    columns: list[str]
    rows: list[list[Any]]


class Series(Struct, frozen=True):
    """One line, or one set of bars or points, in a chart."""

    name: str
    values: list[float | None]  # None is a gap
    style: Literal["line", "step", "bar", "dashed", "points"] = "line"


class Chart(Struct, frozen=True, kw_only=True):
    """Series over `x`, or over `times`, or over `labels`: give exactly one."""

    name: str  # also the stem of its picture
    title: str
    y_label: str
    series: list[Series]
    x_label: str = ""
    x: list[float] = []
    times: list[datetime] = []
    labels: list[str] = []
    log_y: bool = False


class Result(Struct, frozen=True, kw_only=True):
    """All that one run of a mechanism shows."""

    title: str = ""
    figures: list[Figure] = []
    tables: list[Table] = []
    charts: list[Chart] = []
    notes: list[str] = []

    def figure(self, name: str) -> float | None:
        """The value of the figure called `name`. Raises KeyError if there is none."""
        return {figure.name: figure.value for figure in self.figures}[name]


def joined(*parts: Result, title: str = "") -> Result:
    """The parts one after another, by default under the first one's title."""
    return Result(
        title=title or parts[0].title,
        figures=[figure for part in parts for figure in part.figures],
        tables=[table for part in parts for table in part.tables],
        charts=[chart for part in parts for chart in part.charts],
        notes=[note for part in parts for note in part.notes],
    )


def plain_number(value: Any) -> object:
    """For msgspec's `enc_hook`: numpy's numbers and arrays as Python's, anything else as text."""
    return value.tolist() if hasattr(value, "tolist") else str(value)
