"""What became of a dispatch, or would: who gets it, who cannot, and where it is outranked."""

import math
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import NamedTuple

import msgspec
from msgspec.structs import replace
from sqlalchemy import select

from gridcore.control import audiences, dispatches, instructions, reach, sites, tables
from gridcore.control.adapter import Adapters
from gridcore.control.claims import Source
from gridcore.control.instructions import Version
from gridcore.control.tables import targets
from gridcore.control.timeline import key_of
from gridcore.devices import history, registry
from gridcore.devices.tables import devices
from gridcore.store import Snapshot, batches
from gridcore.vocabulary import Dispatch

EXAMINED = 1000  # sites whose timelines are resolved, unless all are asked for
_NEWEST = 1 << 62


class Outranked(msgspec.Struct, frozen=True):
    """A period in which one mode of a dispatch gives way, or is lowered, and to what."""

    mode: str
    start: datetime
    end: datetime
    by: Source


class Delivery(msgspec.Struct, frozen=True):
    """A dispatch with the devices that get it, and those that cannot, each with the reason.

    `not_sent` names the devices that get only some of its modes. `outranked` names those at which
    something else holds for a time; of a large audience, `unexamined` sites were not looked at.
    `warnings` are for the operator, as of a program's name that looks misspelt.
    """

    dispatch: Dispatch
    reached: list[str]
    unreached: dict[str, str]
    not_sent: dict[str, str] = {}
    outranked: dict[str, list[Outranked]] = {}
    unexamined: int = 0
    warnings: list[str] = []

    @property
    def id(self) -> str:
        return self.dispatch.id


class Target(NamedTuple):
    id: int
    name: str
    refusal: str | None
    reply: str | None = None
    left_out: str | None = None


def _checked(
    db: Snapshot, adapters: Adapters, dispatch: Dispatch, ids: Sequence[int]
) -> list[Target]:
    claims = instructions.of_dispatch(dispatch, -math.inf)
    found = reach.of_sites(db, adapters, claims, sorted(ids))
    return [
        Target(one.device.id, one.device.name, one.refusal, None, one.left_out) for one in found
    ]


def targets_of(db: Snapshot, adapters: Adapters, dispatch: Dispatch) -> list[Target]:
    """Those on record, and those that it addresses which have not asked for their events."""
    query = select(devices.c.id, devices.c.name, targets.c.refusal, targets.c.reply).join(targets)
    found = [Target(*row) for row in db.execute(query.where(targets.c.dispatch_id == dispatch.id))]
    unasked = _addressed(db, dispatch).difference(target.id for target in found)
    return sorted(found + _checked(db, adapters, dispatch, list(unasked)))


def _addressed(db: Snapshot, dispatch: Dispatch) -> set[int]:
    columns = tables.dispatches.c
    row = db.execute(select(columns.listed, columns.until).where(columns.id == dispatch.id)).one()
    code = instructions.audience_of(db, "dispatch", dispatch.id)
    is_over = row.until <= db.time
    if code is None or (is_over and row.listed) or not audiences.exists(db, code):
        return set()
    if not is_over:
        return set(audiences.site_ids(db, code))
    there = select(devices.c.id).where(
        devices.c.enrolled <= row.until, devices.c.kind != "aggregator"
    )
    if code[0] != "g":
        return set(db.execute(there.where(audiences.sites_in(db, code))).scalars())
    members = history.members_of(db, int(code[1:]), dispatch.created.timestamp(), row.until)
    return members.intersection(db.execute(there).scalars())


def of(
    db: Snapshot, adapters: Adapters, dispatch: Dispatch, examined: int | None = EXAMINED
) -> Delivery:
    return _delivery(db, adapters, dispatch, targets_of(db, adapters, dispatch), examined)


def preview(db: Snapshot, adapters: Adapters, dispatch: Dispatch) -> Delivery:
    """As `of`, for a dispatch or a revision that is not stored."""
    code = dispatches.audience_of(db, dispatch)
    claims = tuple(instructions.of_dispatch(dispatch, math.floor(db.time)))
    found = _checked(db, adapters, dispatch, audiences.site_ids(db, code))
    return _delivery(db, adapters, dispatch, found, EXAMINED, Version(_NEWEST, code, claims))


def require_reach(db: Snapshot, adapters: Adapters, dispatch: Dispatch) -> None:
    claims = instructions.of_dispatch(dispatch, -math.inf)
    reach.require(db, adapters, claims, dispatches.audience_of(db, dispatch))


def _delivery(
    db: Snapshot,
    adapters: Adapters,
    dispatch: Dispatch,
    found: list[Target],
    examined: int | None,
    trial: Version | None = None,
) -> Delivery:
    reached = [target for target in found if target.refusal is None]
    chosen = [target.id for target in reached]
    if examined is not None and len(chosen) > examined:
        # A site with instructions of its own is the likeliest to differ from the rest.
        versions = tables.instructions.c
        own = select(versions.audience).where(
            versions.kind != "default", versions.until > dispatch.start.timestamp()
        )
        codes = set(db.execute(own.distinct()).scalars())
        chosen = sorted(chosen, key=lambda number: audiences.own(number) not in codes)[:examined]
    outranked, not_sent = examine(db, adapters, dispatch, chosen, trial)
    return Delivery(
        dispatch,
        [target.name for target in reached],
        {target.name: target.refusal for target in found if target.refusal is not None},
        {target.name: target.left_out for target in reached if target.left_out} | not_sent,
        outranked,
        len(reached) - len(chosen),
    )


def examine(
    db: Snapshot,
    adapters: Adapters,
    dispatch: Dispatch,
    ids: Sequence[int],
    trial: Version | None = None,
) -> tuple[dict[str, list[Outranked]], dict[str, str]]:
    """By name: where it is outranked at these sites, and which of its modes they are not sent."""
    start = math.floor(db.time if trial else dispatch.created.timestamp())
    end = (dispatch.end + dispatch.randomize).timestamp()
    outranked, not_sent = {}, {}
    for some in batches(ids, 100):
        for site in sites.load(db, adapters, registry.by_ids(db, some), start, end, trial=trial):
            own = [claim for claim in site.claims if claim.source.id == dispatch.id]
            if refused := {c.mode: c.refusal for c in own if c.refusal and c.end > db.time}:
                not_sent[site.device.name] = "; ".join(f"{m}: {why}" for m, why in refused.items())
            has_rivals = any(not c.fallback and c.source.id != dispatch.id for c in site.claims)
            if has_rivals and (periods := _outranked(site, dispatch, start, end)):
                outranked[site.device.name] = periods
    return outranked, not_sent


def _outranked(site: sites.Site, dispatch: Dispatch, start: float, end: float) -> list[Outranked]:
    periods: list[Outranked] = []
    latest: dict[str, int] = {}  # by mode, its last period's place
    for segment in site.timeline(start, end):
        since, until = (datetime.fromtimestamp(t, UTC) for t in (segment.start, segment.end))
        for claim in segment.claims:
            if claim.source.id != dispatch.id or claim.mode == "ramp":
                continue
            shared = site.receiver.fields.get(claim.mode, claim.mode), None, None
            by = (segment.settings.get(key_of(claim)) or segment.settings[shared]).source
            if by == claim.source:
                continue
            last = periods[latest[claim.mode]] if claim.mode in latest else None
            if last is not None and (last.end, last.by) == (since, by):
                periods[latest[claim.mode]] = replace(last, end=until)
            else:
                latest[claim.mode] = len(periods)
                periods.append(Outranked(claim.mode, since, until, by))
    return periods
