"""Letting caches and protocols follow a change of some devices."""

from collections.abc import Sequence

from gridcore.control.adapter import Adapters
from gridcore.devices import registry
from gridcore.store import Transaction
from gridcore.vocabulary import Device


def announce(
    tx: Transaction, adapters: Adapters, changes: Sequence[tuple[Device | None, Device]]
) -> None:
    """Each change is a device before and after; before its enrolment it is None."""
    for pair in changes:
        for device in filter(None, pair):
            registry.touch(tx, device)
    adapters.devices_changed(tx, changes)
    adapters.sites_changed(tx, [after.id for _, after in changes])


def reload(tx: Transaction, adapters: Adapters, before: Sequence[Device]) -> list[Device]:
    """Announce devices whose rows have been changed, and return them as they now are."""
    old = {device.id: device for device in before}
    after = registry.by_ids(tx, list(old))
    registry.note_change(tx, [device.id for device in after if device != old[device.id]])
    announce(tx, adapters, [(old[device.id], device) for device in after])
    return after
