"""Load or generation over time: a `time` column, then one column of kW for each home."""

import re
from bisect import bisect_left
from collections import Counter
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from itertools import pairwise
from pathlib import Path

from gridcore.sheets.sheet import Row, Sheet, read_sheet

_NUMERAL = re.compile(r"\W*\d")
_TIME_ALIASES = dict.fromkeys(("timestamp", "datetime", "date_time", "date", "start"), "time")


@dataclass(frozen=True)
class Profiles:
    """Mean kW for each home over evenly spaced intervals, which `times` begin.

    `notes` name the columns of its file that were left out, and the gaps that were filled.
    """

    times: list[datetime]  # each with the fixed offset that its wall clock had
    step: timedelta
    kw: dict[str, list[float]]
    notes: list[str] = field(default_factory=list, compare=False)


def _holds_numbers(sheet: Sheet, column: str) -> bool:
    cells = [row[column] for row in sheet.rows if row[column]]
    return 2 * sum(bool(_NUMERAL.match(cell)) for cell in cells) >= max(len(cells), 1)


def _filled(sheet: Sheet, rows: list[Row], home: str, notes: list[str]) -> list[float]:
    """A gap lies on the straight line between its neighbours."""
    known = {n: sheet.number(row, home) for n, row in enumerate(rows) if row[home]}
    if not (gaps := [n for n in range(len(rows)) if n not in known]):
        return list(known.values())
    title, first = sheet.titles[home], rows[gaps[0]]
    if len(gaps) > max(1, len(rows) // 10):
        problem = f"the column {title} is empty in {len(gaps)} of {len(rows)} rows"
        raise sheet.fault(first, f"{problem}; fill them in, or remove it")
    notes.append(
        f"{title} has {len(gaps)} empty cell(s), the first on line {first.line}; "
        "they are filled from the rows beside them."
    )
    places = list(known)
    for n in gaps:
        index = bisect_left(places, n)
        a, b = places[max(index - 1, 0)], places[min(index, len(places) - 1)]
        known[n] = known[a] + (known[b] - known[a]) * (n - a) / (b - a or 1)
    return [known[n] for n in range(len(rows))]


def read_profiles(path: Path, *, zone: tzinfo = UTC, encoding: str | None = None) -> Profiles:
    """Rows may come in any order, but with no gap and none twice."""
    sheet = read_sheet(path, ["time"], aliases=_TIME_ALIASES, encoding=encoding)
    homes = [column for column in sheet.titles if column != "time"]
    others = [home for home in homes if sheet.rows and not _holds_numbers(sheet, home)]
    notes = [f"The column {sheet.titles[one]} holds no numbers, and is left out." for one in others]
    if not (homes := [home for home in homes if home not in others]):
        raise sheet.fault(None, "after `time` there must be a column of kW for each home")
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
    rows = [row for _, row in timed]
    kw = {sheet.titles[home]: _filled(sheet, rows, home, notes) for home in homes}
    return Profiles([time for time, _ in timed], step, kw, notes)
