"""What an operator can ask of the VTN beyond the fleet's vocabulary."""

from collections.abc import Callable
from typing import TypeVar

from msgspec import Struct
from msgspec.structs import replace

from gridcore.core import Core
from gridcore.devices import registry
from gridcore.fleet import ConflictError, NotFoundError
from gridcore.store import Snapshot, Transaction
from gridcore.vocabulary import Device, require_identifier
from openadr import model as m
from openadr.events import Event
from openadr.opts import Opt
from openadr.reports import METADATA, Offering, Request, offered
from openadr.terms import new_id
from openadr.vtn import publishing, records, registration, reports
from openadr.vtn.publishing import Published
from openadr.vtn.records import ASKED, OFFERINGS, OPTS, Asked, Registration
from openadr.vtn.settings import PROTOCOL, VtnSettings

T = TypeVar("T")


class VenView(Struct, frozen=True):
    """One VEN: its registration if it has one, the reports offered and asked for, and its opts."""

    name: str
    ven_id: str | None
    edition: str
    registration: Registration | None
    offerings: tuple[Offering, ...]
    requests: list[Asked]
    opts: list[Opt]


def _view(db: Snapshot, device: Device) -> VenView:
    return VenView(
        device.name,
        device.ven_id,
        device.edition or "2.0b",
        records.registration_of(db, device),
        OFFERINGS.get(db, device) or (),
        [*ASKED.all(db, device).values()],
        [*OPTS.all(db, device).values()],
    )


class VtnOperator:
    """Works whether or not the server runs. A VEN is named as it was enrolled.

    Internal: `__init__`.
    """

    def __init__(self, core: Core, settings: VtnSettings) -> None:
        self._store = core.store
        self._context = settings.market_contexts[0]

    async def publish(self, *events: Event, to: str | None = None) -> list[Published]:
        """Send all or none `to` a VEN, a group or `all`; by default, to those that each names.

        Returns each event with its VENs. Raises ApplicationError or InvalidValueError for an
        illogical event, ConflictError for an ID in use, NotFoundError for an unknown audience, and
        UnreachableError if no VEN can be sent it.
        """
        return await self._store.write(
            lambda tx: [publishing.publish(tx, event, to, self._context) for event in events]
        )

    async def modify(self, *events: Event) -> list[Published]:
        """Replace the published events with these IDs. The modification number is counted here.

        Returns and raises as `publish` does, and ConflictError for an event that is over, or a
        change to its past or to its VENs.
        """
        return await self._store.write(lambda tx: [publishing.modify(tx, e) for e in events])

    async def cancel(self, event_id: str) -> Published:
        """Cancel a published event. Raises NotFoundError, or ConflictError if it is over."""
        return await self._store.write(lambda tx: publishing.cancel(tx, event_id))

    async def event(self, event_id: str) -> Published:
        """An event as of now, with each VEN's reply. Raises NotFoundError."""
        return await self._store.read(lambda db: publishing.view(db, event_id))

    async def events(self, last: int = 50, *, after: str = "") -> list[Published]:
        """At most `last` events, those that end last first.

        `after` is the ID of the last one of the page before.
        """
        return await self._store.read(lambda db: publishing.latest(db, last, after))

    async def vens(self, group: str = registry.ALL) -> list[VenView]:
        """The VENs that a name, a group or `all` takes in. Raises NotFoundError."""

        def views(db: Snapshot) -> list[VenView]:
            return [_view(db, d) for d in registry.audience_of(db, group) if d.protocol == PROTOCOL]

        return await self._store.read(views)

    async def ven(self, name: str) -> VenView:
        """The VEN that was enrolled under this name. Raises NotFoundError."""
        return await self._store.read(lambda db: _view(db, registry.named(db, name)))

    async def _with(self, name: str, work: Callable[[Transaction, Device, Registration], T]) -> T:
        def run(tx: Transaction) -> T:
            device = registry.named(tx, name)
            if device.protocol != PROTOCOL or device.edition == "2.0a":
                raise ConflictError(f"{name!r} is no OpenADR 2.0b VEN")
            registered = records.registration_of(tx, device)
            if registered is None or registered.cancelling:
                raise ConflictError(f"{name!r} is not registered; start the VEN first")
            return work(tx, device, registered)

        return await self._store.write(run)

    async def request_report(self, name: str, request: Request) -> Request:
        """Ask the VEN `name` for a report, and return the request as it is sent, with its ID.

        With no points it asks for all; a periodic request with no start begins now. Raises
        ApplicationError if it goes beyond the VEN's offer, and ConflictError if the VEN is not
        registered or the ID is in use.
        """

        def ask(tx: Transaction, device: Device, _: Registration) -> Request:
            whole = replace(request, id=request.id or new_id("rr"))
            require_identifier(whole.id, "the reportRequestID")
            if whole.report_back and whole.start is None:
                whole = replace(whole, start=tx.now.replace(microsecond=0))
            if whole.offering != METADATA:
                offerings = OFFERINGS.get(tx, device) or ()
                every = tuple(point.id for point in offered(whole, offerings).points)
                whole = replace(whole, points=whole.points or every)
                offered(whole, offerings)
            if ASKED.get(tx, device, whole.id):
                raise ConflictError(f"the reportRequestID {whole.id!r} is in use")
            reports.note(tx, device, Asked(whole))
            reports.send_request(tx, device, whole)
            return whole

        return await self._with(name, ask)

    async def cancel_report(self, name: str, request_id: str, *, last_report: bool = False) -> None:
        """Stop the report `request_id` of the VEN `name`, after a `last_report` if asked.

        Raises NotFoundError if it is not running, and ConflictError if the VEN is not registered.
        """

        def cancel(tx: Transaction, device: Device, _: Registration) -> None:
            asked = ASKED.get(tx, device, request_id)
            if asked is None or asked.state in ("refused", "done"):
                raise NotFoundError(
                    f"{name} has no running request {request_id!r}; "
                    f"`tieline openadr reports {name}` shows them"
                )
            # Only a plain cancellation can also ride on the answer to an update.
            state = "cancelled" if last_report else "cancelling"
            reports.note(tx, device, replace(asked, state=state))
            records.queue(tx, device, reports.cancellation(device, [request_id], last_report))

        await self._with(name, cancel)

    async def reregister(self, name: str) -> None:
        """Ask a VEN to register again. Raises ConflictError if it is not registered."""

        def ask(tx: Transaction, device: Device, _: Registration) -> None:
            records.unqueue(tx, device, "oadrRequestReregistration", None)
            records.queue(tx, device, m.OadrRequestReregistration(ven_id=device.ven_id or ""))

        await self._with(name, ask)

    async def cancel_registration(self, name: str) -> None:
        """End a registration; the VEN stays enrolled. Raises ConflictError if it has none."""
        await self._with(name, registration.cancel)
