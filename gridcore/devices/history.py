"""Where each device stood in the network, and what it was rated at, at any time.

Times are seconds since 1970. A period is (since, until, value), and excludes its `until`.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple, TypeVar

from sqlalchemy import bindparam, delete, func, select

from gridcore.devices import registry
from gridcore.devices.lookups import Lookup
from gridcore.devices.tables import (
    ancestry,
    capabilities,
    devices,
    groups,
    memberships,
    past_groups,
    past_memberships,
    past_ratings,
)
from gridcore.store import Snapshot, Transaction
from gridcore.vocabulary import Device, Group

T = TypeVar("T")
GroupPeriod = tuple[float, float, tuple[Group, ...]]
RatingPeriod = tuple[float, float, float | None]

_PRUNED_AT_ONCE = 200
_PLACED = func.coalesce(devices.c.regrouped, devices.c.enrolled)
_PLACES = Lookup(
    select(devices.c.id, _PLACED.label("since"), memberships.c.group_id).outerjoin(memberships),
    devices.c.id,
)
_MEMBERS = Lookup(
    select(memberships.c.device_id, memberships.c.group_id, _PLACED.label("since")).join(devices),
    memberships.c.group_id,
)
_ENDED = select(past_memberships).where(past_memberships.c.until > bindparam("start"))
_PAST_PLACES = Lookup(_ENDED, past_memberships.c.device_id)
_PAST_MEMBERS = Lookup(_ENDED, past_memberships.c.group_id)
_LINEAGE = Lookup(
    select(groups).join(ancestry, ancestry.c.ancestor_id == groups.c.id).distinct(),
    ancestry.c.group_id,
)
_BENEATH = Lookup(select(ancestry.c.group_id), ancestry.c.ancestor_id)
_REPLACED = select(past_groups).where(past_groups.c.until > bindparam("start"))
_PAST_VERSIONS = Lookup(_REPLACED, past_groups.c.id)
_RATINGS = Lookup(
    select(capabilities.c.device_id, capabilities.c.rated, capabilities.c.max_watts),
    capabilities.c.device_id,
)
_PAST_RATINGS = Lookup(
    select(past_ratings).where(past_ratings.c.until > bindparam("start")), past_ratings.c.device_id
)


class _Version(NamedTuple):
    until: float
    since: float
    name: str
    primacy: int
    parent_id: int | None
    is_tag: bool


class _Network:
    """The tree of groups from `start` on, read as far as it is asked about."""

    def __init__(self, db: Snapshot, start: float, group_ids: Collection[int]) -> None:
        self._db, self._start = db, start
        self._versions: dict[int, list[_Version]] = {}
        self._periods: dict[frozenset[int], list[GroupPeriod]] = {}
        self._load(group_ids)

    def _load(self, group_ids: Collection[int]) -> None:
        found: dict[int, list[_Version]] = {number: [] for number in group_ids}
        for row in _LINEAGE(self._db, group_ids):
            found[row.id] = [
                _Version(math.inf, row.since, row.name, row.primacy, row.parent_id, row.is_tag)
            ]
        changed = [n for n, now in found.items() if not now or now[0].since > self._start]
        for row in _PAST_VERSIONS(self._db, changed, start=self._start):
            found[row.id].append(
                _Version(row.until, row.since, row.name, row.primacy, row.parent_id, row.is_tag)
            )
        self._versions.update((number, sorted(some)) for number, some in found.items())

    def _chain(self, group_id: int | None, moment: float) -> dict[int, _Version]:
        """A group and those above it, the nearest first."""
        chain: dict[int, _Version] = {}
        while group_id is not None and group_id not in chain:
            if group_id not in self._versions:
                self._load([group_id])
            version = next((one for one in self._versions[group_id] if one.until > moment), None)
            if version is None:
                break
            chain[group_id], group_id = version, version.parent_id
        return chain

    def periods(self, direct: frozenset[int]) -> list[GroupPeriod]:
        """The groups of a device that is a direct member of these, up to the present."""
        if direct not in self._periods:
            periods = self._periods[direct] = [self._period_at(direct, self._start)]
            while (moment := periods[-1][1]) < math.inf:
                periods.append((moment, *self._period_at(direct, moment)[1:]))
        return self._periods[direct]

    def _period_at(self, direct: frozenset[int], moment: float) -> GroupPeriod:
        since, until, found = -math.inf, math.inf, []
        for chain in (self._chain(group_id, moment) for group_id in direct):
            parents = [*(version.name for version in chain.values()), None][1:]
            for distance, (number, one) in enumerate(chain.items()):
                since, until = max(since, one.since), min(until, one.until)
                found.append(
                    Group(number, one.name, one.primacy, distance, parents[distance], one.is_tag)
                )
        return min(since, moment), until, registry.ranked(found)


def _within(
    periods: Iterator[tuple[float, float, T]], start: float, end: float
) -> list[tuple[float, float, T]]:
    """Those that reach into [start, end), or hold at `start`. The last one is left open."""
    kept = [
        (since, until, value)
        for since, until, value in periods
        if until > max(start, since) and (since < end or since <= start)
    ]
    return [*kept[:-1], (kept[-1][0], math.inf, kept[-1][2])] if kept else []


def groups_of(
    db: Snapshot, devices: Sequence[Device], start: float, end: float
) -> dict[int, list[GroupPeriod]]:
    """By device id, consecutive periods with its groups as `Device.groups` then had them.

    They cover [start, end) from the device's enrolment on. The first `since` is the true one,
    and the last `until` is infinite.
    """
    places: dict[int, dict[tuple[float, float], set[int]]] = defaultdict(lambda: defaultdict(set))
    moved = set()
    for number, since, group_id in _PLACES(db, [device.id for device in devices]):
        places[number][since, math.inf].add(group_id or 0)
        if since > start:
            moved.add(number)
    for row in _PAST_PLACES(db, moved, start=start):
        places[row.device_id][row.since, row.until].add(row.group_id)
    every = {n for own in places.values() for direct in own.values() for n in direct if n}
    network = _Network(db, start, every)

    def periods(device: Device) -> Iterator[GroupPeriod]:
        for (joined, left), direct in sorted(places[device.id].items()):
            for since, until, ranked in network.periods(frozenset(direct - {0})):
                yield max(joined, since), min(left, until), ranked

    return {device.id: _within(periods(device), start, end) for device in devices}


def ratings_of(
    db: Snapshot, devices: Sequence[Device], start: float, end: float
) -> dict[int, list[RatingPeriod]]:
    """As `groups_of`, for the `max_watts` that each device had reported, or None."""
    enrolled = {device.id: device.enrolled.timestamp() for device in devices}
    found: dict[int, list[RatingPeriod]] = {n: [(at, math.inf, None)] for n, at in enrolled.items()}
    for number, rated, watts in _RATINGS(db, enrolled):
        found[number] = [(enrolled[number] if rated is None else rated, math.inf, watts)]
    changed = [number for number, periods in found.items() if periods[0][0] > start]
    for row in _PAST_RATINGS(db, changed, start=start):
        found[row.device_id].append((row.since, row.until, row.max_watts))
    return {
        number: _within(iter(sorted(periods, key=lambda one: one[1])), start, end)
        for number, periods in found.items()
    }


def members_of(db: Snapshot, group_id: int, start: float, end: float) -> set[int]:
    """The ids of the devices that were beneath a group at some time in [start, end)."""
    # What was once beneath it, and is no longer, has since been moved or removed.
    roots = {group_id, *(row.id for row in db.rows(_REPLACED, {"start": start}))}
    candidates = roots.union(row.group_id for row in _BENEATH(db, roots))
    network, beneath = _Network(db, start, candidates), defaultdict(list)
    for number in candidates:
        for since, until, above in network.periods(frozenset([number])):
            if any(group.id == group_id for group in above):
                beneath[number].append((since, until))
    stays = [(device, group, since, math.inf) for device, group, since in _MEMBERS(db, beneath)]
    stays += [
        (row.device_id, row.group_id, row.since, row.until)
        for row in _PAST_MEMBERS(db, beneath, start=start)
    ]
    return {
        device
        for device, group, joined, left in stays
        for since, until in beneath[group]
        if (first := max(joined, since, start)) < min(left, until)
        and (first < end or first == start)
    }


def prune(tx: Transaction, before: float) -> bool:
    """Forget a few periods that ended before a time. Returns whether there may be more."""
    more = False
    for table in (past_memberships, past_groups, past_ratings):
        old = select(*table.primary_key).where(table.c.until < before).limit(_PRUNED_AT_ONCE)
        if rows := tx.execute(old).all():
            one = delete(table).where(*(c == bindparam(f"old_{c.name}") for c in table.primary_key))
            tx.execute(one, [{f"old_{k}": v for k, v in row._mapping.items()} for row in rows])
        more |= len(rows) == _PRUNED_AT_ONCE
    return more
