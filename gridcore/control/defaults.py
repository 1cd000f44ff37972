"""What holds while no event does."""

import math
from collections.abc import Sequence

import msgspec
from msgspec.structs import asdict
from sqlalchemy import select

from gridcore.control import audiences, instructions
from gridcore.control.adapter import Adapters
from gridcore.control.instructions import Default
from gridcore.control.tables import FOR_GOOD
from gridcore.control.tables import instructions as versions
from gridcore.devices import registry
from gridcore.store import Snapshot, Transaction, batches
from gridcore.vocabulary import Device, Limits

_STANDING = select(versions.c.id, versions.c.body).where(
    versions.c.kind == "default", versions.c.withdrawn.is_(None)
)


def _by_code(db: Snapshot, codes: Sequence[str] | None) -> dict[str, Default]:
    queries = (
        [_STANDING]
        if codes is None
        else [_STANDING.where(versions.c.id.in_(some)) for some in batches(codes)]
    )
    rows = (row for query in queries for row in db.execute(query))
    return {row.id: msgspec.json.decode(row.body, type=Default) for row in rows}


def listed(db: Snapshot, names: Sequence[str] | None = None) -> dict[str, Limits]:
    """By audience. Those that are asked for come under the names that were given."""
    if names is None:
        return dict(sorted((one.to, one.limits) for one in _by_code(db, None).values()))
    codes = {name: audiences.code_for(db, name) for name in names}
    found = _by_code(db, list(codes.values()))
    return {name: found[code].limits for name, code in codes.items() if code in found}


def effective(db: Snapshot, devices: Sequence[Device]) -> dict[int, Limits]:
    """Each mode comes from the device itself, else its groups by rank, else `all`."""
    known = _by_code(db, list({code for device in devices for code in audiences.of(device)}))
    return {
        device.id: Limits(
            **{
                name: value
                for code in reversed(audiences.of(device))
                if code in known
                for name, value in asdict(known[code].limits).items()
                if value is not None
            }
        )
        for device in devices
    }


def store(tx: Transaction, adapters: Adapters, audience: str, limits: Limits) -> None:
    """Replace an audience's defaults."""
    code = audiences.code_for(tx, audience)
    if _by_code(tx, [code]).get(code, Default("", Limits())).limits == limits:
        return
    tx.lock_all()
    instructions.withdraw(tx, "default", code)
    if limits != Limits():
        default = Default(audiences.name_for(tx, code), limits)
        instructions.add(tx, "default", code, code, default, FOR_GOOD)
    adapters.audience_changed(tx, code)


def unreached(db: Snapshot, adapters: Adapters, audience: str) -> dict[str, str]:
    """The devices of an audience that cannot be sent all of their defaults, with the reason."""
    reasons = {}
    for some in batches(sorted(audiences.site_ids(db, audiences.code_for(db, audience))), 500):
        devices = registry.by_ids(db, some)
        limits, receivers = effective(db, devices), adapters.receivers(db, devices, db.time)
        for device in devices:
            receiver = receivers[device.id]
            claims = instructions.of_default(Default("", limits[device.id]), -math.inf)
            if why := receiver.barred or next(filter(None, map(receiver.refusal, claims)), None):
                reasons[device.name] = why
    return reasons
