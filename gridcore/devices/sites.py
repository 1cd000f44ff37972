"""From the name of a site, which is a device's name or an NMI, to the device that controls it."""

from collections import defaultdict
from collections.abc import Iterable

from sqlalchemy import select

from gridcore.devices.lookups import Lookup
from gridcore.devices.names import as_nmi
from gridcore.devices.tables import devices
from gridcore.store import Snapshot

_BY_NAME = Lookup(select(devices.c.name, devices.c.id), devices.c.name)
_BY_NMI = Lookup(
    select(devices.c.nmi, devices.c.id, devices.c.name, devices.c.controller), devices.c.nmi
)


def resolve(db: Snapshot, names: Iterable[str]) -> dict[str, int | str]:
    """For each device name or NMI the device's id, or why it cannot be used.

    Unknown names are left out. The NMI of several devices stands for the site's controller.
    """
    asked = {name for name in names if name.isprintable()}
    nmis = {name: nmi for name in asked if (nmi := as_nmi(name))}
    by_nmi = _controllers(db, set(nmis.values()))
    found = {name: by_nmi[nmi] for name, nmi in nmis.items() if nmi in by_nmi}
    found.update((name, number) for name, number in _BY_NAME(db, asked - found.keys()))
    return found


def _controllers(db: Snapshot, nmis: set[str]) -> dict[str, int | str]:
    sites = defaultdict(list)
    for nmi, number, name, is_controller in _BY_NMI(db, nmis):
        sites[nmi].append((not is_controller, name, number))
    found: dict[str, int | str] = {}
    for nmi, there in sites.items():
        there.sort()
        is_plain, name, found[nmi] = there[0]
        if is_plain and len(there) > 1:
            found[nmi] = (
                f"the NMI {nmi} has {len(there)} devices, such as {name!r} and {there[1][1]!r}, "
                "and each would get the site's whole limit; name the one that controls the site "
                "with `tieline devices set NAME --controller`"
            )
    return found
