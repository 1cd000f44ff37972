"""The VEN's conversation with its VTN: register, exchange metadata, report, poll, answer."""

import asyncio
import logging
import math
import random
from collections.abc import Awaitable, Callable, Hashable, Sequence
from typing import Any, TypeVar

from gridcore.binding import Model
from gridcore.clients.errors import TransportError
from gridcore.clients.retry import Backoff
from gridcore.identity import Identity
from openadr import codec
from openadr import model as m
from openadr.errors import ApplicationError, Code
from openadr.reports import STATUS
from openadr.terms import new_id
from openadr.ven.agenda import Activity, Agenda
from openadr.ven.callbacks import StalledError
from openadr.ven.clock import VtnClock
from openadr.ven.connection import Connection
from openadr.ven.consuming import Consumer, ReportSubscriptions
from openadr.ven.following import EventFollower
from openadr.ven.registration import (
    DEFAULT_POLL,
    Registration,
    registration_of,
    registration_request,
)
from openadr.ven.reporting import Reporting, Update
from openadr.ven.settings import VenSettings
from openadr.ven.state import State
from openadr.wire import reports as wire
from openadr.wire.payloads import answer, error_of, name_of, outcome, ven_id_of
from openadr.wire.salvage import Received, UnreadableEvent

log = logging.getLogger(__name__)

M = TypeVar("M", bound=Model)
_MOST_CRASHES = 5
_LONGEST_DRAIN = 25  # polls in one period, if each brings something new


