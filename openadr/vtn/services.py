"""One payload from a VEN in, and its answer out, whatever the transport."""

import logging
from collections.abc import Callable
from functools import partial

from gridcore.binding import Model
from gridcore.clients.errors import TransportError
from gridcore.core import Core
from gridcore.devices.registry import locks_of
from gridcore.store import Transaction
from gridcore.vocabulary import Device, InvalidValueError
from openadr import model as m
from openadr.errors import ApplicationError, Code
from openadr.vtn import events, opts, records, registration, reports, statements
from openadr.vtn.mail import Mailbox, Mailboxes
from openadr.vtn.settings import VtnSettings
from openadr.wire.events import read_opt
from openadr.wire.payloads import answer, name_of, outcome, request_id_of, ven_id_of

log = logging.getLogger(__name__)

_JOINING = (m.OadrQueryRegistration, m.OadrCreatePartyRegistration)
_LEAVING = (m.OadrPoll, m.OadrCanceledPartyRegistration, m.OadrCancelPartyRegistration)
_ONLY_FROM_VTNS = (m.OadrDistributeEvent, m.OadrRequestReregistration)
_NOT_FOR_REPORTERS = (m.OadrRequestEvent, m.OadrCreatedEvent, m.OadrCreateOpt, m.OadrCancelOpt)


class Services:
    def __init__(self, core: Core, settings: VtnSettings, mail: Mailboxes) -> None:
        self._core = core
        self._settings = settings
        self._mail = mail
        self._reports = reports.Reports(core, settings)

    def refuse(self, request: Model, error: ApplicationError, who: str) -> Model:
        log.info("%s from %s: %d %s", name_of(request), who, error.code, error)
        vtn_id, xmpp = self._settings.vtn_id, self._settings.xmpp is not None
        refusal: Model = answer(request, None, error, vtn_id=vtn_id, xmpp=xmpp)
        return refusal

    async def serve(self, device: Device, request: Model) -> Model | None:
        """None is an acknowledgement by the transport alone."""
        if isinstance(request, _ONLY_FROM_VTNS):
            raise TransportError(f"only a VTN sends {name_of(request)}", 404)
        try:
            box = await self._mail.box(device)
            _admit(box, request)
            return await self._serve(box, request)
        except ApplicationError as error:
            return self.refuse(request, error, device.name)
        except (OverflowError, InvalidValueError) as error:
            fault = ApplicationError(Code.INVALID_DATA, f"a value is out of range: {error}")
            return self.refuse(request, fault, device.name)

    async def _serve(self, box: Mailbox, request: Model) -> Model | None:
        core, device = self._core, box.device
        write = partial(core.store.write, locks=locks_of(device))
        match request:
            case m.OadrPoll():
                return self._poll(box, request)
            case m.OadrUpdateReport():
                return await self._reports.update(device, request)
            case m.OadrRequestEvent():
                message = self._mail.distribution(box, request.ei_request_event.reply_limit)
                self._mail.sent(box, message)
                return _as_answer(message.payload, request)
            case m.OadrCreatedEvent():
                if fault := await write(lambda tx: events.record_answers(tx, device, request)):
                    raise fault
            case m.OadrQueryRegistration():
                return registration.describe(self._settings, device, request, box.registration)
            case m.OadrCreatePartyRegistration():
                self._mail.start_over(device)
                return await core.store.write(  # alone, as no two VENs may have one JID
                    lambda tx: registration.register(tx, core, self._settings, device, request)
                )
            case m.OadrRegisterReport():
                return await write(lambda tx: self._reports.register(tx, device, request))
            case m.OadrCreateReport():
                return await write(lambda tx: statements.create(tx, core, device, request))
            case m.OadrCancelReport():
                return await write(lambda tx: statements.cancel(tx, core, device, request))
            case _:
                await write(self._record(device, request))
        plain: Model = answer(request, device.ven_id)
        return None if isinstance(request, m.OadrResponse) else plain

    def _record(self, device: Device, given: Model) -> Callable[[Transaction], None]:
        """The write for a payload whose answer is a mere acknowledgement."""
        core = self._core

        def record(tx: Transaction) -> None:
            match given:
                case m.OadrCreateOpt():
                    opts.create(tx, device, read_opt(given), core.limits.objects_per_device)
                case m.OadrCancelOpt():
                    opts.cancel(tx, device, given.opt_id)
                case m.OadrCancelPartyRegistration():
                    registration.end(tx, device, given.registration_id)
                case m.OadrCanceledPartyRegistration():
                    if not records.unqueue(tx, device, "oadrCancelPartyRegistration", None):
                        raise ApplicationError(Code.OUT_OF_SEQUENCE, "nothing was cancelled")
                    registration.end(tx, device, given.registration_id or None)
                case m.OadrResponse():
                    records.unqueue(tx, device, "oadrRequestReregistration", None)
                case m.OadrCreatedReport():
                    reports.record_created(tx, device, given)
                case m.OadrCanceledReport():
                    reports.record_cancelled(tx, device, given)
                case m.OadrRegisteredReport():
                    statements.record_registered(tx, core, device, given)
                case m.OadrUpdatedReport():
                    records.unqueue(tx, device, "oadrUpdateReport", request_id_of(given))
                    if given.oadr_cancel_report:
                        statements.cancel(tx, core, device, given.oadr_cancel_report)

        return record

    def _poll(self, box: Mailbox, request: m.OadrPoll) -> Model:
        if box.registration and box.registration.transport != "pull":
            raise ApplicationError(Code.NOT_ALLOWED, "this VEN registered for push, not to poll")
        if (message := self._mail.next(box)) is None:
            if box.registration and box.registration.cancelling:
                raise ApplicationError(Code.NOT_REGISTERED, "this VEN's registration is cancelled")
            return m.OadrResponse(ei_response=outcome(request), ven_id=box.device.ven_id)
        self._mail.sent(box, message)
        return _as_answer(message.payload, request)


def _as_answer(payload: Model, request: Model) -> Model:
    if isinstance(payload, m.OadrDistributeEvent):
        payload.ei_response = outcome(request)
    return payload


def _admit(box: Mailbox, request: Model) -> None:
    registered, claimed = box.registration, ven_id_of(request)
    if isinstance(request, _JOINING):
        if box.device.edition == "2.0a":
            raise ApplicationError(Code.NOT_REGISTERED, "this VEN is enrolled as 2.0a")
    elif registered is None or (registered.cancelling and not isinstance(request, _LEAVING)):
        raise ApplicationError(
            Code.NOT_REGISTERED, "this VEN is not registered; send oadrCreatePartyRegistration"
        )
    elif registered.report_only and isinstance(request, _NOT_FOR_REPORTERS):
        raise ApplicationError(Code.NOT_ALLOWED, "this VEN registered as report-only")
    if claimed != box.device.ven_id and (
        claimed or isinstance(request, (m.OadrPoll, *_NOT_FOR_REPORTERS))
    ):
        raise ApplicationError(
            Code.INVALID_ID, f"the venID {claimed or ''!r} does not belong to this certificate"
        )
