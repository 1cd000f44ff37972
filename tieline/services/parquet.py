"""Readings or records as a Parquet file that is handed on a row group at a time."""

import io
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import datetime
from itertools import accumulate
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from gridcore.telemetry.scans import Batch, Series
from gridcore.vocabulary import QUALITIES

_GROUP_ROWS, _GROUP_RECORDS = 100_000, 10_000
_ROW = np.dtype(
    {
        "names": ("time", "series", "value", "duration_s", "quality", "rolled_up"),
        "formats": ("i8", "i4", "f8", "i8", "i4", "?"),
    }
)
_TEXT = pa.dictionary(pa.int32(), pa.string())
_TYPES = {
    "time": pa.timestamp("ms", "UTC"),  # Parquet has no unit of seconds
    "value": pa.float64(),
    "duration_s": pa.int64(),
    "rolled_up": pa.bool_(),
}


class _Sink(io.BytesIO):
    def take(self) -> bytes:
        written = self.getvalue()
        self.seek(0)
        self.truncate()
        return written


def encoded(batches: Iterable[Batch], columns: Sequence[str]) -> Iterator[bytes]:
    """A piece, which may be empty, for each batch."""
    schema = pa.schema([pa.field(name, _TYPES.get(name, _TEXT), False) for name in columns])
    sink, waiting, numbers = _Sink(), list[Any](), dict[Series, int]()

    def write_group() -> None:
        rows, names = np.concatenate(waiting), list(numbers)
        waiting.clear()
        numbers.clear()
        arrays = [_column(name, rows, names) for name in columns]
        writer.write_table(pa.Table.from_arrays(arrays, schema=schema))

    with parquet.ParquetWriter(sink, schema, compression="zstd", store_schema=False) as writer:
        for batch in batches:
            if batch.rows:
                rows = np.array(batch.rows, _ROW)
                places, which = np.unique(rows["series"], return_inverse=True)
                own = [numbers.setdefault(batch.series[n], len(numbers)) for n in places.tolist()]
                rows["series"] = np.array(own)[which]
                waiting.append(rows)
            if sum(map(len, waiting)) >= _GROUP_ROWS:
                write_group()
            yield sink.take()
        if waiting:
            write_group()
    yield sink.take()


def records(parts: Iterable[list[tuple[Any, ...]]], kinds: Mapping[str, type]) -> Iterator[bytes]:
    """As `encoded`, for rows of any columns. `kinds` has each column's Python type."""
    types = {str: pa.string(), int: pa.int64(), float: pa.float64(), bool: pa.bool_()}
    types[datetime] = _TYPES["time"]
    schema = pa.schema([(name, types[kind]) for name, kind in kinds.items()])
    sink, waiting = _Sink(), list[Any]()
    with parquet.ParquetWriter(sink, schema, compression="zstd") as writer:
        for part in parts:
            if part:
                waiting.append(pa.record_batch(list(zip(*part, strict=True)), schema=schema))
            if sum(map(len, waiting)) >= _GROUP_RECORDS:
                writer.write_table(pa.Table.from_batches(waiting))
                waiting.clear()
            yield sink.take()
        if waiting:
            writer.write_table(pa.Table.from_batches(waiting))
    yield sink.take()


def _column(name: str, rows: Any, series: list[Series]) -> Any:
    if name == "rolled_up":
        return _array(pa.bool_(), len(rows), np.packbits(rows[name], bitorder="little"))
    if name in _TYPES:
        return _array(_TYPES[name], len(rows), rows[name] * (1000 if name == "time" else 1))
    if name == "quality":
        return _texts(QUALITIES, rows[name])
    return _texts([getattr(one, name) for one in series], rows["series"])


def _texts(texts: Sequence[str], which: Any) -> Any:
    distinct = {text: number for number, text in enumerate(dict.fromkeys(texts))}
    indices = np.array([distinct[text] for text in texts], "i4")[which]
    encoded = [text.encode() for text in distinct]
    offsets = np.array([0, *accumulate(map(len, encoded))], "i4")
    dictionary = _array(pa.string(), len(encoded), offsets, b"".join(encoded))
    return pa.DictionaryArray.from_arrays(_array(pa.int32(), len(indices), indices), dictionary)


def _array(kind: Any, length: int, *buffers: Any) -> Any:
    """Not by `pa.array`, which imports pandas and so takes more memory than the export."""
    return pa.Array.from_buffers(kind, length, [None, *map(pa.py_buffer, buffers)])