class Session:
    def __init__(
        self,
        identity: Identity,
        connection: Connection,
        settings: VenSettings,
        clock: VtnClock,
        state: State,
        following: EventFollower,
        consumer: Consumer,
        catch_up: Callable[[], Awaitable[None]],
    ) -> None:
        self.connection = connection
        self.reporting = Reporting(state)
        self.registration = state.load("registration", Registration).get("")
        self.tried = asyncio.Event()
        self.wake = asyncio.Event()
        self.turn = asyncio.Lock()  # one exchange at a time, so that a push cannot overtake
        self.owes_registration = self.owes_metadata = True
        self.join_at = -math.inf  # this, and the other times here, are on the monotonic clock
        self.consuming = ReportSubscriptions(state, consumer, settings.callback_timeout)
        self._identity = identity
        self._settings = settings
        self._clock = clock
        self._state = state
        self._following = following
        self._catch_up = catch_up
        self._random = random.Random(identity.fingerprint)
        self._is_answered = False
        self._owes_event_request = self._is_new = True
        self._crashes = 0  # of the VTN, on the oldest queued message
        self._poll_at = self._repeat_metadata_at = clock.monotonic()
        self._drained: set[Hashable] = set()  # what the polls of this period have brought
        self._offset = clock.time() - clock.monotonic()
        self._agenda = Agenda()

        def activity(run: Callable[[], Awaitable[None]], is_vital: bool = False) -> Activity:
            return Activity(run, Backoff(seed=identity.fingerprint + run.__name__), is_vital)

        self._registering = activity(self._register, is_vital=True)
        self._requesting = activity(self._request_events, is_vital=True)
        self._polling = activity(self._poll, is_vital=True)
        self._offering = activity(self._send_metadata)
        self._answering = activity(self._send_queued)
        self._updating = activity(self._send_update)
        clock.watchers.append(self.wake.set)

    @property
    def connected(self) -> bool:
        return self._is_answered and self.registration is not None

    @property
    def outage(self) -> Exception | None:
        """What keeps the events from being followed."""
        return self._registering.error or self._requesting.error or self._polling.error

    @property
    def ven_id(self) -> str:
        return self.registration.ven_id if self.registration else self._identity.ven_id or ""

    @property
    def _poll_period(self) -> float:
        return self._settings.poll or (
            self.registration.poll if self.registration else DEFAULT_POLL
        )

    def queue(self, payload: Model) -> None:
        self._state.queue(codec.write(payload))
        self.wake.set()

    def poll_now(self) -> None:
        self._poll_at = self._clock.monotonic()
        self.wake.set()

    async def run(self) -> None:
        try:
            while True:
                self.wake.clear()
                async with self.turn:
                    activity, due = self._agenda.first(self._wanted(), self._clock.monotonic())
                    if activity is not None:
                        await self._attempt(activity)
                if activity is None:
                    self.tried.set()
                    left = None if math.isinf(due) else due - self._clock.monotonic()
                    await self._clock.wait_for(self.wake, left)
        finally:
            self._is_answered = False

    def _wanted(self) -> list[tuple[Activity, float]]:
        """What is owed and from when, in the order of the standard's start-up."""
        time, now, wanted = self._clock.time(), self._clock.monotonic(), []
        if abs(time - now - self._offset) > 1:  # events may have been judged by the wrong time
            self._offset, self._owes_event_request = time - now, True
        queued = self._state.oldest()
        if self.owes_registration:
            if queued and b"oadrResponse " in queued[1]:  # to oadrRequestReregistration
                wanted.append((self._answering, now))
            wanted.append((self._registering, self.join_at))
        if self.registration is None:
            return wanted
        if self.owes_metadata and not self.owes_registration:
            wanted.append((self._offering, now))
        if queued:
            wanted.append((self._answering, now))
        if self._owes_event_request and not self._settings.report_only:
            wanted.append((self._requesting, now))
        poll = [] if self.connection.address else [(self._polling, self._poll_at)]
        if self.owes_registration or self.owes_metadata:
            return wanted + poll
        self.reporting.realign(time)
        if asked := self.reporting.next_metadata():
            paced = self._repeat_metadata_at if asked.request.report_back else now
            wanted.append((self._offering, max(now + (asked.due - time), paced)))
        update = [(self._updating, now + (self.reporting.next_due() - time))]
        is_overdue = now - self._poll_at > self._poll_period / 2  # behind a backlog of reports
        return wanted + (poll + update if is_overdue else update + poll)

    async def _attempt(self, activity: Activity) -> None:
        try:
            await activity.run()
        except Exception as error:
            self._is_answered = False
            if isinstance(error, ApplicationError) and error.code == Code.NOT_REGISTERED:
                self.forget()
            expected = isinstance(error, ApplicationError | TransportError | StalledError)
            code = f"{error.code} " if isinstance(error, ApplicationError) else ""
            log.warning("%s: %s%s", self._identity.name, code, error, exc_info=not expected)
            self._agenda.failed(activity, error, self._clock.monotonic(), self._poll_period)
            if activity.is_vital:
                self.tried.set()
        else:
            self._agenda.succeeded(activity)

    async def _exchange(self, request: Model) -> Received:
        """Raises TransportError, or the VTN's refusal as an ApplicationError."""
        received = await self.connection.send(request)
        if error := error_of(received.model):
            raise error
        if received.is_old and isinstance(received.model, m.OadrDistributeEvent):
            raise TransportError("a list of events is older than the answer before it")
        if isinstance(received.model, m.OadrRequestReregistration) and not isinstance(
            request, m.OadrPoll
        ):  # some VTNs say so at any service
            self.owes_registration = True
            raise ApplicationError(Code.DEPLOYMENT, "the VTN asks for a new registration")
        self._is_answered = True
        return received

    async def ask(self, request: Model, expect: type[M]) -> M | None:
        """The answer, or None if it is a bare acknowledgement. Raises its error."""
        answered = (await self._exchange(request)).model
        return answered if isinstance(answered, expect) else None

    def forget(self) -> None:
        """Rule 407."""
        self.registration, self.owes_registration = None, True
        self._state.drop("registration", "")
        self.reporting.void(metadata_too=True)
        self.consuming.subscribe(replacing=True)

    async def _register(self) -> None:
        before = self.registration
        request = registration_request(
            self._identity.name, self.ven_id, before, self._settings, self.connection
        )
        try:
            granted = await self.ask(request, m.OadrCreatedPartyRegistration)
        except ApplicationError as error:
            if before is None or error.code != Code.INVALID_ID:
                raise
            self.forget()
            return
        self.registration = registration_of(granted, self._settings)
        self._state.put("registration", "", self.registration)
        log.info("%s is registered with %s", self.ven_id, self.registration.vtn_id)
        self.owes_registration, self.owes_metadata = False, True
        self._owes_event_request = self._is_new = True
        self._poll_at = self._clock.monotonic()
        self.join_at = self._poll_at + self._poll_period  # however often the VTN asks
        for activity in (self._offering, self._requesting, self._polling):
            activity.error, activity.not_before = None, -math.inf

    async def _send_metadata(self) -> None:
        asked, offerings = self.reporting.next_metadata(), self.reporting.offerings()
        if asked and asked.due > self._clock.time() + 0.001:
            asked = None
        asked_by = asked.request.id if asked else None
        metadata = wire.write_metadata(offerings, self.ven_id, self._clock.now(), asked_by)
        self.owes_metadata = True
        try:
            registered = await self.ask(metadata, m.OadrRegisteredReport)
        except ApplicationError as error:
            if error.code == Code.NOT_REGISTERED or self.owes_registration:
                raise
            log.warning("the VTN refuses the metadata: %d %s", error.code, error)
            registered = None
        if asked:
            self.reporting.settle(Update(self._clock.time(), parts=[(asked, False)]))
            self._repeat_metadata_at = self._clock.monotonic() + self._poll_period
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

    async def _send_queued(self) -> None:
        queued = self._state.oldest()
        assert queued
        payload: Any = codec.read(queued[1]).model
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
            unregistered = isinstance(error, ApplicationError) and (
                self.owes_registration or error.code == Code.NOT_REGISTERED
            )
            if unregistered and not isinstance(payload, m.OadrResponse):
                raise
            log.warning("the VTN refuses %s: %s", name_of(payload), error)
        self._state.unqueue(queued[0])
        self._crashes = 0

    async def _request_events(self) -> None:
        asked = m.EiRequestEvent(request_id=new_id("req"), ven_id=self.ven_id)
        listed = await self._exchange(m.OadrRequestEvent(ei_request_event=asked))
        assert self.registration
        if isinstance(listed.model, m.OadrDistributeEvent):
            await self._handle(listed)
        elif listed.is_old:
            raise TransportError("the answer to oadrRequestEvent is older than the one before it")
        elif self._is_new and isinstance(listed.model, m.OadrResponse):
            # So some VTNs say that they have no events. Later on, it may mean no new ones.
            empty = m.OadrDistributeEvent(request_id="", vtn_id=self.registration.vtn_id)
            await self._handle(Received(empty))
        self._owes_event_request = self._is_new = False

    async def _send_update(self) -> None:
        await self._catch_up()
        # The two clocks' roundings differ.
        time = max(self._clock.time(), min(self.reporting.next_due(), self._clock.time() + 0.001))
        if (update := self.reporting.prepare(time)) is None:
            return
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
                    await self.consuming.tell_refused(report, error)
        self.reporting.settle(update)
        if updated and (cancel := updated.oadr_cancel_report):
            own = {report.request for report in update.reports} & self.reporting.running.keys()
            named = [name for name in cancel.report_request_id if name in own]
            self.reporting.cancel(named, cancel.report_to_follow, self._clock.time())

    async def _poll(self) -> None:
        try:
            polled = await self._exchange(m.OadrPoll(ven_id=self.ven_id))
        except ApplicationError as error:
            if error.code == Code.INVALID_ID:
                self.forget()
            raise
        except TransportError as error:
            # The VTN may count as delivered what was lost on the way.
            self._owes_event_request |= error.status is None or error.status >= 500
            raise
        self._owes_event_request |= polled.is_old
        news = polled.gist()
        if news is None or news in self._drained or len(self._drained) >= _LONGEST_DRAIN:
            jitter = self._random.uniform(0, self._settings.jitter)
            self._poll_at = self._clock.monotonic() + self._poll_period + jitter
            # A list with a flaw is asked for again, once a period.
            self._owes_event_request |= self._following.is_incomplete and not self._drained
            self._drained.clear()
        else:
            self._drained.add(news)
        answered = None if news is None else await self._handle(polled)
        if isinstance(answered, m.OadrCanceledPartyRegistration):
            await self.connection.send(answered)
        elif answered is not None:
            self.queue(answered)

    async def on_push(self, pushed: Received) -> Model | None:
        request = pushed.model
        assert request
        async with self.turn:
            self.wake.set()
            if self.registration is None:
                refusal = ApplicationError(Code.NOT_REGISTERED, "this VEN is not registered")
                refused: Model = answer(request, self.ven_id or None, refusal)
                return refused
            return await self._handle(pushed)

    async def _handle(self, received: Received) -> Model | None:
        """Act on a request of the VTN's, polled or pushed."""
        registration, ven_id, error = self.registration, self.ven_id, None
        request = received.model
        assert registration and request
        try:
            if received.refusal:
                log.warning("%s is refused: %s", name_of(request), received.refusal)
                raise received.refusal
            if ven_id_of(request) not in (None, ven_id):
                raise ApplicationError(Code.INVALID_ID, f"this VEN's venID is {ven_id!r}")
            match request:
                case m.OadrDistributeEvent():
                    await self._take_events(request, received.unreadable, registration)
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
                    self.join_at = self._clock.monotonic() + self._settings.rejoin_after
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

    async def _take_events(
        self,
        given: m.OadrDistributeEvent,
        unreadable: Sequence[UnreadableEvent],
        registration: Registration,
    ) -> None:
        if given.vtn_id != registration.vtn_id:
            error = ApplicationError(Code.INVALID_ID, f"the vtnID {given.vtn_id!r} is unknown")
            log.warning("events are refused: %s", error)
            refusal = m.EiCreatedEvent(ei_response=outcome(given, error), ven_id=self.ven_id)
            self.queue(m.OadrCreatedEvent(ei_created_event=refusal))
        elif created := await self._following.receive(given, unreadable, self.ven_id):
            self.queue(created)
