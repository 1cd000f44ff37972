"""A VEN's memory: notes, messages to send, and samples, in one SQLite file."""

import contextlib
import math
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from gridcore.clients.state import StateFile
from openadr.reports import Sample
from openadr.terms import to_json

T = TypeVar("T")

FILE_NAME = "openadr-state.sqlite"

_TABLES = """
CREATE TABLE IF NOT EXISTS outbox (number INTEGER PRIMARY KEY, body);
CREATE TABLE IF NOT EXISTS samples (number INTEGER PRIMARY KEY AUTOINCREMENT, point, taken, body);
CREATE INDEX IF NOT EXISTS samples_by_point ON samples (point, number);
"""
_SAMPLE = msgspec.json.Decoder(Sample)
_OF_POINTS = "point IN (SELECT value FROM json_each(?))"


def _listed(points: Collection[str]) -> str:
    return to_json([*points]).decode()


class State(StateFile):
    def __init__(self, path: Path | str) -> None:
        super().__init__(path, b"OADR", _TABLES)

    @contextlib.contextmanager
    def atomic(self) -> Iterator[None]:
        """Never await inside it."""
        self._db.execute("SAVEPOINT one")
        try:
            yield
        except BaseException:
            self._db.execute("ROLLBACK TO one")
            raise
        finally:
            self._db.execute("RELEASE one")

    def load(self, kind: str, of: type[T]) -> dict[str, T]:
        return {key: msgspec.json.decode(body, type=of) for key, body in self._notes(kind)}

    def put(self, kind: str, key: str, value: Any) -> None:
        self._note(kind, key, to_json(value))

    def queue(self, body: bytes) -> None:
        self._db.execute("INSERT INTO outbox (body) VALUES (?)", (body,))

    def oldest(self) -> tuple[int, bytes] | None:
        row = self._db.execute("SELECT * FROM outbox ORDER BY number LIMIT 1").fetchone()
        return (row[0], row[1]) if row else None

    def unqueue(self, number: int) -> None:
        self._db.execute("DELETE FROM outbox WHERE number = ?", (number,))

    def add_samples(self, samples: Iterable[Sample], now: float) -> None:
        rows = [(sample.point, now, to_json(sample)) for sample in samples]
        with self.atomic():
            self._db.executemany("INSERT INTO samples VALUES (NULL, ?, ?, ?)", rows)

    def samples(
        self, points: Collection[str], after: int = 0, most: int = -1, before: float = math.inf
    ) -> list[tuple[int, Sample]]:
        """With their numbers, in the order in which they were added."""
        query = f"SELECT number, body FROM samples WHERE {_OF_POINTS} AND number > ? AND taken < ?"
        values = _listed(points), after, before, most
        rows = self._db.execute(query + " ORDER BY number LIMIT ?", values)
        return [(number, _SAMPLE.decode(body)) for number, body in rows]

    def latest(self, point: str) -> Sample | None:
        query = "SELECT body FROM samples WHERE point = ? ORDER BY number DESC LIMIT 1"
        row = self._db.execute(query, (point,)).fetchone()
        return _SAMPLE.decode(row[0]) if row else None

    def last_number_before(self, moment: float) -> int:
        query = "SELECT number FROM samples WHERE taken < ? ORDER BY number DESC LIMIT 1"
        return int((self._db.execute(query, (moment,)).fetchone() or (0,))[0])

    def prune(self, point: str, before: float, up_to: float) -> None:
        query = "DELETE FROM samples WHERE point = ? AND taken < ? AND number <= ?"
        self._db.execute(query, (point, before, up_to))
