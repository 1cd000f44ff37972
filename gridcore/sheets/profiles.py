"""Load or generation over time: a `time` column, then one column of kW for each home."""

from collections import Counter
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from itertools import pairwise
from pathlib import Path

from gridcore.sheets.sheet import read_sheet

_TIME_ALIASES = dict.fromkeys(("timestamp", "datetime", "date_time", "date", "start"), "time")


@dataclass(frozen=True)
class Profiles:
    """Mean kW for each home over evenly spaced intervals, which `times` begin."""

    times: list[datetime]  # each with the fixed offset that its wall clock had
    step: timedelta
    kw: dict[str, list[float]]


def read_profiles(path: Path, *, zone: tzinfo = UTC, encoding: str | None = None) -> Profiles:
    """Rows may come in any order, but with no gap and none twice."""
    sheet = read_sheet(path, ["time"], aliases=_TIME_ALIASES, encoding=encoding)
    homes = [column for column in sheet.titles if column != "time"]
    if not homes:
        raise sheet.fault(None, "after `time` there must be a column of kW for each home")
    for home in homes:
        if sheet.rows and not any(c.isdigit() for row in sheet.rows for c in row[home]):
            problem = f"the column {sheet.titles[home]} has no number; fill it in or remove it"
            raise sheet.fault(None, problem)
    if len(sheet.rows) < 2:
        raise sheet.fault(None, "at least two rows are needed to tell the interval")
    # With fixed offsets, subtraction gives real time also across a change of the clocks.
    fixed = [
        time.replace(tzinfo=timezone(time.utcoffset() or timedelta(0)), fold=0)
        for time in sheet.times("time", zone)
    ]
    timed = sorted(zip(fixed, sheet.rows, strict=True), key=lambda pair: pair[0])
    gaps = Counter(b - a for (a, _), (b, _) in pairwise(timed) if a != b)
    step = min(gaps, key=lambda gap: (-gaps[gap], gap), default=timedelta(0))
    for (before, earlier), (time, row) in pairwise(timed):
        if time == before:
            raise sheet.fault(
                row,
                f"{row['time']} is also on line {earlier.line}; remove one, or name the time "
                "zone if the clocks went back",
            )
        if time - before != step:
            raise sheet.fault(
                row,
                f"{row['time']} comes {time - before} after the row before it, where the others "
                f"come {step} apart; fill the gap, or name the time zone if the clocks changed",
            )
    values = [[sheet.number(row, home) for home in homes] for _, row in timed]
    columns = zip(homes, zip(*values, strict=True), strict=True)
    return Profiles(
        [time for time, _ in timed], step, {sheet.titles[h]: list(c) for h, c in columns}
    )
