"""The plant: it hears a request, chooses a coalition, instructs it, tracks it and pays it."""

import asyncio
import contextlib
import time
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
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
from gridcore.fleet import Fleet, NotFoundError, UnreachableError, usage
from gridcore.uplink import Answer, Order
from gridcore.vocabulary import Bill, Capability, Charge, InvalidValueError, Reading
from market.vpp import members, planning, tracking
from market.vpp.members import Candidate, Told
from market.vpp.model import Pool
from market.vpp.record import HOUR, Activation, Duty, Lapse, Slice, Span, result_of, within
from market.vpp.requests import ActivationRequested
from market.vpp.settings import Service, VppSettings

_OFFER = "offer"
_SECOND = timedelta(seconds=1)
_OFFERED: tuple[Service, ...] = ("capacity", "vars")
_DRIFT = 0.05  # of the site's VA, by which its W or var move before the plan is made again


def _now(fleet: Fleet) -> datetime:
    return fleet.now().replace(microsecond=0)


class Plant:
    """An activation's timer bears its id, and always leads to its next step."""

    def __init__(self, settings: VppSettings) -> None:
        self.handler_name = f"vpp:{settings.group}"
        self._settings = settings
        self._group = settings.group
        self._control = settings.control_seconds * _SECOND
        self._beat = settings.control_seconds // 4 * _SECOND

    @claim
    def takes(self, order: Order) -> bool:
        return planning.parts_of(order)[0] in self._settings.services

    @on(Started)
    async def resume(self, _: Started, fleet: Fleet) -> None:
        if fleet.upstream.exists:
            await fleet.set_timer(_OFFER, fleet.now())
        # Readings could not arrive while we were away, which is no member's fault.
        await fleet.state.set("listening since", fleet.now())

    @on(OrderReceived)
    async def hear(self, fact: OrderReceived, fleet: Fleet) -> None:
        if fact.claimed:
            await self._take(fleet, fact.order, self.takes(fact.order), from_upstream=True)

    @on(ActivationRequested)
    async def obey(self, fact: ActivationRequested, fleet: Fleet) -> None:
        if fact.group == self._group:
            await self._take(fleet, fact.order, True, from_upstream=False)

    async def _take(self, fleet: Fleet, order: Order, wanted: bool, from_upstream: bool) -> None:
        now, running = _now(fleet), await self._activations(fleet)
        # The steps of an IEEE 2030.5 schedule arrive one by one, and are planned together.
        due = fleet.now() + from_upstream * _SECOND
        for one in running:
            if own := [part for part in one.parts if part.order == order.id]:
                one.parts = [part for part in one.parts if part not in own] + within(own, None, now)
                one.parts.sort(key=lambda part: part.start)
                if not within(one.parts, now, None):
                    one.steps = within(one.steps, None, now)
                    for duty in one.duties.values():
                        await self._recall(fleet, duty, now)
                await self._replan(fleet, one, due)
        service, parts = planning.parts_of(order)
        if order.cancelled or not (wanted and service and (parts := within(parts, now, None))):
            return
        alike = [a for a in running if a.from_upstream and a.service == service]
        alike = alike if from_upstream else [a for a in running if a.id == order.id]
        activation = next((a for a in alike if planning.continues(a, parts)), None) or Activation(
            id=f"{order.id}.{order.revision}" if from_upstream else order.id,
            service=service,
            from_upstream=from_upstream,
        )
        activation.parts = sorted([*activation.parts, *parts], key=lambda part: part.start)
        await self._replan(fleet, activation, due)

    @on(ReplyReceived)
    async def note_reply(self, fact: ReplyReceived, fleet: Fleet) -> None:
        reply = fact.reply
        if reply.status not in ("opted_out", "rejected"):
            return
        for one in await self._activations(fleet):
            duty = one.serving(fleet.now()).get(reply.device)
            if duty and reply.dispatch in duty.dispatches:
                lapse = Lapse(f"it {reply.status.replace('_', ' ')}", one.end)
                await self._mark(fleet, one, reply.device, lapse)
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
        for one in await self._activations(fleet):
            if duty := one.serving(now := _now(fleet)).get(name):
                asked = within(duty.slices, now, None)[0].value
                most = var if one.reactive else np.inf if duty.kind == "storage" else watts
                if (abs(asked) if one.reactive else asked) > most + 1 or watts == var == 0:
                    one.note(now, f"{name} has less to offer")
                    await self._replan(fleet, one, fleet.now())

    @on(TimerFired)
    async def step(self, fact: TimerFired, fleet: Fleet) -> None:
        if fact.name == _OFFER:
            await self._offer(fleet)
        elif activation := await fleet.state.get(f"activation/{fact.name}", Activation):
            await self._advance(fleet, activation)

    async def _advance(self, fleet: Fleet, one: Activation) -> None:
        now, settings = _now(fleet), self._settings
        if not one.parts or (now >= one.end and not one.steps):
            await self._finish(fleet, one, "missed" if one.parts else "cancelled")
            return
        opens = one.start - settings.notice_seconds * _SECOND
        settles = one.end + max(settings.settle_seconds * _SECOND, self._control)
        if now < opens and not one.steps:
            one.asked_at = opens
            await self._keep(fleet, one, opens, "waiting")
            return
        if one.steps and now > one.start:
            await self._track(fleet, one, now)
        if now >= settles:
            await self._settle(fleet, one)
            return
        status = None
        if one.asked_at and now < one.end:
            await self._plan(fleet, one, one.asked_at)
            status = "declined" if one.declined else "active"
        due = now + self._beat if now < one.end + self._control else settles
        await self._keep(fleet, one, now if one.asked_at and now < one.end else due, status)

    async def _plan(self, fleet: Fleet, one: Activation, asked_at: datetime) -> None:
        settings, now, began = self._settings, _now(fleet), time.monotonic()
        waited = max(0.0, (fleet.now() - asked_at).total_seconds())
        # A replacement must also reach its members within the control interval.
        deadline = min(
            settings.deadline_seconds, self._beat.total_seconds() if one.steps else np.inf
        )
        steps = planning.steps_ahead(one, now, self._control)
        if one.service == "power_factor" and one.site is None:
            one.site = await self._site(fleet, one, now - self._control, now)
            if one.site is None:
                one.note(now, "the site has no recent readings of both its W and its var")
        if not one.steps:
            with contextlib.suppress(NotFoundError):
                one.demands = await fleet.demands(self._group)
        others = [other for other in await self._activations(fleet) if other.id != one.id]
        demands = one.demands if not one.reactive else {}
        found, one.left_out = await self._candidates(fleet, one.service, steps, others, demands)
        # Those who serve already cost nothing more to keep.
        serving, request = one.serving(now), planning.request_of(one, steps, settings)
        pool = [replace(c.member, risk=0) if n in serving else c.member for n, c in found.items()]
        left = max(deadline - waited - (time.monotonic() - began), deadline / 10)
        plan, outcomes = await asyncio.to_thread(
            planning.solve, pool, steps, request, settings, left
        )
        one.steps, one.asked_at, one.bound = (
            within(one.steps, None, now) + outcomes,
            None,
            plan.bound,
        )
        given = plan.q if one.reactive else plan.p
        chosen = {
            name: members.slices_of(steps, kw, own.base)
            for (name, own), joined, kw in zip(found.items(), plan.joined, given, strict=True)
            if joined
        }
        for name in serving.keys() - chosen.keys():
            await self._recall(fleet, serving[name], now)
        for name, slices in chosen.items():
            one.duties.setdefault(name, Duty(kind=found[name].kind, since=now))
            await self._instruct(fleet, one, name, slices, now)
        one.seconds.append(waited + time.monotonic() - began)
        one.note(now, f"{len(chosen)} members chosen ({plan.status}) in {one.seconds[-1]:.2f} s")
        await self._answer(fleet, one, now)

    async def _candidates(
        self,
        fleet: Fleet,
        service: Service,
        steps: Sequence[Span],
        others: Sequence[Activation],
        demands: Mapping[str, float],
    ) -> tuple[dict[str, Candidate], dict[str, str]]:
        """Those who can serve, and why the others cannot. `demands` overrides the latest."""
        group, now, start, end = self._group, fleet.now(), steps[0].start, steps[-1].end
        try:
            devices = await fleet.devices(group)
        except NotFoundError as error:
            return {}, {group: str(error)}
        capabilities, offers = await fleet.capabilities(group), await fleet.offers(group)
        demands, lapses = {**await fleet.demands(group), **demands}, await self._lapses(fleet)
        meters = tracking.meters_of(await self._readings(fleet, now - 2 * self._control, now))
        forecasts = defaultdict(list)
        for reading in await fleet.readings(group, start - HOUR, end, forecast=True):
            forecasts[reading.device].append(reading)
        # A battery's charge is spoken for until its duty is over, whenever that lies.
        taken = {
            name
            for other in others
            for name, duty in other.serving(now).items()
            if duty.kind == "storage" or within(duty.slices, start, end)
        }
        patient = await self._just_started(fleet)

        def consider(name: str) -> Candidate | str:
            said = capabilities.get(name, Capability())
            told = Told(said, offers.get(name), forecasts[name], demands.get(name))
            found = members.candidate(name, told, service, steps, self._settings)
            if (lapse := lapses.get(name)) and not lapse.most:
                return lapse.reason
            if isinstance(found, str):
                return found
            if name in taken:
                return "it serves another activation"
            silent = tracking.is_silent(meters.get(name, ()), now, self._control)
            if silent and found.kind != "virtual" and not (patient and name in demands):
                return "it has sent no recent reading"
            return (
                replace(found, member=members.capped(found.member, lapse.most)) if lapse else found
            )

        names = [
            d.name for d in devices if d.kind != "aggregator" and d.name != self._settings.meter
        ]
        each = await asyncio.to_thread(lambda: {name: consider(name) for name in names})
        return (
            {name: one for name, one in each.items() if not isinstance(one, str)},
            {name: one for name, one in each.items() if isinstance(one, str)},
        )

    async def _instruct(
        self, fleet: Fleet, one: Activation, name: str, slices: list[Slice], now: datetime
    ) -> None:
        duty = one.duties[name]
        if within(duty.slices, now, None) == slices:
            return
        await self._recall(fleet, duty, now)
        try:
            # A VEN is told an amount, and an IEEE 2030.5 load a level.
            by_level, sheds = (await fleet.device(name)).kind != "ven", duty.kind == "load"
            for instruction, start, end in members.instructions(
                slices, reactive=one.reactive, sheds=sheds, by_level=by_level
            ):
                sent = await fleet.dispatch(instruction, to=name, start=start, duration=end - start)
                duty.dispatches.append(sent.id)
        except (UnreachableError, NotFoundError) as error:
            await self._mark(fleet, one, name, Lapse(" ".join(str(error).split()), one.end))
        except InvalidValueError:  # its time ran out during the search
            one.asked_at = fleet.now()
        else:
            duty.slices, duty.since = duty.slices + slices, max(slices[0].start, _now(fleet))

    async def _recall(self, fleet: Fleet, duty: Duty, now: datetime) -> None:
        for dispatch in duty.dispatches:
            await fleet.cancel(dispatch)
        duty.slices, duty.dispatches = within(duty.slices, None, now), []

    async def _answer(self, fleet: Fleet, one: Activation, now: datetime) -> None:
        """The plant opts out only if it can give nothing. Otherwise it states what it lacks."""
        ahead = within(one.steps, now, None)
        declined = not one.serving(now) and any(map(one.shortfall, ahead))
        declined, before = (
            declined or (one.service == "power_factor" and not one.site),
            one.declined,
        )
        one.declined = declined
        if not one.from_upstream:
            return
        for order in sorted({part.order for part in within(one.parts, now, None)}):
            if declined or before:
                await fleet.upstream.answer(order, Answer(accept=not declined))
        if one.service != "price":
            name, unit = ("shortfall_vars", "var") if one.reactive else ("shortfall", "W")
            spans = [Span(step.start, step.end, one.shortfall(step)) for step in ahead]
            await fleet.upstream.report(
                [tracking.reading_of(name, unit, s, forecast=True) for s in spans]
            )

    async def _track(self, fleet: Fleet, one: Activation, now: datetime) -> None:
        control, since = self._control, one.reported or one.start
        readings = await self._readings(fleet, min(since, now - 2 * control) - control, now)
        meters = tracking.meters_of(readings, one.reactive)
        if not await self._just_started(fleet):
            for name, duty in one.serving(now).items():
                if lapse := tracking.lapse_of(duty, meters.get(name, ()), now, self._settings):
                    await self._mark(fleet, one, name, lapse)
        # Up to here, every member in good order has sent its readings.
        known, spans = min(now - control / 2, one.end), []
        while since < one.end and (end := min(since + self._beat, one.end)) <= known:
            spans.append(Span(since, end, tracking.delivery(one, meters, since, end, control)))
            one.reported = since = end
        if spans and one.from_upstream:
            await fleet.upstream.report(
                [tracking.reading_of(*tracking.DELIVERED[one.reactive], s) for s in spans]
            )
        if one.service == "power_factor" and spans:
            site = await self._site(fleet, one, spans[-1].start, spans[-1].end)
            moved = np.hypot(*np.subtract(site or 0, one.site or (0, 0)))
            if site and moved > _DRIFT * np.hypot(*site):
                one.site, one.asked_at = site, one.asked_at or fleet.now()

    async def _site(
        self, fleet: Fleet, one: Activation, start: datetime, end: datetime
    ) -> tuple[float, float] | None:
        """Its W and var, as they would have been without the plant's vars."""
        own = await self._readings(fleet, start - self._control, end)
        found = await self._readings(fleet, start - HOUR, end, self._settings.meter)
        watts, var = (
            [w for each in meters.values() if (w := tracking.drawn(each, start, end)) is not None]
            for meters in (tracking.meters_of(found), tracking.meters_of(found, reactive=True))
        )
        given = tracking.delivery(one, tracking.meters_of(own, True), start, end, self._control)
        return (sum(watts), sum(var) + given) if watts and var else None

    async def _settle(self, fleet: Fleet, one: Activation) -> None:
        readings = await self._readings(fleet, one.start - usage.FRESH_FOR, one.end + self._control)
        meters = tracking.meters_of(readings, one.reactive)
        await asyncio.to_thread(tracking.settle, one, meters, self._settings)
        for name, duty in one.duties.items():
            if duty.paid:
                await fleet.books.post(one.id, name, "reward", -duty.paid, duty.credited_wh)
                bill = Bill(
                    program="vpp",
                    start=one.start,
                    end=one.end,
                    energy_wh=0 if one.reactive else duty.credited_wh,
                    charges=(Charge("rebate", -duty.paid, "reward"),),
                )
                with contextlib.suppress(NotFoundError):  # it has been removed since
                    await fleet.send(bill, to=name)
        await self._finish(fleet, one, "settled")

    async def _offer(self, fleet: Fleet) -> None:
        """Describe the plant to the level above as one device, less what the operator has taken."""
        now, running = _now(fleet), await self._activations(fleet)
        ends = [one.end for one in running if one.from_upstream and one.parts and one.end > now]
        length = (min([now + HOUR, *ends]) - now) / 4
        steps = [Span(now + n * length, now + (n + 1) * length, 0) for n in range(4)]
        own, hours = [one for one in running if not one.from_upstream], np.full(4, length / HOUR)
        before = {n: w for one in running if one.serving(now) for n, w in one.demands.items()}
        offered = [
            (await self._candidates(fleet, service, steps, own, demands))[0].values()
            for service, demands in zip(_OFFERED, (before, {}), strict=True)
        ]
        offer = members.as_one(*(Pool([c.member for c in found], hours) for found in offered))
        if offer != await fleet.state.get(_OFFER, Capability):
            await fleet.state.set(_OFFER, offer)
            await fleet.upstream.describe(offer)
        await fleet.set_timer(_OFFER, now + self._beat)

    async def _readings(
        self, fleet: Fleet, start: datetime, end: datetime, of: str | None = None
    ) -> list[Reading]:
        with contextlib.suppress(NotFoundError):  # nobody is enrolled yet
            return await fleet.readings(of or self._group, start, end + _SECOND)
        return []

    async def _just_started(self, fleet: Fleet) -> bool:
        since = await fleet.state.get("listening since", datetime)
        return since is not None and fleet.now() < since + self._control / 2

    async def _lapses(self, fleet: Fleet) -> dict[str, Lapse]:
        known = await fleet.state.get("lapses", dict[str, Lapse]) or {}
        return {name: lapse for name, lapse in known.items() if lapse.until > fleet.now()}

    async def _mark(self, fleet: Fleet, one: Activation, name: str, lapse: Lapse) -> None:
        await fleet.state.set("lapses", await self._lapses(fleet) | {name: lapse})
        one.note(_now(fleet), f"{name}: {lapse.reason}")
        one.asked_at = one.asked_at or fleet.now()

    async def _activations(self, fleet: Fleet) -> list[Activation]:
        return list((await fleet.state.items("activation/", Activation)).values())

    async def _replan(self, fleet: Fleet, one: Activation, due: datetime) -> None:
        one.asked_at = min(one.asked_at or due, fleet.now())
        await self._keep(fleet, one, due)

    async def _keep(
        self, fleet: Fleet, one: Activation, due: datetime, status: str | None = None
    ) -> None:
        await fleet.state.set(f"activation/{one.id}", one)
        await fleet.set_timer(one.id, due)
        if status:
            await fleet.books.show(one.id, status, result_of(one))

    async def _finish(self, fleet: Fleet, one: Activation, status: str) -> None:
        await fleet.state.delete(f"activation/{one.id}")
        await fleet.books.show(one.id, status, result_of(one))


def handler(settings: VppSettings) -> object:
    return Plant(settings)
