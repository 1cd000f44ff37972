"""Dispatches, backstops and defaults, stored once for their audience and kept as they were."""

import math
from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from functools import lru_cache
from typing import Any, Literal, NamedTuple

import msgspec
from sqlalchemy import bindparam, case, insert, select, update

from gridcore.control.claims import Claim, Source, claim, during
from gridcore.control.tables import FOR_GOOD, instructions
from gridcore.devices.lookups import Lookup
from gridcore.store import Snapshot, Transaction
from gridcore.vocabulary import Dispatch, Limits

Kind = Literal["dispatch", "backstop", "default"]

_ROW = instructions.c
_STANDING = Lookup(select(instructions).where(_ROW.until > bindparam("start")), _ROW.audience)


class Backstop(msgspec.Struct, frozen=True, kw_only=True):
    """An emergency ceiling for a device, a group or `all`. `limits` holds for each site.

    Each site is let go up to `randomize` after the end, or after the release. `hastened` is
    the latest moment for that, if the operator has since set one.
    """

    id: str
    to: str
    limits: Limits
    start: datetime
    duration: timedelta
    randomize: timedelta = timedelta(0)
    reason: str = ""
    released: datetime | None = None
    hastened: datetime | None = None

    @property
    def end(self) -> datetime:
        return self.released or self.start + self.duration

    @property
    def over(self) -> datetime:
        """When its last site may be let go."""
        return self.hastened or self.end + self.randomize


class Default(msgspec.Struct, frozen=True):
    to: str
    limits: Limits


class Version(NamedTuple):
    """One stored instruction as claims, which have yet to be ranked for a site."""

    number: int
    audience: str
    claims: tuple[Claim, ...]
    release_spread: float = 0
    released_by: float = math.inf


def add(tx: Transaction, kind: Kind, id_: str, audience: str, body: Any, until: float) -> None:
    row = {"kind": kind, "id": id_, "audience": audience, "since": tx.time, "until": until}
    tx.execute(insert(instructions), {**row, "body": msgspec.json.encode(body)})


def withdraw(tx: Transaction, kind: Kind, id_: str) -> str | None:
    """End the version that stands, and return its audience."""
    standing = update(instructions).where(_ROW.kind == kind, _ROW.id == id_)
    sooner = case((_ROW.until < tx.time, _ROW.until), else_=tx.time)
    ended = standing.where(_ROW.withdrawn.is_(None)).values(withdrawn=tx.time, until=sooner)
    return tx.execute(ended.returning(_ROW.audience)).scalar()


def audience_of(db: Snapshot, kind: Kind, id_: str) -> str | None:
    query = select(_ROW.audience).where(_ROW.kind == kind, _ROW.id == id_)
    return db.execute(query.limit(1)).scalar()


def as_of(db: Snapshot, moment: float | None) -> float:
    """A stored moment in whole seconds. After a step back of the clock, it has still come."""
    if moment is None or moment >= FOR_GOOD:
        return math.inf
    return moment if moment == -math.inf else math.floor(min(moment, db.time))


def standing(db: Snapshot, codes: Sequence[str], start: float) -> dict[str, list[Version]]:
    """By audience, what has held or will hold at some time after `start`."""
    found: dict[str, list[Version]] = {}
    for row in _STANDING(db, codes, start=start):
        since, withdrawn = as_of(db, row.since), as_of(db, row.withdrawn)
        parts = _claims(row.kind, bytes(row.body), since, withdrawn)
        found.setdefault(row.audience, []).append(Version(row.number, row.audience, *parts))
    return found


@lru_cache(1024)
def _claims(
    kind: Kind, body: bytes, since: float, withdrawn: float
) -> tuple[tuple[Claim, ...], float, float]:
    if kind == "backstop":
        backstop = msgspec.json.decode(body, type=Backstop)
        spread, by = backstop.randomize.total_seconds(), backstop.hastened
        held = tuple(of_backstop(backstop, since, withdrawn))
        return held, spread, by.timestamp() if by else math.inf
    if kind == "dispatch":
        claims = of_dispatch(msgspec.json.decode(body, type=Dispatch), since)
    else:
        claims = of_default(msgspec.json.decode(body, type=Default), since)
    return tuple(during(one, since, withdrawn) for one in claims), 0, math.inf


def of_dispatch(dispatch: Dispatch, since: float) -> Iterator[Claim]:
    source, spread = Source("dispatch", dispatch.id), dispatch.randomize.total_seconds()
    for start, duration, action in dispatch.steps():
        period = int(start.timestamp()), int((start + duration).timestamp())
        yield claim(source, action, *period, since, dispatch=dispatch, spread=spread)


def of_default(default: Default, since: float) -> Iterator[Claim]:
    for action in default.limits.actions():
        yield claim(Source("default", default.to), action, since, math.inf, since, fallback=True)


def of_backstop(backstop: Backstop, since: float, released: float = math.inf) -> Iterator[Claim]:
    end = since + int(backstop.duration.total_seconds())
    for action in backstop.limits.actions():
        one = claim(Source("backstop", backstop.id), action, since, end, since)
        yield during(one, since, released)
