"""The VEN as a device maker uses it."""

import asyncio
import contextlib
import math
from collections.abc import Sequence
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any, Self

from msgspec.structs import replace

from gridcore.clients.errors import RegistrationError
from gridcore.clients.setup import build, identity_of
from gridcore.clock import Clock, SystemClock
from gridcore.errors import TielineError
from gridcore.identity import Identity
from gridcore.lifetime import Running
from openadr import codec
from openadr import model as m
from openadr.errors import ApplicationError
from openadr.events import Event, ranked
from openadr.opts import Opt, Window
from openadr.reports import Offering, Point, Request, ResourceStatus, Sample
from openadr.terms import Target, Unit, new_id
from openadr.ven.clock import VtnClock
from openadr.ven.connection import Connection
from openadr.ven.consuming import Consumer
from openadr.ven.events import EventVerdict, KnownEvent
from openadr.ven.following import EventFollower, OnChange, OnEvent, created_event
from openadr.ven.registration import Registration
from openadr.ven.sampling import Read, SampledPoint, Sampler
from openadr.ven.session import Session
from openadr.ven.settings import VenSettings
from openadr.ven.state import FILE_NAME, State
from openadr.wire.events import write_opt
from openadr.wire.reports import write_metadata

_MINUTE, _DAY = timedelta(minutes=1), timedelta(days=1)
_PRUNE_SECONDS = 6 * 3600


