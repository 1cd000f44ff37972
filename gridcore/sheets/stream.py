"""A table too big for memory, a few thousand rows at a time: CSV, JSON or Parquet."""

import csv
import gzip
import io
import json
import re
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate, chain, islice
from typing import IO, Any, NamedTuple

from gridcore.errors import import_extra
from gridcore.sheets.sheet import check_titles, clean_cell, column_key, find_header, is_data
from gridcore.text import FileError, decoder_for, undecodable

_BLOCK = 128 * 1024
_ROWS_AT_ONCE = 2000
_JSON = re.compile(r'\s*(\[\s*[{\]]|\{\s*")')
_BETWEEN_OBJECTS = re.compile(r"[\s,]*")


class TooLargeError(FileError):
    """The table is over its limit of size."""


class Chunk(NamedTuple):
    """Cells as they were written, by column. `clean_cell` trims one."""

    places: Sequence[int]  # each row's line, or its number where there are no lines
    columns: Mapping[str, Sequence[str]]


@dataclass
class TableStream:
    """Reads the `required` and `optional` columns. `label` names the table in messages."""

    label: str
    required: Sequence[str]
    optional: Sequence[str]
    aliases: Mapping[str, str]
    most_bytes: int
    encoding: str | None = None
    separator: str = ""  # known once CSV is being read
    place_name: str = "line"

    def fault(self, problem: str, place: int | None = None) -> FileError:
        where = "" if place is None else f", {self.place_name} {place}"
        return FileError(self.label + where, problem)

    def of_file(self, file: IO[bytes]) -> Iterator[Chunk]:
        """The format is told from the content. `file` must be able to seek."""
        magic = file.read(4)
        if file.seek(0, io.SEEK_END) > self.most_bytes:
            raise self._too_large()
        file.seek(0)
        if magic == b"PAR1":
            return self._parquet(file)
        texts = self._texts(gzip.GzipFile(fileobj=file) if magic[:2] == b"\x1f\x8b" else file)
        head = next(texts, "")
        texts = chain([head], texts)
        return self._json(texts) if _JSON.match(head) else self._csv(head, texts)

    def of_records(self, records: Iterable[Mapping[str, Any]]) -> Iterator[Chunk]:
        self.place_name, place, records = "row", 1, iter(records)
        while some := list(islice(records, _ROWS_AT_ONCE)):
            columns: dict[str, list[str]] = {}
            for title in {title for record in some for title in record}:
                cells = [record.get(title) for record in some]
                own = ["" if cell is None else str(cell) for cell in cells]
                other = columns.get(key := self._key(str(title)))
                columns[key] = [a or b for a, b in zip(own, other, strict=True)] if other else own
            keys = list(columns)
            check_titles(self.label, keys, keys, self.required, self.optional, None)
            yield Chunk(range(place, place + len(some)), columns)
            place += len(some)

    def _key(self, title: str) -> str:
        return self.aliases.get(column_key(title), column_key(title))

    def _too_large(self) -> TooLargeError:
        problem = f"it is over the limit of {self.most_bytes} bytes; load it in parts"
        return TooLargeError(self.label, problem)

    def _texts(self, file: IO[bytes] | gzip.GzipFile) -> Iterator[str]:
        """Blocks of text, with \\n line ends."""
        size, line = 0, 1
        try:
            data = file.read(_BLOCK)
            name, decoder = decoder_for(self.label, data, self.encoding)
            lines = io.IncrementalNewlineDecoder(decoder, translate=True)
            while data:
                if (size := size + len(data)) > self.most_bytes:
                    raise self._too_large()
                following = file.read(_BLOCK)
                text = lines.decode(data, final=not following)
                text = text.lstrip("\ufeff") if size == len(data) else text
                yield text if following else text.rstrip("\x1a\0")
                data, line = following, line + text.count("\n")
        except UnicodeDecodeError as error:
            raise undecodable(self.label, error, name, line) from error
        except (OSError, EOFError, zlib.error) as error:
            raise self.fault(f"cannot read it: {error}") from error

    def _lines(self, texts: Iterable[str]) -> Iterator[Iterable[str]]:
        rest = ""
        for text in texts:
            whole, end, rest = (rest + text).rpartition("\n")
            if len(rest) > _BLOCK:
                raise self.fault(f"a line is over {_BLOCK} characters long; is it CSV?")
            yield io.StringIO(whole + end)
        yield [rest]

    def _csv(self, head: str, texts: Iterable[str]) -> Iterator[Chunk]:
        self.separator, header_line, _, keys = find_header(
            self.label, head, self.required, self.optional, self._key
        )
        lines = islice(chain.from_iterable(self._lines(texts)), header_line - 1, None)
        reader = csv.reader(lines, delimiter=self.separator, skipinitialspace=True)
        probe = self.required[-1]
        try:
            next(reader)
            first = header_line + reader.line_num
            while rows := list(islice(reader, _ROWS_AT_ONCE)):
                places: Sequence[int] = range(first, header_line + reader.line_num)
                is_regular = len(places) == len(rows) and set(map(len, rows)) == {len(keys)}
                if is_regular:
                    columns = dict(zip(keys, zip(*rows, strict=True), strict=True))
                    seen = {self._key(clean_cell(cell)) for cell in set(columns[probe])}
                    is_regular = seen.isdisjoint(("", probe)) and not any(columns.get("", ()))
                chunk = Chunk(places, columns) if is_regular else self._sifted(rows, first, keys)
                if chunk.places:
                    yield chunk
                first = header_line + reader.line_num
        except csv.Error as error:
            raise self.fault(
                f"not valid CSV: {error}", header_line - 1 + reader.line_num
            ) from error

    def _sifted(self, rows: list[list[str]], first: int, keys: list[str]) -> Chunk:
        """Without empty rows, comments and repeated headers."""
        heights = (1 + sum(cell.count("\n") for cell in row) for row in rows)
        places, kept = [], []
        for line, row in zip(accumulate(heights, initial=first), rows, strict=False):
            if any("\n" in cell.strip() and self.separator in cell for cell in row):
                raise self.fault("not valid CSV: a quote is opened and not closed", line)
            cells = [clean_cell(cell) for cell in row]
            if any(cells) and is_data(self.label, line, cells, keys, self._key, self.separator):
                places.append(line)
                kept.append((cells + [""] * len(keys))[: len(keys)])
        return Chunk(places, dict(zip(keys, zip(*kept, strict=True), strict=False)))

    def _json(self, texts: Iterator[str]) -> Iterator[Chunk]:
        return self.of_records(self._objects(texts))

    def _objects(self, texts: Iterator[str]) -> Iterator[dict[str, Any]]:
        """Those of one array, or one on each line."""
        decode = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str).raw_decode
        text = next(texts).lstrip()
        in_array, count, is_last = text.startswith("["), 0, False
        at = int(in_array)
        while True:
            if len(text) - at < _BLOCK // 2 and not is_last:
                more = next(texts, None)
                text, at, is_last = text[at:] + (more or ""), 0, more is None
                continue
            skipped = _BETWEEN_OBJECTS.match(text, at)
            if skipped and skipped.end() > at:
                at = skipped.end()
                continue
            if text[at : at + 1] != "{":
                break
            try:
                record, at = decode(text, at)
            except (ValueError, RecursionError) as error:
                cause = getattr(error, "msg", "it is too deep")
                raise self.fault(f"not valid JSON: {cause}", count + 1) from error
            count += 1
            yield record
        if text[at:].strip() != "]" * in_array or any(more.strip() for more in texts):
            problem = "not valid JSON: it must be one whole array, with an object for each row"
            raise self.fault(problem, count + 1)

    def _parquet(self, file: IO[bytes]) -> Iterator[Chunk]:
        arrow, parquet = (import_extra(name, "parquet") for name in ("pyarrow", "pyarrow.parquet"))
        self.place_name, place, size = "row", 1, 0
        try:
            table = parquet.ParquetFile(file, buffer_size=_BLOCK, pre_buffer=False)
            titles = table.schema_arrow.names
            keys = [self._key(title) for title in titles]
            check_titles(self.label, keys, titles, self.required, self.optional, None)
            wanted = [t for t in titles if self._key(t) in (*self.required, *self.optional)]
            for batch in table.iter_batches(_ROWS_AT_ONCE, columns=wanted, use_threads=False):
                texts = {title: batch[title].cast(arrow.string()) for title in wanted}
                if (size := size + sum(text.nbytes for text in texts.values())) > self.most_bytes:
                    raise self._too_large()
                columns = {
                    self._key(title): ["" if c in (None, "nan") else c for c in text.to_pylist()]
                    for title, text in texts.items()
                }
                yield Chunk(range(place, place + len(batch)), columns)
                place += len(batch)
        except (arrow.ArrowException, OSError, UnicodeError) as error:
            raise self.fault(f"cannot read it as Parquet: {error}") from error
