"""The market at a head-end: a request starts a clearing, which is dispatched and then checked."""

import asyncio
import logging
import math
from collections.abc import Callable, Sequence
from datetime import datetime, timedelta
from decimal import Decimal
from itertools import groupby
from zoneinfo import ZoneInfo

from msgspec.structs import replace

from gridcore.bus import claim, on
from gridcore.calendar import Calendar
from gridcore.devices.names import ALL
from gridcore.errors import TielineError
from gridcore.facts import OrderReceived, PricesLoaded, ReplyReceived, TimerFired
from gridcore.fleet import Fleet
from gridcore.results import Result
from gridcore.uplink import Answer, Order
from gridcore.vocabulary import Action, Dispatch, ExportLimit, Price, Schedule, Setpoint, Step
from market import history
from market.flexibility import local_day, report, settlement
from market.flexibility.case import Case, InfeasibleError, NotConvergedError
from market.flexibility.files import read_feeder, read_market
from market.flexibility.planning import Plan, plan
from market.flexibility.record import DAY, Day, Position
from market.flexibility.settings import ClearingSettings, FlexibilitySettings
from market.history import Floats
from market.mechanism import (
    DECLINES,
    Mechanism,
    Status,
    keep,
    key_of,
    readings_of,
    running,
    show,
)
from market.requests import FOR_A_FEEDER, MarketRequestCancelled, MarketRequested, Request

log = logging.getLogger(__name__)

_CURTAILED_KW = 0.01
_FAILURES: dict[type, Status] = {InfeasibleError: "infeasible", NotConvergedError: "not_converged"}
_AGAIN = "again/"
_HOUR = timedelta(hours=1)


def _schedule(actions: Sequence[Action], slot: timedelta) -> Schedule:
    return Schedule(tuple(Step(slot * len([*run]), action) for action, run in groupby(actions)))


def _released(position: Position, day: Day, now: datetime) -> list[bool]:
    """Its held slots, if its control ends now."""
    return [held and slot + 1 <= day.elapsed(now) for slot, held in enumerate(position.held)]


