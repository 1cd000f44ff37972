"""A priced and scheduled day through three tiers: utility, fog node and homes."""

import asyncio
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np

from gridcore.clock import SimulatedClock
from gridcore.errors import TielineError
from gridcore.results import Chart, Figure, Result, Series, Table
from gridcore.uplink import Follower, Order, Uplink
from gridcore.vocabulary import (
    Bill,
    Capability,
    Grant,
    ImportLimit,
    Job,
    Limits,
    Message,
    Notice,
    Price,
    Quality,
    Reading,
    Setpoint,
)
from market.history import Floats
from market.pricing.horizon import hourly, money
from market.pricing.scheduling import with_jobs
from market.pricing.trade import trade
from tieline.simulation.markets.pricing.scenario import HOUR, JOBS, Day, Scenario, Street
from tieline.simulation.markets.scenario import check_names
from tieline.simulation.markets.tiers import GROUP, NODE, table_of, two_tiers
from tieline.simulation.neighbourhood import protocols_for

FIRST_HOUR = 7  # so that both jobs' windows lie within the day
_START = datetime(2030, 1, 15, tzinfo=UTC)  # where the day is replayed: a billing day's start
_POLL = timedelta(minutes=2)


def _readings(start: datetime, rows: dict[str, Floats], quality: Quality = "good") -> list[Reading]:
    return [
        Reading(
            quantity="power",
            value=round(1000 * kw),
            start=start + slot * HOUR,
            duration=HOUR,
            resource=resource,
            quality=quality,
        )
        for resource, row in rows.items()
        for slot, kw in enumerate(row)
    ]


class ScheduledHome(Follower):
    """Runs its jobs and battery by the set-points in force, and with none as it would unasked."""

    def __init__(self, day: Day, index: int, unscheduled: Floats) -> None:
        own = slice(len(JOBS) * index, len(JOBS) * (index + 1))
        self._day, self._index = day, index
        self._tasks = dict(zip(JOBS, day.tasks[own], strict=True))
        self._unscheduled = dict(zip(JOBS, unscheduled[own], strict=True))
        self._orders: Sequence[Order] = ()
        self._stored = 0.0
        self.owed = {name: task.energy for name, task in self._tasks.items()}
        self.messages: list[Message] = []

    async def on_change(self, in_force: Sequence[Order], defaults: Limits) -> None:
        self._orders = in_force

    async def on_message(self, message: Message) -> None:
        self.messages.append(message)

    async def introduce(self, uplink: Uplink, foresight: bool) -> None:
        day, index = self._day, self._index
        load, pv = day.past[index]
        await uplink.report(_readings(_START - len(pv) * HOUR, {"": load - pv, "pv": -pv}))
        if foresight:
            rows = {"": day.fixed[index] - day.stores.pv[index], "pv": -day.stores.pv[index]}
            await uplink.report(_readings(_START, rows, quality="forecast"))
        wh = 1000 * float(day.stores.capacity[index])
        await uplink.describe(Capability(kind="storage", capacity_wh=wh, state_of_charge=0))
        for name, task in self._tasks.items():
            first, last = np.flatnonzero(task.most)[[0, -1]].tolist()
            window = {"start": _START + first * HOUR, "end": _START + (last + 1) * HOUR}
            wh, watts = round(1000 * task.energy), 1000 * JOBS[name][0]
            if wh:
                await uplink.request(
                    Job(id=name, resource=name, energy_wh=wh, watts=watts, **window)
                )

    def run_hour(self, slot: int) -> list[Reading]:
        start, stores = _START + slot * HOUR, self._day.stores
        actions = {order.resource: order.action_at(start) for order in reversed(self._orders)}
        # Over IEEE 2030.5 a load's set-point comes as a ceiling.
        told = {
            n: a.watts / 1000 for n, a in actions.items() if isinstance(a, Setpoint | ImportLimit)
        }
        kw = {n: min(told.get(n, own[slot]), self.owed[n]) for n, own in self._unscheduled.items()}
        self.owed = {name: left - kw[name] for name, left in self.owed.items()}
        pv = stores.pv[self._index, slot]
        released = min(max(pv - told.get("battery", pv), 0), self._stored + pv)
        self._stored = min(self._stored + pv - released, stores.capacity[self._index])
        kw |= {"pv": -pv, "battery": pv - released}
        kw[""] = self._day.fixed[self._index, slot] + sum(kw.values())
        return _readings(start, {name: np.array([value]) for name, value in kw.items()})


def wired_day(street: Street, scenario: Scenario) -> Day:
    """The day of the highest load, with a week before it if the file allows."""
    days = street.days(FIRST_HOUR)
    total = street.load[: scenario.wired_homes].sum(axis=0)
    slots = max(days[7:] or days[-1:], key=lambda slots: total[slots].max())
    return street.day(slots, min(scenario.wired_homes, scenario.homes))


