"""An evening of community auctions, through a head-end and homes on both protocols."""

import asyncio
from collections import defaultdict
from datetime import datetime, timedelta
from decimal import Decimal
from pathlib import Path

import numpy as np

from gridcore.clock import SimulatedClock
from gridcore.results import Chart, Figure, Result, Series, Table
from gridcore.uplink import Answer, Follower, Order, Uplink
from gridcore.vocabulary import Bill, Capability, Grant, Job, Message, Price, Reading
from market.auction import experts
from tieline.simulation.markets.auction.scenario import (
    Community,
    Household,
    Scenario,
    in_local_time,
)
from tieline.simulation.markets.scenario import check_names
from tieline.simulation.markets.tiers import GROUP, table_of
from tieline.simulation.neighbourhood import Neighbourhood, protocols_for

HOUR = timedelta(hours=1)
_POLL = timedelta(minutes=10)


class _Home(Follower):
    uplink: Uplink

    def __init__(self, scenario: Scenario, town: Community, number: int, seed: int) -> None:
        self._scenario, self._town, self._number = scenario, town, number
        self._household = Household(scenario, town.names[number], seed)
        self._shifted: dict[int, int] = {}
        self._last_bid: int | None = None
        self.stored_wh = 1000 * scenario.battery_kwh if number % 8 == 1 else 0
        self.won: dict[datetime, dict[str, float]] = defaultdict(dict)
        self.bills: dict[tuple[datetime, bool], Bill] = {}

    def _net_wh(self, hour: int) -> int:
        town, number = self._town, self._number
        return round(1000 * float(town.use[number, hour] - town.generation[number, hour]))

    def _act_on_award(self) -> None:
        if (hour := self._last_bid) is not None and hour not in self._shifted:
            won = sum(self.won[self._town.times[hour]].values())
            self._shifted[hour] = self._household.shift(round(won))

    async def on_order(self, order: Order) -> Answer:
        hour = (order.start - self._town.times[0]) // HOUR
        ours = 0 <= hour - self._town.first < self._scenario.hours
        if isinstance(order.instruction, Price) and ours and hour != self._last_bid:
            self._act_on_award()
            self._last_bid, price = hour, self._scenario.auction.grid_price(order.start)
            for n, step in enumerate(self._household.bid(max(0, self._net_wh(hour)), price)):
                job = Job(
                    id=f"{hour}.{n}",
                    energy_wh=step.wh,
                    watts=step.wh,
                    start=order.start,
                    end=order.start + HOUR,
                    price_per_kwh=Decimal(str(step.price)),
                )
                await self.uplink.request(job)
        return Answer()

    async def on_message(self, message: Message) -> None:
        if isinstance(message, Grant):
            self.won[message.start][message.job] = message.energy_wh
        elif isinstance(message, Bill):
            self.bills[message.start, message.final] = message

    async def meter(self, hours: range) -> None:
        if self._last_bid in hours:
            self._act_on_award()
        readings = []
        for hour in hours:
            net = self._net_wh(hour) + self._shifted.get(hour, 0)
            drawn = min(max(net, 0), self.stored_wh) if hour >= self._town.first else 0
            self.stored_wh -= drawn
            made = round(1000 * self._town.generation[self._number, hour])
            start = self._town.times[hour]
            readings += [
                Reading(quantity="energy", value=wh, resource=part, start=start, duration=HOUR)
                for part, wh in (("", net - drawn), ("pv", -made), ("battery", -drawn))
                if wh or not part
            ]
        await self.uplink.report(readings)
        if self._number % 8 == 1 and (size := 1000 * self._scenario.battery_kwh):
            told = Capability(
                kind="storage", capacity_wh=size, state_of_charge=self.stored_wh / size
            )
            await self.uplink.describe(told)


