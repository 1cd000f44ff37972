"""Statements that read many series at once, each over a range of time of its own.

Each seeks by the key (series_id, start), whatever the planner's statistics say. They run on the
driver itself, as an export's cost is that of its rows.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import msgspec

from gridcore.store import Snapshot, direct
from gridcore.telemetry import partitions
from gridcore.telemetry.rollups import DAY
from gridcore.telemetry.samples import GOOD

# A series' id, and the starts that are wanted of it: from the first number, before the second.
Range: TypeAlias = tuple[int, int, int]
# Its start, the place of its range in the list, value, duration, quality, and 1 for a roll-up.
Row: TypeAlias = tuple[int, int, float, int, int, int]

EARLIEST, LATEST = -(2**62), 2**62

_TABLES = ("samples", "rollups")
_RANGES = {
    "sqlite": "SELECT key, json_extract(value, '$[0]'), json_extract(value, '$[1]'), "
    "json_extract(value, '$[2]') FROM json_each(?)",
    "postgresql": "SELECT n - 1, (x->>0)::bigint, (x->>1)::bigint, (x->>2)::bigint "
    "FROM jsonb_array_elements(%s::jsonb) WITH ORDINALITY AS given (x, n)",
}
_BY_KEY = ("SET LOCAL enable_seqscan = off", "SET LOCAL jit = off")


def _run(db: Snapshot, ranges: Sequence[Range], query: str) -> list[Any]:
    text = f"WITH r (place, id, since, until) AS MATERIALIZED ({_RANGES[db.dialect]}) {query}"
    given = [msgspec.json.encode(ranges).decode()]
    if db.dialect != "sqlite":
        return direct.script(db.connection, [*_BY_KEY, text], given)
    return direct.fetch(db.connection, text, given)


def _within(db: Snapshot, ranges: Sequence[Range], back: int = 0) -> str:
    own = f"s.series_id = r.id AND s.start >= r.since - {back} AND s.start < r.until"
    if db.dialect == "sqlite":
        return own
    # Only constants spare PostgreSQL from planning for, and locking, every partition.
    since, until = min(one[1] for one in ranges), max(one[2] for one in ranges)
    return f"{own} AND s.start >= {since - back} AND s.start < {until}"


def _joined(db: Snapshot, table: str, condition: str) -> str:
    if db.dialect == "sqlite":
        return f"r CROSS JOIN {table} s ON {condition}"
    return f"r, LATERAL (SELECT * FROM {table} s WHERE {condition} OFFSET 0) s"


def count(db: Snapshot, ranges: Sequence[Range], most: int) -> int:
    """How many samples and roll-ups start in the ranges. It stops counting beyond `most`."""
    both = (f"SELECT 1 FROM {_joined(db, table, _within(db, ranges))}" for table in _TABLES)
    query = f"SELECT count(*) FROM ({' UNION ALL '.join(both)} LIMIT {most + 1}) AS found"
    return int(_run(db, ranges, query)[0][0])


def fetch(
    db: Snapshot, ranges: Sequence[Range], epochs: range | None
) -> tuple[list[Row], list[Row]]:
    """The samples that start in the ranges, and the roll-ups that start in or reach into them."""
    stored = "" if epochs is None else f" AND s.epoch >= {epochs.start} AND s.epoch < {epochs.stop}"
    reaches = "r.since < r.until AND (s.start >= r.since OR s.start + s.duration > r.since)"
    samples = _joined(db, "samples", _within(db, ranges) + stored)
    rollups = _joined(db, "rollups", f"{_within(db, ranges, DAY)} AND {reaches}{stored}")
    columns = "SELECT s.start, r.place, s.value, s.duration, s.quality"
    return (
        _run(db, ranges, f"{columns}, 0 FROM {samples}"),
        _run(db, ranges, f"{columns}, 1 FROM {rollups}"),
    )


class Texts(NamedTuple):
    """Samples of one series, as whole numbers with commas between."""

    place: int
    length: int
    starts: str  # counted from `since`
    durations: str
    thousandths: str


def as_text(
    db: Snapshot, ids: Sequence[int], since: int, until: int, margin: int, worst: int = GOOD
) -> list[Texts]:
    """What starts in a period, and the next on either side that is within `margin` of it.

    A quality below `worst` is left out.
    The database joins the numbers, as an object for each would cost most of the time, and would
    hold the interpreter.
    """
    before = last_starts(db, [(number, since - margin, since) for number in ids])
    after = first_starts(db, [(number, until, until + margin) for number in ids])
    wanted = [
        (number, since - margin if first is None else first, 1 + (last or until))
        for number, first, last in zip(ids, before, after, strict=True)
    ]
    join, value = "group_concat({})", "CAST(round(s.value * 1000) AS INTEGER)"
    if db.dialect != "sqlite":
        join, value = (
            "string_agg(({})::text, ',')",
            "(least(greatest(s.value, -1e15), 1e15) * 1000)::bigint",
        )
    columns = " || ';' || ".join(map(join.format, (f"s.start - {since}", "s.duration", value)))
    good = f"{_within(db, wanted)} AND s.quality <= {worst}"
    both = (f"(SELECT {columns} FROM {table} s WHERE {good})" for table in reversed(_TABLES))
    rows = _run(db, wanted, f"SELECT r.place, {', '.join(both)} FROM r")
    found = [(place, text.split(";")) for place, *texts in rows for text in texts if text]
    return [Texts(place, parts[1].count(",") + 1, *parts) for place, parts in found]


def next_start(db: Snapshot, ranges: Sequence[Range]) -> int:
    """The start of the oldest sample or roll-up in any of the ranges, or LATEST."""
    horizons = [LATEST]
    if db.dialect != "sqlite":  # a near one first, as each partition in reach costs some planning
        since = min(one[1] for one in ranges)
        if since == EARLIEST:
            since = min(partitions.days(db), default=0)
        horizons.insert(0, since + 7 * DAY)
    for horizon in horizons:
        near = [(series_id, first, min(end, horizon)) for series_id, first, end in ranges]
        if found := [start for start in first_starts(db, near) if start is not None]:
            return min(found)
    return LATEST


def first_starts(db: Snapshot, ranges: Sequence[Range]) -> list[int | None]:
    """For each range, the start of its oldest sample or roll-up."""
    return [min(found, default=None) for found in _ends(db, ranges, "ORDER BY s.start")]


def last_starts(db: Snapshot, ranges: Sequence[Range]) -> list[int | None]:
    """For each range, the start of its newest sample or roll-up that also ends in it."""
    newest = "AND s.start + s.duration <= r.until ORDER BY s.start DESC"
    return [max(found, default=None) for found in _ends(db, ranges, newest)]


def _ends(db: Snapshot, ranges: Sequence[Range], order: str) -> list[list[int]]:
    within = _within(db, ranges)
    both = (f"(SELECT s.start FROM {table} s WHERE {within} {order} LIMIT 1)" for table in _TABLES)
    rows = _run(db, ranges, f"SELECT {', '.join(both)} FROM r ORDER BY r.place")
    return [[start for start in row if start is not None] for row in rows]
