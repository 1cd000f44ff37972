"""From a table in any order to one layer for each site, in bounded memory."""

import asyncio
import hashlib
import os
from collections import defaultdict
from collections.abc import AsyncIterator, Iterator
from datetime import UTC, datetime, tzinfo
from functools import partial
from typing import IO, Any

import numpy as np

from gridcore.control.envelopes.cells import LOADED_ROW, RowReader
from gridcore.control.envelopes.packing import MODES, RECORD_FIELDS, SIZE
from gridcore.control.envelopes.runs import Layers, Run
from gridcore.devices import sites
from gridcore.sheets.sheet import clean_cell
from gridcore.sheets.stream import Chunk, TableStream
from gridcore.store import Store

MOST_ROWS_FOR_A_SITE = 10_000

_SITES_IN_BUCKET = 256
_ROWS_IN_MEMORY = 250_000
_BYTES_AT_ONCE = 500_000
_MOST_SKIPPED = 1_000_000
_LONGEST_NAME = 200
_SKIPPED = -1


class _Buckets:
    """Rows by ranges of device ids. Those that do not fit in memory wait in `spool`."""

    def __init__(self, spool: IO[bytes]) -> None:
        self._spool = spool
        self._waiting: list[Any] = []
        self._count = 0
        self._pieces: defaultdict[int, list[tuple[int, int]]] = defaultdict(list)

    def add(self, rows: Any) -> None:
        self._waiting.append(rows)
        self._count += len(rows)
        if self._count >= _ROWS_IN_MEMORY:
            self.flush()

    def flush(self) -> None:
        if not self._count:
            return
        rows, self._waiting, self._count = np.concatenate(self._waiting), [], 0
        keys = rows["device"] // _SITES_IN_BUCKET
        order = np.argsort(keys, kind="stable")
        found, firsts = np.unique(keys[order], return_index=True)
        for key, some in zip(found.tolist(), np.split(order, firsts[1:]), strict=True):
            self._pieces[key].append((self._spool.tell(), self._spool.write(rows[some].tobytes())))
        self._spool.flush()

    def in_order(self) -> list[int]:
        return sorted(self._pieces)

    def count(self, key: int) -> int:
        return sum(size for _, size in self._pieces[key]) // LOADED_ROW.itemsize

    def rows(self, key: int) -> Any:
        """By device, then by start."""
        pieces = []
        for offset, size in self._pieces[key]:
            self._spool.seek(offset, os.SEEK_SET)
            pieces.append(self._spool.read(size))
        rows = np.frombuffer(b"".join(pieces), LOADED_ROW)
        return rows[np.lexsort((rows["start"], rows["device"]))]


