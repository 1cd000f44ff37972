"""A run's life: staged in batches that nobody sees, then activated in one write."""

import contextlib
import secrets
from collections.abc import AsyncIterator, Callable, Sequence
from datetime import UTC, datetime
from functools import partial
from typing import Any, NamedTuple

from msgspec import Struct
from sqlalchemy import ColumnElement, bindparam, exists, func, insert, select, update

from gridcore.control.adapter import Adapters
from gridcore.control.envelopes import folding
from gridcore.control.envelopes.queries import EVERY_SITE, site_key
from gridcore.control.envelopes.tables import layers, plans, runs
from gridcore.devices.registry import ConflictError
from gridcore.devices.tables import devices
from gridcore.store import Snapshot, Store, StoreUnavailableError, Transaction, batches

Layers = Sequence[tuple[int, bytes]]  # by rising device id

_MOST_NAMED_SITES = 500  # in change keys
_LAPSED_SECONDS = 86_400  # for which a site whose rows have run out is still warned of

_ENROLLED = select(devices.c.id).where(devices.c.id.between(bindparam("first"), bindparam("last")))
_ADD_LAYERS = insert(layers)
_WAS_ACTIVATED = runs.c.sequence.is_not(None)


class Run(NamedTuple):
    """With no `name` it is given one, and with no `issued` it is issued when it is staged."""

    name: str | None
    issued: float | None
    digest: bytes
    device_ids: Sequence[int]
    rows: int = 0
    until: int = 0
    clears: bool = False


class EnvelopeRun(Struct, frozen=True, kw_only=True):
    """A table that was loaded, or a clearing. `until` is the end of its last row."""

    run: str
    issued: datetime
    loaded: datetime
    sites: int
    rows: int
    until: datetime | None
    clears: bool


class Coverage(Struct, frozen=True, kw_only=True):
    """Counts of sites. Those `running_out` are among the `covered`; `next_end` is the soonest."""

    covered: int
    running_out: int
    ran_out: int  # within the last day
    next_end: datetime | None


def _view(row: Any) -> EnvelopeRun:
    return EnvelopeRun(
        run=row.name,
        issued=datetime.fromtimestamp(row.issued, UTC),
        loaded=datetime.fromtimestamp(row.at, UTC),
        sites=row.sites,
        rows=row.row_count,
        until=None if row.clears else datetime.fromtimestamp(row.until, UTC),
        clears=row.clears,
    )


def latest(db: Snapshot, count: int) -> list[EnvelopeRun]:
    query = select(runs).where(_WAS_ACTIVATED).order_by(runs.c.sequence.desc()).limit(count)
    return [_view(row) for row in db.execute(query)]


def issued_after(db: Snapshot, name: str) -> str | None:
    """The newest run that outranks the one with this name, and still has rows to come."""
    issued = db.execute(select(func.max(runs.c.issued)).where(runs.c.name == name)).scalar()
    newer = select(runs.c.name).where(
        _WAS_ACTIVATED, runs.c.issued > issued, runs.c.until > db.time
    )
    return db.execute(newer.order_by(runs.c.issued.desc()).limit(1)).scalar()


def loaded_sites(db: Snapshot, among: ColumnElement[bool]) -> tuple[list[int], int]:
    """Those `among` the devices that have envelopes, and how many have rows to come."""
    has_layer = exists().where(layers.c.device_id == devices.c.id)
    query = select(devices.c.id, has_layer | (plans.c.runs_out > db.time))
    query = query.select_from(devices.outerjoin(plans))
    found = db.execute(query.where(among, has_layer | plans.c.runs_out.is_not(None))).all()
    return [row[0] for row in found], sum(bool(row[1]) for row in found)


def coverage(db: Snapshot, warn_seconds: float) -> Coverage:
    ends, now = plans.c.runs_out, int(db.time)
    is_folded = ~exists().where(
        layers.c.device_id == plans.c.device_id,
        layers.c.run_id == runs.c.id,
        runs.c.state == "active",
    )
    counts = select(
        func.count().filter(ends > now),
        func.count().filter(ends > now, ends <= now + warn_seconds, is_folded),
        func.count().filter(ends <= now, is_folded),
        func.min(ends).filter(ends > now),
    ).where(ends > now - _LAPSED_SECONDS)
    covered, running_out, ran_out, soonest = db.execute(counts).one()
    return Coverage(
        covered=covered,
        running_out=running_out,
        ran_out=ran_out,
        next_end=None if soonest is None else datetime.fromtimestamp(soonest, UTC),
    )


