"""The VEN's conversation with its VTN: register, exchange metadata, report, poll, answer."""

import asyncio
import logging
import math
import random
from collections.abc import Awaitable, Callable
from datetime import timedelta
from typing import Any, TypeVar

from msgspec import Struct

from gridcore.binding import Model
from gridcore.clients.errors import TransportError
from gridcore.clock import Clock
from gridcore.identity import Identity
from openadr import codec
from openadr import model as m
from openadr.errors import ApplicationError, Code
from openadr.reports import STATUS
from openadr.terms import new_id
from openadr.ven.connection import Connection
from openadr.ven.consuming import Consumer, Consuming
from openadr.ven.following import Following
from openadr.ven.reporting import Reporting, Update
from openadr.ven.settings import VenSettings
from openadr.ven.state import State
from openadr.wire import reports as wire
from openadr.wire.payloads import answer, error_of, name_of, outcome, ven_id_of

log = logging.getLogger(__name__)

M = TypeVar("M", bound=Model)
_DEFAULT_POLL = 10.0
_LONGEST_BACKOFF = 300.0
_MOST_CRASHES = 5
_LONGEST_DRAIN = 100  # a VTN may repeat its events at every poll


class Registration(Struct, frozen=True):
    id: str
    ven_id: str
    vtn_id: str
    poll: float
    market_context: str | None = None  # the VTN's default, if it says


