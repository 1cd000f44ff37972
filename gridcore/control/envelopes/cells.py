"""Checking the cells of an envelope table, and turning them into numbers."""

import math
from datetime import tzinfo
from typing import Any

import numpy as np

from gridcore.control.envelopes.packing import LAST_SECOND, MODES
from gridcore.sheets.cells import CellReader
from gridcore.sheets.stream import Chunk, TableStream

REQUIRED = ("site", "start", "duration_s")
ALIASES = {"nmi": "site", "device": "site"}
LOADED_ROW = np.dtype(
    [
        ("device", "<i8"),
        *((name, "<u4") for name in ("start", "end", "place")),
        *((mode, "<f8") for mode in MODES),
    ]
)

_MOST_WATTS = 1e9
_LONGEST_ROW = 366 * 86_400
_LONGEST_RAMP = 655  # IEEE 2030.5 counts it in 16 bits of hundredths of a second


class RowReader(CellReader):
    def __init__(self, table: TableStream, zone: tzinfo | None) -> None:
        super().__init__(table, zone, ("duration_s", *MODES))

    def rows(self, chunk: Chunk) -> Any:
        """An array of LOADED_ROW, without `device`. Raises FileError, naming a bad row."""
        if not any(mode in chunk.columns for mode in MODES):
            raise self._table.fault(f"it has no limits; add a column of {', '.join(MODES[:4])}")
        rows = np.zeros(len(chunk.places), LOADED_ROW)
        rows["place"], rows["start"] = chunk.places, self.times(chunk)
        self.learn_mark(chunk)
        duration = self.numbers(chunk, "duration_s")
        fits = (duration >= 1) & (duration <= _LONGEST_ROW) & (duration == np.floor(duration))
        self.require(chunk, "duration_s", fits, "is not whole seconds, from 1 up to a year")
        end = rows["start"] + duration
        self.require(chunk, "start", end < LAST_SECOND, "is too far ahead")
        rows["end"] = end
        for mode in MODES:
            if mode not in chunk.columns:
                rows[mode] = math.nan
                continue
            values = rows[mode] = self.numbers(chunk, mode) + 0.0  # which makes -0 into 0
            self.require(chunk, mode, ~(values < 0), "is negative; give its size, with no sign")
            if mode == "ramp_s":
                most, problem = float(_LONGEST_RAMP), f"is over {_LONGEST_RAMP} s, the longest ramp"
            else:
                most, problem = _MOST_WATTS, "is over 1 GW; limits are in watts"
            self.require(chunk, mode, ~(values > most), problem)
        return rows
