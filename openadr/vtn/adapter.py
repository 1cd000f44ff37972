"""The fleet's vocabulary, for VENs."""

from collections.abc import Sequence

from gridcore.control.adapter import Abilities, Receiver
from gridcore.core import Core
from gridcore.store import Snapshot, Transaction
from gridcore.vocabulary import Device, Grant, Group, Message
from openadr.vtn import grants, issuing, publishing, receivers, records, registration, statements
from openadr.vtn.settings import PROTOCOL, VtnSettings


class VtnAdapter:
    protocol = PROTOCOL

    def __init__(self, core: Core, settings: VtnSettings) -> None:
        self._core = core
        self._settings = settings

    def abilities(self, device: Device) -> Abilities:
        # A VEN is told an amount. A baseline would only change how openleadr lays out the signals.
        return Abilities(sheds_to_level=False)

    def receivers(
        self, db: Snapshot, devices: Sequence[Device], since: float
    ) -> dict[int, Receiver]:
        return receivers.receivers(self._core, self._settings, db, devices, since)

    def issue(self, tx: Transaction, devices: Sequence[Device]) -> None:
        issuing.issue(tx, self._core.adapters, devices)
        records.wake_pushes(tx, devices)  # each then waits for its next envelope row

    def wake(self, tx: Transaction) -> None:
        records.wake_pushes(tx)

    def deliver(self, tx: Transaction, device: Device, message: Message) -> str | None:
        if device.edition == "2.0a":
            return "OpenADR 2.0a has no reports and no bid signals"
        if isinstance(message, Grant):
            return grants.send(tx, self._settings, device, message)
        return statements.deliver(tx, self._core, device, message)

    def devices_changed(
        self, tx: Transaction, changes: Sequence[tuple[Device | None, Device | None]]
    ) -> None:
        registration.follow(tx, self._core, changes)

    def remove_group(self, tx: Transaction, group: Group) -> None:
        publishing.refuse_if_addressed(tx, group.name)
