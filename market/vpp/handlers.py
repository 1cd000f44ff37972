"""The plant: it hears a request, chooses a coalition, instructs it, tracks it and pays it."""

from datetime import datetime, timedelta

import numpy as np

from gridcore.bus import claim, on
from gridcore.facts import (
    CapabilityReported,
    OfferReceived,
    OrderReceived,
    ReplyReceived,
    Started,
    TimerFired,
)
from gridcore.fleet import Fleet
from gridcore.uplink import Order
from gridcore.vocabulary import Capability, Dispatch
from market.mechanism import DECLINES, Mechanism, Status, forget, keep, running, show
from market.requests import MarketRequestCancelled, MarketRequested, Request
from market.vpp import members, planning, settlement, tracking
from market.vpp.coalition import CoalitionSelector
from market.vpp.meters import DeliveryMonitor, now_to_the_second
from market.vpp.model import Pool
from market.vpp.record import HOUR, Activation, Shortfall, Span, within
from market.vpp.report import result_of
from market.vpp.settings import Service, VppSettings

_OFFER = "upstream_offer"
_SECOND = timedelta(seconds=1)
_OFFERED: tuple[Service, ...] = ("capacity", "vars")


class Plant(Mechanism[VppSettings]):
    name = "vpp"
    rules = settlement.RULES

    def __init__(self, settings: VppSettings) -> None:
        super().__init__(settings)
        self._watch = DeliveryMonitor(settings)
        self._recruiter = CoalitionSelector(settings, self._watch)
        self._control, self._beat = tracking.intervals(settings)

    @claim
    def takes(self, order: Order) -> bool:
        request = Request.of(order) if self._settings.follow_upstream else None
        return request is not None and planning.parts_of(request)[0] in self._settings.services

    @on(Started)
    async def resume(self, _: Started, fleet: Fleet) -> None:
        if fleet.upstream.exists and self._settings.follow_upstream:
            await fleet.set_timer(_OFFER, fleet.now())
        await self._watch.listen(fleet)

    @on(OrderReceived)
    async def hear(self, fact: OrderReceived, fleet: Fleet) -> None:
        order = fact.order
        if fact.claimed:
            # The steps of an IEEE 2030.5 schedule arrive one by one, and are planned together.
            due = fleet.now() + _SECOND
            await self._drop(fleet, order.id, due)
            if self.takes(order) and not order.cancelled and (request := Request.of(order)):
                await self._take(fleet, request, f"{order.id}.{order.revision}", due)

    @on(MarketRequested)
    async def requested(self, fact: MarketRequested, fleet: Fleet) -> None:
        if fact.mechanism == self.handler_name:
            await self._drop(fleet, fact.request.id, fleet.now())
            await self._take(fleet, fact.request, fact.request.id, fleet.now())

    @on(MarketRequestCancelled)
    async def cancelled(self, fact: MarketRequestCancelled, fleet: Fleet) -> None:
        if fact.mechanism == self.handler_name:
            await self._drop(fleet, fact.request, fleet.now())

    async def _drop(self, fleet: Fleet, request_id: str, due: datetime) -> None:
        """What is left of a request. The part that is over stays, to be paid for."""
        now = now_to_the_second(fleet)
        for one in await running(fleet, Activation):
            if own := [part for part in one.parts if part.request == request_id]:
                one.parts = [part for part in one.parts if part not in own] + within(own, None, now)
                one.parts.sort(key=lambda part: part.start)
                if not within(one.parts, now, None):
                    one.steps = within(one.steps, None, now)
                    for commitment in one.duties.values():
                        await self._recruiter.recall(fleet, commitment, now)
                await self._replan(fleet, one, due)

    async def _take(self, fleet: Fleet, request: Request, run: str, due: datetime) -> None:
        service, parts = planning.parts_of(request)
        if service is None:
            return
        activation = Activation(id=run, service=service, from_upstream=request.from_upstream)
        if not (parts := within(parts, now_to_the_second(fleet), None)):
            if not request.from_upstream:  # the operator asked while the head-end was down
                await show(fleet, run, "missed", result_of(activation))
            return
        for one in await running(fleet, Activation):
            alike = one.from_upstream and request.from_upstream and one.service == service
            if (alike or one.id == request.id) and planning.continues(one, parts):
                activation = one
                break
        activation.parts = sorted([*activation.parts, *parts], key=lambda part: part.start)
        await self._replan(fleet, activation, due)

    @on(ReplyReceived)
    async def note_reply(self, fact: ReplyReceived, fleet: Fleet) -> None:
        reply = fact.reply
        if reply.status not in DECLINES:
            return
        for one in await running(fleet, Activation):
            commitment = one.serving(fleet.now()).get(reply.device)
            if commitment and reply.dispatch in commitment.dispatches:
                lapse = Shortfall(f"it {reply.status.replace('_', ' ')}", one.end)
                await self._watch.mark(fleet, one, reply.device, lapse)
                await self._replan(fleet, one, fleet.now())

    @on(CapabilityReported)
    @on(OfferReceived)
    async def note_limits(self, fact: CapabilityReported | OfferReceived, fleet: Fleet) -> None:
        """Plan again if a member now has less than it is asked for."""
        if isinstance(fact, OfferReceived):
            name, watts, var = fact.offer.device, fact.offer.watts, np.inf
        else:
            said = fact.capability
            name, limits = said.device, (said.available_watts, said.available_var)
            watts, var = (0 if said.online is False else np.inf if w is None else w for w in limits)
        for one in await running(fleet, Activation):
            if commitment := one.serving(now := now_to_the_second(fleet)).get(name):
                asked = within(commitment.slices, now, None)[0].value
                most = var if one.reactive else np.inf if commitment.kind == "storage" else watts
                if (abs(asked) if one.reactive else asked) > most + 1 or watts == var == 0:
                    one.note(now, f"{name} has less to offer")
                    await self._replan(fleet, one, fleet.now())

    @on(TimerFired)
    async def step(self, fact: TimerFired, fleet: Fleet) -> None:
        if fact.name == _OFFER:
            if self._settings.follow_upstream:  # it may have been switched off since
                await self._offer(fleet)
        elif activation := await fleet.state.get(fact.name, Activation):
            await self._advance(fleet, activation)

    async def _advance(self, fleet: Fleet, one: Activation) -> None:
        now, settings = now_to_the_second(fleet), self._settings
        if not one.parts or (now >= one.end and not one.steps):
            await self._finish(fleet, one, "missed" if one.parts else "cancelled")
            return
        opens = one.start - settings.notice_seconds * _SECOND
        settles = max(self._settles(one.end), one.end + self._control)
        if now < opens and not one.steps:
            one.asked_at = opens
            await self._keep(fleet, one, opens, "waiting")
            return
        if one.steps and now > one.start:
            await self._watch.track(fleet, one, now)
        if now >= settles:
            await self._enter_in_ledger(fleet, one, one.start, one.end)
            return
        status: Status | None = None
        if one.asked_at and now < one.end:
            await self._recruiter.plan(fleet, one, one.asked_at)
            status = "declined" if one.declined else "committed"
        due = now + self._beat if now < one.end + self._control else settles
        await self._keep(fleet, one, now if one.asked_at and now < one.end else due, status)

    async def _follow_cancellation(self, fleet: Fleet, dispatch: Dispatch) -> None:
        """The member is let go, and others take its part if they can."""
        for one in await running(fleet, Activation):
            commitment = one.duties.get(dispatch.to)
            if commitment and dispatch.id in commitment.dispatches:
                await self._recruiter.recall(fleet, commitment, now_to_the_second(fleet))
                lapse = Shortfall("the operator cancelled its event", one.end)
                await self._watch.mark(fleet, one, dispatch.to, lapse)
                await self._replan(fleet, one, fleet.now())

    async def _offer(self, fleet: Fleet) -> None:
        """Describe the plant to the level above as one device, less what the operator has taken."""
        now, under_way = now_to_the_second(fleet), await running(fleet, Activation)
        ends = [one.end for one in under_way if one.from_upstream and one.parts and one.end > now]
        length = (min([now + HOUR, *ends]) - now) / 4
        steps = [Span(now + n * length, now + (n + 1) * length, 0) for n in range(4)]
        own, hours = [one for one in under_way if not one.from_upstream], np.full(4, length / HOUR)
        before = {n: w for one in under_way if one.serving(now) for n, w in one.demands.items()}
        offered = [
            (await self._recruiter.candidates(fleet, service, steps, own, demands))[0].values()
            for service, demands in zip(_OFFERED, (before, {}), strict=True)
        ]
        offer = members.as_one(*(Pool([c.member for c in found], hours) for found in offered))
        if offer != await fleet.state.get(_OFFER, Capability):
            await fleet.state.set(_OFFER, offer)
            await fleet.upstream.describe(offer)
        await fleet.set_timer(_OFFER, now + self._beat)

    async def _replan(self, fleet: Fleet, one: Activation, due: datetime) -> None:
        one.asked_at = min(one.asked_at or due, fleet.now())
        await self._keep(fleet, one, due)

    async def _keep(
        self, fleet: Fleet, one: Activation, due: datetime, status: Status | None = None
    ) -> None:
        await keep(fleet, one, due)
        if status:
            await show(fleet, one.id, status, result_of(one))

    async def _finish(self, fleet: Fleet, one: Activation, status: Status) -> None:
        await forget(fleet, one)
        await show(fleet, one.id, status, result_of(one))


def handler(settings: VppSettings) -> object:
    return Plant(settings)
