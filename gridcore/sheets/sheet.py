"""Finding the table in a CSV file: its separator, its header and its rows."""

import csv
import io
import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, tzinfo
from decimal import Decimal
from difflib import SequenceMatcher
from functools import cached_property
from pathlib import Path

from gridcore.sheets import numbers, times
from gridcore.text import FileError, read_text

_SEPARATORS = ",;\t|"
_HEADER_WITHIN = 30
_ALIKE = 0.8


def column_key(title: str) -> str:
    """`Ven ID`, `ven-id` and `VEN_ID` are one column."""
    return re.sub(r"[\s_-]+", "_", title.strip().lower())


@dataclass(frozen=True, slots=True)
class Row:
    line: int
    cells: Mapping[str, str]

    def __getitem__(self, column: str) -> str:
        """The trimmed text; empty if the file has no such column."""
        return self.cells.get(column, "")


@dataclass(frozen=True)
class Sheet:
    path: Path
    titles: dict[str, str]  # column key: its title as written
    rows: list[Row]
    header_line: int

    def fault(self, row: Row | None, problem: str) -> FileError:
        return FileError(self.path, problem, row.line if row else self.header_line)

    @cached_property
    def _decimal_mark(self) -> str | None:
        return numbers.decimal_mark(cell for row in self.rows for cell in row.cells.values())

    def decimal(self, row: Row, column: str) -> Decimal:
        try:
            return Decimal(numbers.plain(row[column], self._decimal_mark))
        except ValueError as error:
            raise self.fault(row, f"column {self.titles.get(column, column)}: {error}") from None

    def number(self, row: Row, column: str) -> float:
        return float(self.decimal(row, column))

    def times(self, column: str, zone: tzinfo) -> list[datetime]:
        """A whole column, as day and month can only be told apart across rows."""
        try:
            return times.parse_column([row[column] for row in self.rows], zone)
        except times.TimeError as error:
            raise self.fault(self.rows[error.index], str(error)) from None


def read_sheet(
    path: Path,
    required: Sequence[str],
    *,
    optional: Sequence[str] = (),
    aliases: Mapping[str, str] | None = None,
    encoding: str | None = None,
) -> Sheet:
    """Read the table whose header has the `required` columns. Lines above it are skipped.

    A title that is nearly that of an absent `optional` column is refused, not passed over.
    """
    text = read_text(path, encoding)
    aliases = aliases or {}

    def key(title: str) -> str:
        return aliases.get(column_key(title), column_key(title))

    separator, header_line, header, keys = find_header(path, text, required, optional, key)
    rows = [
        Row(line, {k: cell for k, cell in zip(keys, cells, strict=False) if k})
        for line, cells in _records(path, text, separator, strict=True)
        if line > header_line and is_data(path, line, cells, keys, key, separator)
    ]
    return Sheet(path, {k: t for k, t in zip(keys, header, strict=True) if k}, rows, header_line)


def find_header(
    path: Path | str,
    text: str,
    required: Sequence[str],
    optional: Sequence[str],
    key: Callable[[str], str],
) -> tuple[str, int, list[str], list[str]]:
    """The separator, and the header's line, titles and column keys."""
    best: tuple[tuple[int, int, int], str, int, list[str]] | None = None
    for separator in _SEPARATORS:
        for position, (line, cells) in enumerate(_records(path, text, separator, strict=False)):
            if position > _HEADER_WITHIN:
                break
            score = (len({key(cell) for cell in cells} & set(required)), len(cells), -line)
            if best is None or score > best[0]:
                best = (score, separator, line, cells)
            if score[0] == len(required):
                break
    if best is None:
        raise FileError(path, f"it is empty; begin with a header line: {','.join(required)}")
    (found, _, _), separator, header_line, header = best
    keys = [key(title) for title in header]
    check_titles(path, keys, header, required, optional, header_line if found else None)
    return separator, header_line, header, keys


def check_titles(
    path: Path | str,
    keys: list[str],
    titles: Sequence[str],
    required: Sequence[str],
    optional: Sequence[str],
    line: int | None,
) -> None:
    if missing := [name for name in required if name not in keys]:
        problem = f"the header has no column `{missing[0]}`; it needs {', '.join(required)}"
        raise FileError(path, problem, line)
    if twice := next((name for name in keys if name and keys.count(name) > 1), None):
        raise FileError(path, f"the header has `{twice}` twice; keep one", line)
    for name, title in zip(keys, titles, strict=True):
        absent = () if name in (*required, *optional) else (x for x in optional if x not in keys)
        if meant := next((other for other in absent if _resembles(name, other)), None):
            problem = (
                f"the column {title!r} would not be read. If it is the `{meant}`, call it that; "
                "otherwise remove it, or give it a title that is less like it"
            )
            raise FileError(path, problem, line)


def is_data(
    path: Path | str,
    line: int,
    cells: list[str],
    keys: list[str],
    key: Callable[[str], str],
    separator: str,
) -> bool:
    """Whether a record is neither a comment nor the header again."""
    if key(cells[0]) == keys[0] and [key(cell) for cell in cells] == keys:
        return False
    if cells[0].startswith("#") and not any(cells[1:]):
        return False
    if any(cells[len(keys) :]):
        problem = f"it has more cells than the header; put text with {separator!r} in quotes"
        raise FileError(path, problem, line)
    return True


def _resembles(title: str, column: str) -> bool:
    """It has the column's name among its words, or is a slip or two away from it."""
    words, letters = re.findall(r"[^\W_]+", title[:100]), column.replace("_", "")
    runs = {"".join(words[a:b]) for b in range(len(words) + 1) for a in range(b)}
    if len(letters) > 3 and letters in "".join(words):
        return True
    return any(
        sorted(run) == sorted(letters) or SequenceMatcher(None, run, letters).ratio() > _ALIKE
        for run in runs
    )


def _records(
    path: Path | str, text: str, separator: str, strict: bool
) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for record in reader:
            if strict and any("\n" in cell.strip() and separator in cell for cell in record):
                raise csv.Error("a quote is opened and not closed")
            cells = [clean_cell(cell) for cell in record]
            if any(cells):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise FileError(path, f"not valid CSV: {error}", line) from error


def clean_cell(cell: str) -> str:
    cell = cell.strip()
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell).strip("\u200b\ufeff").strip()
    if cell.startswith('="') and cell.endswith('"'):  # how spreadsheets are made to keep text
        return cell[2:-1]
    return cell
