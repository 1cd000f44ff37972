"""A client's memory: what it knows and what it still has to send, in one SQLite file."""

import contextlib
import json
import sqlite3
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from gridcore.errors import TielineError
from ieee2030_5 import codec

FILE_NAME = "sep2-state.sqlite"

_SCHEMA = """
PRAGMA locking_mode = EXCLUSIVE;
PRAGMA synchronous = OFF;  -- an empty file has nothing to lose
PRAGMA journal_mode = WAL;
BEGIN IMMEDIATE;
CREATE TABLE IF NOT EXISTS notes (kind, key, body, PRIMARY KEY (kind, key)) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS letters (number INTEGER PRIMARY KEY AUTOINCREMENT, lfdi, route, body);
COMMIT;
PRAGMA synchronous = NORMAL;
"""


class Letter(NamedTuple):
    """A message to deliver. Its route is a URL, or empty if its type says where it goes."""

    number: int
    lfdi: bytes
    route: str
    body: str

    def model(self) -> Any:
        return codec.from_json(json.loads(self.body))


class State:
    def __init__(self, path: Path) -> None:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._db = sqlite3.connect(path, isolation_level=None, timeout=0.5)
            self._db.executescript(_SCHEMA)
        except (sqlite3.Error, OSError) as error:
            raise TielineError(
                f"cannot keep the client's state in {path}: {error}. "
                "Stop any other client that uses the file, or name another."
            ) from error

    def close(self) -> None:
        self._db.close()

    @contextlib.contextmanager
    def durably(self) -> Iterator[None]:
        """All or nothing, and on the disk when it ends. Never await inside it."""
        if self._db.in_transaction:
            yield
            return
        self._db.executescript("PRAGMA synchronous = FULL; BEGIN")
        try:
            with self._db:
                yield
        finally:
            self._db.execute("PRAGMA synchronous = NORMAL")

    def load(self, kind: str) -> dict[str, Any]:
        rows = self._db.execute("SELECT key, body FROM notes WHERE kind = ?", (kind,))
        return {key: json.loads(body) for key, body in rows}

    def put(self, kind: str, key: str, value: Any) -> None:
        self._db.execute("REPLACE INTO notes VALUES (?, ?, ?)", (kind, key, json.dumps(value)))

    def drop(self, kind: str, key: str) -> None:
        self._db.execute("DELETE FROM notes WHERE kind = ? AND key = ?", (kind, key))

    def queue(self, lfdi: bytes, route: str, model: Any) -> None:
        body = json.dumps(codec.to_json(model))
        self._db.execute("INSERT INTO letters VALUES (NULL, ?, ?, ?)", (lfdi, route, body))

    def letters(self) -> Iterator[Letter]:
        """Oldest first, also those that are queued meanwhile."""
        after, query = 0, "SELECT * FROM letters WHERE number > ? ORDER BY number LIMIT 64"
        while rows := self._db.execute(query, (after,)).fetchall():
            yield from map(Letter._make, rows)
            after = rows[-1][0]

    def unqueue(self, number: int) -> None:
        self._db.execute("DELETE FROM letters WHERE number = ?", (number,))

    def waiting(self) -> int:
        return int(self._db.execute("SELECT count(*) FROM letters").fetchone()[0])
