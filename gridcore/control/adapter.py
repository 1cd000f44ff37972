"""What the fleet needs from a protocol. Every method runs on a database thread."""

import math
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple, Protocol

from gridcore.control import audiences
from gridcore.control.claims import Claim, Source
from gridcore.control.publications import DeviceRules
from gridcore.devices import registry
from gridcore.store import Snapshot, Transaction
from gridcore.vocabulary import Device, Group, Message

# Events are issued for up to this many sites in the write that changes them. For more, each site
# gets its own when it next asks, so that the write does not grow with the fleet.
AT_ONCE = 100


class Abilities(NamedTuple):
    """What a mechanism must know of how a device is instructed."""

    sheds_to_level: bool = False  # a shed reaches it as a level to stay below, from a baseline


class Unread(NamedTuple):
    """A part of a publication that the timeline has no words for."""

    source: Source
    audience: str
    start: float
    end: float
    what: str


class Receiver(DeviceRules):
    """What a protocol can say to one device, and what else that device is served."""

    barred: str | None = None  # why it can fetch nothing at all
    lead: float = 0  # for how long before its start an envelope's row is on the wire
    published: Sequence[Claim] = ()
    unread: Sequence[Unread] = ()

    def refusal(self, claim: Claim) -> str | None:
        """Why the claim cannot be expressed to the device, and what would help."""
        return None

    def left_to_device(self, claims: Sequence[Claim]) -> Collection[str]:
        """The modes in which own events need not make room for publications, given these claims."""
        return ()

    def der_resources(self) -> Collection[str]:
        """The resources whose readings are those of its DER."""
        return ("der",)

    def grid_settings_refusal(self) -> str | None:
        """Why it cannot be sent curves and trip limits."""
        return "its protocol has no grid settings; set them at the site"

    def awaited(self, claim: Claim) -> tuple[float, str]:
        """Until when a claim that can be expressed now could not be, and why."""
        return -math.inf, ""


class _Unserved(Receiver):
    barred = "this head-end does not serve its protocol"


class ProtocolAdapter(Protocol):
    """Translates the fleet's vocabulary for the devices of one protocol.

    The command line calls it too, with no listener running, so all its effects go through `tx`.
    """

    @property
    def protocol(self) -> str: ...

    def abilities(self, device: Device) -> Abilities: ...

    def receivers(
        self, db: Snapshot, devices: Sequence[Device], since: float
    ) -> dict[int, Receiver]:
        """One for each device, with what was published for it and was not over by `since`."""

    def issue(self, tx: Transaction, devices: Sequence[Device]) -> None:
        """Bring the events of these devices up to date with their timelines."""

    def wake(self, tx: Transaction) -> None:
        """Many timelines have changed: see to the devices that never ask by themselves."""

    def deliver(self, tx: Transaction, device: Device, message: Message) -> str | None:
        """Make a grant, a bill or a notice available to the device, or say why it cannot be."""

    def devices_changed(
        self, tx: Transaction, changes: Sequence[tuple[Device | None, Device | None]]
    ) -> None:
        """Follow each (before, after): an enrolment, a change, or a removal about to happen."""

    def remove_group(self, tx: Transaction, group: Group) -> None:
        """Forget what is kept for an empty group, or raise ConflictError."""


class Adapters:
    """The protocols of one head-end."""

    def __init__(self) -> None:
        self._by_protocol: dict[str, ProtocolAdapter] = {}

    def add(self, adapter: ProtocolAdapter) -> None:
        self._by_protocol[adapter.protocol] = adapter

    def of(self, device: Device) -> ProtocolAdapter | None:
        return self._by_protocol.get(device.protocol)

    def split(self, devices: Sequence[Device]) -> Iterator[tuple[ProtocolAdapter, list[Device]]]:
        for protocol, adapter in self._by_protocol.items():
            if own := [device for device in devices if device.protocol == protocol]:
                yield adapter, own

    def receivers(
        self, db: Snapshot, devices: Sequence[Device], since: float
    ) -> dict[int, Receiver]:
        found: dict[int, Receiver] = {d.id: _Unserved() for d in devices if not self.of(d)}
        for adapter, own in self.split(devices):
            found |= adapter.receivers(db, own, since)
        for device_id, reason in registry.cut_off(db, devices).items():
            found[device_id].barred = reason
        return found

    def sites_changed(self, tx: Transaction, device_ids: Sequence[int] | None) -> None:
        """Follow a change to the timelines of these sites. None stands for very many."""
        if device_ids is None or len(device_ids) > AT_ONCE:
            for adapter in self._by_protocol.values():
                adapter.wake(tx)
            return
        sites = [d for d in registry.by_ids(tx, device_ids) if d.kind != "aggregator"]
        for adapter, own in self.split(sites):
            adapter.issue(tx, own)

    def audience_changed(self, tx: Transaction, code: str) -> None:
        tx.touch(audiences.change_key(code))
        self.sites_changed(tx, audiences.site_ids(tx, code, AT_ONCE + 1))

    def group_changed(self, tx: Transaction, group: Group) -> None:
        """Follow a new primacy or parent."""
        self.audience_changed(tx, audiences.of_group(group.id))

    def devices_changed(
        self, tx: Transaction, changes: Sequence[tuple[Device | None, Device | None]]
    ) -> None:
        for protocol, adapter in self._by_protocol.items():
            if own := [pair for pair in changes if any(d and d.protocol == protocol for d in pair)]:
                adapter.devices_changed(tx, own)

    def remove_group(self, tx: Transaction, group: Group) -> None:
        for adapter in self._by_protocol.values():
            adapter.remove_group(tx, group)
