"""An activation through three tiers: the utility, a plant and its members."""

import asyncio
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from gridcore.clock import SimulatedClock
from gridcore.errors import TielineError
from gridcore.results import Figure, Result
from gridcore.sheets import Profiles
from gridcore.vocabulary import Capability, Schedule, Setpoint, Step
from market.history import Floats
from market.vpp.model import accuracy
from tieline.simulation.markets.scenario import check_names
from tieline.simulation.markets.tiers import GROUP, NODE, table_of, two_tiers
from tieline.simulation.markets.vpp import examples
from tieline.simulation.markets.vpp.devices import Prosumer, battery
from tieline.simulation.markets.vpp.scenario import Scenario, offers
from tieline.simulation.neighbourhood import protocols_for

_START = datetime(2030, 6, 3, 16, tzinfo=UTC)
_STEP = timedelta(hours=examples.STEP_HOURS)
_CUT = examples.STEPS // 3
_PAPER: dict[str, float | str] = {"accuracy": 0.97, "members": 6, "seconds_to_setpoints": "300–900"}


def _prosumers(scenario: Scenario, kw: Floats, clock: SimulatedClock, seed: int) -> list[Prosumer]:
    band = scenario.vpp.uncertainty
    luck = np.random.default_rng([seed, 1]).uniform(1 - band, 1 + band, kw.shape)
    if scenario.one_sky:
        luck[:] = luck[0]
    made = []
    for number, watts in enumerate((1000 * kw).round().tolist()):
        said = Capability(kind="generator", max_watts=max(3340, *watts))
        if scenario.pool == "mixed":
            said = {3: battery(), 4: Capability(kind="load")}.get(number % 5, said)
        made.append(
            Prosumer(clock, said, _START, _STEP, watts, luck[number].tolist(), scenario.fixed)
        )
    return made


async def run(scenario: Scenario, load: Profiles | None, seed: int, folder: Path) -> Result:
    """One hour in twelve steps. The plant learns its members' limits from their messages alone."""
    names, kw, asked = offers(scenario, load, seed)
    check_names("cut_off", scenario.cut_off, names)
    clock, poll = SimulatedClock(_START - 2 * _STEP), _STEP / 2
    devices = dict(zip(names, _prosumers(scenario, kw, clock, seed), strict=True))
    timing = {"control_seconds": 2 * _STEP.seconds, "notice_seconds": _STEP.seconds}
    vpp = table_of(scenario.vpp, fixed=scenario.fixed, **timing)
    end = _START + examples.STEPS * _STEP

    above_by = scenario.upstream_protocol
    tiers = two_tiers(folder, clock, above_by, poll=poll, interval=_STEP, market={"vpp": vpp})
    async with tiers as (utility, plant):

        async def meter() -> None:
            await asyncio.gather(*(devices[n].meter(u, _STEP) for n, u in plant.uplinks.items()))
            await clock.settle()

        protocols = protocols_for(names, scenario.protocol)
        await plant.connect(devices, group=GROUP, sampling=_STEP, protocols=protocols)
        for name, device in devices.items():
            await device.introduce(plant.uplinks[name])
        await meter()
        above, fleet = utility.head_end.fleet, plant.head_end.fleet
        curve = tuple(Step(_STEP, Setpoint(-round(1000 * value))) for value in asked)
        await above.dispatch(Schedule(curve), to=NODE, start=_START)
        await clock.advance(poll + timedelta(seconds=30))
        for number in range(-1, examples.STEPS + 1):
            if number == 0 or (scenario.cut_off and 0 < number - _CUT <= 3):
                await clock.advance(_START + number * _STEP - clock.now())
            else:  # no order changes within a step, so the polls in it can be left out
                await clock.skip_to(_START + number * _STEP)
            await meter()
            for name in set(scenario.cut_off) if number == _CUT else ():
                await plant.uplinks.pop(name).close()
        await clock.skip_to(end + max(timedelta(seconds=scenario.vpp.settle_seconds), 2 * _STEP))
        runs = await fleet.books.runs(1)
        local = await fleet.readings(GROUP, _START, end)
        sent_up = await above.readings(NODE, _START, end, forecast=None)
    if not runs:
        raise TielineError("the plant was not asked; [vpp] services must include `capacity`")
    result, paper = runs[0].result, _PAPER if len(names) == 50 else {}
    figures = [
        *(replace(figure, paper=paper.get(figure.name)) for figure in result.figures),
        Figure(
            "accuracy_no_market",
            round(max(0.0, accuracy(asked, kw.sum(axis=0), np.ones(len(asked)))), 4),
            note="if every member gave what it offers",
        ),
        Figure("readings_kept_local", len(local), paper=720 * len(names), note="paper: every 5 s"),
        Figure("readings_sent_up", len(sent_up), note="the same for any number of members"),
    ]
    title = f"Virtual power plant: {len(names)} members, {asked.mean():.3g} kW for an hour"
    return replace(result, title=title, figures=figures)
