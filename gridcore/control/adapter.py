"""What the fleet needs from a protocol. Every method runs on a database thread."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

from gridcore.devices import registry
from gridcore.store import Snapshot, Transaction
from gridcore.vocabulary import Device, Dispatch, Group, Message

Unreached = dict[int, str]  # by device id: why not, and what would help


class Abilities(NamedTuple):
    """What a mechanism must know of how a device is instructed."""

    sheds_to_level: bool = False  # a shed reaches it as a level to stay below, from a baseline


class ProtocolAdapter(Protocol):
    """Translates the fleet's vocabulary for the devices of one protocol.

    The command line calls it too, with no listener running, so all its effects go through `tx`.
    """

    @property
    def protocol(self) -> str: ...

    def abilities(self, device: Device) -> Abilities: ...

    def check(self, db: Snapshot, dispatch: Dispatch, devices: Sequence[Device]) -> Unreached:
        """Name the devices to which this dispatch cannot be expressed."""

    def issue(self, tx: Transaction, dispatch: Dispatch, devices: Sequence[Device]) -> None:
        """Send it to devices that passed `check`, replacing any earlier revision that they have."""

    def withdraw(self, tx: Transaction, dispatch: Dispatch, devices: Sequence[Device]) -> None:
        """Cancel it for these devices: it was cancelled, or they are no longer its targets."""

    def apply_defaults(self, tx: Transaction, devices: Sequence[Device]) -> Unreached:
        """Publish what `defaults.effective` now gives for each device."""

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

    def devices_changed(
        self, tx: Transaction, changes: Sequence[tuple[Device | None, Device | None]]
    ) -> None:
        for protocol, adapter in self._by_protocol.items():
            if own := [pair for pair in changes if any(d and d.protocol == protocol for d in pair)]:
                adapter.devices_changed(tx, own)

    def group_changed(self, tx: Transaction, group: Group) -> None:
        """Follow a new primacy or parent, which may change whose default holds beneath it."""
        members = [d for d in registry.audience_of(tx, group.name) if d.kind != "aggregator"]
        for adapter, own in self.split(members):
            adapter.apply_defaults(tx, own)

    def remove_group(self, tx: Transaction, group: Group) -> None:
        for adapter in self._by_protocol.values():
            adapter.remove_group(tx, group)

    def sites_changed(self, tx: Transaction, device_ids: Sequence[int] | None) -> None:
        """The envelopes of these sites have changed; None stands for any site."""
