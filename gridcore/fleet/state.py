"""What a handler keeps between facts: values by key, and timers."""

from collections.abc import Awaitable, Callable
from datetime import datetime
from typing import TypeVar

import msgspec
from sqlalchemy import Column, Double, Index, LargeBinary, Table, Text, delete, func, select

from gridcore.store import Store, Transaction, metadata
from gridcore.vocabulary import LONGEST_KEY, require_identifier

T = TypeVar("T")

handler_state = Table(
    "handler_state",
    metadata,
    Column("handler", Text, primary_key=True),
    Column("key", Text, primary_key=True),
    Column("body", LargeBinary, nullable=False),
)

timers = Table(
    "timers",
    metadata,
    Column("handler", Text, primary_key=True),
    Column("name", Text, primary_key=True),
    Column("due", Double, nullable=False),
    Column("data", LargeBinary, nullable=False),
    Index(None, "handler", "due"),
)


class State:
    """One handler's values: anything that msgspec can write as JSON, Decimal and datetime too.

    Internal: `__init__`.
    """

    def __init__(
        self,
        store: Store,
        owner: str,
        write: Callable[[Callable[[Transaction], object]], Awaitable[None]],
        deferred: bool,
    ) -> None:
        self._store = store
        self._owner = owner
        self._own = handler_state.c.handler == owner
        self._write = write
        self._deferred = deferred
        self._waiting: dict[str, bytes | None] = {}

    async def get(self, key: str, kind: type[T]) -> T | None:
        """The value under `key`, read as the type `kind`, or None if there is none.

        Raises msgspec.ValidationError if what is stored does not fit that type.
        """
        if key in self._waiting:
            body = self._waiting[key]
        else:
            query = select(handler_state.c.body).where(self._own, handler_state.c.key == key)
            body = await self._store.read(lambda db: db.execute(query).scalar())
        return None if body is None else msgspec.json.decode(body, type=kind)

    async def items(self, prefix: str, kind: type[T]) -> dict[str, T]:
        """The values whose keys begin with `prefix`, each read as a `kind`, in key order."""
        query = select(handler_state.c.key, handler_state.c.body).where(
            self._own, func.substr(handler_state.c.key, 1, len(prefix)) == prefix
        )
        rows = await self._store.read(lambda db: db.execute(query).all())
        bodies: dict[str, bytes | None] = {row.key: row.body for row in rows}
        bodies |= {key: body for key, body in self._waiting.items() if key.startswith(prefix)}
        return {
            key: msgspec.json.decode(body, type=kind)
            for key, body in sorted(bodies.items())
            if body is not None
        }

    async def set(self, key: str, value: object) -> None:
        """Store `value` under `key`. Raises InvalidValueError for a key that is too long."""
        require_identifier(key, "a state's key", LONGEST_KEY)
        body = msgspec.json.encode(value)
        if self._deferred:
            self._waiting[key] = body
        row = {"handler": self._owner, "key": key, "body": body}
        await self._write(lambda tx: tx.upsert(handler_state, row))

    async def delete(self, key: str) -> None:
        """Drop the value under `key`, if there is one."""
        if self._deferred:
            self._waiting[key] = None
        statement = delete(handler_state).where(self._own, handler_state.c.key == key)
        await self._write(lambda tx: tx.execute(statement))


def timers_key(owner: str) -> str:
    return f"timers:{owner}"


def set_timer(tx: Transaction, owner: str, name: str, due: datetime, data: object = None) -> None:
    require_identifier(name, "a timer's name", LONGEST_KEY)
    row = {"handler": owner, "name": name, "due": due.timestamp()}
    tx.upsert(timers, {**row, "data": msgspec.json.encode(data)})
    tx.touch(timers_key(owner))


def cancel_timer(tx: Transaction, owner: str, name: str) -> None:
    tx.execute(delete(timers).where(timers.c.handler == owner, timers.c.name == name))
    tx.touch(timers_key(owner))
