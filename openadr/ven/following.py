"""Keeps the application in step with the events: asks it, tells it, and answers for it."""

import asyncio
import inspect
import logging
from collections.abc import Awaitable, Callable, Sequence
from typing import Any, TypeAlias

from msgspec.structs import replace

from gridcore.clock import Clock
from openadr import model as m
from openadr.errors import ApplicationError, Code
from openadr.events import Event
from openadr.ven.events import Entry, EventBook, Known
from openadr.ven.settings import VenSettings
from openadr.ven.state import State

log = logging.getLogger(__name__)

OnEvent: TypeAlias = Callable[[Event], Awaitable[bool | None] | bool | None]
OnChange: TypeAlias = Callable[[Sequence[Event]], Awaitable[None] | None]


async def called(function: Callable[..., Any], *arguments: object) -> Any:
    """The result of a plain or an async function."""
    result = function(*arguments)
    return await result if inspect.isawaitable(result) else result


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


class Following:
    def __init__(
        self,
        state: State,
        settings: VenSettings,
        clock: Clock,
        seed: str,
        on_event: OnEvent | None,
        on_change: OnChange | None,
    ) -> None:
        self.book = EventBook(state.load("event", Known), settings, seed)
        self.calling = asyncio.Lock()  # the application's functions never overlap
        self.wake = asyncio.Event()
        self._state = state
        self._clock = clock
        self._on_event = on_event or (lambda _: True)
        self._on_change = on_change
        self._told: dict[str, object] = {}
        self._in_force: list[object] = []
        self._recalled = False

    def keep(self, known: Known) -> None:
        name = known.event.id
        if known.event.cancelled:
            self._drop(name)
        else:
            self.book.known[name] = known
            self._state.put("event", name, known)
        self.wake.set()

    def _drop(self, name: str) -> None:
        self.book.known.pop(name, None)
        self._told.pop(name, None)
        self._state.drop("event", name)

    async def _ask(self, known: Known) -> bool:
        event = known.effective.at(self._clock.now())
        self._told[event.id] = _stage(event)
        try:
            return await called(self._on_event, event) not in (False,)
        except ApplicationError:
            raise
        except Exception as error:
            log.exception("on_event failed for %s", event.id)
            raise ApplicationError(Code.DEPLOYMENT, "the VEN's application failed") from error

    async def _tell(self, known: Known) -> None:
        try:
            await self._ask(known)
        except ApplicationError as error:
            log.warning("event %s: %s", known.event.id, error)

    async def _take(self, entry: Entry, known: Known) -> None:
        if known.stop is None:
            try:
                entry.accepted = await self._ask(known)
            except ApplicationError as error:
                entry.error = error
                if not known.event.cancelled:
                    return
            if known.event.cancelled:
                pass
            elif known.refined:
                entry.accepted = known.accepted
            else:
                known.accepted = entry.accepted
        self.keep(known)

    async def receive(self, given: m.OadrDistributeEvent, ven_id: str) -> m.OadrCreatedEvent | None:
        async with self.calling:
            await self._recall()
            now, entries = self._clock.now(), []
            for event in given.oadr_event:
                entries.append(entry := self.book.judge(event, given.request_id, ven_id, now))
                if entry.news is not None:
                    await self._take(entry, entry.news)
                if entry.error:
                    log.warning("event %s: %d %s", entry.id, entry.error.code, entry.error)
            # An event whose modification is refused ends too: the VTN counts on it no more.
            listed = {e.id for e in entries if not e.error or e.error.code == Code.OUT_OF_SEQUENCE}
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
                and self._told.get(name) != _stage(known.effective.at(now))
            ):
                await self._tell(known)

    async def run(self) -> None:
        while True:
            self.wake.clear()
            async with self.calling:
                now = self._clock.now()
                await self._recall()
                await self._advance()
                in_force = self.book.in_force(now)
                stages = [_stage(event) for event in in_force]
                if self._on_change and stages != self._in_force:
                    self._in_force = stages
                    try:
                        await called(self._on_change, in_force)
                    except Exception:
                        log.exception("on_change failed")
            due = self.book.next_change(now)
            await self._clock.wait(self.wake, due.timestamp() if due else None)
