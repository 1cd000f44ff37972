"""From the name of a site, which is a device's name or an NMI, to the device that controls it."""

from collections import defaultdict
from collections.abc import Iterable

from sqlalchemy import select

from gridcore.devices.lookups import Lookup
from gridcore.devices.names import as_nmi
from gridcore.devices.tables import devices
from gridcore.store import Snapshot, batches

_BY_NAME = Lookup(select(devices.c.name, devices.c.id), devices.c.name)
_AT = select(devices.c.nmi, devices.c.id)
_IDS_AT = Lookup(_AT, devices.c.nmi)
_DEVICES_AT = Lookup(
    _AT.add_columns(devices.c.name, devices.c.controller).order_by(devices.c.name), devices.c.nmi
)


def resolve(db: Snapshot, names: Iterable[str]) -> dict[str, int | str]:
    """For each device name or NMI the device's id, or why it cannot be used.

    Unknown names are left out. The NMI of several devices stands for the site's controller.
    """
    asked = {name for name in names if name.isprintable()}
    nmis = {name: nmi for name in asked if (nmi := as_nmi(name))}
    by_nmi = _controllers(db, set(nmis.values()))
    found = {name: by_nmi[nmi] for name, nmi in nmis.items() if nmi in by_nmi}
    for some in batches(list(asked - found.keys())):
        found.update(_BY_NAME(db, some))
    return found


def _controllers(db: Snapshot, nmis: set[str]) -> dict[str, int | str]:
    found: dict[str, int | str] = {}
    shared = set()
    for some in batches(list(nmis)):  # the rows of them all would keep the collector busy
        for nmi, number in _IDS_AT(db, some):
            if found.setdefault(nmi, number) != number:
                shared.add(nmi)
    sites = defaultdict(list)
    for row in _DEVICES_AT(db, shared):
        sites[row.nmi].append(row)
    for nmi, there in sites.items():
        found[nmi] = next((row.id for row in there if row.controller), None) or (
            f"the NMI {nmi} has {len(there)} devices, such as {there[0].name!r} and "
            f"{there[1].name!r}, and each would get the site's whole limit; name the one that "
            "controls the site with `tieline devices set NAME --controller`"
        )
    return found
