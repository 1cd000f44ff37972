"""Who changed what. An entry commits with the change that it describes."""

import contextlib
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime

import msgspec
from sqlalchemy import Column, Double, Table, Text, insert, select

from gridcore.store import Id, Snapshot, Store, Transaction, metadata

_SECRET = ("pin", "token", "csrf", "database")
_LONGEST_VALUE = 200

audit_log = Table(
    "audit_log",
    metadata,
    Column("id", Id, primary_key=True),
    Column("at", Double, nullable=False),
    Column("actor", Text, nullable=False),
    Column("action", Text, nullable=False),
    Column("detail", Text, nullable=False),
    sqlite_autoincrement=True,
)


class AuditEntry(msgspec.Struct, frozen=True):
    id: int
    at: datetime
    actor: str
    action: str
    detail: str


def _described(details: Mapping[str, object]) -> str:
    return " ".join(
        f"{name}={'(hidden)' if name in _SECRET else repr(str(value)[:_LONGEST_VALUE])}"
        for name, value in details.items()
        if name != "csrf" and not (value is None or value is False or value in ("", (), [], {}))
    )


@contextlib.contextmanager
def acting(store: Store, actor: str, action: str, details: Mapping[str, object]) -> Iterator[None]:
    """Enter the action in the log with the first write that succeeds inside this block."""
    row = {"actor": actor, "action": action, "detail": _described(details)}

    def enter(tx: Transaction) -> None:
        tx.execute(insert(audit_log), {**row, "at": tx.time})

    with store.with_next_write(enter):
        yield


def entries(db: Snapshot, last: int, before: int | None = None) -> list[AuditEntry]:
    query = select(audit_log).order_by(audit_log.c.id.desc()).limit(last)
    if before is not None:
        query = query.where(audit_log.c.id < before)
    return [
        AuditEntry(row.id, datetime.fromtimestamp(row.at, UTC), row.actor, row.action, row.detail)
        for row in db.execute(query)
    ]
