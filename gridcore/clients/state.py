"""The SQLite file that carries a client over a restart. One client holds it at a time."""

import contextlib
import sqlite3
from collections.abc import Iterator
from pathlib import Path

from gridcore.errors import TielineError
from gridcore.files import locked

_FORMAT = 1
_NOTES = "CREATE TABLE IF NOT EXISTS notes (kind, key, body, PRIMARY KEY (kind, key)) WITHOUT ROWID"


class StateFile:
    """Notes by kind and key, and the `tables` of its owner. ":memory:" is no file at all.

    `owner` is SQLite's application id, by which one protocol's client refuses the other's file.
    """

    def __init__(self, path: Path | str, owner: bytes, tables: str) -> None:
        try:
            Path(path).parent.mkdir(parents=True, exist_ok=True)
            with contextlib.ExitStack() as opened:
                if str(path) != ":memory:":  # not the file's own lock, which keeps a backup out
                    opened.enter_context(locked(Path(f"{Path(path).resolve()}.lock"), 0.5))
                self._db = sqlite3.connect(path, isolation_level=None, timeout=0.5)
                opened.callback(self._db.close)
                self._prepare(path, int.from_bytes(owner), tables)
                self._opened = opened.pop_all()
        except (sqlite3.Error, OSError) as error:
            raise TielineError(
                f"cannot keep the client's state in {path}: {error}. "
                "Stop any other client that uses the file, or name another."
            ) from error

    def _prepare(self, path: Path | str, owner: int, tables: str) -> None:
        held_by, written_as, is_used = (
            self._db.execute(f"PRAGMA {name}").fetchone()[0]
            for name in ("application_id", "user_version", "schema_version")
        )
        if is_used and held_by != owner:
            raise TielineError(f"{path} is not this kind of client's state. Name another file.")
        if written_as > _FORMAT:
            raise TielineError(f"{path} is from a newer Tieline. Upgrade, or name another file.")
        # An empty file has nothing to lose, so it is set up without waiting for the disk.
        self._db.executescript(
            f"PRAGMA synchronous = {'FULL' if is_used else 'OFF'}; PRAGMA journal_mode = WAL;"
            f"BEGIN IMMEDIATE; {_NOTES}; {tables}"
            f"PRAGMA application_id = {owner}; PRAGMA user_version = {_FORMAT};"
            "COMMIT; PRAGMA synchronous = FULL"
        )

    def close(self) -> None:
        self._opened.close()

    def _notes(self, kind: str) -> Iterator[tuple[str, str | bytes]]:
        return self._db.execute("SELECT key, body FROM notes WHERE kind = ?", (kind,))

    def _note(self, kind: str, key: str, body: str | bytes) -> None:
        self._db.execute("REPLACE INTO notes VALUES (?, ?, ?)", (kind, key, body))

    def drop(self, kind: str, key: str) -> None:
        self._db.execute("DELETE FROM notes WHERE kind = ? AND key = ?", (kind, key))
