"""The auctioneer: for each slot it calls for bids, closes the gate and settles."""

import asyncio
import contextlib
from datetime import datetime, timedelta
from decimal import Decimal

import numpy as np

from gridcore.bus import RefusedError, admit, on
from gridcore.facts import JobReceived, Started, TimerFired
from gridcore.fleet import ConflictError, Fleet, NotFoundError, UnreachableError
from gridcore.fleet.prices import mean_over
from gridcore.vocabulary import Capability, Device, Dispatch, Grant, Job, Notice, Price
from market.auction import bids, bills, experts, meters, settlement
from market.auction.clearing import Step, clear
from market.auction.record import Member, Slot, slot_id
from market.auction.report import result_of
from market.auction.settings import AuctionSettings
from market.auction.sources import Sources, cover, with_award
from market.history import Floats
from market.mechanism import (
    Mechanism,
    Status,
    forget,
    keep,
    key_of,
    members_of,
    show,
)
from market.settlement import once
from market.settlement.once import BilledElsewhere
from market.settlement.settler import send_messages

_GRACE = timedelta(seconds=2)  # for a bid that was admitted as the gate closed to be committed
_Weights = dict[str, list[list[float]]]
_FIRST_WEIGHTS = [[float(experts.FIRST_WEIGHT)] * len(experts.NAMES)] * 2


def _stored_wh(told: Capability | None, hours: float) -> int:
    if told is None or told.online is False:
        return 0
    held = (told.capacity_wh or 0) * (told.state_of_charge or 0)
    rate = told.max_discharge_watts
    return round(held if rate is None else min(held, rate * hours))


def _grant(job: Job, wh: int) -> Grant:
    watts = wh / ((job.end - job.start) / timedelta(hours=1))
    end = job.end if wh else job.start
    return Grant(job=job.id, energy_wh=wh, watts=watts, start=job.start, end=end)


