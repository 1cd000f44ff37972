"""A column of dates and times, in the spellings that spreadsheets use."""

import re
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime, timedelta, timezone, tzinfo

from dateutil import parser

_DAY_AND_MONTH = re.compile(r"(?<![\d:./-])(\d{1,2})([./-])(\d{1,2})\2(\d{4}|\d\d)(?!\d)")
_SERIAL_ORIGIN = datetime(1899, 12, 30, tzinfo=UTC).replace(tzinfo=None)
_ADVICE = "write it as 2030-06-03 14:00"
_WITH_OFFSET = "write it as 2030-06-03T14:00:00+10:00"


class TimeError(ValueError):
    def __init__(self, index: int, message: str) -> None:
        super().__init__(message)
        self.index = index


def parse_column(cells: Sequence[str], zone: tzinfo) -> list[datetime]:
    """A time with no offset is on the wall clock of `zone`; a repeated hour is taken in order."""
    seen: set[datetime] = set()
    result = []
    for index, cell, moment in _as_written(cells, _ADVICE):
        if moment.tzinfo is None:
            wall, moment = moment, moment.replace(tzinfo=zone, fold=int(moment in seen))
            seen.add(wall)
            if moment.astimezone(UTC).astimezone(zone).replace(tzinfo=None) != wall:
                raise TimeError(
                    index, f"{cell!r} does not exist in {zone}: the clocks went forward"
                )
        result.append(moment)
    return result


def parse_each(cells: Sequence[str], zone: tzinfo | None) -> list[datetime]:
    """For cells in no order. A time with no offset needs a `zone` in which it is one moment."""
    result = []
    for index, cell, moment in _as_written(cells, _WITH_OFFSET):
        if moment.tzinfo is None:
            if zone is None:
                remedy = f"{_WITH_OFFSET}, or name the file's zone (--timezone, or timezone=)"
                raise TimeError(index, f"{cell!r} has no time zone; {remedy}")
            moment = moment.replace(tzinfo=zone)
            if moment.utcoffset() != moment.replace(fold=1).utcoffset():
                raise TimeError(index, f"the clocks in {zone} change at {cell!r}; {_WITH_OFFSET}")
        result.append(moment)
    return result


def _as_written(cells: Sequence[str], advice: str) -> Iterator[tuple[int, str, datetime]]:
    day_first = _day_first(cells)
    for index, cell in enumerate(cells):
        try:
            moment = _parse(cell, day_first)
        except (ValueError, OverflowError, OSError):
            raise TimeError(index, f"{cell!r} is not a date and time; {advice}") from None
        yield index, cell, moment


def _day_first(cells: Sequence[str]) -> bool:
    found = [(i, match) for i, cell in enumerate(cells) if (match := _DAY_AND_MONTH.search(cell))]
    day_first = next((i for i, match in found if int(match[1]) > 12 or match[2] == "."), None)
    month_first = next((i for i, match in found if int(match[3]) > 12), None)
    if day_first is not None and month_first is not None:
        raise TimeError(
            max(day_first, month_first),
            f"{cells[day_first]!r} has the day first and {cells[month_first]!r} the month; "
            + _ADVICE,
        )
    unclear = next((i for i, match in found if int(match[1]) != int(match[3])), None)
    if day_first is None and month_first is None and unclear is not None:
        raise TimeError(
            unclear, f"{cells[unclear]!r} could have its day or its month first; {_ADVICE}"
        )
    return day_first is not None


def _parse(cell: str, day_first: bool) -> datetime:
    if re.fullmatch(r"\d{5}([.,]\d+)?", cell):  # a spreadsheet's count of days
        return _SERIAL_ORIGIN + timedelta(seconds=round(float(cell.replace(",", ".")) * 86_400))
    if re.fullmatch(r"1\d{9}(\d{3})?", cell):
        return datetime.fromtimestamp(int(cell[:10]), UTC)
    try:
        return datetime.fromisoformat(cell)
    except ValueError:
        pass
    if re.search(r"(UTC|GMT)\s*[+-]", cell):
        raise ValueError("dateutil would turn this offset's sign round, as POSIX does")
    day_first = day_first and _DAY_AND_MONTH.search(cell) is not None
    # Two defaults show whether the text left a part of the date to be filled in.
    first, second = (
        parser.parse(
            cell, dayfirst=day_first, tzinfos=_zone, default=_SERIAL_ORIGIN + timedelta(days=days)
        )
        for days in (0, 400)
    )
    if first != second:
        raise ValueError("the date is incomplete")
    return first


def _zone(name: str | None, offset: int | None) -> tzinfo | None:
    if offset is None and name is not None:
        raise ValueError("a zone's abbreviation is ambiguous")
    return None if offset is None else timezone(timedelta(seconds=offset))
