"""The fog node's retailer: prices come down, readings and jobs come up, schedules go out."""

import asyncio
import contextlib
from datetime import datetime, timedelta
from functools import partial
from itertools import groupby
from zoneinfo import ZoneInfo

import numpy as np

from gridcore.bus import RefusedError, admit, claim, on
from gridcore.devices.names import ALL
from gridcore.facts import (
    IntervalClosed,
    JobReceived,
    OrderReceived,
    PricesLoaded,
    Started,
    TimerFired,
)
from gridcore.fleet import Fleet, NotFoundError, UnreachableError, books
from gridcore.uplink import Order
from gridcore.vocabulary import Device, Dispatch, Grant, Job, Price, Schedule, Setpoint
from market.history import Floats
from market.mechanism import Mechanism, members_of, show
from market.pricing import meters, settlement
from market.pricing.horizon import REACH, Horizon, hourly, local_time, money
from market.pricing.predictor import HOUR
from market.pricing.record import BillingDay, Booking, Hour
from market.pricing.report import plan_result
from market.pricing.scheduling import Plan, schedule
from market.pricing.settings import PricingSettings
from market.pricing.trade import Stores, Tariff, local_prices
from market.settlement import once
from market.settlement.settler import send_messages

_SECOND = timedelta(seconds=1)


def _plan_name(start: datetime) -> str:
    return f"plan-{start:%Y%m%dT%H%MZ}"


