"""The limits that hold while no event does."""

from collections.abc import Sequence

from sqlalchemy import select

from gridcore.control.adapter import Adapters
from gridcore.control.tables import defaults
from gridcore.devices import registry
from gridcore.store import Snapshot, Transaction, batches
from gridcore.vocabulary import Device, Limits


def listed(db: Snapshot, audiences: Sequence[str] | None = None) -> dict[str, Limits]:
    query = select(defaults).order_by(defaults.c.audience)
    queries = (
        [query]
        if audiences is None
        else [query.where(defaults.c.audience.in_(some)) for some in batches(audiences)]
    )
    return {
        row.audience: Limits(export_watts=row.export_watts, import_watts=row.import_watts)
        for one in queries
        for row in db.execute(one)
    }


def effective(db: Snapshot, devices: Sequence[Device]) -> dict[int, Limits]:
    """Each limit comes from the device itself, else its groups by primacy, else `all`."""
    ranked = {d.id: [d.name, *(group.name for group in d.groups), registry.ALL] for d in devices}
    known = listed(db, list({name for names in ranked.values() for name in names}))
    result = {}
    for device_id, names in ranked.items():
        own = [known[name] for name in names if name in known]
        result[device_id] = Limits(
            export_watts=next((x.export_watts for x in own if x.export_watts is not None), None),
            import_watts=next((x.import_watts for x in own if x.import_watts is not None), None),
        )
    return result


def store(tx: Transaction, adapters: Adapters, audience: str, limits: Limits) -> dict[str, str]:
    """Replace an audience's limits. Returns the devices that cannot be told, with the reason."""
    devices = registry.audience_of(tx, audience)
    if limits == Limits():
        tx.execute(defaults.delete().where(defaults.c.audience == audience))
    else:
        row = {"export_watts": limits.export_watts, "import_watts": limits.import_watts}
        tx.upsert(defaults, {"audience": audience, **row})
    return apply(tx, adapters, devices)


def apply(tx: Transaction, adapters: Adapters, devices: Sequence[Device]) -> dict[str, str]:
    refused = {}
    for adapter, own in adapters.split(
        [device for device in devices if device.kind != "aggregator"]
    ):
        reasons = adapter.apply_defaults(tx, own) | registry.cut_off(tx, own)
        refused.update({device.name: reasons[device.id] for device in own if device.id in reasons})
    return refused
