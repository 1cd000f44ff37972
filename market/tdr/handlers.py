"""The transactive agent: it hears of a target, negotiates, commits, verifies and pays."""

import asyncio
import contextlib
from datetime import datetime, timedelta

import numpy as np

from gridcore.bus import claim, on
from gridcore.facts import IntervalClosed, OrderReceived, Started, TimerFired
from gridcore.fleet import ConflictError, Fleet, NotFoundError, UnreachableError
from gridcore.uplink import Answer, Order
from gridcore.vocabulary import Dispatch, ImportLimit, Offer, Reply, Shed
from market.mechanism import (
    Mechanism,
    Status,
    forget,
    keep,
    key_of,
    members_of,
    running,
    show,
)
from market.requests import Request
from market.tdr import load_profiles, meters, settlement
from market.tdr.negotiation import MOST_ROUNDS, Talks, close_round, conclude, open_talks
from market.tdr.record import Event, answer_in
from market.tdr.report import result_of
from market.tdr.scores import FIRST_SCORE
from market.tdr.settings import TdrSettings

_WATCH = "watch"
_LEAST_WATTS = 10  # an overload below this, or below 1 W a home, is noise
_SECOND, _HOUR, _DAY = timedelta(seconds=1), timedelta(hours=1), timedelta(days=1)


