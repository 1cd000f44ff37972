"""Whom something is for, as a short code that fits in a path: `all`, `g3` or `d17`."""

from sqlalchemy import select

from gridcore.devices import registry
from gridcore.devices.tables import devices, groups
from gridcore.store import Snapshot
from gridcore.vocabulary import Device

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


def of(device: Device) -> list[str]:
    """The audiences that take in a device, the most local first."""
    return [own(device.id), *(of_group(group.id) for group in device.groups), ALL]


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


def describe(device: Device, code: str) -> tuple[str, int]:
    """The name and the primacy of one of a device's audiences: the more local outranks."""
    ranks = [group.primacy for group in device.groups]
    if code == ALL:
        return registry.ALL, min(255, max([_FLEET_PRIMACY, *(rank + 1 for rank in ranks)]))
    for group in device.groups:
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
