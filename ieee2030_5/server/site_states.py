"""A few KB of each site in memory, kept up to date with its timeline for many sites at once."""

import contextlib
import math
import sys
from collections import defaultdict
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import msgspec
from msgspec.structs import replace

from gridcore.control import envelopes, sites, targets
from gridcore.devices import registry
from gridcore.store import Snapshot, StoreUnavailableError, Transaction
from gridcore.store.batching import PATIENCE, Batcher
from gridcore.store.cache import VOID, Lease, Leases
from gridcore.vocabulary import Device
from ieee2030_5.server import control_lists, dispatch_events, events, issued, issuing
from ieee2030_5.server.control_lists import Dialect
from ieee2030_5.server.dispatch_events import Outline, ProgramUse
from ieee2030_5.server.issued import Issued, Record
from ieee2030_5.server.receivers import Sep2Receiver
from ieee2030_5.server.settings import PROTOCOL
from ieee2030_5.server.view import ServerContext

_AT_ONCE = 32
_MOST_SITES = 1_000_000
_KEYS_FOR_A_SITE = 10


@dataclass(slots=True)
class KeptAnswers:
    """What a site's walk gives apart from its controls. See walk.py."""

    bodies: dict[str, bytes]
    lease: Lease
    until: float


@dataclass(slots=True)
class SiteState:
    """`controls` is None for a site that needs the careful path, as one that is barred does."""

    device: Device
    client_id: int  # itself, or its aggregator
    dialect: Dialect
    controls: dict[str, bytes] | None  # packed, by program's token less the id; see `has_list`
    outline: bytes
    of_envelopes: bytes  # the stamp and number of each recent event that carries nothing else
    planned: int
    until: float
    lease: Lease = VOID
    answers: KeptAnswers | None = None

    def has_list(self, token: str) -> bool:
        """A standing program is left out of `controls` while it is empty."""
        if self.controls is None:
            return False
        return token in self.controls or token in dispatch_events.standing_audiences(self.device)


class _Planned(NamedTuple):
    site: sites.Site
    before: Record
    plan: issuing.Plan
    is_owed: bool  # the record of its dispatches


def change_keys(device: Device) -> list[str]:
    """All that a site's state depends on."""
    keys = [*sites.change_keys(device), issued.change_key(device.id)]
    return keys + ([registry.device_key(device.aggregator_id)] if device.aggregator_id else [])


