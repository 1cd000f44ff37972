"""An evening of community auctions, through a head-end and homes on both protocols."""

import asyncio
import random
from collections import defaultdict
from datetime import datetime, time, timedelta
from decimal import Decimal
from pathlib import Path
from typing import Annotated, Literal

import msgspec
import numpy as np
from msgspec import Meta, Struct, field

from gridcore.clock import SimulatedClock
from gridcore.errors import TielineError
from gridcore.results import Chart, Figure, Result, Series, Table
from gridcore.sheets import Profiles
from gridcore.uplink import Answer, Follower, Order, Uplink
from gridcore.vocabulary import Bill, Capability, Grant, Job, Message, Price, Reading
from market.auction import experts
from market.auction.clearing import Step
from market.auction.settings import AuctionSettings
from market.history import Floats
from tieline.simulation.markets.pricing_days import hourly
from tieline.simulation.neighbourhood import Neighbourhood, protocols_for

GROUP = "community"
HOUR = timedelta(hours=1)
_POLL = timedelta(minutes=10)
Share = Annotated[float, Meta(ge=0, le=1)]


class Scenario(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    homes: Annotated[int, Meta(ge=1, le=2000)] = 12
    start: time = time(15)
    hours: Annotated[int, Meta(ge=1, le=24)] = 6
    flexible_share: Share = 0.3  # of a home's need: it bids less for this, and can wait an hour
    pv_kw: Annotated[float, Meta(ge=0, le=1000)] = 3.0  # on every fourth roof
    battery_kwh: Annotated[float, Meta(ge=0, le=1000)] = 1.0  # held by every eighth home
    protocol: Literal["sep2", "openadr", "both"] = "both"
    cut_off: tuple[str, ...] = ()  # homes that lose their link before the first call for bids
    auction: AuctionSettings = field(default_factory=AuctionSettings)

    def __post_init__(self) -> None:
        told, usual = self.auction, AuctionSettings()
        if any(getattr(told, f) != getattr(usual, f) for f in _TIMING):
            raise ValueError(f"a simulation is hourly, so leave out {', '.join(_TIMING)}")


_TIMING = ("slot_seconds", "lead_seconds", "bidding_seconds", "settle_seconds")


class Community:
    """Hourly kWh for each home, and the hour at which the auctions begin."""

    def __init__(self, scenario: Scenario, load: Profiles) -> None:
        self.times, kw = hourly(load, "load")
        self.all_use: Floats = np.maximum(kw, 0)
        self.use = self.all_use[: scenario.homes]
        self.names = list(load.kw)[: scenario.homes]
        sun = np.maximum(np.sin([(at.hour - 5.5) * np.pi / 12 for at in self.times]), 0)
        self.generation = np.outer(np.arange(len(self.names)) % 4 == 0, scenario.pv_kw * sun)
        fitting = [
            n
            for n in range(24, len(self.times) - scenario.hours + 1)
            if self.times[n].hour == scenario.start.hour
        ]
        if not fitting:
            raise TielineError(
                f"the load must cover {scenario.hours} h from {scenario.start:%H:%M} and the day "
                "before; give more rows or another `start`"
            )
        seasoned = [n for n in fitting if n >= 24 * experts.DAYS] or fitting[-1:]
        self.first = max(seasoned, key=lambda n: self.use[:, n : n + scenario.hours].sum())


class Household:
    """It bids near the grid price for what cannot wait, and less for what can wait an hour."""

    def __init__(self, scenario: Scenario, name: str, seed: int) -> None:
        draw = random.Random(f"{seed}/{name}")
        self._values = draw.uniform(0.85, 1), draw.uniform(0.6, 0.85)  # of the grid price
        self._scenario = scenario
        self._firm = self._flexible = self.waiting = 0

    def bid(self, need_wh: int, grid_price: Decimal) -> list[Step]:
        self._flexible = round(need_wh * self._scenario.flexible_share)
        self._firm = need_wh - self._flexible + self.waiting
        high, low = (round(grid_price * Decimal(value), 4) for value in self._values)
        if self._scenario.auction.mode == "paper":
            steps = [Step(round(self._firm + self._flexible, -3), high)]
        else:
            steps = [Step(self._firm, high), Step(self._flexible, low)]
        most = round(500 * self._scenario.auction.most_kwh)
        return [Step(min(step.wh, most), step.price) for step in steps if step.wh]

    def shift(self, won_wh: int) -> int:
        """The Wh that the hour gains from the last, less those that it leaves to the next."""
        arrived = self.waiting
        self.waiting = min(self._flexible, max(0, self._firm + self._flexible - won_wh))
        return arrived - self.waiting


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


async def run_evening(scenario: Scenario, town: Community, folder: Path, seed: int) -> Result:
    if unknown := set(scenario.cut_off) - set(town.names):
        known = ", ".join(town.names)
        raise TielineError(f"cut_off names {min(unknown)!r}; the homes are {known}")
    homes = {name: _Home(scenario, town, n, seed) for n, name in enumerate(town.names)}
    first, starts = town.first, town.times[town.first : town.first + scenario.hours]
    clock = SimulatedClock(starts[0] - 2 * HOUR + timedelta(minutes=1))
    market = {"auction": msgspec.to_builtins(scenario.auction) | {"group": GROUP}}
    async with Neighbourhood(folder, clock, poll=_POLL, handlers=(), market=market) as street:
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
    return _summary(scenario, starts, [run.result for run in runs], homes, float(balance))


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