class CheckedTable:
    """`read` checks every row and stores nothing. `layers` then gives what is to be staged."""

    def __init__(
        self, store: Store, table: TableStream, spool: IO[bytes], *, skip_unknown: bool
    ) -> None:
        self._store, self._table, self._skip_unknown = store, table, skip_unknown
        self._buckets = _Buckets(spool)
        self._ids: dict[str, int] = {}  # by the cell, as it was written
        self._digest = hashlib.sha256()
        self._device_ids: list[int] = []
        self._rows = self._until = 0
        self.skipped: dict[str, None] = {}  # the unknown sites, in order
        self.past_rows = 0

    async def read(self, chunks: Iterator[Chunk], zone: tzinfo | None) -> None:
        """Raises FileError. Each step is short, so that devices are answered in between."""
        cells = RowReader(self._table, zone)
        while chunk := await asyncio.to_thread(next, chunks, None):
            if new := [
                cell for cell in dict.fromkeys(chunk.columns["site"]) if cell not in self._ids
            ]:
                await self._resolve(chunk, new)
            await asyncio.to_thread(self._add, cells, chunk)
        await asyncio.to_thread(self._buckets.flush)
        for key in self._buckets.in_order():
            await asyncio.to_thread(self._check, key, self._store.clock.time())
        if not self._rows:
            raise self._table.fault(
                "none of its sites is enrolled" if self.skipped else "it has no rows"
            )

    def run(self, name: str | None, issued: float | None) -> Run:
        return Run(name, issued, self._digest.digest(), self._device_ids, self._rows, self._until)

    async def layers(self, number: int, issued: float) -> AsyncIterator[Layers]:
        for key in self._buckets.in_order():
            some, size = [], 0
            for layer in await asyncio.to_thread(self._layers, key, number, issued):
                some.append(layer)
                if (size := size + len(layer[1])) >= _BYTES_AT_ONCE:
                    yield some
                    some, size = [], 0
            if some:
                yield some

    async def _resolve(self, chunk: Chunk, cells: list[str]) -> None:
        names = {cell: clean_cell(cell)[:_LONGEST_NAME] for cell in cells}
        sought = [name for name in names.values() if name.isprintable()]
        found = await self._store.read_long(partial(sites.resolve, names=sought))
        for cell, name in names.items():
            if isinstance(site := found.get(name), int):
                self._ids[cell] = site
            elif name and site is None and self._skip_unknown and len(self.skipped) < _MOST_SKIPPED:
                self._ids[cell], self.skipped[name] = _SKIPPED, None
            else:
                problem = site or (
                    f"no device has the name or NMI {name!r}; enrol it, or skip unknown sites "
                    "(--skip-unknown, or skip_unknown=true)"
                    if name
                    else "column site: the value is missing; fill it in"
                )
                raise self._table.fault(problem, chunk.places[chunk.columns["site"].index(cell)])

    def _add(self, cells: RowReader, chunk: Chunk) -> None:
        rows = cells.rows(chunk)
        rows["device"] = list(map(self._ids.__getitem__, chunk.columns["site"]))
        self._buckets.add(rows[rows["device"] != _SKIPPED] if self.skipped else rows)

    def _check(self, key: int, now: float) -> None:
        too_many = f"a site has over {MOST_ROWS_FOR_A_SITE} rows; load a shorter time at once"
        if self._buckets.count(key) > MOST_ROWS_FOR_A_SITE * _SITES_IN_BUCKET:
            raise self._table.fault(too_many)
        rows = self._buckets.rows(key)
        device, start, end = rows["device"], rows["start"], rows["end"]
        if (overlaps := (device[1:] == device[:-1]) & (start[1:] < end[:-1])).any():
            pair = rows[int(overlaps.argmax()) :][:2]
            earlier, later = sorted(pair["place"].tolist())
            raise self._table.fault(
                f"it overlaps {self._table.place_name} {earlier}, which is for the same site, at "
                f"{datetime.fromtimestamp(int(pair['start'][1]), UTC):%Y-%m-%dT%H:%M:%SZ}; "
                "keep one row for each time",
                later,
            )
        ids, counts = np.unique(device, return_counts=True)
        if counts.max() > MOST_ROWS_FOR_A_SITE:
            raise self._table.fault(
                too_many, int(rows["place"][device == ids[counts.argmax()]][-1])
            )
        self._device_ids += ids.tolist()
        self._rows, self._until = self._rows + len(rows), max(self._until, int(end.max()))
        self.past_rows += int((end <= now).sum())
        rows["place"] = 0  # the same rows in another order or format are the same run
        self._digest.update(rows.tobytes())

    def _layers(self, key: int, number: int, issued: float) -> list[tuple[int, bytes]]:
        rows = self._buckets.rows(key)
        records = np.empty(len(rows), RECORD_FIELDS)
        for name in ("start", "end", *MODES):
            records[name] = rows[name]
        records["row_start"], records["run"], records["issued"] = rows["start"], number, issued
        ids, firsts = np.unique(rows["device"], return_index=True)
        packed, bounds = records.tobytes(), [*(firsts * SIZE).tolist(), len(rows) * SIZE]
        return [(one, packed[bounds[n] : bounds[n + 1]]) for n, one in enumerate(ids.tolist())]
