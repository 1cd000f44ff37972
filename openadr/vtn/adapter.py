"""The fleet's vocabulary, for VENs."""

from collections.abc import Sequence

from gridcore.control import defaults
from gridcore.control.adapter import Abilities, Unreached
from gridcore.core import Core
from gridcore.store import Snapshot, Transaction
from gridcore.vocabulary import Device, Dispatch, Grant, Group, Limits, Message
from openadr.events import Event
from openadr.mapping.instructions import event_of
from openadr.vtn import events, grants, publishing, records, registration, statements
from openadr.vtn.past import with_past_of
from openadr.vtn.settings import PROTOCOL, VtnSettings

_NO_DEFAULTS = "OpenADR has no limit that holds between events; send it a long dispatch instead"


class VtnAdapter:
    protocol = PROTOCOL

    def __init__(self, core: Core, settings: VtnSettings) -> None:
        self._core = core
        self._settings = settings

    def _event(self, dispatch: Dispatch) -> Event:
        return event_of(dispatch, self._settings.market_contexts[0], self._core.currency)

    def _save(self, tx: Transaction, dispatch: Dispatch) -> None:
        event = self._event(dispatch)
        if dispatch.revision and (before := events.stored(tx, dispatch.id)):
            event = with_past_of(before, event, dispatch.changed or tx.now)
        events.save(tx, event, "dispatch")

    def abilities(self, device: Device) -> Abilities:
        # A VEN is told an amount. A baseline would only change how openleadr lays out the signals.
        return Abilities(sheds_to_level=False)

    def check(self, db: Snapshot, dispatch: Dispatch, devices: Sequence[Device]) -> Unreached:
        event = self._event(dispatch)
        if objection := publishing.unwritable(event, db.now):
            return {device.id: objection for device in devices}
        return events.refusals(db, event, devices)

    def issue(self, tx: Transaction, dispatch: Dispatch, devices: Sequence[Device]) -> None:
        self._save(tx, dispatch)
        events.give(tx, dispatch.id, devices)

    def withdraw(self, tx: Transaction, dispatch: Dispatch, devices: Sequence[Device]) -> None:
        if dispatch.cancelled:
            self._save(tx, dispatch)
            records.announce(tx, devices)
        else:
            events.withdraw(tx, dispatch.id, devices)

    def apply_defaults(self, tx: Transaction, devices: Sequence[Device]) -> Unreached:
        limits = defaults.effective(tx, devices)
        return {device_id: _NO_DEFAULTS for device_id, own in limits.items() if own != Limits()}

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
        publishing.follow_membership(tx, [(old, new) for old, new in changes if new is not None])

    def remove_group(self, tx: Transaction, group: Group) -> None:
        publishing.refuse_if_addressed(tx, group.name)