async def run(scenario: Scenario, day: Day, folder: Path) -> Result:
    usual, tariff = day.unscheduled(), day.tariff(scenario.pricing)
    homes = {f"home-{n + 1:03}": ScheduledHome(day, n, usual) for n in range(len(day.fixed))}
    check_names("cut_off", scenario.cut_off, homes)
    if set(homes) <= set(scenario.cut_off):
        raise TielineError("cut_off names every home; leave at least one out")
    clock, hours = SimulatedClock(_START - 8 * _POLL), len(day.times)
    pricing = table_of(
        scenario.pricing,
        timezone="UTC",
        gather_seconds=4 * _POLL.seconds,
        plan_hour=23,
        pv_resources=["pv"],
        battery_resources=["battery"],
        peak_hours=(0, 0),  # so that a peak can only be known from the utility
    )
    tiers = two_tiers(
        folder,
        clock,
        "openadr",
        poll=_POLL,
        interval=HOUR,
        community={"group": GROUP, "interval": 12 * 3600},
        market={"pricing": pricing},
    )
    async with tiers as (utility, fog):
        prices = hourly(map(Price, map(money, tariff.price), tariff.peak.tolist()))
        await utility.head_end.fleet.dispatch(prices, to=NODE, start=_START)
        linked = {name: home for name, home in homes.items() if name not in scenario.cut_off}
        protocols = protocols_for(linked, scenario.protocol)
        await fog.connect(linked, group=GROUP, sampling=HOUR, protocols=protocols)
        for name, home in linked.items():
            await home.introduce(fog.uplinks[name], scenario.foresight)
        await clock.advance(_START - clock.now())
        (planned,) = await fog.head_end.fleet.books.runs(1)
        for slot in range(hours):
            readings = {name: home.run_hour(slot) for name, home in linked.items()}
            await clock.skip_to(_START + (slot + 1) * HOUR)
            await asyncio.gather(*(fog.uplinks[n].report(r) for n, r in readings.items()))
        await clock.skip_to(clock.now() + timedelta(seconds=scenario.pricing.settle_seconds))
        await clock.skip_to(clock.now() + HOUR)
        await clock.advance(_POLL)
        spans = [(_START + n * HOUR, _START + (n + 1) * HOUR) for n in range(hours)]
        metered = [await fog.head_end.fleet.mean_power(GROUP, *span) for span in spans]
        above = await utility.head_end.fleet.readings(NODE)
    load = with_jobs(day.fixed, day.tasks, usual)
    before = (load - trade(load, day.stores, tariff)[0]).sum(axis=0)
    after = np.array([sum(one.values()) / 1000 for one in metered])
    heard = [(name, message) for name, home in homes.items() for message in home.messages]
    granted = {(name, m.job) for name, m in heard if isinstance(m, Grant) and m.energy_wh}
    figures = [
        Figure("peak_unscheduled", round(before.max(), 2), "kW", note="the same homes, unasked"),
        Figure("peak_scheduled", round(after.max(), 2), "kW", note="as metered"),
        Figure("peak_planned", round(planned.result.figure("peak_planned") or 0, 2), "kW"),
        Figure("jobs_granted", len(granted)),
        Figure(
            "job_energy_missed", round(sum(sum(h.owed.values()) for h in linked.values()), 2), "kWh"
        ),
        Figure("appliance_readings_at_utility", sum(bool(r.resource) for r in above)),
    ]
    return _result(day, figures, {"Unscheduled": before, "Metered": after}, planned.result, linked)


def _result(
    day: Day,
    figures: list[Figure],
    loads: dict[str, Floats],
    planned: Result,
    homes: dict[str, ScheduledHome],
) -> Result:
    today = slice(1, 1 + len(day.times))  # the plan began in the hour before
    prices = [Series(one.name, one.values[today], "step") for one in planned.charts[1].series]
    # Adding 0 turns the -0.0 that a solver's residue rounds to into 0.0.
    kw = [Series(name, (row.round(2) + 0).tolist(), "step") for name, row in loads.items()]
    hours = zip(
        (f"{time:%H:%M}" for time in day.times), *(s.values for s in kw + prices), strict=True
    )
    columns = ["hour", "unscheduled_kw", "metered_kw", "grid_price", "buyers_pay", "sellers_get"]
    told = [
        [
            name,
            sum(float(m.total) for m in home.messages if isinstance(m, Bill)),
            next((m.text for m in home.messages if isinstance(m, Notice)), ""),
        ]
        for name, home in homes.items()
    ]
    return Result(
        title=f"Retail pricing: {len(day.fixed)} homes on the wire, from {day.times[0]:%F %H:%M}",
        figures=figures,
        tables=[
            Table("hours", columns, [[*row] for row in hours]),
            Table("homes", ["home", "bill", "community_view"], told),
        ],
        charts=[
            Chart(name="load", title="Load on the grid", y_label="kW", times=day.times, series=kw),
            Chart(
                name="prices", title="Prices", y_label="For a kWh", times=day.times, series=prices
            ),
        ],
    )
