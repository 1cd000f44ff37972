"""Grid settings, stored once for each audience and table, and resolved when they are read."""

from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple, get_type_hints

import msgspec
from sqlalchemy import Column, Double, LargeBinary, Table, Text, bindparam, delete, select, update

from gridcore.control import audiences
from gridcore.control.grid_settings.model import REACTIVE, TABLES, GridSettings
from gridcore.devices.lookups import Lookup
from gridcore.store import Snapshot, Transaction, metadata

versions = Table(
    "grid_settings",
    metadata,
    Column("audience", Text, primary_key=True),  # see audiences.py
    Column("name", Text, primary_key=True),  # of a table of GridSettings
    Column("since", Double, primary_key=True),
    Column("until", Double),
    Column("body", LargeBinary, nullable=False),  # JSON; null where it is switched off
)

_TYPES = get_type_hints(GridSettings)
_STANDING = select(versions).where(versions.c.until.is_(None))
_NOW = Lookup(_STANDING, versions.c.audience)
_THEN = Lookup(
    select(versions).where(
        versions.c.since <= bindparam("at"),
        versions.c.until.is_(None) | (versions.c.until > bindparam("at")),
    ),
    versions.c.audience,
)


class Setting(NamedTuple):
    """One table of GridSettings, with the code of the audience that it was applied to."""

    table: Any
    audience: str
    since: float


@lru_cache(256)
def _decoded(name: str, body: bytes) -> Any:
    return msgspec.json.decode(body, type=_TYPES[name])


def replace(tx: Transaction, audience: str, settings: GridSettings) -> list[str]:
    """Give an audience just these settings. Returns the names of the tables that changed."""
    wanted = {
        name: msgspec.json.encode(getattr(settings, name))
        for name in TABLES
        if name in settings.off or getattr(settings, name) is not None
    }
    standing = {row.name: row for row in _NOW(tx, [audience])}
    changed = [
        name for name in TABLES if wanted.get(name) != getattr(standing.get(name), "body", None)
    ]
    for name in changed:
        own = (versions.c.audience == audience) & (versions.c.name == name)
        tx.execute(delete(versions).where(own, versions.c.since >= tx.time))  # it never held
        tx.execute(update(versions).where(own, versions.c.until.is_(None)), {"until": tx.time})
        if name in wanted:
            row = {"audience": audience, "name": name, "since": tx.time, "body": wanted[name]}
            tx.upsert(versions, row)
        tx.touch(audiences.change_key(audience), change_key(audience))
    return changed


def resolve(db: Snapshot, ranked: Sequence[str], at: float | None = None) -> dict[str, Setting]:
    """By the name of each table, what holds for a site in these audiences, the best ranked first.

    An inverter follows one reactive mode, so the best ranked of those puts the others out.
    """
    rows = defaultdict(list)
    for row in _NOW(db, ranked) if at is None else _THEN(db, ranked, at=at):
        rows[row.audience].append(row)
    found: dict[str, Setting] = {}
    settled: set[str] = set()
    for audience in ranked:
        for row in rows.get(audience, ()):
            if row.name not in settled and (table := _decoded(row.name, row.body)) is not None:
                found[row.name] = Setting(table, audience, row.since)
        settled.update(row.name for row in rows.get(audience, ()))
        if not found.keys().isdisjoint(REACTIVE):
            settled.update(REACTIVE)
    return {name: found[name] for name in TABLES if name in found}


def listed(db: Snapshot) -> dict[str, dict[str, Setting]]:
    """What has been applied to each audience. The `table` of one that is switched off is None."""
    found: dict[str, dict[str, Setting]] = defaultdict(dict)
    for row in sorted(db.execute(_STANDING), key=lambda row: TABLES.index(row.name)):
        found[row.audience][row.name] = Setting(
            _decoded(row.name, row.body), row.audience, row.since
        )
    return dict(found)


def change_key(audience: str) -> str:
    """For what shows the grid settings alone, and need not be voided by a dispatch."""
    return f"grid-settings:{audience}"
