"""A client's memory: what it knows and what it still has to send, in one SQLite file."""

import contextlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from gridcore.clients.state import StateFile
from ieee2030_5 import codec

FILE_NAME = "sep2-state.sqlite"

_TABLES = """
CREATE TABLE IF NOT EXISTS outbox (number INTEGER PRIMARY KEY AUTOINCREMENT, lfdi, route, body);
"""


class OutboundMessage(NamedTuple):
    """A message to deliver. Its route is a URL, or empty if its type says where it goes."""

    number: int
    lfdi: bytes
    route: str
    body: str

    def model(self) -> Any:
        return codec.from_json(json.loads(self.body))

    def lane(self) -> tuple[object, ...]:
        """Messages with the same lane are delivered in order. Each mirror has its own."""
        data = json.loads(self.body)
        mirror = data["mrid"] if data["@type"] == "MirrorUsagePoint" else None
        return self.lfdi, self.route, data["@type"], mirror


class State(StateFile):
    def __init__(self, path: Path | str) -> None:
        super().__init__(path, b"SEP2", _TABLES)
        self._db.execute("PRAGMA synchronous = NORMAL")  # but for what is done `durably`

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
        return {key: json.loads(body) for key, body in self._notes(kind)}

    def put(self, kind: str, key: str, value: Any) -> None:
        self._note(kind, key, json.dumps(value))

    def queue(self, lfdi: bytes, route: str, model: Any) -> None:
        body = json.dumps(codec.to_json(model))
        self._db.execute("INSERT INTO outbox VALUES (NULL, ?, ?, ?)", (lfdi, route, body))

    def outbound(self) -> Iterator[OutboundMessage]:
        """Oldest first, also those that are queued meanwhile."""
        after, query = 0, "SELECT * FROM outbox WHERE number > ? ORDER BY number LIMIT 64"
        while rows := self._db.execute(query, (after,)).fetchall():
            yield from map(OutboundMessage._make, rows)
            after = rows[-1][0]

    def unqueue(self, number: int) -> None:
        self._db.execute("DELETE FROM outbox WHERE number = ?", (number,))

    def is_waiting(self, lfdi: bytes, kind: type) -> bool:
        query = "SELECT 1 FROM outbox WHERE lfdi = ? AND instr(body, ?) LIMIT 1"
        return bool(self._db.execute(query, (lfdi, f'"@type": "{kind.__name__}"')).fetchone())
