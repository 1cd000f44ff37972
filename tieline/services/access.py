"""Bearer tokens and the console's sessions. Only their hashes are stored."""

import hashlib
import secrets
from datetime import UTC, datetime
from typing import Any, Literal

from msgspec import Struct
from sqlalchemy import (
    Column,
    Double,
    ForeignKey,
    LargeBinary,
    Table,
    Text,
    delete,
    insert,
    select,
    update,
)

from gridcore.devices import registry
from gridcore.devices.names import check_name
from gridcore.devices.tables import devices
from gridcore.fleet import ConflictError, NotFoundError
from gridcore.store import Id, Snapshot, Transaction, metadata
from gridcore.vocabulary import InvalidValueError

Role = Literal["operator", "read", "household"]

FIRST_TOKEN = "operator"
SESSION_SECONDS = 12 * 3600

tokens = Table(
    "tokens",
    metadata,
    Column("name", Text, primary_key=True),
    Column("hash", LargeBinary, nullable=False, unique=True),
    Column("role", Text, nullable=False),
    Column("device_id", Id, ForeignKey("devices.id", ondelete="CASCADE"), index=True),
    Column("created", Double, nullable=False),
    Column("revoked", Double),
)

sessions = Table(
    "sessions",
    metadata,
    Column("hash", LargeBinary, primary_key=True),
    Column("token", Text, ForeignKey("tokens.name", ondelete="CASCADE"), nullable=False),
    Column("until", Double, nullable=False),
)

_TOKENS = select(tokens, devices.c.name.label("device")).outerjoin(devices)


class Token(Struct, frozen=True):
    """A household's token opens the page of its `device`, and nothing else."""

    name: str
    role: Role
    device: str | None
    created: datetime
    revoked: bool


def _hash(secret: str) -> bytes:
    # The secrets are long and random, so a slow hash would add nothing.
    return hashlib.sha256(secret.encode(errors="replace")).digest()


def _token(row: Any) -> Token:
    created = datetime.fromtimestamp(row.created, UTC)
    return Token(row.name, row.role, row.device, created, row.revoked is not None)


def listed(db: Snapshot) -> list[Token]:
    return [_token(row) for row in db.execute(_TOKENS.order_by(tokens.c.name))]


def holder(db: Snapshot, secret: str) -> Token | None:
    row = db.execute(
        _TOKENS.where(tokens.c.hash == _hash(secret), tokens.c.revoked.is_(None))
    ).first()
    return _token(row) if row else None


def is_valid(db: Snapshot, token: Token) -> bool:
    query = select(tokens.c.name).where(tokens.c.name == token.name, tokens.c.revoked.is_(None))
    return db.execute(query).first() is not None


def adopt_first(tx: Transaction, secret: str) -> None:
    """Admit the token of the data folder's file, unless one has been admitted before."""
    row = {"name": FIRST_TOKEN, "hash": _hash(secret), "role": "operator", "created": tx.time}
    tx.upsert(tokens, row, replace=False)


def create(tx: Transaction, name: str, role: Role, device: str | None) -> str:
    """Returns the secret, which cannot be read again."""
    check_name(name)
    if (role == "household") != (device is not None):
        raise InvalidValueError("a household's token needs a device, and no other token takes one")
    if (
        name == FIRST_TOKEN
        or tx.execute(select(tokens.c.name).where(tokens.c.name == name)).first()
    ):
        raise ConflictError(f"a token named {name!r} exists or existed; choose another name")
    secret = secrets.token_hex(24)
    device_id = None if device is None else registry.named(tx, device).id
    row = {"name": name, "hash": _hash(secret), "role": role, "device_id": device_id}
    tx.execute(insert(tokens), {**row, "created": tx.time})
    return secret


def revoke(tx: Transaction, name: str) -> None:
    if not tx.execute(update(tokens).where(tokens.c.name == name), {"revoked": tx.time}).rowcount:
        raise NotFoundError(f"there is no token named {name!r}; `tieline tokens list` shows them")


def open_session(tx: Transaction, token: Token) -> str:
    tx.execute(delete(sessions).where(sessions.c.until < tx.time))
    secret = secrets.token_hex(24)
    row = {"hash": _hash(secret), "token": token.name, "until": tx.time + SESSION_SECONDS}
    tx.execute(insert(sessions), row)
    return secret


def session_holder(db: Snapshot, secret: str) -> Token | None:
    query = _TOKENS.join(sessions, sessions.c.token == tokens.c.name).where(
        sessions.c.hash == _hash(secret), sessions.c.until > db.time, tokens.c.revoked.is_(None)
    )
    row = db.execute(query).first()
    return _token(row) if row else None


def close_session(tx: Transaction, secret: str) -> None:
    tx.execute(delete(sessions).where(sessions.c.hash == _hash(secret)))
