"""Gathers all that addresses some sites over a period, ready for the timeline."""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from msgspec.structs import replace
from sqlalchemy import bindparam, select

from gridcore.control import audiences, envelopes, instructions, pieces, timeline
from gridcore.control.adapter import Adapters, Receiver
from gridcore.control.claims import Claim, Rank, Source, during, without
from gridcore.control.instructions import Version, as_of
from gridcore.control.tables import opt_outs
from gridcore.control.timeline import Segment
from gridcore.devices import history, registry
from gridcore.store import Snapshot, batches
from gridcore.vocabulary import (
    MODES,
    Device,
    Dispatch,
    ExportLimit,
    GenerationLimit,
    Group,
    ImportLimit,
    LoadLimit,
    Ramp,
)

_FARTHEST = 1 << 20  # the distance of `all`
_COLUMNS = (
    *(("export_w", ExportLimit), ("import_w", ImportLimit)),
    *(("generation_w", GenerationLimit), ("load_w", LoadLimit), ("ramp_s", Ramp)),
)
_OPT_OUTS = (
    select(opt_outs)
    .where(opt_outs.c.device_id.in_(bindparam("ids", expanding=True)))
    .where(opt_outs.c.dispatch_id.in_(bindparam("dispatches", expanding=True)))
    .order_by(opt_outs.c.number)
)

_Periods = Sequence[tuple[float, float, tuple[Group, ...]]]
_Gaps = dict[tuple[str, int], list[tuple[float, float]]]  # by dispatch and revision


@dataclass(slots=True)
class Site:
    device: Device
    receiver: Receiver
    claims: list[Claim] = field(default_factory=list)
    # The unfinished dispatches that address it now, each with why it cannot be sent, if so.
    dispatches: dict[str, tuple[Dispatch, str | None]] = field(default_factory=dict)
    opted_out: set[str] = field(default_factory=set)  # of those
    left_to_device: Collection[str] = ()  # see Receiver

    def timeline(self, start: float, end: float) -> list[Segment]:
        """What is meant to hold, whether or not it can be sent."""
        return timeline.resolve(self.claims, self.receiver, start, end)

    def on_the_wire(self, now: float) -> tuple[list[Segment], float]:
        """The timeline that its events are to follow, and when time alone changes that."""
        sendable = [
            claim
            for claim in self.claims
            if claim.refusal is None
            and not (claim.source.kind == "publication" and claim.mode in self.left_to_device)
        ]
        claims, next_row = pieces.within_horizon(sendable, now + self.receiver.lead)
        return timeline.resolve(claims, self.receiver, now, math.inf), next_row - self.receiver.lead


def change_keys(device: Device) -> list[str]:
    """Those that are touched when the site's timeline changes."""
    keys = [*map(audiences.change_key, audiences.addressing(device, device.groups))]
    keys += [registry.group_key(group.id) for group in device.groups]
    return [*keys, registry.device_key(device.id), *envelopes.change_keys(device.id)]


