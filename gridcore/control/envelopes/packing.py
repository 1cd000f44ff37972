"""A site's rows as packed records, in order and not overlapping, and how a run is laid over them.

`numpy.frombuffer(body, RECORD_FIELDS)` reads a body. A mode that a row does not set is NaN.
"""

import struct
import zlib
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator

MODES = ("export_w", "import_w", "generation_w", "load_w", "ramp_s")
RECORD_FIELDS = [
    *((name, "<u4") for name in ("start", "end", "row_start", "run")),
    *((name, "<f8") for name in ("issued", *MODES)),
]
RECORD = struct.Struct("<4I6d")
SIZE = RECORD.size
LAST_SECOND = 2**32 - 1

_OPAQUE = struct.Struct("<4Id40s")  # as bytes, NaN equals NaN
_ROW_START = struct.Struct(f"<8xI{SIZE - 12}x")
_SPAN = struct.Struct("<2I")

_Record = tuple[int, int, int, int, float, bytes]


def span(body: bytes) -> tuple[int, int]:
    """The start of the first record and the end of the last."""
    return _SPAN.unpack_from(body)[0], _SPAN.unpack_from(body, len(body) - SIZE)[1]


def ended_by(body: bytes, moment: float) -> int:
    """The length of the records that end at or before `moment`."""
    places = range(0, len(body), SIZE)
    return SIZE * bisect_right(places, moment, key=lambda at: _SPAN.unpack_from(body, at)[1])


def begun_before(body: bytes, moment: float) -> int:
    """The length of the records that start before `moment`."""
    places = range(0, len(body), SIZE)
    return SIZE * bisect_left(places, moment, key=lambda at: _SPAN.unpack_from(body, at)[0])


def overlapping(body: bytes, start: float, end: float) -> bytes:
    return body[ended_by(body, start) : begun_before(body, end)]


def cleared(plan: bytes, moment: int) -> bytes:
    """What was in force before `moment`, and nothing after."""
    kept = plan[: begun_before(plan, moment)]
    if not kept or span(kept)[1] <= moment:
        return kept
    start, _, *rest = _OPAQUE.unpack(kept[-SIZE:])
    return kept[:-SIZE] + _OPAQUE.pack(start, moment, *rest)


def overlay(plan: bytes, layer: bytes, moment: int) -> bytes:
    """From `moment` on, the layer's rows replace those of the plan that were issued no later."""
    layer = layer[ended_by(layer, moment) :]
    if not layer:
        return plan
    first, last = span(layer)
    if first < moment:
        layer, first = _OPAQUE.pack(moment, *_OPAQUE.unpack_from(layer)[1:]) + layer[SIZE:], moment
    before, after = ended_by(plan, first), begun_before(plan, last)
    if before < after:
        old: list[_Record] = list(_OPAQUE.iter_unpack(plan[before:after]))
        new: list[_Record] = list(_OPAQUE.iter_unpack(layer))
        if newer := [record for record in old if record[4] > new[0][4]]:
            new = list(_outside(new, newer))
        merged = sorted([*_outside(old, new), *new])
        _keep_running_row(merged, old[0], moment)
        layer = b"".join([_OPAQUE.pack(*record) for record in merged])
    return plan[:before] + layer + plan[after:]


def _outside(records: Iterable[_Record], covers: list[_Record]) -> Iterator[_Record]:
    """The parts of the records that none of `covers` overlaps."""
    place, count = 0, len(covers)
    for record in records:
        start, end = record[0], record[1]
        while start < end:
            while place < count and covers[place][1] <= start:
                place += 1
            if place == count or covers[place][0] >= end:
                yield (start, *record[1:])
                break
            if covers[place][0] > start:
                yield (start, covers[place][0], *record[2:])
            start = covers[place][1]


def _keep_running_row(merged: list[_Record], running: _Record, moment: int) -> None:
    """A running row that comes again with the same values is not cut in two."""
    if len(merged) < 2 or not merged[0][1] == moment == merged[1][0]:
        return
    _, end, row_start, _, issued, values = merged[1]
    if values == running[5] and (end == running[1] or row_start == running[2]):
        merged[:2] = [(running[0], end, running[2], running[3], issued, values)]


def compress(body: bytes) -> bytes:
    """Byte by byte down the records, where neighbours are alike."""
    return zlib.compress(b"".join([body[at::SIZE] for at in range(SIZE)]))


def expand(stored: bytes) -> bytes:
    columns = zlib.decompress(stored)
    count = len(columns) // SIZE
    return b"".join([columns[at::count] for at in range(count)])


def up_to(body: bytes, horizon: float) -> bytes:
    """The records whose rows start by `horizon`, and that of the next row to start."""
    starts = [start for (start,) in _ROW_START.iter_unpack(body)]
    last = min((start for start in starts if start > horizon), default=horizon)
    return b"".join([body[n * SIZE : (n + 1) * SIZE] for n, at in enumerate(starts) if at <= last])
