"""A demand response event through three tiers: utility, transactive agent and homes."""

import asyncio
from collections.abc import Sequence
from datetime import datetime, time, timedelta
from pathlib import Path
from typing import Annotated, Literal

import msgspec
import numpy as np
from msgspec import Meta, Struct, field

from gridcore.clock import SimulatedClock
from gridcore.errors import TielineError
from gridcore.results import Chart, Figure, Result, Series
from gridcore.sheets import Profiles
from gridcore.vocabulary import Reading, Shed
from market.history import Floats
from market.tdr.fuzzy import Controller
from market.tdr.settings import TdrSettings
from market.tdr.talks import MOST_ROUNDS
from tieline.home_agent import Deferrable, HomeAgent, Thermal
from tieline.simulation import loads
from tieline.simulation.neighbourhood import Neighbourhood, protocols_for

GROUP = "street"
_SECOND, _HOUR = timedelta(seconds=1), timedelta(hours=1)
_HISTORY = timedelta(days=10)
Positive = Annotated[float, Meta(gt=0, le=1e6)]


class Scenario(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The defaults are the paper's case."""

    homes: Annotated[int, Meta(ge=1, le=2000)] = 10
    target_kw: Annotated[float, Meta(ge=0.001, le=1e6)] = 12.0
    start: time = time(17)
    hours: Annotated[float, Meta(ge=0.25, le=12)] = 3.0
    capacity_kw: Positive = 2.0
    available_kw: Positive = 1.2  # the mean
    comfort_kelvin: Positive = 2.0
    cooperation: Literal["good", "poor", "mixed"] = "mixed"
    rules: tuple[str, ...] = ()  # a table of one's own, for every home
    protocol: Literal["sep2", "openadr", "both"] = "both"
    cut_off: tuple[str, ...] = ()  # homes that lose their link before the talks
    month: Annotated[int, Meta(ge=1, le=12)] | None = None  # keeps the studies to one month
    draws: Annotated[int, Meta(ge=2, le=10_000)] = 200
    tdr: TdrSettings = field(default_factory=TdrSettings)

    def __post_init__(self) -> None:
        if self.available_kw > self.capacity_kw:
            raise ValueError("available_kw cannot be more than capacity_kw")

    def controllers(self, count: int) -> list[Controller]:
        modes = ("good", "poor") if self.cooperation == "mixed" else (self.cooperation,)
        made = [Controller(self.rules or mode) for mode in modes]
        return [made[index * len(made) // count] for index in range(count)]


def availability(shares: Floats, scenario: Scenario) -> Floats:
    """Whole W in proportion to `shares`, with the scenario's mean and none above capacity."""
    shares, most = np.maximum(shares, 1e-6), 1000 * scenario.capacity_kw
    total, full = 1000 * scenario.available_kw * len(shares), np.zeros(len(shares), bool)
    while not full.all():
        watts = np.where(full, most, shares * (total - most * full.sum()) / shares[~full].sum())
        if not (watts > most).any():
            return np.asarray(watts.round())
        full |= watts > most
    return np.full(len(shares), most)


def window(load: Profiles, scenario: Scenario) -> tuple[int, int]:
    """The event's first interval and the one after its last, on the day of the highest load."""
    day = loads.peak_day(load, scenario.homes).times
    first = next((load.times.index(t) for t in day if t.time() >= scenario.start), 0)
    after = first + max(1, round(scenario.hours * _HOUR / load.step))
    if load.step > _HOUR:
        raise TielineError(f"the load's rows are {load.step} apart; give one for each hour or less")
    if first * load.step < _HOUR or after > len(load.times):
        raise TielineError(
            f"the load must cover the event, {scenario.start:%H:%M} for {scenario.hours:g} h on "
            f"its peak day {day[0]:%F}, and an hour before; give more rows or another `start`"
        )
    return first, after


def make_agents(
    available: Sequence[float], scenario: Scenario, clock: SimulatedClock
) -> list[HomeAgent]:
    """Each home's controllable load is half a heater and half a charger."""
    rated, span = 500 * scenario.capacity_kw, scenario.hours * _HOUR
    return [
        HomeAgent(
            [Thermal(watts / 2, rated, scenario.comfort_kelvin), Deferrable(watts / 2, rated)],
            controller,
            clock,
            span,
        )
        for watts, controller in zip(available, scenario.controllers(len(available)), strict=True)
    ]


async def run_event(
    scenario: Scenario,
    load: Profiles,
    available: Floats,
    folder: Path,
) -> Result:
    """Each home draws its profile, and its controllable load on top."""
    names, (first, after) = list(load.kw)[: scenario.homes], window(load, scenario)
    if unknown := set(scenario.cut_off) - set(names):
        raise TielineError(f"cut_off names {min(unknown)!r}; the homes are {', '.join(names)}")
    settings, step, start = scenario.tdr, load.step, load.times[first]
    lead = (MOST_ROUNDS + 2) * settings.round_seconds * _SECOND
    metered = max(0, first - 1 - -(-lead // step))  # the last interval that ends before the talks
    last = min(len(load.times), after + 3 * _HOUR // step)
    clock, poll = SimulatedClock(load.times[metered]), settings.round_seconds * _SECOND * 2 / 3
    agents = dict(zip(names, make_agents(available.tolist(), scenario, clock), strict=True))
    tdr = msgspec.to_builtins(settings) | {"group": GROUP, "notice_seconds": lead.seconds}

    async def meter(index: int) -> None:
        await clock.skip_to(load.times[index] + step)
        live = {n: a for n, a in agents.items() if index == metered or n not in scenario.cut_off}
        await asyncio.gather(*(a.meter(1000 * load.kw[n][index]) for n, a in live.items()))
        await clock.settle()

    async with Neighbourhood(folder / "utility", clock, poll=poll) as utility:
        node = (await utility.enroll({"transformer": "sep2"}, "nodes"))["transformer"]
        upstream = {"identity": str(node.folder), "group": GROUP, "interval": step.seconds}
        tables = {"upstream": upstream, "market": {"tdr": tdr}}
        async with Neighbourhood(
            folder / "agent", clock, poll=poll, handlers=(), **tables
        ) as street:
            protocols = protocols_for(names, scenario.protocol)
            await street.connect(agents, group=GROUP, sampling=step, protocols=protocols)
            for (name, agent), watts in zip(agents.items(), available, strict=True):
                agent.uplink = street.uplinks[name]
                await agent.uplink.report(_history(load, name, metered, watts))
            await clock.advance(poll)
            await meter(metered)
            await clock.advance(poll)
            for name in scenario.cut_off:
                await street.uplinks.pop(name).close()
            above, fleet = utility.head_end.fleet, street.head_end.fleet
            shed = Shed(1000 * scenario.target_kw, baseline=await fleet.demand(GROUP))
            span = (after - first) * step
            order = await above.dispatch(shed, to="transformer", start=start, duration=span)
            await clock.skip_to(start - lead - poll)
            await clock.advance(start - clock.now())
            for index in range(metered + 1, last):
                await meter(index)
            await clock.skip_to(start + span + settings.settle_seconds * _SECOND)
            await clock.advance(2 * poll)
            (run,) = await fleet.books.runs(1)
            told = [r.watts for r in await above.replies(order.id) if r.watts is not None]
            times = load.times[first:last]
            drawn = [await fleet.mean_power(GROUP, at, at + step) for at in times]
    usual = [
        sum(1000 * load.kw[n][index] + w for n, w in zip(names, available, strict=True) if n in one)
        for index, one in enumerate(drawn, first)
    ]
    actual = [sum(one.values()) for one in drawn]
    shed_kwh = sum(usual[: after - first]) - sum(actual[: after - first])
    figures = [
        Figure("told_utility", told[-1] / 1000 if told else 0, "kW", note="in its DrResponse"),
        Figure("shed", round(shed_kwh * (step / _HOUR) / 1000, 2), "kWh", note="against no event"),
    ]
    return _dressed(run.result, scenario, figures, _chart(times, usual, actual))


def _history(load: Profiles, name: str, until: int, controllable: float) -> list[Reading]:
    return [
        Reading(
            quantity="power",
            value=round(1000 * load.kw[name][index] + controllable),
            start=load.times[index],
            duration=load.step,
        )
        for index in range(max(0, until - _HISTORY // load.step), until)
    ]


def _chart(times: list[datetime], usual: list[float], actual: list[float]) -> Chart:
    return Chart(
        name="transformer",
        title="The transformer's load in the event, and the rebound",
        y_label="kW",
        times=times,
        series=[
            Series("Without the event", [watts / 1000 for watts in usual], "step"),
            Series("Metered", [watts / 1000 for watts in actual], "step"),
        ],
    )


def _dressed(run: Result, scenario: Scenario, more: list[Figure], chart: Chart) -> Result:
    paper = {"compliance": 0.939, "rounds": 6} if scenario.target_kw == 12 else {}
    return Result(
        title=f"Transactive demand response: {scenario.homes} homes, {scenario.target_kw:g} kW",
        figures=[
            *(msgspec.structs.replace(f, paper=paper.get(f.name)) for f in run.figures),
            *more,
        ],
        tables=run.tables,
        charts=[*run.charts, chart],
        notes=run.notes,
    )
