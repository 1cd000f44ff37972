"""Making, moving and removing groups, and putting devices in groups and under tags."""

from collections.abc import Mapping, Sequence

from sqlalchemy import func, select

from gridcore.control import audiences, dispatches, instructions, tables
from gridcore.control.adapter import Adapters
from gridcore.control.grid_settings import GridSettings
from gridcore.control.grid_settings import store as grid_settings
from gridcore.devices import registry, sites, topology
from gridcore.devices.names import check_name, tag_names
from gridcore.devices.registry import ConflictError
from gridcore.devices.tables import devices, groups
from gridcore.fleet import propagation
from gridcore.store import Snapshot, Transaction
from gridcore.vocabulary import Device, Group, InvalidValueError


def _require_no_site(db: Snapshot, name: str, what: str) -> None:
    if sites.resolve(db, [name]):
        raise ConflictError(f"{name!r} names a device, so it cannot name a {what}")


def _require_no_tag(group: Group) -> Group:
    if group.is_tag:
        raise ConflictError(
            f"{group.name!r} is a tag, not a group; `tieline devices set NAME --tag` changes tags"
        )
    return group


def add_group(tx: Transaction, name: str) -> Group:
    check_name(name)
    if group := registry.find_group(tx, name):
        raise ConflictError(f"the {'tag' if group.is_tag else 'group'} {name!r} already exists")
    _require_no_site(tx, name, "group")
    topology.ensure(tx, [name])
    return registry.group_named(tx, name)


def set_primacy(tx: Transaction, adapters: Adapters, group: Group, primacy: int) -> Group:
    if not 0 <= primacy <= 255:
        raise InvalidValueError(f"a primacy is 0 to 255 (the lower outranks), not {primacy}")
    if primacy == group.primacy:
        return group
    topology.set_primacy(tx, group, primacy)
    return _changed(tx, adapters, group)


def set_parent(tx: Transaction, adapters: Adapters, group: Group, parent: str) -> Group:
    """Move a group, and all beneath it, under another; under `all` it is at the top."""
    above = None if parent == registry.ALL else _require_no_tag(registry.group_named(tx, parent))
    if _require_no_tag(group).parent == (above and above.name):
        return group
    topology.set_parent(tx, group, above)
    return _changed(tx, adapters, group)


def _changed(tx: Transaction, adapters: Adapters, group: Group) -> Group:
    group = registry.group_named(tx, group.name)
    adapters.group_changed(tx, group)
    return group


def remove_group(tx: Transaction, adapters: Adapters, group: Group) -> None:
    """Forget an empty group, with its default limits and what is published for it."""
    for noun, name, beneath in (
        ("group", groups.c.name, groups.c.parent_id == group.id),
        ("device", devices.c.name, registry.in_audience(tx, group.name)),
    ):
        count, first = tx.execute(select(func.count(), func.min(name)).where(beneath)).one()
        if count:
            raise ConflictError(
                f"the group {group.name!r} has {count} {noun}(s), such as {first!r}; "
                "move those out first"
            )
    sent = tables.dispatches.c
    for dispatch in dispatches.find(tx, (sent.audience == group.name) & (sent.until > tx.time)):
        if not dispatch.cancelled:
            raise ConflictError(
                f"the event {dispatch.id} is for the group {group.name!r}; cancel that first"
            )
    adapters.remove_group(tx, group)
    instructions.withdraw(tx, "default", audiences.of_group(group.id))
    topology.remove(tx, group)
    grid_settings.replace(tx, audiences.of_group(group.id), GridSettings())


def regroup(
    tx: Transaction, adapters: Adapters, wanted: Mapping[str, Sequence[str]]
) -> list[Device]:
    """Make each named device a direct member of exactly the groups given for it. Its tags stay."""
    before = {name: registry.named(tx, name) for name in wanted}
    ids = {
        name: _require_no_tag(registry.group_named(tx, name)).id
        for name in set().union(*wanted.values())
    }
    places = {
        device.id: [*map(ids.__getitem__, wanted[name]), *(g.id for g in device.groups if g.is_tag)]
        for name, device in before.items()
    }
    topology.place(tx, places)
    return propagation.reload(tx, adapters, list(before.values()))


def retag(tx: Transaction, adapters: Adapters, device: Device, tags: Mapping[str, str]) -> Device:
    """Give a device these tags beside its others. An empty value takes a tag away."""
    for name in tag_names(tags):
        _require_no_site(tx, name, "tag")
        if (group := registry.find_group(tx, name)) and not group.is_tag:
            raise ConflictError(f"{name!r} names a group, so it cannot be a tag")
    ids = topology.ensure(tx, tag_names({**device.tags, **tags}), is_tag=True)
    topology.place(tx, {device.id: [*ids.values(), *(g.id for g in device.direct_groups)]})
    return propagation.reload(tx, adapters, [device])[0]