def load(
    db: Snapshot,
    adapters: Adapters,
    devices: Sequence[Device],
    start: float,
    end: float = math.inf,
    *,
    trial: Version | None = None,
    rows: dict[int, list[envelopes.Row]] | None = None,
) -> list[Site]:
    """The sites, with each claim that bears on the time from `start` to `end`.

    `trial` is a dispatch that is not stored, and `rows` stands in for the stored envelopes.
    """
    receivers = adapters.receivers(db, devices, start)
    # What became of a published event, or of a randomized dispatch, depends on its whole life.
    published = (c for receiver in receivers.values() for c in receiver.published)
    if events := [c for c in published if not c.fallback and c.start < end]:
        start, end = min(start, *(c.known for c in events)), max(end, *(c.end for c in events))
        receivers = adapters.receivers(db, devices, start)
    periods, versions = _addressing(db, devices, start, end, trial)
    every = [c for some in versions.values() for v in some for c in v.claims if c.dispatch]
    spread = [claim for claim in every if claim.spread]
    if whole := every if any(receiver.published for receiver in receivers.values()) else spread:
        end = max(end, *(claim.planned[1] + claim.spread for claim in whole))
        start = min(start, *(c.dispatch.created.timestamp() // 1 for c in whole if c.dispatch))
        periods, versions = _addressing(db, devices, start, end, trial)
    ids = [device.id for device in devices]
    rows = envelopes.rows_of(db, ids, start, end) if rows is None else rows
    gaps = _opt_outs(db, ids, versions)
    sites = []
    for device in devices:
        site = Site(device, receivers[device.id])
        claims = list(_addressed(db, site, periods.get(device.id, ()), versions))
        claims += _of_envelopes(site, rows.get(device.id, ()))
        if spread:
            claims = timeline.randomized(claims, device.id)
        site.claims = _vetted(db, site, claims, gaps.get(device.id, {}))
        if site.receiver.published:
            site.left_to_device = site.receiver.left_to_device(site.claims)
        sites.append(site)
    return sites


def _addressing(
    db: Snapshot, devices: Sequence[Device], start: float, end: float, trial: Version | None
) -> tuple[dict[int, _Periods], dict[str, list[Version]]]:
    periods: dict[int, _Periods]
    if start >= math.floor(db.time):
        periods = {device.id: [(-math.inf, math.inf, device.groups)] for device in devices}
    else:
        periods = {**history.groups_of(db, devices, start, end)}
    codes = {
        c
        for d in devices
        for *_, groups in periods.get(d.id, ())
        for c in audiences.addressing(d, groups)
    }
    versions = instructions.standing(db, list(codes), start)
    if trial is not None:
        source = trial.claims[0].source
        others = [v for v in versions.get(trial.audience, []) if v.claims[0].source != source]
        versions[trial.audience] = [*others, trial]
    return periods, versions


def _rank(device: Device, groups: Sequence[Group], code: str) -> tuple[int, int, int]:
    """The primacy, the distance and the id of an audience."""
    _, primacy = audiences.describe(device, code, groups)
    group = next((g for g in groups if audiences.of_group(g.id) == code), None)
    if group is not None:
        return primacy, group.distance, group.id
    return primacy, _FARTHEST if code == audiences.ALL else -1, 0


def _addressed(
    db: Snapshot, site: Site, periods: _Periods, versions: dict[str, list[Version]]
) -> Iterator[Claim]:
    device, own = site.device, audiences.own(site.device.id)
    # Periods in which an audience kept its rank are one, so that its claims are not cut there.
    spans: dict[tuple[str, tuple[int, int, int]], list[list[float]]] = {}
    for since, until, groups in periods:
        for code in audiences.addressing(device, groups):
            if code in versions or site.receiver.published:
                known = spans.setdefault((code, _rank(device, groups, code)), [])
                if known and known[-1][1] == as_of(db, since):
                    known[-1][1] = as_of(db, until)
                else:
                    known.append([as_of(db, since), as_of(db, until)])
    for (code, (primacy, distance, group_id)), known in spans.items():
        audience = own if code[0] == "d" else code
        for since, until in known:
            yield from (
                during(c, since, until) for c in site.receiver.published if c.audience == code
            )
            for version in versions.get(code, ()):
                for claim in version.claims:
                    rank: Rank = (-1, -1, -version.number)
                    if (dispatch := claim.dispatch) is not None:
                        named = bool(dispatch.program or dispatch.resource)
                        rank = (max(0, primacy - named), distance, -version.number)
                    elif claim.fallback:
                        if audience != code:  # an aggregator's default is its own
                            continue
                        rank = (primacy, distance, group_id)
                    held = _let_go_later(claim, device, version)
                    yield during(held, since, until, rank=rank, audience=audience)


def _let_go_later(claim: Claim, device: Device, version: instructions.Version) -> Claim:
    if not version.release_spread:
        return claim
    share = timeline.delay_for(claim.source, device.id, version.release_spread)
    delay = min(share, max(0, version.released_by - claim.end))
    planned = (claim.planned[0], max(claim.planned[1], claim.end + delay))
    return replace(claim, end=claim.end + delay, withdrawn=claim.withdrawn + delay, planned=planned)


def _of_envelopes(site: Site, rows: Sequence[envelopes.Row]) -> list[Claim]:
    own, lead = audiences.own(site.device.id), site.receiver.lead
    rank = (audiences.describe(site.device, own)[1], _FARTHEST + 1, 0)
    claims, loaded = [], -math.inf
    for row in rows:
        source, planned = Source("envelope", row.run), (row.row_start, row.end)
        # A row that took effect late shows when its table came; those after it came no sooner.
        loaded = row.start if row.start > row.row_start else loaded
        known = max(loaded, row.start - lead)
        period = (row.start, row.end, planned, known, math.inf, rank, own)
        for column, kind in _COLUMNS:
            if (value := getattr(row, column)) is not None:
                claims.append(Claim(source, kind(value), MODES[kind], *period))
    return claims


def _opt_outs(
    db: Snapshot, ids: Sequence[int], versions: dict[str, list[Version]]
) -> dict[int, _Gaps]:
    named = {c.source.id for some in versions.values() for v in some if (c := v.claims[0]).dispatch}
    found: dict[int, _Gaps] = {}
    for dispatches in batches(list(named)):
        for some in batches(ids):
            row: Any
            for row in db.execute(_OPT_OUTS, {"ids": some, "dispatches": dispatches}):
                own = found.setdefault(row.device_id, {})
                gap = as_of(db, row.since), as_of(db, row.until)
                own.setdefault((row.dispatch_id, row.revision), []).append(gap)
    return found


def _vetted(db: Snapshot, site: Site, claims: list[Claim], gaps: _Gaps) -> list[Claim]:
    """Mark what cannot be sent, and take out what the site has opted out of."""
    receiver, vetted = site.receiver, []
    for claim in claims:
        parts = [claim]
        if claim.source.kind != "publication":
            is_over = claim.end <= db.time
            if refusal := (None if is_over else receiver.barred) or receiver.refusal(claim):
                parts = [replace(claim, refusal=refusal)]
            elif claim.start < (awaited := receiver.awaited(claim))[0]:
                early = during(claim, -math.inf, awaited[0], refusal=awaited[1])
                parts = [early, during(claim, awaited[0], math.inf)]
            if (dispatch := claim.dispatch) is not None:
                lifted = gaps.get((dispatch.id, dispatch.revision), [])
                if claim.withdrawn == math.inf and claim.end + claim.spread > db.time:
                    _, earlier = site.dispatches.get(dispatch.id, (None, refusal))
                    site.dispatches[dispatch.id] = dispatch, earlier and refusal
                    if lifted and lifted[-1][1] == math.inf:
                        site.opted_out.add(dispatch.id)
                parts = [left for part in parts for left in without(part, lifted)]
        vetted += parts
    return vetted