def repeated(db: Snapshot, run: Run) -> EnvelopeRun | None:
    """The run that this one repeats. Raises ConflictError if its name is another table's."""
    query = select(runs).where(_WAS_ACTIVATED).limit(1)
    if run.clears:
        return None
    if run.name is not None:
        query = query.where(runs.c.name == run.name)
    elif run.issued is not None:
        query = query.where(runs.c.issued == run.issued)
    row = db.execute(query.order_by(runs.c.sequence.desc())).first()
    if row and row.digest == run.digest:
        return _view(row)
    if row and run.name is not None:
        raise ConflictError(
            f"the run {run.name!r} was loaded before, with other rows; give this one its own id"
        )
    return None


async def load(
    store: Store,
    adapters: Adapters,
    run: Run,
    layers_of: Callable[[int, float], AsyncIterator[Layers]],
) -> tuple[EnvelopeRun, bool]:
    """`layers_of` is given the run's number and issue time. Also returns whether the run is new."""
    if earlier := await store.read_long(lambda db: repeated(db, run)):
        return earlier, False
    number, issued = await folding.write_gently(store, partial(_begin, run))
    try:
        async for some in layers_of(number, issued):
            await folding.write_gently(store, partial(_stage, number, some))
        return await store.write(partial(_activate, adapters, run, number))
    except BaseException:
        with contextlib.suppress(StoreUnavailableError):
            await folding.write_gently(store, partial(_abandon, number))
        raise


async def clear(store: Store, adapters: Adapters, device_ids: Sequence[int]) -> EnvelopeRun:
    """End these sites' rows now."""
    ids = sorted(device_ids)

    async def empty_layers(_number: int, _issued: float) -> AsyncIterator[Layers]:
        for some in batches(ids, 1000):
            yield [(device_id, b"") for device_id in some]

    return (await load(store, adapters, Run(None, None, b"", ids, clears=True), empty_layers))[0]


def _begin(run: Run, tx: Transaction) -> tuple[int, float]:
    issued = tx.time if run.issued is None else run.issued
    row = {
        "name": run.name or f"{tx.now:%Y%m%dT%H%M%SZ}-{secrets.token_hex(3)}",
        "digest": run.digest,
        "clears": run.clears,
        "issued": issued,
        "state": "staging",
        "at": tx.time,
        "sites": len(run.device_ids),
        "row_count": run.rows,
        "until": run.until,
    }
    tx.enqueue(folding.CHANNEL, [""], tx.time + folding.STAGING_SECONDS)
    return tx.execute(insert(runs).returning(runs.c.id), row).scalar_one(), issued


def _require_staging(db: Snapshot, number: int) -> None:
    if db.execute(select(runs.c.state).where(runs.c.id == number)).scalar() != "staging":
        raise ConflictError("loading took so long that the run was given up; load it again")


def _stage(number: int, some: Layers, tx: Transaction) -> None:
    _require_staging(tx, number)
    enrolled = {row[0] for row in tx.rows(_ENROLLED, {"first": some[0][0], "last": some[-1][0]})}
    rows = [{"device_id": key, "run_id": number, "body": b} for key, b in some if key in enrolled]
    if rows:
        tx.insert(_ADD_LAYERS, rows)


def _abandon(number: int, tx: Transaction) -> None:
    this = update(runs).where(runs.c.id == number, runs.c.state == "staging")
    tx.execute(this.values(state="abandoned"))
    tx.enqueue(folding.CHANNEL, [""])


def _activate(
    adapters: Adapters, run: Run, number: int, tx: Transaction
) -> tuple[EnvelopeRun, bool]:
    _require_staging(tx, number)
    if earlier := repeated(tx, run):  # it was sent twice at once
        _abandon(number, tx)
        return earlier, False
    before = select(runs.c.sequence, runs.c.at).where(_WAS_ACTIVATED)
    sequence, at = tx.execute(before.order_by(runs.c.sequence.desc()).limit(1)).first() or (0, 0)
    # A clock that is a little behind the last one's must not reach into the past.
    at = at if tx.time < at < tx.time + 2 else tx.time
    activate = update(runs).where(runs.c.id == number).returning(runs)
    row = tx.execute(activate.values(state="active", sequence=sequence + 1, at=at)).one()
    is_small = len(run.device_ids) <= _MOST_NAMED_SITES
    tx.touch(*map(site_key, run.device_ids) if is_small else [EVERY_SITE])
    adapters.sites_changed(tx, run.device_ids if is_small else None)
    tx.enqueue(folding.CHANNEL, [""])
    return _view(row), True