class Session:
    def __init__(
        self,
        identity: Identity,
        connection: Connection,
        settings: VenSettings,
        clock: Clock,
        state: State,
        following: Following,
        consumer: Consumer,
        catch_up: Callable[[], Awaitable[None]],
    ) -> None:
        self.connection = connection
        self.reporting = Reporting(state)
        self.registration = state.load("registration", Registration).get("")
        self.connected = False
        self.tried = asyncio.Event()
        self.outage: Exception | None = None
        self.wake = asyncio.Event()
        self.turn = asyncio.Lock()  # one exchange at a time, so that a push cannot overtake
        self.owes_registration = self.owes_metadata = True
        self.join_at = 0.0
        self._identity = identity
        self._settings = settings
        self._clock = clock
        self._state = state
        self._following = following
        self._consumer = consumer
        self._catch_up = catch_up
        self._random = random.Random(identity.fingerprint)
        self.consuming = Consuming(state, consumer)
        self._owes_event_request = True
        self._crashes = 0  # of the VTN, on the oldest queued message
        self._reports_fail = False
        self._poll_at = 0.0

    @property
    def ven_id(self) -> str:
        return self.registration.ven_id if self.registration else self._identity.ven_id or ""

    @property
    def _poll_period(self) -> float:
        return self._settings.poll or (
            self.registration.poll if self.registration else _DEFAULT_POLL
        )

    def queue(self, payload: Model) -> None:
        self._state.queue(codec.write(payload))
        self.wake.set()

    def poll_now(self) -> None:
        self._poll_at = 0
        self.wake.set()

    async def run(self) -> None:
        failures = 0
        while True:
            self.wake.clear()
            try:
                async with self.turn:
                    due = await self._work()
            except Exception as error:
                self.connected, self.outage = False, error
                self.tried.set()
                if isinstance(error, ApplicationError) and error.code == Code.NOT_REGISTERED:
                    self.forget()
                expected = isinstance(error, ApplicationError | TransportError)
                code = f"{error.code} " if isinstance(error, ApplicationError) else ""
                log.warning("%s: %s%s", self._identity.name, code, error, exc_info=not expected)
                cap = min(max(self._poll_period, 1), _LONGEST_BACKOFF)
                pause = min(2.0 ** min(failures, 16), cap) * self._random.uniform(0.9, 1.1)
                failures += 1
                await self._clock.sleep(pause)
            else:
                failures, self.connected = 0, self.registration is not None
                self.outage = None
                self.tried.set()
                await self._clock.wait(self.wake, None if math.isinf(due) else due)

    async def _work(self) -> float:
        """Do all that is due, and return when more will be."""
        polls, pulls = 0, not self.connection.address
        while True:
            now = self._clock.time()
            if self.owes_registration and now < self.join_at:
                return self.join_at
            await self._catch_up()
            if self.owes_registration:
                await self._flush()
                await self._register()
            elif self.owes_metadata:
                await self._send_metadata()
            elif self._state.oldest():
                await self._flush()
            elif self._owes_event_request:
                await self._request_events()
            elif asked := self.reporting.metadata_due(now):
                await self._send_metadata(asked.request.id)
                self.reporting.settle(Update(parts=[(asked, False)]), now)
            # Reports that keep failing must not keep the events away.
            elif not (self._reports_fail and pulls and self._poll_at <= now) and (
                update := self.reporting.prepare(now)
            ):
                self._reports_fail = True
                await self._send_update(update)
                self._reports_fail = False
            elif pulls and self._poll_at <= now:
                polls += 1
                if not await self._poll() or polls >= _LONGEST_DRAIN:
                    jitter = self._random.uniform(0, self._settings.jitter)
                    self._poll_at = self._clock.time() + self._poll_period + jitter
                    return min(self._poll_at, self.reporting.next_due())
            else:
                return min(self._poll_at if pulls else math.inf, self.reporting.next_due())

    async def ask(self, request: Model, expect: type[M]) -> M | None:
        """The answer, or None if it is a bare acknowledgement. Raises its error."""
        answered = await self.connection.send(request)
        if error := error_of(answered):
            raise error
        if isinstance(answered, m.OadrRequestReregistration):  # some VTNs say so at any service
            self.owes_registration = True
            raise ApplicationError(Code.DEPLOYMENT, "the VTN asks for a new registration")
        return answered if isinstance(answered, expect) else None

    def forget(self) -> None:
        """Rule 407."""
        self.registration, self.owes_registration, self.connected = None, True, False
        self._state.drop("registration", "")
        self.reporting.void(metadata_too=True)
        self.consuming.subscribe(replacing=True)

    async def _register(self) -> None:
        before, settings, address = self.registration, self._settings, self.connection.address
        request = m.OadrCreatePartyRegistration(
            request_id=new_id("req"),
            registration_id=before.id if before else None,
            ven_id=self.ven_id or None,
            oadr_profile_name="2.0b",
            oadr_transport_name="xmpp" if self.connection.by_xmpp else "simpleHttp",
            oadr_transport_address=address or None,
            oadr_report_only=settings.report_only,
            oadr_xml_signature=settings.sign,
            oadr_ven_name=self._identity.name,
            oadr_http_pull_model=None if self.connection.by_xmpp else not address,
        )
        try:
            told = await self.ask(request, m.OadrCreatedPartyRegistration)
        except ApplicationError as error:
            if before is None or error.code != Code.INVALID_ID:
                raise
            self.forget()
            return
        if told is None or not (told.registration_id and told.ven_id):
            raise ApplicationError(
                Code.NOT_REGISTERED, "not registered: the VTN gave no registrationID or venID"
            )
        if settings.vtn_id not in (None, told.vtn_id):
            raise ApplicationError(
                Code.INVALID_ID, f"the vtnID is {told.vtn_id!r}, not {settings.vtn_id!r}"
            )
        services = told.oadr_service_specific_info
        facts = [i for each in (services.oadr_service if services else ()) for i in each.oadr_info]
        context = next((i.oadr_value for i in facts if i.oadr_key == "marketContext"), None)
        poll = (told.oadr_requested_oadr_poll_freq or timedelta(0)).total_seconds()
        self.registration = Registration(
            told.registration_id, told.ven_id, told.vtn_id, max(poll, 0) or _DEFAULT_POLL, context
        )
        self._state.put("registration", "", self.registration)
        log.info("%s is registered with %s", told.ven_id, told.vtn_id)
        self.owes_registration, self.owes_metadata, self._poll_at = False, True, 0
        self._owes_event_request = not settings.report_only

    async def _send_metadata(self, asked_by: str | None = None) -> None:
        offerings = self.reporting.offerings()
        metadata = wire.write_metadata(offerings, self.ven_id, self._clock.now(), asked_by)
        self.owes_metadata = True
        try:
            registered = await self.ask(metadata, m.OadrRegisteredReport)
        except ApplicationError as error:
            if error.code == Code.NOT_REGISTERED or self.owes_registration:
                raise
            log.warning("the VTN refuses the metadata: %d %s", error.code, error)
            registered = None
        self.reporting.void()
        self.owes_metadata = self.reporting.offerings() != offerings
        if registered and registered.oadr_report_request:
            refusal = self._accept(registered.oadr_report_request)
            pending = m.OadrPendingReports(report_request_id=[*self.reporting.running])
            self.queue(
                m.OadrCreatedReport(
                    ei_response=outcome(registered, refusal),
                    oadr_pending_reports=pending,
                    ven_id=self.ven_id,
                )
            )

    def _accept(self, requests: list[m.OadrReportRequest]) -> ApplicationError | None:
        try:
            self.reporting.accept(wire.read_requests(requests), self._clock.time())
        except ApplicationError as error:
            log.warning("a report request is refused: %s", error)
            return error
        return None

    async def _flush(self) -> None:
        while queued := self._state.oldest():
            payload: Any = codec.read(queued[1]).model
            if self.owes_registration and not isinstance(payload, m.OadrResponse):
                return
            if isinstance(payload, m.OadrCreateOpt | m.OadrCancelOpt):  # perhaps older than the ID
                payload.ven_id = self.ven_id
            if isinstance(payload, m.OadrCreateOpt) and payload.ei_target.ven_id:
                payload.ei_target.ven_id = [self.ven_id]
            try:
                await self.ask(payload, Model)
            except (ApplicationError, TransportError) as error:
                if isinstance(error, TransportError) and not error.is_final:
                    self._crashes += error.status == 500
                    if self._crashes < _MOST_CRASHES:
                        raise
                unregistered = (
                    self.owes_registration or getattr(error, "code", 0) == Code.NOT_REGISTERED
                )
                if unregistered and not isinstance(payload, m.OadrResponse):
                    raise
                log.warning("the VTN refuses %s: %s", name_of(payload), error)
            self._state.unqueue(queued[0])
            self._crashes = 0

    async def _request_events(self) -> None:
        asked = m.EiRequestEvent(request_id=new_id("req"), ven_id=self.ven_id)
        listed = await self.ask(m.OadrRequestEvent(ei_request_event=asked), m.OadrDistributeEvent)
        assert self.registration
        # Some VTNs answer with oadrResponse when they have no events.
        await self._handle(
            listed or m.OadrDistributeEvent(request_id="", vtn_id=self.registration.vtn_id)
        )
        self._owes_event_request = False

    async def _send_update(self, update: Update) -> None:
        updated, now = None, self._clock.now()
        if update.reports:
            reports = [wire.write_report(report, now) for report in update.reports]
            sent = m.OadrUpdateReport(
                request_id=new_id("req"), oadr_report=reports, ven_id=self.ven_id
            )
            try:
                updated = await self.ask(sent, m.OadrUpdatedReport)
            except TransportError as error:
                if not (error.is_final or (error.status, update.reports[0].name) == (500, STATUS)):
                    raise
                log.warning("the VTN does not take oadrUpdateReport: %s", error)
            except ApplicationError as error:
                if error.code in (Code.INVALID_ID, Code.NOT_REGISTERED) or self.owes_registration:
                    self.owes_metadata = True  # the samples wait for a request that it knows
                    raise
                log.warning("the VTN refuses a report: %d %s", error.code, error)
                for report in update.reports:
                    await self._consumer.on_refused(report, error)
        self.reporting.settle(update, self._clock.time())
        if updated and (cancel := updated.oadr_cancel_report):
            own = {report.request for report in update.reports} & self.reporting.running.keys()
            named = [name for name in cancel.report_request_id if name in own]
            self.reporting.cancel(named, cancel.report_to_follow, self._clock.time())

    async def _poll(self) -> bool:
        """Whether to poll again at once."""
        try:
            polled = await self.connection.send(m.OadrPoll(ven_id=self.ven_id))
            if error := error_of(polled):
                raise error
        except ApplicationError as error:
            if error.code == Code.INVALID_ID:
                self.forget()
            raise
        if polled is None or isinstance(polled, m.OadrResponse):
            return False
        answered = await self._handle(polled)
        if isinstance(answered, m.OadrCanceledPartyRegistration):
            await self.connection.send(answered)
        elif answered is not None:
            self.queue(answered)
        return True

    async def on_push(self, request: Model) -> Model | None:
        async with self.turn:
            self.wake.set()
            if self.registration is None:
                refusal = ApplicationError(Code.NOT_REGISTERED, "this VEN is not registered")
                refused: Model = answer(request, self.ven_id or None, refusal)
                return refused
            return await self._handle(request)

    async def _handle(self, request: Model) -> Model | None:
        """Act on a request of the VTN's, polled or pushed."""
        registration, ven_id, error = self.registration, self.ven_id, None
        assert registration
        try:
            if ven_id_of(request) not in (None, ven_id):
                raise ApplicationError(Code.INVALID_ID, f"this VEN's venID is {ven_id!r}")
            match request:
                case m.OadrDistributeEvent():
                    await self._take_events(request, registration)
                    return None
                case m.OadrRegisterReport():
                    return self.consuming.choose(request, ven_id)
                case m.OadrCreateReport():
                    error = self._accept(request.oadr_report_request)
                case m.OadrCancelReport():
                    names, last = request.report_request_id, request.report_to_follow
                    self.reporting.cancel(names, last, self._clock.time())
                case m.OadrUpdateReport():
                    await self.consuming.take(request)
                case m.OadrRequestReregistration():
                    self.owes_registration = True
                case m.OadrCancelPartyRegistration():
                    if request.registration_id != registration.id:
                        raise ApplicationError(Code.INVALID_ID, "that is not its registrationID")
                    log.warning("%s: the VTN cancelled the registration", ven_id)
                    self.forget()
                    self.join_at = self._clock.time() + self._settings.rejoin_after
                case m.OadrCreatedReport():
                    pass
                case _:
                    raise TransportError(f"a VEN does not take {name_of(request)}", 404)
        except ApplicationError as refusal:
            error = refusal
        except OverflowError:
            error = ApplicationError(Code.INVALID_DATA, "a time or a duration is out of range")
        answered: Model = answer(request, ven_id, error, pending=self.reporting.running)
        return answered

    async def _take_events(self, given: m.OadrDistributeEvent, registration: Registration) -> None:
        if given.vtn_id != registration.vtn_id:
            error = ApplicationError(Code.INVALID_ID, f"the vtnID {given.vtn_id!r} is unknown")
            log.warning("events are refused: %s", error)
            refusal = m.EiCreatedEvent(ei_response=outcome(given, error), ven_id=self.ven_id)
            self.queue(m.OadrCreatedEvent(ei_created_event=refusal))
        elif created := await self._following.receive(given, self.ven_id):
            self.queue(created)
