"""Writing the tree of groups and who is in them, with what each change replaces.

A change of a group writes rows for the groups beneath it, and none for their devices.
"""

from collections import defaultdict
from collections.abc import Collection, Mapping

from sqlalchemy import bindparam, delete, func, insert, select, true, update

from gridcore.devices import registry
from gridcore.devices.lookups import Lookup
from gridcore.devices.registry import ConflictError
from gridcore.devices.tables import (
    ancestry,
    devices,
    groups,
    memberships,
    past_groups,
    past_memberships,
)
from gridcore.store import Transaction, batches
from gridcore.vocabulary import Group

DEFAULT_PRIMACY = 128  # the middle of the range that IEEE 2030.5 leaves to the utility

_IDS = Lookup(select(groups.c.name, groups.c.id), groups.c.name)
_PLACES = Lookup(
    select(
        devices.c.id,
        func.coalesce(devices.c.regrouped, devices.c.enrolled),
        memberships.c.group_id,
    ).outerjoin(memberships),
    devices.c.id,
)
_REGROUPED = (
    update(devices).where(devices.c.id == bindparam("device")).values(regrouped=bindparam("at"))
)


def ensure(tx: Transaction, names: Collection[str], *, is_tag: bool = False) -> dict[str, int]:
    """The ids of these groups or tags. Those that are new are made, at the top of the tree."""
    ids: dict[str, int] = {row.name: row.id for row in _IDS(tx, names)}
    new = [name for name in names if name not in ids]
    if new:
        rows = [{"name": name, "primacy": DEFAULT_PRIMACY, "is_tag": is_tag} for name in new]
        added = tx.execute(insert(groups).returning(groups.c.name, groups.c.id), rows)
        ids.update({row.name: row.id for row in added})
        tx.upsert(
            ancestry, [{"group_id": ids[n], "ancestor_id": ids[n], "distance": 0} for n in new]
        )
    return ids


def _retire(tx: Transaction, group: Group) -> float:
    """Keep the group as it has been until now. Returns when its next state begins."""
    row = tx.execute(select(groups).where(groups.c.id == group.id)).one()
    if row.since < tx.time:
        tx.execute(insert(past_groups), {**row._mapping, "until": tx.time})
    tx.touch(registry.group_key(group.id))
    return max(tx.time, float(row.since))


def set_primacy(tx: Transaction, group: Group, primacy: int) -> None:
    since = _retire(tx, group)
    tx.execute(update(groups).where(groups.c.id == group.id), {"primacy": primacy, "since": since})


def set_parent(tx: Transaction, group: Group, parent: Group | None) -> None:
    """Move a group with all that is beneath it. Raises ConflictError if that makes a circle."""
    above, below = ancestry.alias(), ancestry.alias()
    subtree = select(below.c.group_id).where(below.c.ancestor_id == group.id)
    if parent and tx.execute(subtree.where(below.c.group_id == parent.id)).first():
        raise ConflictError(
            f"{group.name!r} cannot go beneath itself"
            + (f": {parent.name!r} is beneath it; move that out first" * (parent.id != group.id))
        )
    moved = {"parent_id": parent and parent.id, "since": _retire(tx, group)}
    tx.execute(update(groups).where(groups.c.id == group.id), moved)
    former = select(above.c.ancestor_id).where(above.c.group_id == group.id, above.c.distance > 0)
    tx.execute(
        delete(ancestry).where(ancestry.c.group_id.in_(subtree), ancestry.c.ancestor_id.in_(former))
    )
    if parent:
        pairs = (
            select(below.c.group_id, above.c.ancestor_id, below.c.distance + above.c.distance + 1)
            .join_from(below, above, true())
            .where(below.c.ancestor_id == group.id, above.c.group_id == parent.id)
        )
        tx.execute(insert(ancestry).from_select(["group_id", "ancestor_id", "distance"], pairs))


def remove(tx: Transaction, group: Group) -> None:
    """For a group with no device and no group beneath it."""
    _retire(tx, group)
    tx.execute(delete(ancestry).where(ancestry.c.group_id == group.id))
    tx.execute(delete(groups).where(groups.c.id == group.id))


def join(tx: Transaction, wanted: Mapping[int, Collection[int]]) -> None:
    """Put devices that are in no group into groups, all by their ids."""
    rows = [{"device_id": device, "group_id": g} for device, own in wanted.items() for g in own]
    tx.upsert(memberships, rows, replace=False)


def place(tx: Transaction, wanted: Mapping[int, Collection[int]]) -> None:
    """Make each device a direct member of exactly these groups and tags, all by their ids."""
    current, since = defaultdict(set), {}
    for device, placed, group_id in _PLACES(tx, wanted):
        since[device] = placed
        current[device].add(group_id or 0)
    moved = [device for device, own in wanted.items() if current[device] != ({*own} or {0})]
    if not moved:
        return
    ended = [
        {"device_id": device, "until": tx.time, "group_id": group_id, "since": since[device]}
        for device in moved
        for group_id in current[device]
        if since[device] < tx.time
    ]
    tx.upsert(past_memberships, ended)
    tx.execute(_REGROUPED, [{"device": one, "at": max(tx.time, since[one])} for one in moved])
    for some in batches(moved):
        tx.execute(delete(memberships).where(memberships.c.device_id.in_(some)))
    join(tx, {device: wanted[device] for device in moved})