class SiteStates:
    def __init__(self, context: ServerContext) -> None:
        self._context, self._store = context, context.core.store
        self._states: dict[int, SiteState] = {}
        self.leases = Leases(self._store, _MOST_SITES * _KEYS_FOR_A_SITE)

    def last_known(self, site_id: int) -> SiteState | None:
        return self._states.get(site_id)

    def current(self, site_id: int, now: float) -> SiteState | None:
        """`now` is from `leases.now`."""
        state = self._states.get(site_id)
        return state if state is not None and now < state.until and all(state.lease) else None

    def refresher(self) -> Callable[[int, int], Awaitable[SiteState | None]]:
        """A queue of its own, so that devices need not wait behind notifications.

        Given the ids of a site and of its client, it issues what the site is owed and gives the
        state; or None if the site is not that client's, or the events cannot be stored.
        """
        batches = Batcher(self._refresh, _AT_ONCE)
        return lambda site_id, client_id: batches.submit((site_id, client_id))

    async def _refresh(self, asked: list[tuple[int, int]]) -> list[SiteState | None]:
        begun = self.leases.begin()
        try:
            planned, states = await self._store.read(partial(self._plan, set(asked)))
            if due := [p for p in planned if p.is_owed or p.plan.record is not p.before]:
                ids = [one.site.device.id for one in due]
                locks = map(registry.device_key, ids)
                with contextlib.suppress(StoreUnavailableError):  # a full disk must not stop reads
                    ids = await self._store.write(partial(_save, due), locks, patience=PATIENCE)
                for site_id in ids:
                    del states[site_id]
            for site_id, state in states.items():
                state.lease = self.leases.grant(begun, change_keys(state.device))
                old = self._states.pop(site_id, None)
                if old is not None and old.outline == state.outline:
                    state.answers = old.answers
                self._states[site_id] = state
        finally:
            self.leases.end(begun)
        while len(self._states) > _MOST_SITES:
            del self._states[next(iter(self._states))]
        found = (states.get(site_id) for site_id, _ in asked)
        return [
            s if s and s.client_id == by else None for s, (_, by) in zip(found, asked, strict=True)
        ]

    def _plan(
        self, asked: set[tuple[int, int]], db: Snapshot
    ) -> tuple[list[_Planned], dict[int, SiteState]]:
        devices = [
            device
            for device in registry.by_ids(db, list({site_id for site_id, _ in asked}))
            if (device.kind, device.protocol) == ("device", PROTOCOL)
            and (device.id, device.aggregator_id or device.id) in asked
        ]
        core, now = self._context.core, int(db.time)
        ids = [device.id for device in devices]
        rows = envelopes.rows_of(db, ids, now, math.inf, now + core.envelope_horizon)
        found = sites.load(db, core.adapters, devices, now, rows=rows)
        owed = {row["device_id"] for row in targets.owed(db, found)}
        planned, states = [], {}
        for site in found:
            receiver, plan = site.receiver, issuing.plan(site, db.time)
            assert isinstance(receiver, Sep2Receiver)
            planned.append(_Planned(site, receiver.record, plan, site.device.id in owed))
            states[site.device.id] = self._state(site.device, receiver, plan, now)
        return planned, states

    def _state(
        self, device: Device, receiver: Sep2Receiver, plan: issuing.Plan, now: int
    ) -> SiteState:
        settings, record, client = self._context.settings, plan.record, receiver.client
        recent = [
            event for event in record.events if event.end + event.spread + events.LINGER > now
        ]
        profile = client.profile or settings.profile
        standing = dispatch_events.standing_audiences(device)
        used = [
            one
            for one in dispatch_events.programs_used(device, record)
            if one.until > now and (one.label or one.family == "tp" or one.audience not in standing)
        ]
        bare = replace(record, events=(), stamp=0, packed=0, ran_until={}, tariffs=(), baselines={})
        is_usual = settings.standing_programs and not receiver.barred
        return SiteState(
            device,
            client.id,
            _dialect(client.edition or settings.edition, profile),
            _controls(standing, used, recent) if is_usual else None,
            msgspec.msgpack.encode(Outline(bare, used)),
            b"".join([issued.short_name(e) for e in recent if e.is_of_envelopes]),
            now,
            min([plan.until, *(one.until for one in used if one.family == "derp")]),
        )


def _dialect(edition: str, profile: str) -> Dialect:
    return Dialect(sys.intern(edition), sys.intern(profile) if "csip-aus" in profile else None)


def _controls(
    standing: list[str], used: list[ProgramUse], recent: Sequence[Issued]
) -> dict[str, bytes]:
    own, lists = standing[0], defaultdict(list)
    for event in recent:
        if event.family == "derp":
            lists[event.audience or own, event.label].append(event)
    listed = {*((code, "") for code in standing), *(p[1:3] for p in used if p.family == "derp")}
    return {
        "-".join(filter(None, program)): control_lists.pack(some)
        for program, some in lists.items()
        if program in listed
    }


def _save(due: list[_Planned], tx: Transaction) -> list[int]:
    """Returns the sites that were passed over, as their record has changed since it was planned."""
    ids = [one.site.device.id for one in due]
    stored, enrolled = issued.records_of(tx, ids), registry.enrolled_among(tx, ids)
    sound = [
        one
        for one, site_id in zip(due, ids, strict=True)
        if site_id in enrolled and stored.get(site_id, issued.NOTHING) == one.before
    ]
    changed = [one for one in sound if one.plan.record is not one.before]
    issued.save_all(tx, [(one.site.device.id, *one.plan[:2]) for one in changed])
    # Whatever made a plan differ has voided all that shows the record, so its own key is spared.
    # Only a shed is planned from something that has no key: the site's demand.
    for one in changed:
        if any(claim.mode == "shed" for claim in one.site.claims):
            tx.touch(issued.change_key(one.site.device.id))
    targets.record(tx, [one.site for one in sound if one.is_owed])
    return list(set(ids) - {one.site.device.id for one in sound})
