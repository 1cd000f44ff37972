"""Australia's NEM12, through nemreader."""

import csv
import re
from datetime import timedelta, timezone, tzinfo

from gridcore.sheets.sheet import clean_cell
from gridcore.telemetry.meter_files.intervals import Interval, MeterData
from gridcore.telemetry.samples import ESTIMATED, GOOD
from gridcore.text import FileError

MARKET_TIME = timezone(timedelta(hours=10))  # with no daylight saving
HEADER = re.compile(r'^"?\s*100"?\s*([,;\t])\s*"?(NEM1[23])', re.MULTILINE | re.IGNORECASE)

_WH = {"wh": 1, "kwh": 1000, "mwh": 1_000_000}
_SIGNS = {"E": 1, "B": -1}
_DAY_ENDS = 7  # the fields of a 300 record that are not values


def _rows(label: str, text: str) -> list[list[str]]:
    """With an empty one for each line that is no record, so that line numbers hold.

    nemreader only logs a record that is too short, a value that is no number and a missing end.
    """
    header = HEADER.search(text)
    assert header is not None
    if header[2].upper() != "NEM12":
        raise FileError(label, "NEM13 holds no intervals; ask for NEM12")
    before, separator = text.count("\n", 0, header.start()), header[1]
    try:
        read = list(csv.reader(text[header.start() :].split("\n"), delimiter=separator))
    except csv.Error as error:
        raise FileError(label, f"not valid NEM12: {error}") from error
    rows: list[list[str]] = [[] for _ in range(before)]
    values, last = 0, ""
    for line, cells in enumerate(read, before + 1):
        row = [clean_cell(cell) for cell in cells]
        kind = row[0] if any(row) else ""
        if kind == "200":
            minutes = row[8] if len(row) > 8 else ""
            if minutes not in ("1", "5", "10", "15", "30", "60"):
                raise FileError(label, "a 200 record needs its interval length in minutes", line)
            values = 1440 // int(minutes)
        elif kind == "300":
            row = _day(label, row, values, separator, line)
        elif kind in ("400", "500"):
            row += [""] * 6
        elif kind not in ("", "100", "900"):
            raise FileError(label, f"{kind[:20]!r} begins no NEM12 record", line)
        rows.append(row if kind not in ("", "100") else [])
        last = kind or last
    if last != "900":
        raise FileError(label, "it does not end with a 900 record, so it was cut short")
    return rows


def _day(label: str, row: list[str], values: int, separator: str, line: int) -> list[str]:
    given = [cell.replace(",", ".") if separator != "," else cell for cell in row[2 : 2 + values]]
    flag = row[2 + values] if len(row) > 2 + values else ""
    if not values or not re.fullmatch(r"[AEFNSV]\d*", flag, re.IGNORECASE):
        problem = f"a 300 record needs a 200 before it, then {values or 'its'} values and a quality"
        raise FileError(label, problem, line)
    if bad := next((cell for cell in given if not re.fullmatch(r"\d*\.?\d*", cell)), None):
        raise FileError(label, f"{bad[:20]!r} is not an amount of energy", line)
    # The times of its update are not used, and a spreadsheet turns them into 2.03E+13.
    return [*row[:2], *given, flag.upper(), *[""] * (_DAY_ENDS - 3)]


def read(label: str, text: str, zone: tzinfo | None) -> MeterData:
    from nemreader.nem_reader import parse_nem12_rows

    rows, data = _rows(label, text), MeterData(label, "nem12")
    try:
        found = parse_nem12_rows(rows).readings
    except ValueError as error:
        line = int(str(error).rpartition(" ")[2])
        raise FileError(label, f"not valid NEM12: {error.__cause__}", line) from error
    for line, row in enumerate(rows, 1):
        if row[:1] == ["200"]:
            data.lines.setdefault(row[1], line)
    for nmi, channels in found.items():
        for suffix, readings in channels.items():
            for one in readings:
                sign, unit = _SIGNS.get(suffix[:1].upper()), _WH.get(one.uom.lower())
                if sign is None or unit is None:
                    data.left_out[f"{suffix} in {one.uom}"] = None
                    continue
                start = int(one.t_start.replace(tzinfo=zone or MARKET_TIME).timestamp())
                flag = (one.quality_method or "")[:1].upper()
                if one.read_value is None or flag == "N":
                    data.gaps.setdefault(nmi, set()).add(start)
                    continue
                seconds = int((one.t_end - one.t_start).total_seconds())
                wh, quality = (
                    round(sign * unit * one.read_value, 6),
                    GOOD if flag == "A" else ESTIMATED,
                )
                data.add(nmi, suffix.upper(), Interval(start, seconds, wh + 0.0, quality))
    return data.checked()