class Retailer(Mechanism[PricingSettings]):
    name = "pricing"
    rules = settlement.RULES

    def __init__(self, settings: PricingSettings) -> None:
        super().__init__(settings)
        self._zone = ZoneInfo(settings.timezone)

    @claim
    def takes(self, order: Order) -> bool:
        told = order.instruction
        action = told.steps[0].action if isinstance(told, Schedule) else told
        return self._settings.follow_upstream and isinstance(action, Price)

    def _is_ours(self, job: Job, device: Device) -> bool:
        return device.belongs_to(self._group) and job.price_per_kwh is None and job.energy_wh > 0

    @admit
    def admits(self, job: Job, device: Device, now: datetime) -> bool:
        if not self._is_ours(job, device):
            return False
        hours = max(0.0, (min(job.end, now + REACH) - max(job.start, now)) / HOUR)
        if not job.withdrawn and job.energy_wh > job.watts * hours + 1:
            raise RefusedError(
                f"{job.resource or job.id} needs {job.energy_wh:g} Wh, but {job.watts:g} W for the "
                f"{hours:.2f} h of its window in the next two days give less; widen the window"
            )
        return True

    @on(Started)
    async def begin(self, _: Started, fleet: Fleet) -> None:
        if await fleet.state.get("begun", bool) is None:
            await fleet.state.set("begun", True)
            await self._soon(fleet, "plan")
            await self._daily(fleet, "tomorrow", fleet.now())
            await self._daily(fleet, "bill", fleet.now())

    async def _daily(self, fleet: Fleet, name: str, after: datetime) -> None:
        hour = self._settings.plan_hour if name == "tomorrow" else 0
        delay = 0 if name == "tomorrow" else self._settings.settle_seconds
        moments = (local_time(after, self._zone, days, hour) for days in (0, 1))
        due = next(moment for moment in moments if moment > after)
        await fleet.set_timer(name, due + delay * _SECOND, due)

    async def _soon(self, fleet: Fleet, name: str) -> None:
        """A steady trickle of news must not put the timer off for ever."""
        now, due = fleet.now(), await fleet.state.get(f"due/{name}", datetime)
        if due is None or due <= now:
            due = now + self._settings.gather_seconds * _SECOND
            await fleet.state.set(f"due/{name}", due)
            await fleet.set_timer(name, due)

    @on(OrderReceived)
    async def hear(self, fact: OrderReceived, fleet: Fleet) -> None:
        if fact.claimed and self.takes(order := fact.order):
            orders = await fleet.state.get("orders", list[Order]) or []
            live = [
                one
                for one in [*(other for other in orders if other.id != order.id), order]
                if not one.cancelled
                and (one.duration is None or one.start + one.duration > fleet.now())
            ]
            await fleet.state.set("orders", live)
            await self._soon(fleet, "plan")

    @on(PricesLoaded)
    async def priced(self, fact: PricesLoaded, fleet: Fleet) -> None:
        if fact.group in (ALL, self._group) and fact.end > fleet.now():
            await self._soon(fleet, "plan")

    @on(JobReceived)
    async def book(self, fact: JobReceived, fleet: Fleet) -> None:
        job, key = fact.job, f"job/{fact.job.device}/{fact.job.id}"
        if (earlier := await fleet.state.get(key, Booking)) is not None:
            if earlier.job == job:
                return
            await fleet.state.delete(key)
            if earlier.dispatch:
                await fleet.cancel(earlier.dispatch)
        with contextlib.suppress(NotFoundError):
            device = await fleet.device(job.device)
            if fact.claimed and not job.withdrawn and self._is_ours(job, device):
                await fleet.state.set(key, Booking(job))
                known = await fleet.state.get(f"scheduled/{job.device}", set[str]) or set()
                await fleet.state.set(f"scheduled/{job.device}", known | {job.resource} - {""})
                await self._soon(fleet, "place")

    @on(IntervalClosed, every=HOUR, after=timedelta(minutes=5))
    async def digest(self, _: IntervalClosed, fleet: Fleet) -> None:
        await meters.past(fleet, self._settings)

    @on(TimerFired)
    async def step(self, fact: TimerFired, fleet: Fleet) -> None:
        with contextlib.suppress(NotFoundError):
            if fact.name == "bill":
                await self._bill(fleet, datetime.fromisoformat(fact.data))
            elif fact.name in ("plan", "place", "tomorrow"):
                await self._plan(fleet, afresh=fact.name != "place")
        if fact.name in ("tomorrow", "bill"):
            after = datetime.fromisoformat(fact.data) if fact.name == "bill" else fleet.now()
            await self._daily(fleet, fact.name, after)

    async def _stores(self, fleet: Fleet, homes: list[str], pv: Floats) -> Stores:
        known, rows = await fleet.capabilities(self._group), np.zeros((3, len(homes)))
        for index, home in enumerate(homes):
            if (told := known.get(home)) and (wh := told.capacity_wh):
                rows[:, index] = (
                    wh,
                    wh * (told.state_of_charge or 0),
                    told.max_discharge_watts or wh,
                )
        return Stores(pv * (rows[0] > 0)[:, None], *rows / 1000)

    async def _plan(self, fleet: Fleet, afresh: bool) -> None:
        """Afresh: prices, batteries and all jobs not begun. Otherwise only new jobs."""
        now, settings = fleet.now(), self._settings
        homes = sorted(device.name for device in await members_of(fleet, self._group))
        place = {home: index for index, home in enumerate(homes)}
        moving, standing = await self._jobs(fleet, place, afresh)
        if not (moving or (afresh and homes)):
            return
        orders = await fleet.state.get("orders", list[Order]) or []
        days = 1 + (now >= local_time(now, self._zone, 0, settings.plan_hour))
        ends = [order.start + order.duration for order in orders if order.duration]
        ends += [one.job.end for one in moving.values()]
        horizon = Horizon.until(max([local_time(now, self._zone, days), *ends]), now, self._zone)
        if afresh:
            await fleet.state.set("run", _plan_name(horizon.times[0]))
        loaded = await fleet.prices(self._group, horizon.times[0], horizon.times[-1] + HOUR)
        tariff = horizon.tariff(orders, settings, loaded)
        ahead = await meters.expect(fleet, settings, homes, horizon.times)
        stores = await self._stores(fleet, homes, ahead[:, 1])
        fixed = ahead[:, 0] - (ahead[:, 1] - stores.pv)  # PV with no battery is used as it comes
        for one in standing:
            fixed[place[one.job.device]] += [(one.kwh or {}).get(at, 0) for at in horizon.times]
        hours = await fleet.state.get("hours", dict[datetime, Hour]) or {}
        if not afresh:
            fixed[0] -= [hours[at].released if at in hours else 0 for at in horizon.times]
        tasks = [horizon.task(one.job, place[one.job.device]) for one in moving.values()]
        plan = await asyncio.to_thread(
            schedule,
            fixed,
            tasks,
            tariff,
            stores if afresh else None,
            paper=settings.mode == "paper",
        )
        for (key, one), kwh in zip(moving.items(), plan.jobs, strict=True):
            await self._place(fleet, horizon, one, kwh)
            await fleet.state.set(key, one)
        if afresh:
            await self._announce(fleet, horizon, homes, tariff, stores, plan, hours)

    async def _jobs(
        self, fleet: Fleet, homes: dict[str, int], afresh: bool
    ) -> tuple[dict[str, Booking], list[Booking]]:
        """Those to place, by key, and those that stay as they are."""
        now, moving, standing = fleet.now(), {}, []
        booked = await fleet.state.items("job/", Booking)
        # Ids may be random, and the order decides among plans that are equally good.
        for key in sorted(booked, key=lambda k: (booked[k].job.device, booked[k].job.resource)):
            one = booked[key]
            begun = one.kwh and max(min(one.kwh), one.job.start) <= now
            if one.job.device not in homes or (one.kwh is not None and one.job.end <= now):
                await fleet.state.delete(key)
            elif one.kwh is None or (afresh and not begun):
                moving[key] = one
            else:
                standing.append(one)
        return moving, standing

    async def _place(self, fleet: Fleet, horizon: Horizon, one: Booking, kwh: Floats) -> None:
        job, (grant, steps) = one.job, horizon.answer(one.job, kwh)
        placed = {
            at: round(e, 4) for at, e in zip(horizon.times, kwh.tolist(), strict=True) if e > 0.001
        }
        if placed == one.kwh:
            return
        if one.dispatch:
            await fleet.cancel(one.dispatch)
        one.kwh, one.dispatch = placed, None
        with contextlib.suppress(UnreachableError):
            await fleet.send(grant, to=job.device)
            # With no resource named, a set-point would be taken for the whole home's.
            if steps and job.resource:
                start = max(job.start, horizon.now)
                sent = await fleet.dispatch(
                    steps,
                    to=job.device,
                    start=start,
                    resource=job.resource,
                    run=await fleet.state.get("run", str),
                )
                one.dispatch = sent.id

    async def _announce(
        self,
        fleet: Fleet,
        horizon: Horizon,
        homes: list[str],
        tariff: Tariff,
        stores: Stores,
        plan: Plan,
        hours: dict[datetime, Hour],
    ) -> None:
        (buy, sell), times = local_prices(plan.net, tariff), horizon.times
        if self._settings.mode == "paper":
            buy = np.where(tariff.peak, sell, buy)
        if times[0] in hours:  # the hour under way keeps its price
            buy[0], sell[0] = hours[times[0]].buy, hours[times[0]].sell
        for slot, at in enumerate(times):
            released = plan.released[:, slot].sum()
            terms = buy[slot], sell[slot], released, tariff.price[slot]
            hours[at] = Hour(*(round(float(x), 5) for x in terms))
        await fleet.state.set("hours", hours)
        await once.claim(
            fleet, settlement.claims_of(self.handler_name, self._settings, homes, times)
        )
        for dispatch in await fleet.state.get("sent", list[str]) or []:
            with contextlib.suppress(NotFoundError):
                await fleet.cancel(dispatch)
        sent, name = [], _plan_name(times[0])
        for index, home in enumerate(homes):
            own = np.where(plan.net[index] < -1e-3, sell, buy)
            prices = hourly(map(Price, map(money, own), tariff.peak.tolist()))
            with contextlib.suppress(UnreachableError):
                sent.append(
                    await fleet.dispatch(
                        prices, to=home, start=times[0], program=self.name, run=name
                    )
                )
            drawn = 1000 * (stores.pv[index] - plan.released[index])
            for at_peak, run in groupby(range(len(times)), lambda slot: tariff.peak[slot]):
                if at_peak and stores.capacity[index] and (slots := list(run)):
                    steps = hourly(Setpoint(round(drawn[slot])) for slot in slots)
                    start, battery = times[slots[0]], self._settings.battery_resources[0]
                    with contextlib.suppress(UnreachableError):
                        sent.append(
                            await fleet.dispatch(
                                steps, to=home, start=start, resource=battery, run=name
                            )
                        )
        await fleet.state.set("sent", [one.id for one in sent])
        result = plan_result(times, plan, tariff, (buy, sell))
        await show(fleet, name, "committed", result)

    async def _bill(self, fleet: Fleet, end: datetime) -> None:
        start = local_time(end, self._zone, -1)
        hours = await fleet.state.get("hours", dict[datetime, Hour]) or {}
        day = BillingDay(
            f"{start.astimezone(self._zone):%F}",
            start,
            end,
            [device.name for device in await members_of(fleet, self._group)],
            {at: hour for at, hour in hours.items() if start <= at < end},
        )
        if day.homes and day.hours:
            await self._enter_in_ledger(fleet, day, start, end)
        await fleet.state.set("hours", {at: hour for at, hour in hours.items() if at >= end})

    async def _follow_cancellation(self, fleet: Fleet, dispatch: Dispatch) -> None:
        """A cancelled job is dropped. The prices that were announced are still billed."""
        for key, one in (await fleet.state.items(f"job/{dispatch.to}/", Booking)).items():
            if one.dispatch == dispatch.id:
                await fleet.state.delete(key)
                none = Grant(
                    job=one.job.id, energy_wh=0, watts=0, start=one.job.start, end=one.job.start
                )
                await send_messages(fleet, dispatch.to, none)
        sent = await fleet.state.get("sent", list[str]) or []
        if dispatch.id in sent and dispatch.run:
            sent.remove(dispatch.id)
            await fleet.state.set("sent", sent)
            shown = partial(books.find_runs, mechanism=self.handler_name, run=dispatch.run)
            for run in await fleet.read(shown):
                what = "battery's set-points" if dispatch.resource else "prices"
                run.result.notes.append(f"The operator cancelled the {what} of {dispatch.to}.")
                await show(fleet, run.run, "committed" if sent else "cancelled", run.result)


def handler(settings: PricingSettings) -> object:
    return Retailer(settings)
