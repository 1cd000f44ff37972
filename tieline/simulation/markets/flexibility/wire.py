"""A day of the flexibility market through three tiers: utility, market operator and facilities."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from gridcore.clock import SimulatedClock
from gridcore.results import Figure, Result
from gridcore.uplink import Answer, Follower, Order
from gridcore.vocabulary import (
    Action,
    Bill,
    Capability,
    ExportLimit,
    ImportLimit,
    Limits,
    Message,
    Price,
    Reading,
    Setpoint,
)
from market.flexibility import ac, network
from market.flexibility.case import Case
from market.flexibility.facilities import price_takers
from market.flexibility.handlers import FlexibilityMarket
from market.flexibility.settings import ClearingSettings
from tieline.agents.uplinks import ProtocolName
from tieline.simulation.markets.flexibility.scenario import MIDNIGHT, Scenario
from tieline.simulation.markets.tiers import GROUP, NODE, two_tiers
from tieline.simulation.neighbourhood import Neighbourhood, protocols_for

POLL = timedelta(minutes=10)
_HOUR = timedelta(hours=1)
_GOOD = ("committed", "settled")


class Site(Follower):
    """A facility or a generator. It aims at its control, and with none does as it would alone.

    `stray_kw` is what it draws beside that in each slot, which no control reaches.
    """

    def __init__(self, alone_kw: Sequence[float], takes_part: bool = True) -> None:
        self._alone_kw = alone_kw
        self.stray_kw: Sequence[float] = [0.0] * len(alone_kw)
        self.takes_part = takes_part
        self.orders: dict[str, Order] = {}
        self.bills: list[Bill] = []
        self._in_force: Sequence[Order] = ()

    async def on_order(self, order: Order) -> Answer:
        self.orders[order.id] = order
        return Answer(accept=self.takes_part or isinstance(order.action_at(order.start), Price))

    async def on_change(self, in_force: Sequence[Order], defaults: Limits) -> None:
        self._in_force = in_force

    async def on_message(self, message: Message) -> None:
        if isinstance(message, Bill):
            self.bills.append(message)

    def told(self, moment: datetime) -> list[Action]:
        """What the orders that it has heard of, and that stand, say for a moment."""
        return [action for o in self.orders.values() if (action := o.action_at(moment))]

    def watts(self, slot: int, moment: datetime) -> float:
        return self._aimed_at(slot, moment) + 1000 * self.stray_kw[slot]

    def _aimed_at(self, slot: int, moment: datetime) -> float:
        alone = 1000 * self._alone_kw[slot]
        for order in self._in_force:
            match order.action_at(moment):
                case Setpoint(watts) | ImportLimit(watts):  # over IEEE 2030.5, a load's is a limit
                    return watts
                case ExportLimit(watts):
                    return max(alone, -watts)
        return alone


def sites_of(case: Case, opt_out: Sequence[str] = ()) -> dict[str, Site]:
    market = case.market
    names = [facility.name for facility in market.facilities]
    alone = dict(zip(names, price_takers(market.facilities, market.prices).tolist(), strict=True))
    alone |= {g.name: [-kw for kw in g.kw] for g in market.generators}
    return {name: Site(kw, name not in opt_out) for name, kw in alone.items()}


@dataclass(frozen=True)
class Tiers:
    clock: SimulatedClock
    utility: Neighbourhood
    street: Neighbourhood
    sites: Mapping[str, Site]
    slots: int

    async def polls(self, count: int) -> None:
        for _ in range(count):
            await self.clock.skip_to(self.clock.now() + POLL)

    async def live(self, first: int, after: int) -> None:
        """Each site reports each slot as it ends."""
        length = 24 * _HOUR / self.slots
        for slot in range(first, after):
            start = MIDNIGHT + slot * length
            await self.clock.skip_to(start)
            drawn = {name: round(site.watts(slot, start)) for name, site in self.sites.items()}
            await self.clock.skip_to(start + length)
            readings = {
                name: Reading(quantity="power", value=watts, start=start, duration=length)
                for name, watts in drawn.items()
            }
            await asyncio.gather(*(self.street.uplinks[n].report([r]) for n, r in readings.items()))


@contextlib.asynccontextmanager
async def tiers(
    case: Case,
    sites: Mapping[str, Site],
    settings: ClearingSettings,
    folder: Path,
    protocols: Mapping[str, ProtocolName] | None = None,
    upstream: ProtocolName = "sep2",
) -> AsyncIterator[Tiers]:
    """Everyone is connected, two hours before the day."""
    clock = SimulatedClock(MIDNIGHT - 2 * _HOUR)
    settings = replace(settings, group=GROUP, follow_upstream=True, day_starts=MIDNIGHT.time())
    handlers = [FlexibilityMarket(settings, lambda: case)]
    both = two_tiers(folder, clock, upstream, poll=POLL, interval=_HOUR, handlers=handlers)
    async with both as (utility, street):
        length = timedelta(hours=case.market.hours)
        await street.connect(sites, group=GROUP, sampling=length, protocols=protocols)
        for generator in case.market.generators:
            rating = Capability(kind="generator", max_watts=round(1000 * max(generator.kw)))
            await street.uplinks[generator.name].describe(rating)
        made = Tiers(clock, utility, street, sites, case.market.slots)
        await made.polls(1)
        yield made


async def run(
    scenario: Scenario, case: Case, limit_kw: float, folder: Path, seed: int = 1
) -> Result:
    """The utility limits the import, some opt out, and the day is metered and settled."""
    smallest = min(case.market.facilities, key=lambda facility: facility.size_kw).name
    sites = sites_of(case, [smallest] if scenario.opt_out is None else scenario.opt_out)
    market, draw = case.market, np.random.default_rng([seed, 2])
    alone = price_takers(market.facilities, market.prices)
    for facility, kw in zip(market.facilities, alone, strict=True):
        own = draw.normal(scenario.own_load, scenario.error, market.slots)
        sites[facility.name].stray_kw = (own * np.abs(kw).mean()).tolist()
    start, end = scenario.window
    protocols = protocols_for(sites, scenario.protocol)
    async with tiers(case, sites, scenario.flexibility, folder, protocols) as net:
        limit = ImportLimit(round(1000 * limit_kw))
        await net.utility.head_end.fleet.dispatch(limit, to=NODE, start=start, duration=end - start)
        await net.polls(5)
        told = [site.told(start) for site in sites.values()]
        await net.live(0, net.slots)
        await net.polls(1)
        await net.clock.skip_to(
            net.clock.now() + scenario.flexibility.settle_seconds * _HOUR / 3600
        )
        fleet, length = net.street.head_end.fleet, 24 * _HOUR / net.slots
        runs = await fleet.books.runs()
        asked = range((start - MIDNIGHT) // length, -((MIDNIGHT - end) // length))
        metered = {
            slot: await fleet.mean_power(
                GROUP, MIDNIGHT + slot * length, MIDNIGHT + (slot + 1) * length
            )
            for slot in asked
        }
    fixed = network.fixed_load(case)[0].sum(0)
    peak = max(float(fixed[slot]) + sum(watts.values()) / 1000 for slot, watts in metered.items())
    stray = np.array([sites[facility.name].stray_kw for facility in market.facilities])
    drawn, made = alone + stray, network.available_kw(case)
    no_market = network.flows(case, drawn, made).kw[0, asked].max()
    for slot, watts in metered.items():
        drawn[:, slot] = [watts.get(facility.name, 0) / 1000 for facility in market.facilities]
        made[:, slot] = [-watts.get(generator.name, 0) / 1000 for generator in market.generators]
    flows = network.flows(case, drawn, made)
    at_the_head = (flows.kw[0] + ac.check(case.feeder, flows).losses_kw)[asked].max()
    tariffs = sum(any(isinstance(action, Price) for action in actions) for actions in told)
    controls = sum(any(not isinstance(action, Price) for action in actions) for actions in told)
    figures = [
        Figure("requested_limit", limit.watts / 1000, "kW", note="from the utility, over the wire"),
        Figure("metered_import", round(peak, 2), "kW", note="the most then, with the fixed loads"),
        Figure("import_with_losses", round(at_the_head, 2), "kW", note="by the AC power flow"),
        Figure("import_no_market", round(no_market, 2), "kW", note="at the wholesale price alone"),
        Figure("clients_with_controls", controls),
        Figure("clients_with_tariffs", tariffs),
    ]
    failures = [note for one in runs if one.status not in _GOOD for note in one.result.notes]
    settled = next((one.result for one in runs if one.status == "settled"), Result())
    return replace(settled, figures=[*figures, *settled.figures], notes=failures)
