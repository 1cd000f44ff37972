"""Keeps the application in step with the events: asks it, tells it, and answers for it."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Sequence
from typing import TypeAlias

from msgspec.structs import replace

from gridcore.clients.retry import Backoff
from openadr import model as m
from openadr.errors import ApplicationError, Code
from openadr.events import Event
from openadr.ven.callbacks import StalledError, called
from openadr.ven.clock import VtnClock
from openadr.ven.events import EventBook, EventVerdict, KnownEvent
from openadr.ven.settings import VenSettings
from openadr.ven.state import State
from openadr.wire.salvage import UnreadableEvent

log = logging.getLogger(__name__)

_LOOK_EVERY = 60.0  # at the clock, while there are events

OnEvent: TypeAlias = Callable[[Event], Awaitable[bool | None] | bool | None]
OnChange: TypeAlias = Callable[[Sequence[Event]], Awaitable[None] | None]


def _stage(event: Event) -> object:
    return event.id, event.modification, event.status, [s.current for s in event.signals]


def created_event(ven_id: str, responses: list[m.EventResponse]) -> m.OadrCreatedEvent:
    return m.OadrCreatedEvent(
        ei_created_event=m.EiCreatedEvent(
            ei_response=m.EiResponse(response_code="200", request_id=""),
            event_responses=m.EventResponses(event_response=responses),
            ven_id=ven_id,
        )
    )


class EventFollower:
    def __init__(
        self,
        state: State,
        settings: VenSettings,
        clock: VtnClock,
        seed: str,
        on_event: OnEvent | None,
        on_change: OnChange | None,
    ) -> None:
        self.book = EventBook(state.load("event", KnownEvent), settings, seed)
        self.calling = asyncio.Lock()  # the application's functions never overlap
        self.wake = asyncio.Event()
        # Whatever else, beside the events in force, makes `on_change` due when it changes.
        self.context: Callable[[], object] = lambda: None
        self.is_incomplete = False  # whether an event of the last list is yet to be decided
        self._state = state
        self._timeout = settings.callback_timeout
        self._backoff = Backoff(longest=_LOOK_EVERY, seed=seed)
        self._clock = clock
        self._on_event = on_event or (lambda _: True)
        self._on_change = on_change
        self._last_stage: dict[str, object] = {}
        self._in_force: object = [], None
        self._recalled = False
        clock.watchers.append(self.wake.set)

    def keep(self, known: KnownEvent) -> None:
        name = known.event.id
        if known.event.cancelled:
            self._drop(name)
        else:
            self.book.known[name] = known
            self._state.put("event", name, known)
        self.wake.set()

    def _drop(self, name: str) -> None:
        self.book.known.pop(name, None)
        self._last_stage.pop(name, None)
        self._state.drop("event", name)

    async def _ask(self, known: KnownEvent) -> bool:
        event = known.effective.at(self._clock.now())
        self._last_stage[event.id] = _stage(event)
        try:
            return await called("on_event", self._timeout, self._on_event, event) not in (False,)
        except ApplicationError:
            raise
        except StalledError as error:
            raise ApplicationError(Code.DEPLOYMENT, str(error)) from error
        except Exception as error:
            log.exception("on_event failed for %s", event.id)
            raise ApplicationError(Code.DEPLOYMENT, "the VEN's application failed") from error

    async def _tell(self, known: KnownEvent) -> None:
        try:
            await self._ask(known)
        except ApplicationError as error:
            log.warning("event %s: %s", known.event.id, error)

    async def _take(self, entry: EventVerdict, known: KnownEvent) -> None:
        if known.stop is None:
            try:
                entry.accepted = await self._ask(known)
            except ApplicationError as error:
                entry.error, entry.is_undecided = error, isinstance(error.__cause__, StalledError)
                if not known.event.cancelled:
                    return
            if known.event.cancelled:
                pass
            elif known.refined:
                entry.accepted = known.accepted
            else:
                known.accepted = entry.accepted
        self.keep(known)

    async def receive(
        self, given: m.OadrDistributeEvent, unreadable: Sequence[UnreadableEvent], ven_id: str
    ) -> m.OadrCreatedEvent | None:
        """Take the VTN's whole list, and return the answer that it is owed."""
        for each in given.oadr_event:
            self._clock.hear_past(each.ei_event.event_descriptor.created_date_time.timestamp())
        listing: list[m.OadrEvent | UnreadableEvent] = [*given.oadr_event, *unreadable]
        async with self.calling:
            await self._recall()
            now, entries = self._clock.now(), []
            self.book.expect(given.oadr_event, now)
            for event in listing:
                entries.append(entry := self.book.judge(event, given.request_id, ven_id, now))
                if entry.news is not None:
                    await self._take(entry, entry.news)
                if entry.error:
                    log.warning("event %s: %d %s", entry.id, entry.error.code, entry.error)
            # An event whose modification is refused ends too: the VTN counts on it no more.
            listed = {e.id for e in entries if not e.error or e.error.code == Code.OUT_OF_SEQUENCE}
            listed |= {e.id for e in entries if e.is_undecided}
            if not all(each.id for each in unreadable):  # it may be any of them
                listed |= self.book.known.keys()
            self.is_incomplete = any(e.is_undecided for e in entries)
            await self._advance()
            for name, known in list(self.book.known.items()):
                if name in listed or known.stop is not None:
                    continue
                if known.effective.phase(now) == "completed":
                    self._drop(name)
                    continue
                ended = self.book.cancellation(known, now)
                if ended.stop is None:
                    await self._tell(ended)
                self.keep(ended)
            if any(entry.news for entry in entries):
                self._clock.save()
        self.wake.set()
        responses = [entry.response(given.request_id) for entry in entries if entry.wants_answer]
        return created_event(ven_id, responses) if responses else None

    async def _recall(self) -> None:
        """After a restart the application hears of what it had been told."""
        if not self._recalled:
            self._recalled = True
            for name, known in list(self.book.known.items()):
                if known.effective.phase(self._clock.now()) == "completed":
                    self._drop(name)
                elif known.accepted or self._on_change:
                    await self._tell(known)

    async def _advance(self) -> None:
        now = self._clock.now()
        for name, known in list(self.book.known.items()):
            if known.stop is not None and known.stop <= now:
                known = replace(known, event=replace(known.event, status="cancelled"))
                await self._tell(known)
                self.keep(known)
            elif (
                known.accepted
                and not self._on_change
                and self._last_stage.get(name) != _stage(known.effective.at(now))
            ):
                await self._tell(known)

    async def _round(self) -> float | None:
        """Tell the application what has changed, and return the seconds until more may."""
        now = self._clock.now()
        await self._recall()
        await self._advance()
        in_force = self.book.in_force(now)
        stages = [_stage(event) for event in in_force], self.context()
        has_changed = stages != self._in_force
        if self._on_change and has_changed:
            self._in_force = None  # should the call fail, nobody knows what the application holds
            await called("on_change", self._timeout, self._on_change, in_force)
        self._in_force = stages
        self._clock.save(if_due=not has_changed)
        if (due := self.book.next_change(now)) is None:
            return _LOOK_EVERY if in_force else None
        return min(due.timestamp() - self._clock.time(), _LOOK_EVERY)

    async def run(self) -> None:
        while True:
            self.wake.clear()
            try:
                async with self.calling:
                    pause = await self._round()
                self._backoff.reset()
            except Exception as error:
                is_stall = isinstance(error, StalledError)
                log.error("on_change failed, and is tried again: %s", error, exc_info=not is_stall)
                pause = self._backoff.failed()
            await self._clock.wait_for(self.wake, pause)
