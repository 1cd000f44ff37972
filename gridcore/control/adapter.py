"""What the fleet needs from a protocol. Every method runs on a database thread."""

from collections.abc import Collection, Iterator, Sequence
from typing import Protocol

from gridcore.store import Snapshot, Transaction
from gridcore.vocabulary import Device, Dispatch, Group, Kind, Message

Refusals = dict[int, str]  # by device id: why not, and what would help


class Edge(Protocol):
    """Translates the fleet's vocabulary for the devices of one protocol.

    The command line calls it too, with no listener running, so all its effects go through `tx`.
    """

    @property
    def kinds(self) -> Collection[Kind]: ...

    def check(self, db: Snapshot, dispatch: Dispatch, devices: Sequence[Device]) -> Refusals:
        """Name the devices to which this dispatch cannot be expressed."""

    def issue(self, tx: Transaction, dispatch: Dispatch, devices: Sequence[Device]) -> None:
        """Send it to devices that passed `check`, replacing any earlier revision that they have."""

    def withdraw(self, tx: Transaction, dispatch: Dispatch, devices: Sequence[Device]) -> None:
        """Cancel it for these devices: it was cancelled, or they are no longer its targets."""

    def apply_defaults(self, tx: Transaction, devices: Sequence[Device]) -> Refusals:
        """Publish what `defaults.effective` now gives for each device."""

    def deliver(self, tx: Transaction, device: Device, message: Message) -> str | None:
        """Make a grant, a bill or a notice available to the device, or say why it cannot be."""

    def devices_changed(
        self, tx: Transaction, changes: Sequence[tuple[Device | None, Device | None]]
    ) -> None:
        """Follow each (before, after): an enrolment, a change, or a removal about to happen."""

    def remove_group(self, tx: Transaction, group: Group) -> None:
        """Forget what is kept for an empty group, or raise ConflictError."""


class Edges:
    """The protocols of one head-end."""

    def __init__(self) -> None:
        self._edges: list[Edge] = []

    def add(self, edge: Edge) -> None:
        self._edges.append(edge)

    def of(self, device: Device) -> Edge | None:
        return next((edge for edge in self._edges if device.kind in edge.kinds), None)

    def split(self, devices: Sequence[Device]) -> Iterator[tuple[Edge, list[Device]]]:
        for edge in self._edges:
            kinds = edge.kinds
            if own := [device for device in devices if device.kind in kinds]:
                yield edge, own

    def devices_changed(
        self, tx: Transaction, changes: Sequence[tuple[Device | None, Device | None]]
    ) -> None:
        for edge in self._edges:
            kinds = edge.kinds
            if own := [pair for pair in changes if any(d and d.kind in kinds for d in pair)]:
                edge.devices_changed(tx, own)

    def remove_group(self, tx: Transaction, group: Group) -> None:
        for edge in self._edges:
            edge.remove_group(tx, group)
