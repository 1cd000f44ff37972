"""Choosing an activation's members, and instructing them."""

import asyncio
import contextlib
import time
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import datetime

import numpy as np

from gridcore.fleet import Fleet, NotFoundError, UnreachableError
from gridcore.uplink import Answer
from gridcore.vocabulary import Capability, InvalidValueError
from market.mechanism import running
from market.vpp import members, planning, tracking
from market.vpp.members import Candidate, MemberReports
from market.vpp.meters import DeliveryMonitor, now_to_the_second
from market.vpp.record import HOUR, Activation, Commitment, Shortfall, Slice, Span, within
from market.vpp.settings import Service, VppSettings


class CoalitionSelector:
    def __init__(self, settings: VppSettings, watch: DeliveryMonitor) -> None:
        self._settings = settings
        self._group = settings.group
        self._control, self._beat = tracking.intervals(settings)
        self._watch = watch

    async def plan(self, fleet: Fleet, one: Activation, asked_at: datetime) -> None:
        settings, now, began = self._settings, now_to_the_second(fleet), time.monotonic()
        waited = max(0.0, (fleet.now() - asked_at).total_seconds())
        # A replacement must also reach its members within the control interval.
        deadline = min(
            settings.deadline_seconds, self._beat.total_seconds() if one.steps else np.inf
        )
        steps = planning.steps_ahead(one, now, self._control)
        if one.service == "power_factor" and one.site is None:
            one.site = await self._watch.site(fleet, one, now - self._control, now)
            if one.site is None:
                one.note(now, "the site has no recent readings of both its W and its var")
        if not one.steps:
            with contextlib.suppress(NotFoundError):
                one.demands = await fleet.demands(self._group)
        others = [other for other in await running(fleet, Activation) if other.id != one.id]
        demands = one.demands if not one.reactive else {}
        found, one.left_out = await self.candidates(fleet, one.service, steps, others, demands)
        # Those who serve already cost nothing more to keep.
        serving, goal = one.serving(now), planning.goal_of(one, steps, settings)
        pool = [replace(c.member, risk=0) if n in serving else c.member for n, c in found.items()]
        left = max(deadline - waited - (time.monotonic() - began), deadline / 10)
        plan, outcomes = await asyncio.to_thread(planning.solve, pool, steps, goal, settings, left)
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
            await self.recall(fleet, serving[name], now)
        for name, slices in chosen.items():
            one.duties.setdefault(name, Commitment(kind=found[name].kind, since=now))
            await self._instruct(fleet, one, name, slices, now)
        one.seconds.append(waited + time.monotonic() - began)
        one.note(now, f"{len(chosen)} members chosen ({plan.status}) in {one.seconds[-1]:.2f} s")
        await self._answer(fleet, one, now)

    async def candidates(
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
        demands, lapses = {**await fleet.demands(group), **demands}, await self._watch.lapses(fleet)
        meters = tracking.meters_of(await self._watch.readings(fleet, now - 2 * self._control, now))
        forecasts = defaultdict(list)
        for reading in await fleet.readings(group, start - HOUR, end, forecast=True):
            forecasts[reading.device].append(reading)
        # A battery's charge is spoken for until its duty is over, whenever that lies.
        taken = {
            name
            for other in others
            for name, commitment in other.serving(now).items()
            if commitment.kind == "storage" or within(commitment.slices, start, end)
        }
        patient = await self._watch.just_started(fleet)

        def consider(name: str) -> Candidate | str:
            said = capabilities.get(name, Capability())
            told = MemberReports(said, offers.get(name), forecasts[name], demands.get(name))
            found = members.candidate(name, told, service, steps, self._settings)
            if (lapse := lapses.get(name)) and not lapse.most:
                return lapse.reason
            if name in taken:
                return "it serves another activation"
            if isinstance(found, str):
                return found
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
        commitment = one.duties[name]
        if within(commitment.slices, now, None) == slices:
            return
        await self.recall(fleet, commitment, now)
        try:
            # A VEN is told an amount, and an IEEE 2030.5 load a level.
            by_level = fleet.abilities(await fleet.device(name)).sheds_to_level
            sheds = commitment.kind == "load"
            for instruction, start, end in members.instructions(
                slices, reactive=one.reactive, sheds=sheds, by_level=by_level
            ):
                sent = await fleet.dispatch(
                    instruction, to=name, start=start, duration=end - start, run=one.id
                )
                commitment.dispatches.append(sent.id)
        except (UnreachableError, NotFoundError) as error:
            await self._watch.mark(
                fleet, one, name, Shortfall(" ".join(str(error).split()), one.end)
            )
        except InvalidValueError:  # its time ran out during the search
            one.asked_at = fleet.now()
        else:
            commitment.slices, commitment.since = (
                commitment.slices + slices,
                max(slices[0].start, now_to_the_second(fleet)),
            )

    async def recall(self, fleet: Fleet, commitment: Commitment, now: datetime) -> None:
        for dispatch in commitment.dispatches:
            await fleet.cancel(dispatch)
        commitment.slices, commitment.dispatches = within(commitment.slices, None, now), []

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
        for order in sorted({part.request for part in within(one.parts, now, None)}):
            if declined or before:
                await fleet.upstream.answer(order, Answer(accept=not declined))
        if one.service != "price":
            name, unit = ("shortfall_vars", "var") if one.reactive else ("shortfall", "W")
            spans = [Span(step.start, step.end, one.shortfall(step)) for step in ahead]
            await fleet.upstream.report(
                [tracking.reading_of(name, unit, s, forecast=True) for s in spans]
            )
