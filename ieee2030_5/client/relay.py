"""A device's schedule, passed on to an uplink's Follower as orders."""

from __future__ import annotations

import asyncio
import logging
import math
from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from datetime import timedelta
from typing import Any

from msgspec.structs import replace

from gridcore.uplink import Answer, Follower, Order, deciding, is_incidental, restricts
from gridcore.vocabulary import Capability, Grant, Message
from ieee2030_5 import model as m
from ieee2030_5.client import effective, translation
from ieee2030_5.client.agent import Agent
from ieee2030_5.client.entries import Entry
from ieee2030_5.client.pacing import new_backoff
from ieee2030_5.client.programs import ProgramSnapshot
from ieee2030_5.values import digest

log = logging.getLogger(__name__)

_CLOCK_CHECKED_EVERY = 30
_LEAST_STEP = 2
_FAILED, _STALLED = object(), object()


class OrderRelay:
    """Calls never overlap, and each has the client's `timeout`.

    After one has stalled, the follower is told what is in force before anything else.
    """

    def __init__(
        self,
        agent: Agent,
        follower: Follower,
        capability: Callable[[], Capability],
        job_of: Callable[[bytes], str | None],
    ) -> None:
        self._agent, self._session, self._follower = agent, agent.session, follower
        self._capability, self._job_of = capability, job_of
        self._orders: dict[bytes, dict[str, Order]] = {}  # by event, and then by mode
        self._untold: set[bytes] = set()  # events whose orders the follower has yet to get
        self._assumed: dict[tuple[bytes, str], Order | None] = {}  # while the time is unknown
        self._messages: deque[tuple[Message, tuple[str, str] | None]] = deque()
        self._bills: dict[str, str] | None = None  # a digest of each that was passed on
        self._offset = 0.0  # of the server's time from the follower's, as the orders have it
        self._in_force: object = None
        self._omitted_defaults: list[str] = []
        self._stalled = False
        self._backoff = new_backoff()

    def answer(self, mrid: bytes, answer: Answer) -> None:
        applied = {}
        if answer.accept and answer.limit_watts is not None:
            applied["applied_target_reduction"] = translation.applied(answer.limit_watts)
        self._agent.opt(mrid, answer.accept, applied)

    def rerate(self) -> None:
        """A share of a new rating is another amount, which the follower must be given again."""
        self._assumed.clear()
        for entry in self._agent.scheduler.live():
            given = {k: one.instruction for k, one in self._orders.get(entry.mrid, {}).items()}
            if given and given != translation.actions_of(entry.listed, self._capability()).actions:
                del self._orders[entry.mrid]

    def on_refusal(self, request: Any) -> None:
        if isinstance(request, m.FlowReservationRequest):
            job = self._job_of(request.mrid)
            if job is not None and not request.request_status.request_status:
                start = translation.moment(request.interval_requested.start)
                nothing = Grant(job=job, energy_wh=0, watts=0, start=start, end=start)
                self._messages.append((nothing, None))
                self._session.wake_schedule.set()

    async def _call(self, callback: Callable[..., Awaitable[Any]], *arguments: Any) -> Any:
        limit = asyncio.timeout(seconds := self._session.settings.timeout)
        try:
            async with limit:
                return await callback(*arguments)
        except Exception:
            if not limit.expired():
                log.exception("the follower failed")
                return _FAILED
        log.error("a call to the follower did not return within %g s, and is cancelled", seconds)
        self._stalled = True
        return _STALLED

    def _follow_clock(self) -> None:
        """Orders are on the follower's clock, so after a step of it they are told again."""
        if abs((offset := self._session.time.device_offset) - self._offset) >= _LEAST_STEP:
            self._offset = round(offset)
            self._assumed.clear()
            for entry in self._agent.scheduler.live():
                self._orders.pop(entry.mrid, None)

    def _orders_of(self, entry: Entry) -> dict[str, Order]:
        """All that the event orders, or nothing: a part of it would be reported as the whole."""
        actions, inexpressible, omitted = translation.actions_of(entry.listed, self._capability())
        event = f"event {entry.mrid.hex().upper()}"
        if inexpressible:
            log.warning("%s is refused: %s", event, _cannot_pass(inexpressible))
            return {}
        if omitted:
            log.warning("%s is followed, but %s", event, _cannot_pass(omitted))
        program, resource = translation.names_of(entry.listed)
        main = [mode for mode, action in actions.items() if not is_incidental(action)] or [*actions]
        return {
            mode: Order(
                id=entry.mrid.hex().upper() + ("" if main == [mode] else f":{mode}"),
                instruction=action,
                start=translation.moment(entry.start - self._offset),
                duration=timedelta(seconds=entry.end - entry.start),
                mandatory=getattr(entry.event, "dr_program_mandatory", False),
                program=program,
                resource=resource,
                ceiling=isinstance(entry.event, m.DERControl) and restricts(action),
                alone=len(actions) == 1,
            )
            for mode, action in actions.items()
        }

    async def _present(self, entry: Entry, *, is_new: bool) -> None:
        if not isinstance(entry.event, m.RandomizableEvent):
            return
        self._orders[entry.mrid] = orders = self._orders_of(entry)
        if not orders:
            self._agent.scheduler.reject(entry.mrid)
            self._session.wake_schedule.set()
        if self._stalled:
            self._untold.add(entry.mrid)
            return
        self._untold.discard(entry.mrid)
        told = {one.id: await self._call(self._follower.on_order, one) for one in orders.values()}
        given = [told[one.id] for one in deciding([*orders.values()])]
        # A follower that fails has not agreed, but a stall lifts no limit. An opt-out from before
        # a restart stands.
        declined = Answer(accept=False)
        answers = (a if isinstance(a, Answer) else declined for a in given if a is not _STALLED)
        answer = min(answers, key=_assent, default=None)
        if answer and (is_new or not entry.opted_out):
            self.answer(entry.mrid, answer)

    async def _withdraw_ended(self) -> None:
        entries = self._agent.scheduler.entries
        for mrid in [mrid for mrid in self._orders if mrid not in entries or entries[mrid].outcome]:
            if self._stalled:
                return
            orders, was_told = self._orders.pop(mrid, {}), mrid not in self._untold
            self._untold.discard(mrid)
            if was_told and mrid in entries and entries[mrid].outcome != "completed":
                for order in orders.values():
                    ended = replace(order, cancelled=True, revision=1)
                    await self._call(self._follower.on_order, ended)

    async def on_news(self, fresh: list[Entry], snapshot: ProgramSnapshot) -> None:
        self._follow_clock()
        await self._withdraw_ended()
        for entry in fresh:
            event = entry.event
            if entry.outcome is None:
                await self._present(entry, is_new=True)
            if event.event_status.current_status in (2, 3, 4):
                continue
            if isinstance(event, m.TextMessage):
                self._messages.append((translation.notice_of(event), None))
            elif isinstance(event, m.FlowReservationResponse) and (
                job := self._job_of(event.subject)
            ):
                self._messages.append((translation.grant_of(event, job), None))
        if self._bills is None:
            self._bills = self._session.state.load("bill")
        for bill in map(translation.bill_of, snapshot.statements):
            key, seal = f"{bill.program} {bill.start} {bill.final}", digest(bill).hex()
            if self._bills.get(key) != seal:
                self._bills[key] = seal
                self._messages.append((bill, (key, seal)))

    async def on_step(self, running: list[Entry]) -> float:
        self._follow_clock()
        for entry in sorted(self._agent.scheduler.live(), key=lambda one: one.start):
            if entry.mrid not in self._orders or entry.mrid in self._untold:
                await self._present(entry, is_new=False)
        await self._withdraw_ended()
        wait = await self._tell_in_force(running)
        while self._messages and not self._stalled:
            message, bill = self._messages.popleft()
            await self._call(self._follower.on_message, message)
            if bill:
                self._session.state.put("bill", *bill)
        if self._stalled and wait == math.inf:
            wait = 1  # for what the stall kept back
        self._stalled = False
        return min(wait, _CLOCK_CHECKED_EVERY if self._orders else math.inf)

    def _order_in_force(self, entry: Entry, mode: str) -> Order | None:
        own = self._agent.scheduler.entries.get(entry.mrid, entry)  # `entry` may be a copy
        if own.opted_out or own.outcome:
            return None
        order = self._orders.get(entry.mrid, {}).get(mode)
        if self._session.time.known:
            return order
        # A limit that is held for safety must not look future or past on the follower's clock.
        now = self._session.clock.now()
        if order is not None and order.action_at(now) is not None:
            return order
        if (entry.mrid, mode) not in self._assumed:
            order = order or self._orders_of(entry).get(mode)
            self._assumed[entry.mrid, mode] = order and replace(order, start=now, duration=None)
        return self._assumed[entry.mrid, mode]

    async def _tell_in_force(self, running: list[Entry]) -> float:
        """Returns the seconds until it is to be tried again."""
        orders = [
            order
            for entry in running
            for mode in [*self._orders.get(entry.mrid, sorted(entry.modes))]
            if mode in (*entry.modes, translation.RAMP)
            and (order := self._order_in_force(entry, mode))
        ]
        base = effective.resolve((), self._agent.scheduler.programs.values(), ()).modes
        defaults, omitted = translation.limits_of(translation.der_actions(base, self._capability()))
        if omitted and omitted != self._omitted_defaults:
            log.warning("of the default control, %s", _cannot_pass(omitted))
        self._omitted_defaults = omitted
        held = [(entry.mrid, entry.modes) for entry in running]
        if (orders, defaults) != self._in_force:
            self._in_force = None
            result = await self._call(self._follower.on_change, list(orders), defaults)
            if result is _FAILED or result is _STALLED:
                return self._backoff.failed()
            self._in_force = orders, defaults
            self._backoff.reset()
        for mrid, modes in held if self._session.settings.confirm else ():
            self._agent.confirm_event(mrid, modes)
        return math.inf


def _cannot_pass(parts: Sequence[str]) -> str:
    return (
        f"an uplink cannot pass on {', '.join(parts)}; a percentage needs its rating from "
        "describe(), and the rest needs ieee2030_5.client.Client"
    )


def _assent(answer: Answer) -> tuple[bool, bool]:
    return answer.accept, answer.limit_watts is None