class Ven(Running):
    """Registers, follows events, reports and rides out outages, until it is closed.

    `on_event` is called when an event is new, modified or cancelled, and opts out by returning
    False. It is called again whenever an accepted event changes status or interval, unless
    `on_change` is given to hear of that instead. `read_power` returns the demand in W, or None.
    Each may be a plain function, which must not block, or an async one, which is cancelled if it
    stalls. An event whose `test` is set is to be answered, but not acted on.

    `state` is the file that carries the events and the unsent messages over a restart. By
    default it is in the identity folder; ":memory:" keeps none. `every` is how often
    `read_power` is called. Raises TielineError if the identity, the URL or the state is unusable.

    `url` is the VTN's, if the identity does not name it.
    """

    def __init__(
        self,
        identity: Identity | Path | str,
        on_event: OnEvent | None = None,
        read_power: Read | None = None,
        *,
        url: str | None = None,
        state: Path | str | None = None,
        every: timedelta = _MINUTE,
        settings: VenSettings | None = None,
        clock: Clock | None = None,
        on_change: OnChange | None = None,
        consumer: Consumer | None = None,
    ) -> None:
        identity = identity_of(identity)
        self.settings = settings = settings or VenSettings()
        self._name = identity.name
        connection = Connection(identity, url, settings, lambda push: self._session.on_push(push))
        self._state = State(state or identity.folder / FILE_NAME)
        self._clock = connection.clock = VtnClock(
            clock or SystemClock(), self._state, identity.name, settings.vtn_time
        )
        self._sampler = Sampler(self._state, self._clock, settings.callback_timeout)
        self._following = EventFollower(
            self._state, settings, self._clock, identity.fingerprint, on_event, on_change
        )
        self._session = Session(
            identity,
            connection,
            settings,
            self._clock,
            self._state,
            self._following,
            consumer or Consumer(),
            self._sampler.catch_up,
        )
        self._reporting = self._session.reporting
        self._sampled: dict[str, Offering] = {}
        self._loops: list[asyncio.Task[None]] = []
        if read_power is not None:
            self.add_point(Point("power", Unit("powerReal")), read_power, every=every)
            self.add_status("site", ResourceStatus, every=every)

    @classmethod
    def from_identity(cls, folder: Path | str, **options: Any) -> Self:
        """A VEN, not yet started, for the identity in `folder`.

        `options` are the constructor's keywords and the fields of VenSettings. Raises TypeError
        for any other, and TielineError as the constructor does.
        """
        return build(cls, VenSettings, folder, options)

    async def ready(self) -> None:
        """Wait for the first round with the VTN, and raise what keeps it from being followed.

        That is RegistrationError, TransportError, or the VTN's refusal as an ApplicationError.
        Reports that fail are only logged. The VEN keeps trying either way.
        """
        if not self._loops:
            raise TielineError("the VEN is not started; use it in `async with`")
        await self._session.tried.wait()
        outage = self._session.outage
        if isinstance(outage, ApplicationError) and self.registration is None:
            refusal = f"the VTN refuses to register it, with {outage.code}: {outage}"
            raise RegistrationError(refusal) from outage
        if outage:
            raise outage

    @property
    def connected(self) -> bool:
        """Whether it is registered, and its last exchange succeeded."""
        return self._session.connected

    @property
    def registration(self) -> Registration | None:
        return self._session.registration

    def now(self) -> datetime:
        """The time that events run on: the VTN's, whatever the device's own clock does."""
        return self._clock.now()

    @property
    def knows_time(self) -> bool:
        """False after a start with a clock in doubt. `now` is then the earliest that it can be."""
        return self._clock.is_known

    @property
    def events(self) -> list[Event]:
        """Every known event as of now, with its randomised start, the most urgent first."""
        now, known = self._clock.now(), self._following.book.known.values()
        return ranked((each.effective.at(now) for each in known), now)

    @property
    def in_force(self) -> list[Event]:
        """The active events that were accepted, the highest priority first."""
        return self._following.book.in_force(self._clock.now())

    def add_point(
        self, point: Point, read: Read, *, every: timedelta = _MINUTE, history: timedelta = _DAY
    ) -> None:
        """Offer a point, and sample it `every` so often from now on.

        For energy `usage`, `read` returns what was used since it was last called. None is no
        data. `history` is how much is held. Raises TielineError for an ID that is taken, or a
        period that is not whole seconds.
        """
        if every < timedelta(seconds=1) or every.microseconds or history < every:
            raise TielineError("sample once in a whole number of seconds, at most `history` apart")
        if point.id in self._sampler.points:
            raise TielineError(f"there is already a point {point.id!r}")
        point.subject.require_device_classes(f"the subject of {point.id}")
        point = replace(point, min_period=every, max_period=history, on_change=True)
        item, usage = point.unit.item if point.unit else "", point.report_type == "usage"
        accumulates = usage and (item.startswith("energy") or item in ("pulseCount", "Therm"))
        names = ["TELEMETRY_STATUS" if point.report_type == "x-resourceStatus" else "x-READINGS"]
        standard = item in ("powerReal", "energyReal", "pulseCount")
        if usage and standard and point.reading_type == "Direct Read":
            names = ["TELEMETRY_USAGE", "HISTORY_USAGE"]
        for name in names:
            # Spans and instants do not share a report (rule 342), nor do different periods.
            key = f"{name}{'-energy' * accumulates}-{every.total_seconds():.0f}s"
            so_far = self._sampled[key].points if key in self._sampled else ()
            self._sampled[key] = Offering(key, name, (*so_far, point), history)
            self._offer(self._sampled[key], recorded=False, singly=False)
        self._sampler.points[point.id] = SampledPoint(point, read, every, accumulates)
        self._sampler.wake.set()

    def add_status(self, resource: str, read: Read, *, every: timedelta = _MINUTE) -> None:
        """Offer TELEMETRY_STATUS for `resource`. `read` returns a ResourceStatus `every` period."""
        source = Target(resources=(resource,))
        point = Point(f"{resource}-status", None, "x-resourceStatus", "x-notApplicable", source)
        self.add_point(point, read, every=every, history=max(every, _DAY))

    def _offer(self, offering: Offering, recorded: bool, singly: bool) -> None:
        known = self._reporting.sources.get(offering.id)
        if known is None or known.offering != offering:
            codec.write(write_metadata([offering], None, self._clock.now()))  # raises if it is bad
            self._reporting.offer(offering, recorded=recorded, singly=singly)
            self._session.owes_metadata = True
            self._session.wake.set()

    def record(
        self, offering: Offering, samples: Sequence[Sample], *, singly: bool = False
    ) -> None:
        """Store samples that carry their own times. Each is sent once, when it is asked for.

        `offering` describes their points, and is offered if it is new. `singly` sends each
        interval in an update of its own. Raises MessageError if the schema refuses the offering.
        """
        self._offer(offering, recorded=True, singly=singly)
        self._reporting.record(offering.id, samples, self._clock.time())
        self._session.wake.set()

    def _known(self, event_id: str) -> KnownEvent:
        if (known := self._following.book.known.get(event_id)) is None:
            raise TielineError(f"this VEN has no event {event_id!r}; it may be over")
        return known

    def answer(self, event_id: str, accept: bool) -> None:
        """Change whether to `accept` the event `event_id`, as when the household opts out later.

        Raises TielineError if the event is unknown or over.
        """
        known = self._known(event_id)
        if known.refined:
            self.opt(event_id, accept)
            return
        known.accepted = accept
        self._following.keep(known)
        if known.event.response_required:
            entry = EventVerdict(event_id, known.event.modification, True, accepted=accept)
            responses = [entry.response(known.request_id)]
            self._session.queue(created_event(self._session.ven_id, responses))

    def opt(
        self, event_id: str, accept: bool, *, resources: Sequence[str] = (), reason: str = ""
    ) -> None:
        """Say through EiOpt whether to `accept` the event `event_id`. It outlasts modifications.

        `resources` limits it to some of the VEN's, and `reason` is an optReason. Raises
        TielineError if the event is unknown, or asks for no response.
        """
        known = self._known(event_id)
        if not known.event.response_required:
            raise TielineError(f"the event {event_id!r} asks for no response, so it takes no opt")
        self._send_opt(
            accept, reason, resources, event=event_id, modification=known.event.modification
        )
        if not resources:
            known.accepted, known.refined = accept, True
            self._following.keep(known)

    def schedule(
        self,
        windows: Sequence[Window],
        *,
        available: bool = False,
        resources: Sequence[str] = (),
        market_context: str = "",
        reason: str = "",
    ) -> str:
        """Say in which `windows` the VEN is unavailable, or `available`. Returns the optID.

        `resources` and `market_context` narrow it, and `reason` is an optReason. Raises
        MessageError for a value that the schema refuses.
        """
        return self._send_opt(
            available, reason, resources, windows=tuple(windows), market_context=market_context
        )

    def _send_opt(self, opt_in: bool, reason: str, resources: Sequence[str], **rest: object) -> str:
        reason = reason or ("participating" if opt_in else "notParticipating")
        target = Target(resources=tuple(resources))
        opt = replace(Opt(id=new_id("opt"), opt_in=opt_in, reason=reason, target=target), **rest)
        self._session.queue(write_opt(opt, self._session.ven_id or "?", self._clock.now()))
        return opt.id

    def cancel_schedule(self, opt_id: str) -> None:
        """Withdraw the schedule whose optID `schedule` returned. A refusal is logged."""
        ven_id = self._session.ven_id
        self._session.queue(m.OadrCancelOpt(request_id=new_id("req"), opt_id=opt_id, ven_id=ven_id))

    def request_report(self, request: Request) -> str:
        """Ask for one of the VTN's reports, which then comes to the `consumer`. Returns its ID."""
        asked = self._session.consuming.subscribe(request)
        self._session.queue(
            m.OadrCreateReport(
                request_id=new_id("req"), oadr_report_request=asked, ven_id=self._session.ven_id
            )
        )
        return asked[0].report_request_id

    def cancel_report(self, request_id: str) -> None:
        """Stop the report whose ID `request_report` returned. A refusal is logged."""
        self._session.consuming.unsubscribe(request_id)
        self._session.queue(
            m.OadrCancelReport(
                request_id=new_id("req"),
                report_request_id=[request_id],
                report_to_follow=False,
                ven_id=self._session.ven_id,
            )
        )

    def poll(self) -> None:
        """Poll now, rather than at the next interval."""
        self._session.poll_now()

    def reregister(self) -> None:
        """Register again at once, as after a change of address or after `unregister`."""
        self._session.owes_registration, self._session.join_at = True, -math.inf
        self._session.wake.set()

    async def unregister(self) -> None:
        """Cancel the registration, and stay away until `reregister`. Not from within `on_event`.

        Raises TransportError or ApplicationError if the VTN does not confirm it.
        """
        session = self._session
        async with session.turn:
            if (registration := session.registration) is not None:
                request = m.OadrCancelPartyRegistration(
                    request_id=new_id("req"), registration_id=registration.id, ven_id=session.ven_id
                )
                await session.ask(request, m.OadrCanceledPartyRegistration)
            session.forget()
            session.join_at = math.inf

    async def start(self) -> None:
        """Begin to connect. It does not wait for the VTN; `ready` does."""
        for name, source in list(self._reporting.sources.items()):
            if not source.recorded and name not in self._sampled:  # left from an earlier run
                self._reporting.withdraw(name)
        await self._session.connection.start()
        loops = {
            "events": self._following.run(),
            "samples": self._sampler.run(),
            "session": self._session.run(),
            "pruning": self._keep_pruning(),
        }
        self._loops = [self._clock.spawn(run, f"{self._name} {job}") for job, run in loops.items()]

    async def _keep_pruning(self) -> None:
        while True:
            await self._clock.sleep(_PRUNE_SECONDS)
            self._reporting.prune(self._clock.time())

    async def close(self) -> None:
        """Stop, and stay registered."""
        loops, self._loops = self._loops, []
        for loop in loops:
            loop.cancel()
        await asyncio.gather(*loops, return_exceptions=True)
        await self._session.connection.close()
        try:
            if loops:
                self._clock.save()
        finally:
            self._state.close()

    async def run(self) -> None:
        """Start, unless it has been started, and go on until cancelled."""
        async with contextlib.nullcontext() if self._loops else self:
            await asyncio.gather(*self._loops)