async def run(scenario: Scenario, town: Community, seed: int, folder: Path) -> Result:
    check_names("cut_off", scenario.cut_off, town.names)
    scenario = in_local_time(scenario, town)
    homes = {name: _Home(scenario, town, n, seed) for n, name in enumerate(town.names)}
    first, starts = town.first, town.times[town.first : town.first + scenario.hours]
    clock = SimulatedClock(starts[0] - 2 * HOUR + timedelta(minutes=1))
    market = {"auction": table_of(scenario.auction)}
    async with Neighbourhood(folder, clock, poll=_POLL, market=market) as street:
        protocols = protocols_for(town.names, scenario.protocol)
        await street.connect(homes, group=GROUP, sampling=HOUR, protocols=protocols)
        for name, home in homes.items():
            home.uplink = street.uplinks[name]
            await home.meter(range(max(0, first - 2 - 24 * experts.DAYS), first - 2))
        await clock.advance(2 * _POLL)
        for name in scenario.cut_off:
            await street.uplinks.pop(name).close()
        for hour in range(first - 2, first + scenario.hours):
            await clock.advance(town.times[hour] + HOUR - clock.now())
            await asyncio.gather(*(homes[n].meter(range(hour, hour + 1)) for n in street.uplinks))
        await clock.advance(3 * _POLL)
        books = street.head_end.fleet.books
        runs = sorted((r for r in await books.runs() if r.status == "settled"), key=lambda r: r.run)
        balance = sum(entry.amount for entry in await books.entries())
    return _summary(scenario, starts, [one.result for one in runs], homes, float(balance))


def _summary(
    scenario: Scenario,
    starts: list[datetime],
    slots: list[Result],
    homes: dict[str, _Home],
    balance: float,
) -> Result:
    columns = slots[0].tables[0].columns
    cells = np.array([[row[1:] for row in slot.tables[0].rows] for slot in slots], float)
    of = dict(zip(columns[1:], cells.transpose(2, 0, 1), strict=True))  # each is slots × homes
    prices = np.array([float(scenario.auction.grid_price(start)) for start in starts])
    alone = prices @ of["use_kwh"]
    no_market = prices @ (of["use_kwh"] - of["own_kwh"])
    asks = np.array([float(scenario.auction.ask(start)) for start in starts])
    by_ask = (prices - asks) @ of["award_kwh"]
    tentative, final = (
        [
            float(sum(h.bills[at, is_final].total for at in starts if (at, is_final) in h.bills))
            for h in homes.values()
        ]
        for is_final in (False, True)
    )
    per_home = zip(homes, cells.sum(axis=0).round(4).tolist(), tentative, alone, strict=True)
    rows = [[name, *sums, expected, round(grid, 4)] for name, sums, expected, grid in per_home]
    shown = ("own", "neighbours", "award", "grid", "forecast")
    return Result(
        title=f"{len(homes)} homes for {len(starts)} h from {starts[0]:%F %R}",
        figures=[
            Figure("sold", round(of["award_kwh"].sum(), 3), "kWh", note="over the wire"),
            Figure("bills", round(sum(final), 4), note="as the homes received them"),
            Figure("bills_tentative", round(sum(tentative), 4), note="an hour ahead"),
            Figure("bills_grid_alone", round(alone.sum(), 4), paper="higher"),
            Figure("bills_no_market", round(no_market.sum(), 4), note="with own PV and battery"),
            Figure("saving_from_ask", round(by_ask.sum(), 4), note="which `ask_share` sets"),
            Figure(
                "saving_from_neighbours",
                round((prices @ of["neighbours_kwh"]).sum(), 4),
                note="as export to the grid earns nothing",
            ),
            Figure("ledger_balance", balance, note="homes, seller, grid and operator together"),
        ],
        tables=[Table("homes", [*columns, "tentative", "grid_alone"], rows)],
        charts=[
            Chart(
                name="sources",
                title="Where the community's energy came from",
                y_label="kWh",
                times=starts,
                series=[Series(n, of[f"{n}_kwh"].sum(axis=1).tolist(), "step") for n in shown],
            ),
            Chart(
                name="bills",
                title="Each home's bill",
                y_label="money",
                labels=list(homes),
                series=[
                    Series("From the grid alone", alone.tolist(), "bar"),
                    Series("Tentative", list(tentative), "bar"),
                    Series("Final", list(final), "bar"),
                ],
            ),
        ],
        notes=list(dict.fromkeys(note for slot in slots for note in slot.notes)),
    )
