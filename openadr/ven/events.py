"""The events that a VEN knows: a state machine fed with distributions and the time."""

import random
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

from msgspec import Struct
from msgspec.structs import replace

from openadr import model as m
from openadr.errors import ApplicationError, Code
from openadr.events import Event, check_signal, check_timing, ranked
from openadr.terms import ZERO, Target, normal_uri, require_id
from openadr.ven.settings import VenSettings
from openadr.wire.events import opt_type, read_event
from openadr.wire.salvage import UnreadableEvent

_CLOCK_LAG = timedelta(seconds=5)


class KnownEvent(Struct):
    event: Event  # as the VTN sent it
    request_id: str
    delay: timedelta = ZERO
    accepted: bool = True
    refined: bool = False  # by an oadrCreateOpt, which alone can change the opt from then on
    stop: datetime | None = None  # of one that was cancelled, and runs on for a random while

    @property
    def effective(self) -> Event:
        return replace(self.event, start=self.event.start + self.delay)


@dataclass
class EventVerdict:
    """One event of a distribution. `news` is set if the application must be told."""

    id: str
    modification: int
    wants_answer: bool
    news: KnownEvent | None = None
    accepted: bool = True
    error: ApplicationError | None = None
    is_undecided: bool = False  # it could not be read or asked about, so what was known stands

    def response(self, request_id: str) -> m.EventResponse:
        return m.EventResponse(
            response_code=str(self.error.code) if self.error else "200",
            response_description=str(self.error) if self.error else "OK",
            request_id=request_id,
            qualified_event_id=m.QualifiedEventID(
                event_id=self.id, modification_number=self.modification
            ),
            opt_type=opt_type(self.accepted and not self.error),
        )


def _unreadable(entry: EventVerdict, given: UnreadableEvent) -> EventVerdict:
    entry.error, entry.is_undecided = ApplicationError(Code.COMPLIANCE, given.cause), True
    return entry


class EventBook:
    def __init__(self, known: dict[str, KnownEvent], settings: VenSettings, seed: str) -> None:
        self.known = known
        self._settings = settings
        self._random = random.Random(seed)
        self._handover: datetime | None = None

    def expect(self, listed: Sequence[m.OadrEvent], now: datetime) -> None:
        """Note an event that has begun by the VTN's clock, and is about to by ours.

        It may replace one that the same list cancels, which then runs on until it starts.
        """
        starts = (
            each.ei_event.ei_active_period.properties.dtstart
            for each in listed
            if each.ei_event.event_descriptor.event_status == "active"
        )
        soon = (at for at in starts if at.tzinfo and now < at <= now + _CLOCK_LAG)
        self._handover = max(soon, default=None)

    def _share_of(self, span: timedelta) -> timedelta:
        return timedelta(seconds=self._random.randint(0, int(span.total_seconds())))

    def _check(self, event: Event, ven_id: str) -> None:
        settings = self._settings
        require_id(event.id, "eventID")
        contexts = [normal_uri(context) for context in settings.market_contexts]
        if contexts and normal_uri(event.market_context) not in contexts:
            raise ApplicationError(
                Code.TARGET_MISMATCH, f"this VEN is not in the market {event.market_context}"
            )
        own = replace(settings.member_of or Target(), vens=(ven_id,))
        open_minded = settings.member_of is None and replace(event.target, vens=())
        if event.target and not (event.target.meets(own) or open_minded):
            raise ApplicationError(Code.TARGET_MISMATCH, "no target of the event is this VEN's")
        check_timing(event)
        for signal in event.signals:
            if settings.signals and signal.name not in settings.signals:
                raise ApplicationError(
                    Code.SIGNAL_UNSUPPORTED, f"this VEN does not follow {signal.name}"
                )
            check_signal(signal, unit_required=False)
            unit = signal.unit
            priced_in = unit.symbol if unit and unit.item.startswith("currency") else None
            if priced_in and settings.currency not in (None, priced_in):
                raise ApplicationError(
                    Code.SIGNAL_UNSUPPORTED,
                    f"this VEN takes prices in {settings.currency}, not in {priced_in}",
                )
            if own.device_classes and signal.target and not signal.target.meets(own):
                raise ApplicationError(
                    Code.TARGET_MISMATCH, f"{signal.name} is for none of this VEN's device classes"
                )

    def cancellation(self, known: KnownEvent, now: datetime, **changes: int) -> KnownEvent:
        """Rule 65: an event that began at random also stops at random."""
        running = known.accepted and known.effective.phase(now) == "active"
        wait = self._share_of(known.event.start_after) if running else ZERO
        if running and self._handover:
            wait = max(wait, self._handover - now)
        if wait:
            return replace(known, event=replace(known.event, **changes), stop=now + wait)
        return replace(known, event=replace(known.event, status="cancelled", **changes))

    def judge(
        self, given: m.OadrEvent | UnreadableEvent, request_id: str, ven_id: str, now: datetime
    ) -> EventVerdict:
        """It changes nothing but the requestID to echo; the caller keeps `news` once it is told."""
        if isinstance(given, UnreadableEvent):
            entry = EventVerdict(
                given.id, given.modification or 0, given.wants_answer and bool(given.id)
            )
            if given.modification is None or not given.id:
                return _unreadable(entry, given)
            is_cancelled = given.cancelled
        else:
            descriptor, wants = given.ei_event.event_descriptor, given.oadr_response_required
            entry = EventVerdict(
                descriptor.event_id, descriptor.modification_number, wants == "always"
            )
            is_cancelled = descriptor.event_status == "cancelled"
        known, number = self.known.get(entry.id), entry.modification
        try:
            if known and number < known.event.modification:
                raise ApplicationError(
                    Code.OUT_OF_SEQUENCE, f"modification {known.event.modification} came before"
                )
            if is_cancelled:
                if known and known.stop is None:
                    entry.news = self.cancellation(known, now, modification=number)
            elif known and number == known.event.modification and known.stop is None:
                known.request_id, entry.accepted = request_id, known.accepted
            elif isinstance(given, UnreadableEvent):
                return _unreadable(entry, given)
            else:
                entry.news = self._revision(read_event(given), known, request_id, ven_id, now)
        except ApplicationError as error:
            entry.error = error
        except OverflowError:
            entry.error = ApplicationError(
                Code.INVALID_DATA, "a time or a duration is out of range"
            )
        return entry

    def _revision(
        self, event: Event, known: KnownEvent | None, request_id: str, ven_id: str, now: datetime
    ) -> KnownEvent:
        self._check(event, ven_id)
        # A minute's grace, as the two clocks differ.
        past = event.end and event.end + event.start_after + timedelta(minutes=1) < now
        if past and known is None and event.status != "completed":
            raise ApplicationError(Code.INVALID_DATA, "this new event lies wholly in the past")
        event = replace(event, status="far")
        if known and known.event.start_after == event.start_after:
            return replace(known, event=event, request_id=request_id, stop=None)
        refined, accepted = (known.refined, known.accepted) if known else (False, True)
        return KnownEvent(event, request_id, self._share_of(event.start_after), accepted, refined)

    def in_force(self, now: datetime) -> list[Event]:
        accepted = (known.effective.at(now) for known in self.known.values() if known.accepted)
        return ranked((event for event in accepted if event.status == "active"), now)

    def next_change(self, now: datetime) -> datetime | None:
        moments = [known.effective.next_change(now) for known in self.known.values()]
        moments += [known.stop for known in self.known.values()]
        return min(filter(None, moments), default=None)
