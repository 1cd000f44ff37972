"""Reading tables of dated prices and of forecasts."""

from collections.abc import Iterable
from datetime import UTC, datetime, timedelta, tzinfo
from decimal import Decimal
from itertools import pairwise
from typing import Any

from gridcore.fleet.prices import LONGEST, SHORTEST, DatedPrice
from gridcore.sheets.cells import CellReader
from gridcore.sheets.sheet import clean_cell
from gridcore.sheets.stream import Chunk, TableStream
from gridcore.vocabulary import Reading

MOST_BYTES = 16 << 20
_PRICE_COLUMNS = {"price_per_kwh": 1, "price_per_mwh": 1000}
_PEAK = {"": None} | dict.fromkeys(("true", "yes", "1"), True)
_PEAK |= dict.fromkeys(("false", "no", "0"), False)


def price_stream(label: str, encoding: str | None) -> TableStream:
    optional, aliases = (*_PRICE_COLUMNS, "peak"), {"price": "price_per_kwh"}
    return TableStream(label, ("start", "duration_s"), optional, aliases, MOST_BYTES, encoding)


def forecast_stream(label: str, encoding: str | None) -> TableStream:
    required, aliases = ("site", "start", "duration_s", "w"), {"nmi": "site", "device": "site"}
    return TableStream(label, required, ("resource",), aliases, MOST_BYTES, encoding)


def _periods(cells: CellReader, chunk: Chunk) -> list[tuple[datetime, timedelta]]:
    starts = cells.times(chunk)
    cells.learn_mark(chunk)
    seconds = cells.numbers(chunk, "duration_s")
    fits = (seconds >= SHORTEST) & (seconds <= LONGEST) & (seconds % 1 == 0)
    cells.require(chunk, "duration_s", fits, f"is not from {SHORTEST} to {LONGEST} whole seconds")
    return [
        (datetime.fromtimestamp(start, UTC), timedelta(seconds=length))
        for start, length in zip(starts, seconds.tolist(), strict=True)
    ]


def _in_order(stream: TableStream, placed: dict[Any, int], what: str) -> list[Any]:
    """A row that is given twice counts once."""
    if not placed:
        raise stream.fault(f"it holds no {what}")
    rows = sorted(placed, key=lambda row: (row.start, placed[row]))
    for before, row in pairwise(rows):
        if row.start < before.end:
            where = f"{stream.place_name} {placed[before]}"
            raise stream.fault(f"this {what} overlaps that of {where}; keep one", placed[row])
    return rows


def read_prices(
    stream: TableStream, chunks: Iterable[Chunk], zone: tzinfo | None
) -> list[DatedPrice]:
    cells = CellReader(stream, zone, ("duration_s", *_PRICE_COLUMNS))
    placed: dict[DatedPrice, int] = {}
    for chunk in chunks:
        if len(given := [name for name in _PRICE_COLUMNS if name in chunk.columns]) != 1:
            raise stream.fault(f"it needs one of the columns {' and '.join(_PRICE_COLUMNS)}")
        periods, amounts = _periods(cells, chunk), cells.numbers(chunk, given[0])
        per = _PRICE_COLUMNS[given[0]]
        cells.require(chunk, given[0], abs(amounts) <= 10_000 * per, "is no price; fill it in")
        flags = chunk.columns.get("peak") or [""] * len(periods)
        rows = zip(chunk.places, periods, amounts.tolist(), flags, strict=True)
        for place, (start, length), amount, flag in rows:
            if (word := clean_cell(flag).lower()) not in _PEAK:
                raise stream.fault(f"column peak: {flag[:40]!r} is not yes or no", place)
            price = DatedPrice(start, start + length, Decimal(repr(amount)) / per, _PEAK[word])
            placed.setdefault(price, place)
    return _in_order(stream, placed, "price")


def read_forecasts(
    stream: TableStream, chunks: Iterable[Chunk], zone: tzinfo | None
) -> dict[str, tuple[int, list[Reading]]]:
    """By site: its first line, and its forecasts."""
    cells = CellReader(stream, zone, ("duration_s", "w"))
    series: dict[tuple[str, str], dict[Reading, int]] = {}
    for chunk in chunks:
        periods, watts = _periods(cells, chunk), cells.numbers(chunk, "w")
        cells.require(chunk, "w", abs(watts) <= 1e10, "is no power in W; fill it in")
        parts = chunk.columns.get("resource") or [""] * len(periods)
        rows = zip(chunk.places, chunk.columns["site"], parts, periods, watts.tolist(), strict=True)
        for place, site, part, (start, length), value in rows:
            if not clean_cell(site):
                raise stream.fault("column site: it is empty; give a name or an NMI", place)
            if len(resource := clean_cell(part)) > 64 or not resource.isprintable():
                raise stream.fault("column resource: a name is up to 64 printable letters", place)
            reading = Reading(
                quantity="power",
                value=value,
                start=start,
                duration=length,
                resource=resource,
                quality="forecast",
            )
            series.setdefault((clean_cell(site), resource), {}).setdefault(reading, place)
    if not series:
        raise stream.fault("it holds no forecast")
    sites: dict[str, tuple[int, list[Reading]]] = {}
    for (site, _), placed in series.items():
        sites.setdefault(site, (min(placed.values()), []))[1].extend(
            _in_order(stream, placed, "forecast")
        )
    return sites
