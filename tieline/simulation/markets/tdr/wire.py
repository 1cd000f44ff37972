"""A demand response event through three tiers: utility, transactive agent and homes."""

import asyncio
from collections.abc import Sequence
from datetime import datetime, timedelta
from pathlib import Path

import msgspec

from gridcore.clock import SimulatedClock
from gridcore.errors import TielineError
from gridcore.results import Chart, Figure, Result, Series
from gridcore.sheets import Profiles
from gridcore.vocabulary import Reading, Shed
from market.history import Floats
from market.tdr.negotiation import MOST_ROUNDS
from tieline.agents.home_agent import Deferrable, HomeAgent, Thermal
from tieline.simulation import loads
from tieline.simulation.markets.scenario import check_names
from tieline.simulation.markets.tdr.scenario import Scenario
from tieline.simulation.markets.tiers import GROUP, NODE, table_of, two_tiers
from tieline.simulation.neighbourhood import protocols_for

_SECOND, _HOUR = timedelta(seconds=1), timedelta(hours=1)
_HISTORY = timedelta(days=10)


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


async def run(scenario: Scenario, load: Profiles, available: Floats, folder: Path) -> Result:
    """Each home draws its profile, and its controllable load on top."""
    names, (first, after) = list(load.kw)[: scenario.homes], window(load, scenario)
    check_names("cut_off", scenario.cut_off, names)
    settings, step, start = scenario.tdr, load.step, load.times[first]
    lead = (MOST_ROUNDS + 2) * settings.round_seconds * _SECOND
    metered = max(0, first - 1 - -(-lead // step))  # the last interval that ends before the talks
    last = min(len(load.times), after + 3 * _HOUR // step)
    clock, poll = SimulatedClock(load.times[metered]), settings.round_seconds * _SECOND * 2 / 3
    agents = dict(zip(names, make_agents(available.tolist(), scenario, clock), strict=True))
    tdr = table_of(settings, notice_seconds=lead.seconds)

    async def meter(index: int) -> None:
        await clock.skip_to(load.times[index] + step)
        live = {n: a for n, a in agents.items() if index == metered or n not in scenario.cut_off}
        await asyncio.gather(*(a.meter(1000 * load.kw[n][index]) for n, a in live.items()))
        await clock.settle()

    tiers = two_tiers(folder, clock, "sep2", poll=poll, interval=step, market={"tdr": tdr})
    async with tiers as (utility, street):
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
        order = await above.dispatch(shed, to=NODE, start=start, duration=span)
        await clock.skip_to(start - lead - poll)
        await clock.advance(start - clock.now())
        for index in range(metered + 1, last):
            await meter(index)
        await clock.skip_to(start + span + settings.settle_seconds * _SECOND)
        await clock.advance(2 * poll)
        (event,) = await fleet.books.runs(1)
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
    return _dressed(event.result, scenario, figures, _chart(times, usual, actual))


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
