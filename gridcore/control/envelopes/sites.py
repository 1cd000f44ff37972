"""Sites by their device's name."""

from collections.abc import Iterable

from sqlalchemy import select

from gridcore.devices.tables import devices
from gridcore.store import Snapshot


def resolve(db: Snapshot, names: Iterable[str]) -> dict[str, int | str]:
    query = select(devices.c.name, devices.c.id).where(devices.c.name.in_(list(names)))
    return dict(db.execute(query).all())
