"""Days of history for every site, written straight into SQLite as the cycle would have left it."""

import contextlib
import math
import random
import sqlite3
import zlib
from pathlib import Path

import msgspec

from gridcore.control.envelopes import packing
from ieee2030_5.server import events
from ieee2030_5.server.issued import Issued

_DAY, _STEP = 86_400, 300
_COUNTING = "WITH RECURSIVE n(i) AS (SELECT 0 UNION ALL SELECT i + 1 FROM n WHERE i + 1 < :count)"
_SAMPLES = f"""{_COUNTING} INSERT INTO samples (series_id, start, value, duration, epoch, quality)
    SELECT :series, :first + i * {_STEP}, abs(random()) % 5000, {_STEP}, 0, 0 FROM n"""


def _limits() -> tuple[float, float]:
    return float(random.randrange(1500, 10_000)), float(random.randrange(10_000, 20_000))


def fill(database: Path, now: int, days: int) -> None:
    end = now - 3600
    first = end - days * _DAY
    rows = [
        (start, packing.compress(b"".join(map(_row, range(start, start + 24 * _STEP, _STEP)))))
        for start in range(first, end, 24 * _STEP)
    ]
    issued = [
        (start, zlib.compress(msgspec.msgpack.encode([_event(start, n) for n in range(32)])))
        for start in range(now - events.KEPT + _DAY // 4, end, 8 * _STEP)
    ]
    with contextlib.closing(sqlite3.connect(database)) as db, db:
        for (device,) in db.execute("SELECT id FROM devices").fetchall():
            db.executemany(
                "INSERT INTO envelope_history (device_id, start, until, body) VALUES (?, ?, ?, ?)",
                [(device, start, start + 24 * _STEP, body) for start, body in rows],
            )
            db.executemany(
                "INSERT INTO sep2_past_events (device_id, number, first_stamp, last_stamp, until, "
                "body) VALUES (?, ?, ?, ?, ?, ?)",
                [(device, -at, at * 1000, at * 1000 + 31, at + 8 * _STEP, b) for at, b in issued],
            )
            db.executemany(
                "INSERT INTO sep2_envelope_responses VALUES (?, ?, ?)",
                [
                    (device, end + events.KEPT - n * 1800 - 1, random.randbytes(756))
                    for n in range(19)
                ],
            )
        for (series,) in db.execute("SELECT id FROM series").fetchall():
            db.execute(_SAMPLES, {"series": series, "first": first, "count": days * _DAY // _STEP})


def _row(start: int) -> bytes:
    return packing.RECORD.pack(start, start + _STEP, start, 1, start, *_limits(), *[math.nan] * 3)


def _event(first: int, number: int) -> Issued:
    return Issued(first * 1000 + number, 0, 0, first + (number // 4 + 1) * _STEP, 0, {})