class Auctioneer(Mechanism[AuctionSettings]):
    """Each step commits with the timer for the next, so a restart neither skips nor repeats one."""

    name = "auction"
    rules = settlement.RULES

    def _is_bid(self, job: Job, device: Device) -> bool:
        return device.belongs_to(self._group) and job.price_per_kwh is not None

    @admit
    def admits(self, job: Job, device: Device, now: datetime) -> bool:
        if not self._is_bid(job, device):
            return False
        if not job.withdrawn:
            if fault := bids.fault_alone(job, self._settings, now):
                raise RefusedError(fault)
        elif (job.start - now).total_seconds() <= self._settings.lead_seconds:
            raise RefusedError("the withdrawal is late: a bid is binding once its gate has closed")
        return True

    @on(Started)
    async def begin(self, _: Started, fleet: Fleet) -> None:
        if await fleet.state.get("begun", bool) is None:
            await fleet.state.set("begun", True)
            start = self._settings.first_open(fleet.now())
            await fleet.set_timer("call", self._settings.call(start), start)

    @on(JobReceived)
    async def take(self, fact: JobReceived, fleet: Fleet) -> None:
        job = fact.job
        with contextlib.suppress(NotFoundError):
            device = await fleet.device(job.device)
            if job.withdrawn or (fact.claimed and self._is_bid(job, device)):
                await self._enter(fleet, job)

    async def _enter(self, fleet: Fleet, job: Job) -> None:
        key = f"bid/{slot_id(self._settings.slot_of(job.start))}/{job.device}"
        known = await fleet.state.get(key, list[Job]) or []
        steps = [step for step in known if step.id != job.id]
        if job in known or (job.withdrawn and steps == known):
            return
        if not job.withdrawn:
            closed = await fleet.state.get("closed", datetime)
            late = "it is late: the gate had closed" if closed and job.start <= closed else None
            if fault := late or bids.fault_among(job, steps, self._settings):
                text = f"Your bid for {job.start:%F %R} UTC is refused: {fault}."
                notice = Notice(topic="bid", text=text, start=fleet.now(), end=job.end)
                await send_messages(fleet, job.device, _grant(job, 0), notice)
            else:
                steps.append(job)
        await (fleet.state.set(key, steps) if steps else fleet.state.delete(key))

    @on(TimerFired)
    async def step(self, fact: TimerFired, fleet: Fleet) -> None:
        if fact.name == "call":
            start = datetime.fromisoformat(fact.data)
            await self._call(fleet, start)
            following = self._settings.slot_of(start) + self._settings.slot
            await fleet.set_timer("call", self._settings.call(following), following)
        elif slot := await fleet.state.get(fact.name, Slot):
            await (self._settle if slot.cleared else self._close)(fleet, slot)

    async def _roster(self, fleet: Fleet) -> list[str]:
        """Its order settles ties and makes the clusters."""
        return [device.name for device in await members_of(fleet, self._group)]

    async def _call(self, fleet: Fleet, start: datetime) -> None:
        settings = self._settings
        end = start + settings.slot
        loaded = await fleet.prices(settings.group, start, end)
        grid_price = mean_over(loaded, start, end, settings.grid_price(start))
        slot = Slot(
            start=start,
            end=end,
            grid_price=grid_price,
            ask=min(grid_price, settings.ask_beside(grid_price)),
            neighbour_share=settings.neighbour_share,
        )
        if homes := await self._roster(fleet):
            slot.members = await self._foresee(fleet, homes, start)
        wanted = settings.supply_share * sum(m.sources.grid for m in slot.members.values())
        slot.supply_wh = round(
            wanted if settings.supply_kwh is None else 1000 * settings.supply_kwh
        )
        if grid_price < 0:
            slot.supply_wh = 0
            slot.notes.append("Nothing is sold: the grid's price is negative.")
        if settings.mode == "paper":
            slot.supply_wh -= slot.supply_wh % 1000
        if homes and fleet.now() < settings.gate(start):
            slot.price_event = await self._send_price(fleet, slot, Price(slot.ask), settings.group)
        await self._keep(fleet, slot, "open", settings.gate(start) + _GRACE)

    async def _foresee(self, fleet: Fleet, homes: list[str], start: datetime) -> dict[str, Member]:
        settings, count = self._settings, len(homes)
        until = settings.slot_of(settings.call(start))
        past = await meters.past(fleet, settings, homes, until)
        ahead, period = (start - until) // settings.slot + 1, timedelta(days=1) // settings.slot
        advised = experts.advice(past, ahead, period)
        weights = await fleet.state.get("weights", _Weights) or {}
        rows = [weights.get(home, _FIRST_WEIGHTS)[part] for part in (0, 1) for home in homes]
        wh = np.rint(1000 * experts.forecast(advised, np.array(rows))).astype(int).tolist()
        (foretold,) = await meters.read(fleet, settings, start, forecast=True)
        for n, home in enumerate(homes):
            if home in foretold:
                wh[n], wh[count + n], _ = foretold[home]
        told = await fleet.capabilities(settings.group)
        stored = [_stored_wh(told.get(home), settings.slot_seconds / 3600) for home in homes]
        covered = cover(wh[:count], wh[count:], stored, settings.cluster_size)
        return {
            home: Member(
                sources=covered[n],
                forecast_wh=wh[n],
                spread_wh=(round(1000 * advised[n].min()), round(1000 * advised[n].max())),
                advice=advised[n::count].round(4).tolist(),
            )
            for n, home in enumerate(homes)
        }

    async def _close(self, fleet: Fleet, slot: Slot) -> None:
        prefix, homes = f"bid/{slot.id}/", await self._roster(fleet)
        jobs = await fleet.state.items(prefix, list[Job])
        if fleet.now() >= slot.start:
            slot.supply_wh = 0
            slot.notes.append("Nothing was sold: the head-end was down until the slot had begun.")
        declared = await fleet.standing_terms(self._group) if homes else {}
        cap = max(slot.grid_price, Decimal(0))
        steps = {
            home: [bids.step_of(job, cap) for job in jobs.get(prefix + home, [])]
            or bids.standing(declared.get(home), cap, self._settings)
            for home in homes
        }
        supply = [Step(slot.supply_wh, max(slot.ask, Decimal(0)))]
        outcome = await asyncio.to_thread(clear, steps, supply, self._settings.mode)
        slot.cleared, slot.asks = True, bills.round_down(outcome.asks)
        slot.welfare = float(outcome.welfare)
        slot.members = {h: slot.members.get(h) or Member(sources=Sources(use=0)) for h in homes}
        for home, member in slot.members.items():
            member.bid_wh = sum(step.wh for step in steps[home])
            member.award_wh, member.payment, member.rebate = bills.rounded(outcome.awards[home])
            member.sources = with_award(member.sources, member.award_wh)
            await self._announce(fleet, slot, home, jobs.get(prefix + home, []))
        for key in await fleet.state.items("bid/", object):  # with those that came too late
            if key.split("/")[1] <= slot.id:
                await fleet.state.delete(key)
        await fleet.state.set("closed", slot.start)
        await once.claim(fleet, settlement.claims_of(self.handler_name, self._settings, slot))
        await self._show_price(fleet, slot)
        await self._keep(fleet, slot, "committed", self._settles(slot.end))

    async def _announce(self, fleet: Fleet, slot: Slot, home: str, jobs: list[Job]) -> None:
        member, now = slot.members[home], fleet.now()
        left = member.award_wh
        for job in jobs:  # from the highest price down
            won = min(left, int(job.energy_wh))
            left -= won
            await send_messages(fleet, home, _grant(job, won))
        if now < slot.start:
            notice = Notice(topic="auction", text=slot.outlook(member), start=now, end=slot.end)
            await send_messages(fleet, home, slot.bill(member, final=False), notice)

    async def _show_price(self, fleet: Fleet, slot: Slot) -> None:
        """The ask was for bids. What a home pays beyond its award is the grid's price."""
        if slot.price_event is None or fleet.now() + _GRACE >= slot.end:
            return
        price = Price(slot.grid_price)
        elsewhere = await BilledElsewhere.read(fleet, self.handler_name, slot.start, slot.end)
        ours = [h for h in slot.members if elsewhere.share_left(h, slot.start, slot.end)]
        with contextlib.suppress(ConflictError, NotFoundError, UnreachableError):
            if len(ours) == len(slot.members):
                await fleet.modify(slot.price_event, price)
                return
        await fleet.cancel(slot.price_event)
        slot.price_event = None
        for home in ours:
            await self._send_price(fleet, slot, price, home)

    async def _send_price(self, fleet: Fleet, slot: Slot, price: Price, to: str) -> str | None:
        length = slot.end - slot.start
        with contextlib.suppress(UnreachableError):
            sent = await fleet.dispatch(
                price, to=to, start=slot.start, duration=length, program=self.name, run=slot.id
            )
            return sent.id
        return None

    async def _follow_cancellation(self, fleet: Fleet, dispatch: Dispatch) -> None:
        """Without its call for bids, nothing is sold. Awards that were made are binding."""
        slot = await fleet.state.get(key_of(slot_id(dispatch.start)), Slot)
        if slot is None or slot.price_event != dispatch.id:
            return
        slot.price_event = None
        if slot.cleared:
            slot.notes.append("The operator cancelled the price's event. The awards stand.")
        else:
            slot.supply_wh = 0
            slot.notes.append("Nothing is sold: the operator cancelled the call for bids.")
        await keep(fleet, slot)
        await show(fleet, slot.id, "committed" if slot.cleared else "cancelled", result_of(slot))

    async def _settle(self, fleet: Fleet, slot: Slot) -> None:
        if not slot.members:
            await forget(fleet, slot)
            return
        (metered,) = await meters.read(fleet, self._settings, slot.start)
        await self._learn(fleet, slot, metered)
        await self._enter_in_ledger(fleet, slot, slot.start, slot.end)

    async def _learn(self, fleet: Fleet, slot: Slot, metered: meters.Metered) -> None:
        known = await fleet.state.get("weights", _Weights) or {}
        weights = {home: known.get(home, _FIRST_WEIGHTS) for home in slot.members}
        for home, member in slot.members.items():
            if member.advice and home in metered:
                actual: Floats = np.array(metered[home][:2]) / 1000
                moved = experts.reweigh(np.array(weights[home]), np.array(member.advice), actual)
                weights[home] = moved.tolist()
        await fleet.state.set("weights", weights)

    async def _keep(self, fleet: Fleet, slot: Slot, status: Status, due: datetime) -> None:
        await keep(fleet, slot, due)
        if slot.members:
            await show(fleet, slot.id, status, result_of(slot))


def handler(settings: AuctionSettings) -> object:
    return Auctioneer(settings)
