"""What holds while no event does."""

import math
from collections.abc import Collection, Mapping, Sequence

import msgspec
from msgspec.structs import asdict
from sqlalchemy import insert, select, update

from gridcore.control import audiences, instructions
from gridcore.control.adapter import AT_ONCE, Adapters
from gridcore.control.instructions import Default
from gridcore.control.tables import FOR_GOOD
from gridcore.control.tables import instructions as versions
from gridcore.devices import registry
from gridcore.store import Snapshot, Transaction, batches
from gridcore.vocabulary import Device, Limits

_STANDS = (versions.c.kind == "default") & versions.c.withdrawn.is_(None)
_STANDING = select(versions.c.id, versions.c.body).where(_STANDS)
_ADD = insert(versions)


def by_code(db: Snapshot, codes: Sequence[str] | None) -> dict[str, Default]:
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
        return dict(sorted((one.to, one.limits) for one in by_code(db, None).values()))
    codes = {name: audiences.code_for(db, name) for name in names}
    found = by_code(db, list(codes.values()))
    return {name: found[code].limits for name, code in codes.items() if code in found}


def effective(db: Snapshot, devices: Sequence[Device]) -> dict[int, Limits]:
    """Each mode comes from the device itself, else its groups by rank, else `all`."""
    known = by_code(db, list({code for device in devices for code in audiences.of(device)}))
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
    wanted = {code: Default(audiences.name_for(tx, code), limits)}
    store_all(tx, adapters, wanted, by_code(tx, [code]))


def store_all(
    tx: Transaction, adapters: Adapters, wanted: Mapping[str, Default], known: Mapping[str, Default]
) -> int:
    """Replace the `known` defaults of audiences, all by their codes. Returns how many changed."""
    nothing = Default("", Limits())
    changed = [c for c, one in wanted.items() if known.get(c, nothing).limits != one.limits]
    if not changed:
        return 0
    tx.lock_all()
    for some in batches([code for code in changed if code in known]):
        ended = update(versions).where(_STANDS, versions.c.id.in_(some))
        tx.execute(ended.values(withdrawn=tx.time, until=tx.time))
    period = {"kind": "default", "since": tx.time, "until": FOR_GOOD}
    rows = [
        {"id": code, "audience": code, **period, "body": msgspec.json.encode(wanted[code])}
        for code in changed
        if wanted[code].limits != nothing.limits
    ]
    if rows:
        tx.insert(_ADD, rows)
    for code in changed if len(changed) <= AT_ONCE else [audiences.ALL]:
        adapters.audience_changed(tx, code)
    return len(changed)


def unreached(db: Snapshot, adapters: Adapters, audience: str) -> dict[str, str]:
    """The devices of an audience that cannot be sent all of their defaults, with the reason."""
    return unreached_in(db, adapters, [audiences.code_for(db, audience)])


def unreached_in(db: Snapshot, adapters: Adapters, codes: Collection[str]) -> dict[str, str]:
    """As `unreached`, for the audiences with these codes."""
    ids: set[int] = set()
    for code in codes:
        one = audiences.device_in(code) if len(codes) > AT_ONCE else None  # spares a query each
        ids.update(audiences.site_ids(db, code) if one is None else [one])
    reasons = {}
    for some in batches(sorted(ids), 500):
        devices = registry.by_ids(db, some)
        limits, receivers = effective(db, devices), adapters.receivers(db, devices, db.time)
        for device in devices:
            receiver = receivers[device.id]
            claims = instructions.of_default(Default("", limits[device.id]), -math.inf)
            if why := receiver.barred or next(filter(None, map(receiver.refusal, claims)), None):
                reasons[device.name] = why
    return reasons