class FlexibilityMarket(Mechanism[ClearingSettings]):
    """All the requests that touch a day are cleared together. `source` is read each time."""

    name = "flexibility"
    rules = settlement.RULES

    def __init__(self, settings: ClearingSettings, source: Callable[[], Case]) -> None:
        super().__init__(settings)
        self._source = source
        self._zone = ZoneInfo(settings.timezone)

    @claim
    def takes(self, order: Order) -> bool:
        request = Request.of(order) if self._settings.follow_upstream else None
        return request is not None and isinstance(request.action, FOR_A_FEEDER)

    @on(OrderReceived)
    async def hear(self, fact: OrderReceived, fleet: Fleet) -> None:
        order = fact.order
        wanted = fact.claimed and self.takes(order) and not order.cancelled
        await self._replace(fleet, order.id, Request.of(order) if wanted else None)

    @on(MarketRequested)
    async def requested(self, fact: MarketRequested, fleet: Fleet) -> None:
        if fact.mechanism == self.handler_name:
            await self._replace(fleet, fact.request.id, fact.request)

    @on(MarketRequestCancelled)
    async def cancelled(self, fact: MarketRequestCancelled, fleet: Fleet) -> None:
        if fact.mechanism == self.handler_name:
            await self._replace(fleet, fact.request, None)
            await show(fleet, fact.request, "cancelled", report.request_result(fact.request))

    @on(ReplyReceived)
    async def replied(self, fact: ReplyReceived, fleet: Fleet) -> None:
        if fact.reply.status in DECLINES:
            await self._leave_out(fleet, fact.reply.device, fact.reply.dispatch)

    async def _follow_cancellation(self, fleet: Fleet, dispatch: Dispatch) -> None:
        await self._leave_out(fleet, dispatch.to, dispatch.id, or_tariff=True)

    async def _leave_out(
        self, fleet: Fleet, name: str, event: str, or_tariff: bool = False
    ) -> None:
        """The clearing waits on a timer, so that opt-outs which came together share one."""
        for day in await running(fleet, Day):
            if (position := day.positions.get(name)) is None or fleet.now() >= day.end:
                continue
            if position.control == event or (or_tariff and position.tariff == event):
                day.opted_out.add(name)
                await self._release(fleet, day, position)
                await keep(fleet, day)
                await fleet.set_timer(_AGAIN + key_of(day.id), fleet.now())

    @on(PricesLoaded)
    async def priced(self, fact: PricesLoaded, fleet: Fleet) -> None:
        for day in await running(fleet, Day) if fact.group in (ALL, self._group) else ():
            if day.requests and max(fact.start, fleet.now(), day.start) < min(fact.end, day.end):
                await fleet.set_timer(_AGAIN + key_of(day.id), fleet.now())

    @on(TimerFired)
    async def step(self, fact: TimerFired, fleet: Fleet) -> None:
        if day := await fleet.state.get(fact.name.removeprefix(_AGAIN), Day):
            await (self._again if fact.name.startswith(_AGAIN) else self._settle)(fleet, day)

    async def _replace(self, fleet: Fleet, request_id: str, request: Request | None) -> None:
        days = await running(fleet, Day)
        changed = [day for day in days if day.requests.pop(request_id, None)]
        plans: list[tuple[Day, Plan]] = []
        if request:
            try:
                request.check(fleet.now())
                given = await asyncio.to_thread(self._source)
                for new in self._days_of(request, fleet.now(), given.market.slots):
                    day = next((d for d in days if d.start == new.start), new)
                    day = replace(day, requests={**day.requests, request.id: request})
                    plans.append((day, await self._plan(fleet, given, day)))
            except TielineError as error:
                plans = []
                await self._refuse(fleet, request, error)
        for day, made in plans:
            await self._commit(fleet, day, made)
        for day in changed:
            if all(day.start != cleared.start for cleared, _ in plans):
                await self._again(fleet, day)

    def _days_of(self, request: Request, now: datetime, usual_slots: int) -> list[Day]:
        calendar, begins, days = Calendar(self._zone), max(request.start, now), []
        date, wall = calendar.day_of(begins) - DAY, self._settings.day_starts
        while (start := calendar.at(date, wall)) < request.end:
            if (end := calendar.at(date + DAY, wall)) > begins:
                slots = local_day.slots_in(end - start, usual_slots)
                days.append(Day(start, slots=slots, length=end - start, date=f"{date:%F}"))
            date += DAY
        return days

    async def _case_of(self, fleet: Fleet, given: Case, day: Day) -> Case:
        if local_day.slots_in(day.length, given.market.slots) != day.slots:
            raise TielineError(
                f"the day began with {day.slots} prices; keep that number until it ends"
            )
        around = day.start - _HOUR, day.end
        forecasts = await readings_of(fleet, self._group, *around, forecast=True)
        market = local_day.with_news(
            local_day.on_the_day(given.market, day, self._zone),
            day,
            await fleet.prices(self._group, day.start, day.end),
            history.by_slot(forecasts, day.start, day.length / day.slots, day.slots),
        )
        return Case(given.feeder, market, given.requested, given.past)

    async def _plan(self, fleet: Fleet, given: Case, day: Day) -> Plan:
        given = await self._case_of(fleet, given, day)
        members = {device.name for device in await fleet.devices(self._group)}
        trials: dict[str, Action] = {f.name: Setpoint(1) for f in given.market.facilities}
        trials |= {generator.name: ExportLimit(1) for generator in given.market.generators}
        reachable: set[str] = set()
        for name in members & trials.keys():
            trial = await fleet.dispatch(trials[name], to=name, duration=DAY, preview=True)
            reachable.update(trial.reached)
        return await asyncio.to_thread(plan, given, day, fleet.now(), reachable, self._settings)

    async def _again(self, fleet: Fleet, day: Day) -> None:
        """Give up the newest requests until the rest can be met. With none, let everyone go."""
        while day.requests and fleet.now() < day.end:
            try:
                made = await self._plan(fleet, await asyncio.to_thread(self._source), day)
            except TielineError as error:
                live = [r for r in day.requests.values() if r.end > fleet.now()]
                await self._refuse(
                    fleet, day.requests.pop((live or [*day.requests.values()])[-1].id), error
                )
            else:
                await self._commit(fleet, day, made)
                return
        for position in day.positions.values():
            await self._release(fleet, day, position)
        await keep(fleet, day)
        note = "No request is left, so the controls and tariffs have been cancelled."
        result = Result(title=f"Flexibility on {day.id}", notes=[note])
        await show(fleet, day.id, "cancelled", result)

    async def _refuse(self, fleet: Fleet, request: Request, error: TielineError) -> None:
        log.warning("the request for flexibility %s is not met: %s", request.id, error)
        if request.from_upstream and request.end > fleet.now():
            await fleet.upstream.answer(request.id, Answer(accept=False))
        note = f"Nothing is dispatched for this request: {error}"
        result = report.request_result(request.id, note)
        await show(fleet, request.id, _FAILURES.get(type(error), "declined"), result)

    async def _release(self, fleet: Fleet, day: Day, position: Position) -> None:
        for dispatch in filter(None, (position.control, position.tariff)):
            await fleet.cancel(dispatch)
        position.control = position.tariff = None
        position.held = _released(position, day, fleet.now())

    async def _commit(self, fleet: Fleet, day: Day, made: Plan) -> None:
        case, clearing, taking_part = made.case, made.clearing, set()
        for facility, kw, prices in zip(
            clearing.facilities, clearing.kw, clearing.facility_prices, strict=True
        ):
            await self._send(fleet, day, facility.name, facility.size_kw, kw, prices, case.past)
            taking_part.add(facility.name)
        for generator, kw in zip(case.market.generators, clearing.generated_kw, strict=True):
            if (generator.kw - kw).max() > _CURTAILED_KW:
                await self._send(
                    fleet, day, generator.name, max(generator.kw), -kw, None, case.past
                )
                taking_part.add(generator.name)
        for name in day.positions.keys() - taking_part:
            await self._release(fleet, day, day.positions[name])
            if name in made.outside:
                day.positions[name].kw[case.past :] = made.outside[name][case.past :].tolist()
        day.clearings += 1
        await keep(fleet, day, self._settles(day.end))
        title = f"Flexibility on {day.id}, for {', '.join(day.requests)}"
        times = [day.slot_start(slot) for slot in range(day.slots)]
        result = report.clearing_result(title, case, clearing, made.check, made.unasked_kw, times)
        if made.outside:
            outside = ", ".join(
                f"{n} ({'opted out' if n in day.opted_out else 'not reached'})"
                for n in made.outside
            )
            result.notes.append(f"Taken to heed the wholesale price alone: {outside}.")
        await show(fleet, f"{day.id}.{day.clearings}", "committed", result)
        for request in day.requests.values():
            if not request.from_upstream:  # the operator looks it up by its own id
                await show(fleet, request.id, "committed", result)

    async def _send(
        self,
        fleet: Fleet,
        day: Day,
        name: str,
        size_kw: float,
        kw: Floats,
        prices: Floats | None,
        past: int,
    ) -> None:
        """From the slot under way on. What has not changed is not sent again."""
        elapsed, length = day.elapsed(fleet.now()), day.length / day.slots
        first = min(math.floor(elapsed), day.slots - 1)
        new_kw = (kw.round(3) + 0.0).tolist()
        new_prices = [] if prices is None else (prices.round(5) + 0.0).tolist()
        blank = Position(new_kw, new_prices, size_kw, [False] * day.slots)
        position = day.positions.setdefault(name, blank)
        new_kw[:past], new_prices[:past] = position.kw[:past], position.prices[:past]

        async def reissue(earlier: str | None, actions: list[Action], program: str | None) -> str:
            if earlier:
                await fleet.cancel(earlier)
            schedule, start = _schedule(actions[first:], length), day.slot_start(first)
            run = f"{day.id}.{day.clearings + 1}"
            return (
                await fleet.dispatch(schedule, to=name, start=start, program=program, run=run)
            ).id

        if not position.control or new_kw != position.kw:
            # A slot that changes while it runs is one to which no meter can be held.
            goes_on = position.held[first] and new_kw[first] == position.kw[first]
            position.held[first:] = [True] * (day.slots - first)
            position.held[first] = goes_on or elapsed == first
            watts = [round(1000 * value) for value in new_kw]
            controls = [ExportLimit(-w) if prices is None else Setpoint(w) for w in watts]
            position.control = await reissue(position.control, [*controls], None)
        if new_prices and (not position.tariff or new_prices != position.prices):
            tariff = [Price(Decimal(f"{price:.5f}")) for price in new_prices]
            position.tariff = await reissue(position.tariff, [*tariff], self.name)
        position.kw, position.prices = new_kw, new_prices

    async def _settle(self, fleet: Fleet, day: Day) -> None:
        await self._enter_in_ledger(fleet, day, day.start, day.end)


def handler(settings: FlexibilitySettings) -> object:
    def read() -> Case:
        return Case(read_feeder(settings.feeder), read_market(settings.market))

    read()  # a faulty file stops the start, and not the first request
    return FlexibilityMarket(settings, read)
