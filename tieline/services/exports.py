"""Readings as CSV, JSON or Parquet, encoded a batch at a time."""

import io
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from typing import Any, Literal, TypeAlias

import msgspec

from gridcore.errors import import_extra
from gridcore.sheets import write_csv
from gridcore.telemetry.rollups import DAY
from gridcore.telemetry.scans import ROWS_AT_ONCE, Batch, Series
from gridcore.vocabulary import QUALITIES

Format: TypeAlias = Literal["csv", "json", "parquet"]

COLUMNS = (
    "time",
    "device",
    "quantity",
    "value",
    "unit",
    "duration_s",
    "resource",
    "channel",
    "quality",
)
PULL_COLUMNS = (*COLUMNS, "rolled_up")

_1970 = datetime.fromtimestamp(0, UTC)
_YEAR_1 = (datetime.min.replace(tzinfo=UTC) - _1970).total_seconds()


def moment(start: int) -> datetime:
    """An interval that would begin before the calendar does begins with it."""
    return _1970 + timedelta(seconds=max(start, _YEAR_1))


def encoded(batches: Iterable[Batch], form: Format, is_pull: bool = False) -> Iterator[bytes]:
    """A piece, which may be empty, for each batch.

    Raises TielineError at once if the form is Parquet and pyarrow is missing.
    """
    columns, small = PULL_COLUMNS if is_pull else COLUMNS, _in_slices(batches)
    if form == "parquet":
        import_extra("pyarrow.parquet", "parquet")
        from tieline.services import parquet

        return parquet.encoded(small, columns)
    if form == "json":
        return json_list([_record(columns, one) for one in cells(batch)] for batch in small)
    return _csv(small, columns)


def _in_slices(batches: Iterable[Batch]) -> Iterator[Batch]:
    for series, rows in batches:
        for first in range(0, len(rows) or 1, ROWS_AT_ONCE):
            yield Batch(series, rows[first : first + ROWS_AT_ONCE])


def cells(batch: Batch) -> Iterator[list[Any]]:
    """For PULL_COLUMNS."""
    for start, place, value, seconds, quality, rolled_up in batch.rows:
        one, plain = batch.series[place], int(value) if value.is_integer() else value
        last = one.resource, one.channel, QUALITIES[quality], bool(rolled_up)
        yield [stamp(start), one.device, one.quantity, plain, one.unit, seconds, *last]


def _record(columns: tuple[str, ...], values: list[Any]) -> dict[str, Any]:
    return dict(zip(columns, values, strict=False))


def json_list(parts: Iterable[list[Any]]) -> Iterator[bytes]:
    """One indented list of all the items."""
    lead = b"["
    for part in parts:
        yield lead + msgspec.json.format(msgspec.json.encode(part))[1:-2] if part else b""
        lead = b"," if part else lead
    yield b"[]\n" if lead == b"[" else b"\n]\n"


@lru_cache(16_384)
def stamp(start: int) -> str:
    day, seconds = divmod(start, DAY)
    return f"{_date(day)}T{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}Z"


@lru_cache(1024)
def _date(day: int) -> str:
    return moment(day * DAY).date().isoformat()


def csv_line(*values: object) -> str:
    write_csv(text := io.StringIO(), None, [values])
    return text.getvalue()


@lru_cache(4096)
def _quoted(text: str) -> str:
    return csv_line(text, "")[:-2]


@lru_cache(8192)
def _texts(one: Series) -> tuple[str, str, str]:
    """What stands between a row's numbers."""
    device, quantity, unit, resource, channel = map(
        _quoted, (one.device, one.quantity, one.unit, one.resource, one.channel)
    )
    return f",{device},{quantity},", f",{unit},", f",{resource},{channel},"


def _csv(batches: Iterable[Batch], columns: tuple[str, ...]) -> Iterator[bytes]:
    # Only the texts go through the csv module, as it would cost more than all the rest.
    flags = (",false", ",true") if "rolled_up" in columns else ("", "")
    ends = [[f"{quality}{flag}\n" for flag in flags] for quality in QUALITIES]
    yield csv_line(*columns).encode()
    for series, rows in batches:
        texts = {place: _texts(series[place]) for place in {row[1] for row in rows}}
        lines = [
            f"{stamp(start)}{a}{int(value) if value.is_integer() else value}{b}{seconds}{c}"
            f"{ends[quality][rolled_up]}"
            for start, place, value, seconds, quality, rolled_up in rows
            for a, b, c in (texts[place],)
        ]
        yield "".join(lines).encode()
