"""The fleet's side of the server: timelines and messages, made ready to be read."""

from collections.abc import Sequence

from sqlalchemy import delete

from gridcore import vocabulary as words
from gridcore.control import audiences
from gridcore.control.adapter import Abilities, Receiver
from gridcore.store import Snapshot, Transaction
from gridcore.vocabulary import Device, Group
from ieee2030_5.server import dispatch_events, documents, receivers, tables
from ieee2030_5.server.errors import RequestError
from ieee2030_5.server.routing import Trust
from ieee2030_5.server.sets import billing, flow_reservation, messaging
from ieee2030_5.server.settings import PROTOCOL
from ieee2030_5.server.view import ServerContext, View


class Sep2Adapter:
    protocol = PROTOCOL

    def __init__(self, context: ServerContext) -> None:
        self._context = context

    def abilities(self, device: Device) -> Abilities:
        return Abilities(sheds_to_level=True)

    def receivers(
        self, db: Snapshot, devices: Sequence[Device], since: float
    ) -> dict[int, Receiver]:
        return receivers.receivers(self._context, db, devices, since)

    def issue(self, tx: Transaction, devices: Sequence[Device]) -> None:
        dispatch_events.issue(tx, self._context, devices)

    def wake(self, tx: Transaction) -> None:
        """A subscription watches the change keys of its site's timeline, and needs no more."""

    def deliver(self, tx: Transaction, device: Device, message: words.Message) -> str | None:
        view = View(self._context, tx, Trust.MEMBER, device)
        if device.kind == "aggregator":
            return "an aggregator has no function sets of its own; send it to one of its devices"
        if not isinstance(message, words.Notice) and receivers.limited(tx, [device]):
            return receivers.LIMITED
        try:
            match message:
                case words.Grant():
                    flow_reservation.grant(view, device, message)
                case words.Bill():
                    billing.present_bill(view, device, message)
                case words.Notice():
                    messaging.show_notice(view, device, message)
        except RequestError as error:
            return str(error)
        return None

    def devices_changed(
        self, tx: Transaction, changes: Sequence[tuple[Device | None, Device | None]]
    ) -> None:
        for before, after in changes:
            if before and after is None:
                documents.remove(tx, tables.documents.c.device_id == before.id)

    def remove_group(self, tx: Transaction, group: Group) -> None:
        audience = audiences.of_group(group.id)
        documents.remove(tx, tables.documents.c.audience == audience)
        tx.execute(delete(tables.rates).where(tables.rates.c.audience == audience))
