"""Whom something is for, as a short code that fits in a path: `all`, `g3` or `d17`."""

from collections.abc import Sequence

from sqlalchemy import ColumnElement, select

from gridcore.devices import registry
from gridcore.devices.tables import devices, groups
from gridcore.store import Snapshot
from gridcore.vocabulary import Device, Group

ALL = "all"

# IEEE 2030.5 leaves 65 to 191 to the utility. One step is kept free for named programs.
_OWN_PRIMACY = 66
_FLEET_PRIMACY = 191


def own(device_id: int) -> str:
    return f"d{device_id}"


def of_group(group_id: int) -> str:
    return f"g{group_id}"


def device_in(code: str) -> int | None:
    return int(code[1:]) if code[0] == "d" else None


def change_key(code: str) -> str:
    """Touched when what is asked of this audience changes."""
    return f"control:{code}"


def of(device: Device, groups: Sequence[Group] | None = None) -> list[str]:
    """The audiences that take in a device, the most local first. `groups` are those it once had."""
    groups = device.groups if groups is None else groups
    return [own(device.id), *(of_group(group.id) for group in groups), ALL]


def addressing(device: Device, groups: Sequence[Group] | None = None) -> list[str]:
    """As `of`, with its aggregator, through which it can be instructed too."""
    return [*of(device, groups), *([own(device.aggregator_id)] if device.aggregator_id else [])]


def sites_in(db: Snapshot, code: str) -> ColumnElement[bool]:
    """A condition on `devices`. An aggregator acts on nothing itself: it stands for its devices."""
    members: ColumnElement[bool]
    if (device_id := device_in(code)) is not None:
        members = (devices.c.id == device_id) | (devices.c.aggregator_id == device_id)
    else:
        members = registry.in_audience(db, name_for(db, code))
    return members & (devices.c.kind != "aggregator")


def site_ids(db: Snapshot, code: str, most: int | None = None) -> list[int]:
    return list(db.execute(select(devices.c.id).where(sites_in(db, code)).limit(most)).scalars())


def exists(db: Snapshot, code: str) -> bool:
    table = devices if code[0] == "d" else groups
    if code == ALL:
        return True
    return db.execute(select(table.c.id).where(table.c.id == int(code[1:]))).first() is not None


def code_for(db: Snapshot, name: str) -> str:
    """The code of a device's name, a group's name or `all`."""
    if name == registry.ALL:
        return ALL
    if group := registry.find_group(db, name):
        return of_group(group.id)
    registry.in_audience(db, name)  # its error suggests groups too
    return own(registry.named(db, name).id)


def name_for(db: Snapshot, code: str) -> str:
    if code == ALL:
        return registry.ALL
    table = devices if code[0] == "d" else groups
    name: str = db.execute(select(table.c.name).where(table.c.id == int(code[1:]))).scalar_one()
    return name


def describe(device: Device, code: str, groups: Sequence[Group] | None = None) -> tuple[str, int]:
    """The name and the primacy of one of a device's audiences: the more local outranks."""
    groups = device.groups if groups is None else groups
    ranks = [group.primacy for group in groups]
    if code == ALL:
        return registry.ALL, min(255, max([_FLEET_PRIMACY, *(rank + 1 for rank in ranks)]))
    for group in groups:
        if code == of_group(group.id):
            return group.name, group.primacy
    return device.name, max(0, min([_OWN_PRIMACY, *(rank - 1 for rank in ranks)]))


def primacy_for(db: Snapshot, code: str) -> int:
    """The primacy of an audience, as near as it can be told without a member in view."""
    if code[0] != "g":
        return _FLEET_PRIMACY if code == ALL else _OWN_PRIMACY
    query = select(groups.c.primacy).where(groups.c.id == int(code[1:]))
    primacy: int = db.execute(query).scalar_one()
    return primacy
