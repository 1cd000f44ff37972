"""Meter data as a table with the columns site, start, duration_s and wh, and perhaps quality."""

import math
from collections.abc import Iterable
from datetime import tzinfo

from gridcore.sheets.cells import CellReader
from gridcore.sheets.sheet import clean_cell
from gridcore.sheets.stream import Chunk, TableStream
from gridcore.telemetry.meter_files.intervals import LONGEST, MOST_WH, Interval, MeterData
from gridcore.telemetry.samples import ESTIMATED, GOOD, QUESTIONABLE

_QUALITIES = {
    **dict.fromkeys(("", "good", "actual", "a"), GOOD),
    **dict.fromkeys(("estimated", "substituted", "e", "s", "f"), ESTIMATED),
    "questionable": QUESTIONABLE,
}


def stream_for(label: str, most_bytes: int, encoding: str | None) -> TableStream:
    aliases = {"nmi": "site", "device": "site"}
    required = ("site", "start", "wh", "duration_s")
    return TableStream(label, required, ("quality",), aliases, most_bytes, encoding)


def read(stream: TableStream, chunks: Iterable[Chunk], zone: tzinfo | None) -> MeterData:
    data, cells = MeterData(stream.label, "csv"), CellReader(stream, zone, ("duration_s", "wh"))
    for chunk in chunks:
        starts = cells.times(chunk)
        cells.learn_mark(chunk)
        seconds, energies = cells.numbers(chunk, "duration_s"), cells.numbers(chunk, "wh")
        fits = (seconds >= 1) & (seconds <= LONGEST) & (seconds % 1 == 0)
        cells.require(chunk, "duration_s", fits, "is no whole number of seconds, up to 400 days")
        cells.require(chunk, "wh", ~(abs(energies) > MOST_WH), "is no meter's reading in Wh")
        flags = chunk.columns.get("quality") or [""] * len(starts)
        rows = (chunk.places, chunk.columns["site"], starts, seconds.tolist(), energies.tolist())
        for place, cell, start, length, wh, flag in zip(*rows, flags, strict=True):
            if (quality := _QUALITIES.get(clean_cell(flag).lower())) is None:
                words = "good, estimated or questionable"
                raise stream.fault(f"column quality: {flag[:40]!r} is not {words}", place)
            if not (site := clean_cell(cell)):
                raise stream.fault("column site: it is empty; give a name or an NMI", place)
            data.lines.setdefault(site, place)
            if math.isnan(wh):
                data.gaps.setdefault(site, set()).add(start)
                continue
            interval = Interval(start, int(length), wh, quality)
            if data.sites.get(site, {}).get("", {}).get(start, interval) != interval:
                raise stream.fault(
                    f"{site} has another value for this start above; keep one", place
                )
            data.add(site, "", interval, place)
    return data.checked()