class TransactiveAgent(Mechanism[TdrSettings]):
    name = "tdr"
    rules = settlement.RULES

    def __init__(self, settings: TdrSettings) -> None:
        super().__init__(settings)
        self._round = settings.round_seconds * _SECOND

    @claim
    def takes(self, order: Order) -> bool:
        is_cut = isinstance(order.instruction, Shed | ImportLimit)
        return self._settings.follow_upstream and is_cut and Request.of(order) is not None

    @on(Started)
    async def resume(self, _: Started, fleet: Fleet) -> None:
        if self._settings.limit_watts is not None:
            await fleet.set_timer(_WATCH, fleet.now())
        for event in await running(fleet, Event):
            if event.talking and event.deadline:  # nobody could answer while we were away
                due = min(fleet.now() + self._round, event.deadline - _SECOND)
                await fleet.set_timer(key_of(event.id), due)

    @on(OrderReceived)
    async def hear(self, fact: OrderReceived, fleet: Fleet) -> None:
        order, cut = fact.order, fact.order.instruction
        for event in await running(fleet, Event):
            if event.order == order.id:
                await self._call_off(fleet, event)
        if fact.claimed and self.takes(order) and order.duration and not order.cancelled:
            event = Event(
                id=f"{order.id}.{order.revision}",
                start=order.start,
                end=order.start + order.duration,
                mandatory=order.mandatory or self._settings.mandatory,
                shed_watts=cut.watts if isinstance(cut, Shed) else None,
                limit_watts=cut.watts if isinstance(cut, ImportLimit) else None,
                order=order.id,
            )
            opens = order.start - self._settings.notice_seconds * _SECOND
            await self._keep(fleet, event, "waiting", opens)

    @on(TimerFired)
    async def step(self, fact: TimerFired, fleet: Fleet) -> None:
        if fact.name == _WATCH:
            await self._watch(fleet)
        elif (event := await fleet.state.get(fact.name, Event)) is None:
            return
        elif event.talks is None:
            await self._open(fleet, event)
        elif event.talking:
            await self._close_round(fleet, event, event.talks)
        else:
            await settlement.note_who_stayed_out(fleet, event)
            await self._enter_in_ledger(fleet, event, event.start, event.end)

    @on(IntervalClosed, every=_DAY, after=_HOUR)
    async def digest(self, fact: IntervalClosed, fleet: Fleet) -> None:
        await meters.read(fleet, self._settings, fact.start)
        await meters.prune(fleet, self._settings, fact.start)

    async def _watch(self, fleet: Fleet) -> None:
        settings, now = self._settings, fleet.now().replace(microsecond=0)
        if settings.limit_watts is None:
            return
        events = await running(fleet, Event)
        busy = any(e.talks is not None and e.end > now for e in events)
        demands, rest = {}, await fleet.state.get("rest", datetime) or now
        with contextlib.suppress(NotFoundError):  # nobody is enrolled in the group yet
            demands = await self._demands(fleet, events)
        over = sum(demands.values()) - settings.limit_watts
        if over > max(_LEAST_WATTS, len(demands)) and not busy and now >= rest:
            end = now + self._lead + settings.event_seconds * _SECOND
            event = Event(
                id=f"transformer-{now:%Y%m%dT%H%M%SZ}",
                start=now,
                end=end,
                mandatory=settings.mandatory,
                limit_watts=settings.limit_watts,
            )
            await self._open(fleet, event)
            await fleet.state.set("rest", now + self._lead)
        await fleet.set_timer(_WATCH, now + settings.check_seconds * _SECOND)

    async def _demands(self, fleet: Fleet, events: list[Event]) -> dict[str, float]:
        """A home whose latest reading is of a cut that has ended draws what it did before."""
        demands = await fleet.demands(self._group)
        for event in events:
            if event.talks and not event.talking and event.end <= fleet.now():
                fresh = {reading.device for reading in await fleet.readings(self._group, event.end)}
                for home, before in zip(event.homes, event.talks.demand, strict=True):
                    if home in event.sent and home in demands and home not in fresh:
                        demands[home] = max(demands[home], before)
        return demands

    @property
    def _lead(self) -> timedelta:
        """The longest that talks take, with a round to spare."""
        return self._round * (2 if self._settings.mode == "single" else MOST_ROUNDS + 1)

    async def _open(self, fleet: Fleet, event: Event) -> None:
        now, others = fleet.now(), await running(fleet, Event)
        members = {device.name: device for device in await members_of(fleet, self._group)}
        if not members:
            await self._give_up(fleet, event, f"No home is enrolled in {self._group!r}.")
            return
        homes, demands = sorted(members), await self._demands(fleet, others)
        target = (
            sum(demands.values()) - event.limit_watts
            if event.limit_watts is not None
            else event.shed_watts or 0
        )
        if event.end <= now + 2 * self._round:
            if target < 1:
                await self._finish(fleet, event, "not_needed")
                return
            await self._give_up(fleet, event, "It ends before a round could be held.")
            return
        if target < 1 or any(other.talking for other in others):
            due = now + self._settings.check_seconds * _SECOND
            await keep(fleet, event, due)
            return
        overlapping = [e for e in others if e.start < event.end and event.start < e.end]
        taken = {home for other in overlapping for home in other.sent}
        curves = load_profiles.mean_curves(await meters.past(fleet, self._settings, now), homes)
        weights, guesses = await asyncio.to_thread(
            load_profiles.weights_and_guesses, curves, event.start, event.end
        )
        offers, available = await fleet.offers(self._group), []
        for home, guess in zip(homes, guesses, strict=True):
            assumed = self._settings.assumed_share * demands.get(home, 0)
            watts = offers[home].watts if home in offers else np.fmax(guess, assumed)
            available.append(0 if home in taken else min(watts, demands.get(home, watts)))
        scores = await fleet.state.get("scores", dict[str, float]) or {}
        event.homes = homes
        event.by_level = [
            home in demands and fleet.abilities(members[home]).sheds_to_level for home in homes
        ]
        event.deadline = min(max(event.start, now + self._lead), event.end - self._round / 2)
        talks = open_talks(
            round(target),
            available,
            [round(demands.get(home, 0)) for home in homes],
            scores=[scores.get(home, FIRST_SCORE) for home in homes],
            weights=weights,
            mode=self._settings.mode,
            top_up=True,
        )
        await self._proceed(fleet, event, talks)

    async def _close_round(self, fleet: Fleet, event: Event, talks: Talks) -> None:
        offers, answers = await fleet.offers(self._group), []
        for home, asked in zip(event.homes, talks.asking, strict=True):
            replies = await self._replies(fleet, event, home) if asked else []
            answers.append(answer_in(replies, asked, offers.get(home)))
        await self._proceed(fleet, event, await asyncio.to_thread(close_round, talks, answers))

    async def _replies(self, fleet: Fleet, event: Event, home: str) -> list[Reply]:
        """To what the home was last sent: a late answer to an earlier round does not count."""
        if home not in event.sent:
            return []
        revision = (await fleet.delivery(event.sent[home])).dispatch.revision
        return [r for r in await fleet.replies(event.sent[home]) if r.revision == revision]

    async def _proceed(self, fleet: Fleet, event: Event, talks: Talks) -> None:
        due = fleet.now() + self._round
        if talks.over or event.deadline is None or due >= event.deadline:
            await self._commit(fleet, event, conclude(talks))
            return
        event.talks = talks
        await self._send(fleet, event, talks, talks.asking, event.deadline, mandatory=False)
        await self._keep(fleet, event, "open", due)

    async def _send(
        self,
        fleet: Fleet,
        event: Event,
        talks: Talks,
        cuts: list[float],
        start: datetime,
        mandatory: bool,
    ) -> None:
        """A home that cannot be reached is left out, and so counts as silent."""
        for index in np.flatnonzero(cuts):
            home = event.homes[index]
            shed = Shed(cuts[index], talks.demand[index] if event.by_level[index] else None)
            with contextlib.suppress(UnreachableError, NotFoundError):
                if earlier := event.sent.pop(home, None):
                    with contextlib.suppress(ConflictError):  # the operator has cancelled it
                        event.sent[home] = (await fleet.modify(earlier, shed)).id
                else:
                    sent = await fleet.dispatch(
                        shed,
                        to=home,
                        start=start,
                        duration=event.end - start,
                        mandatory=mandatory,
                        run=event.id,
                    )
                    event.sent[home] = sent.id

    async def _withdraw(self, fleet: Fleet, event: Event) -> None:
        for dispatch in event.sent.values():
            await fleet.cancel(dispatch)

    async def _commit(self, fleet: Fleet, event: Event, talks: Talks) -> None:
        await self._withdraw(fleet, event)
        event.talks, event.sent, total = talks, {}, sum(talks.committed)
        event.start = max(event.start, fleet.now().replace(microsecond=0))
        if event.end - event.start <= _SECOND:
            await self._give_up(fleet, event, "It was over before the talks were.")
            return
        if not total:
            await self._give_up(fleet, event, "No home agreed to shed anything.")
            return
        await self._send(fleet, event, talks, talks.committed, event.start, event.mandatory)
        scores = await fleet.state.get("scores", dict[str, float]) or {}
        await fleet.state.set("scores", scores | dict(zip(event.homes, talks.scores, strict=True)))
        for moment in (event.start, event.end - _SECOND):
            await meters.mark_eventful(fleet, moment)
        if event.order:
            level = max(0.0, sum(talks.demand) - total)
            await fleet.upstream.answer(event.order, Answer(limit_watts=level))
        if self._settings.follow_upstream:
            await fleet.upstream.offer(Offer(watts=sum(talks.available) - total))
        await self._keep(fleet, event, "committed", self._settles(event.end))

    async def _call_off(self, fleet: Fleet, event: Event) -> None:
        """What was delivered before a cancellation is still paid for."""
        await self._withdraw(fleet, event)
        now = fleet.now().replace(microsecond=0)
        if event.talks is None or event.talking or now <= event.start:
            await self._finish(fleet, event, "cancelled")
            return
        event.end, event.order = min(event.end, now), None
        await self._keep(fleet, event, "committed", self._settles(event.end))

    async def _follow_cancellation(self, fleet: Fleet, dispatch: Dispatch) -> None:
        """The home is held to its cut, and paid for it, only up to then."""
        home, at = dispatch.to, dispatch.changed.replace(microsecond=0)
        for event in await running(fleet, Event):
            talks = event.talks
            if not talks or event.talking or event.sent.get(home) != dispatch.id or at >= event.end:
                continue
            event.cancelled[home] = at
            left = [
                w
                for h, w in zip(event.homes, talks.committed, strict=True)
                if h not in event.cancelled
            ]
            if at <= event.start:
                del event.sent[home]
                talks.committed[event.homes.index(home)] = 0
            if event.order:
                level = max(0.0, sum(talks.demand) - sum(left))
                answer = Answer(limit_watts=level) if any(left) else Answer(accept=False)
                await fleet.upstream.answer(event.order, answer)
            if not event.sent:
                await self._finish(fleet, event, "cancelled")
                continue
            if event.sent.keys() <= event.cancelled.keys():
                event.end, event.order = at, None
            await self._keep(fleet, event, "committed", self._settles(event.end))

    async def _keep(self, fleet: Fleet, event: Event, status: Status, due: datetime) -> None:
        await keep(fleet, event, max(due, fleet.now()))
        await show(fleet, event.id, status, result_of(event))

    async def _give_up(self, fleet: Fleet, event: Event, why: str) -> None:
        if event.order:
            await fleet.upstream.answer(event.order, Answer(accept=False))
        await self._finish(fleet, event, "declined", why)

    async def _finish(self, fleet: Fleet, event: Event, status: Status, note: str = "") -> None:
        await forget(fleet, event)
        await show(fleet, event.id, status, result_of(event, note))


def handler(settings: TdrSettings) -> object:
    return TransactiveAgent(settings)
