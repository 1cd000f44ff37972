"""The times and the numbers of a streamed table, with errors that name their row."""

import contextlib
import math
import re
from collections.abc import Sequence
from datetime import tzinfo
from typing import Any

import numpy as np

from gridcore.sheets import numbers, times
from gridcore.sheets.sheet import clean_cell
from gridcore.sheets.stream import Chunk, TableStream

_LAST_SECOND = 2**32 - 1
_TIMES_KEPT = 50_000
_DIGITS = re.compile(r"[0-9.]*")
_DOT_EITHER_WAY = re.compile(r"[1-9]\d{0,2}\.\d{3}")


class CellReader:
    """Times are in the column `start`. Those with no offset are in `zone`, or are refused."""

    def __init__(self, table: TableStream, zone: tzinfo | None, numeric: Sequence[str]) -> None:
        self._table, self._zone, self._numeric = table, zone, numeric
        self._starts: dict[str, int] = {}
        self._mark: str | None = None

    def _fault(self, chunk: Chunk, column: str, cell: str, problem: str) -> Exception:
        place = chunk.places[chunk.columns[column].index(cell)]
        return self._table.fault(f"column {column}: {problem}", place)

    def require(self, chunk: Chunk, column: str, fits: Any, problem: str) -> None:
        if not fits.all():
            index = int(fits.argmin())
            cell = clean_cell(chunk.columns[column][index])[:40]
            raise self._table.fault(f"column {column}: {cell!r} {problem}", chunk.places[index])

    def times(self, chunk: Chunk) -> list[int]:
        cells, known = chunk.columns["start"], self._starts
        if len(known) > _TIMES_KEPT:
            known.clear()
        if new := [cell for cell in dict.fromkeys(cells) if cell not in known]:
            # With some that were read before, which may show whether the day comes first.
            texts = [clean_cell(cell) for cell in (*new, *list(known)[:1])]
            try:
                moments = times.parse_each(texts, self._zone)
            except times.TimeError as error:
                cell = new[min(error.index, len(new) - 1)]
                raise self._fault(chunk, "start", cell, str(error)) from None
            for cell, moment in zip(new, moments, strict=False):
                if not 0 <= moment.timestamp() < _LAST_SECOND:
                    problem = f"{cell!r} is not between 1970 and 2106"
                    raise self._fault(chunk, "start", cell, problem)
                known[cell] = int(moment.timestamp())
        return list(map(known.__getitem__, cells))

    def learn_mark(self, chunk: Chunk) -> None:
        if self._mark is not None:
            return
        if not self._table.separator:
            self._mark = "."
            return
        columns = [chunk.columns.get(name, ()) for name in self._numeric]
        marked = [cells for cells in columns if re.search("[.,]", "".join(cells))]
        self._mark = numbers.decimal_mark(clean_cell(cell) for cells in marked for cell in cells)
        if self._mark is None and self._table.separator == ",":
            self._mark = "." if any("." in "".join(cells) for cells in marked) else None

    def numbers(self, chunk: Chunk, column: str) -> Any:
        cells: Sequence[str] = chunk.columns[column]
        joined = "".join(cells)
        if _DIGITS.fullmatch(joined) and (self._mark == "." or "." not in joined):
            with contextlib.suppress(ValueError):
                return np.array([float(cell) if cell else math.nan for cell in cells])
        values = {}
        for cell in dict.fromkeys(cells):
            try:
                values[cell] = self._number(clean_cell(cell))
            except ValueError as error:
                raise self._fault(chunk, column, cell, str(error)) from None
        return np.array([values[cell] for cell in cells])

    def _number(self, text: str) -> float:
        if self._mark is None and _DOT_EITHER_WAY.fullmatch(text):
            raise ValueError(
                f"{text!r} could be {float(text):g} or {text.replace('.', '')}; "
                "write it with no grouping"
            )
        return float(numbers.plain(text[:100], self._mark)) if text else math.nan
