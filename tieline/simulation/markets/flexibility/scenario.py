"""The flexibility scenario, and the case that it makes of a feeder."""

import contextlib
from collections import defaultdict
from datetime import UTC, datetime, time, timedelta
from statistics import fmean
from typing import Annotated

import numpy as np
from msgspec import Meta, field
from msgspec.structs import replace

from gridcore.errors import TielineError
from gridcore.sheets import Profiles
from market.flexibility import central
from market.flexibility.case import Case, ClearingError, Load, Market
from market.flexibility.feeder import Feeder
from market.flexibility.settings import ClearingSettings
from tieline.simulation import loads
from tieline.simulation.markets.flexibility import examples
from tieline.simulation.markets.scenario import WallTime, WiredScenario, check_names

MIDNIGHT = datetime(2026, 7, 1, tzinfo=UTC)
_SIZES = (10, 5, 2, 1)  # assets in a facility
_HOMES_AT_A_NODE = 3
Factor = Annotated[float, Meta(ge=0, le=1e6)]


class Scenario(WiredScenario, frozen=True, kw_only=True):
    assets: Annotated[int, Meta(ge=1, le=1000)] | None = None  # in each facility; else to fit
    facilities: Annotated[int, Meta(ge=1, le=100_000)] | None = None  # else one at each node
    limits: Annotated[float, Meta(gt=0, le=1e6)] = 1.0  # these four multiply the example's
    impedances: Factor = 1.0
    renewables: Factor = 1.0
    load: Factor = 1.0
    voltage_margin: Annotated[float, Meta(ge=0, le=0.05)] | None = None
    limit_kw: Annotated[float, Meta(ge=0, le=1e9)] | None = None  # what the utility asks for
    start: WallTime = time(17)
    hours: Annotated[float, Meta(ge=0.25, le=24)] = 3.0
    opt_out: tuple[str, ...] | None = None  # by default the smallest facility
    # What a simulated facility draws beside its schedule, as shares of its mean power.
    own_load: Annotated[float, Meta(ge=0, le=1)] = 0.02
    error: Annotated[float, Meta(ge=0, le=1)] = 0.05  # a standard deviation
    wire: bool = True
    flexibility: ClearingSettings = field(default_factory=ClearingSettings)

    def __post_init__(self) -> None:
        if self.window[1] > MIDNIGHT + timedelta(days=1):
            raise ValueError("the limit must end by midnight; give an earlier start or fewer hours")

    @property
    def window(self) -> tuple[datetime, datetime]:
        """When the utility's limit holds."""
        start = datetime.combine(MIDNIGHT, self.start, UTC)
        return start, start + timedelta(hours=self.hours)


def case_of(
    scenario: Scenario, feeder: Feeder, market: Market | None, homes: Profiles | None, seed: int
) -> Case:
    feeder = feeder.scaled(limits=scenario.limits, impedances=scenario.impedances)
    if market is None:
        market = _example_for(feeder, scenario, seed)
    if homes:
        market = replace(market, loads=_home_loads(homes, feeder, market.slots))
    if scenario.voltage_margin is not None:
        market = replace(market, voltage_margin=scenario.voltage_margin)
    names = [facility.name for facility in market.facilities]
    if not names:
        raise TielineError("the market has no facility; add one under [[facilities]]")
    check_names("opt_out", scenario.opt_out or (), names)
    return Case(feeder, market)


def _example_for(feeder: Feeder, scenario: Scenario, seed: int) -> Market:
    """Unless its size is given, the example shrinks until the feeder has some room for it."""
    weaker = feeder.scaled(limits=0.9, impedances=1.05)
    for assets in [scenario.assets] if scenario.assets else _SIZES:
        share = 1 if scenario.assets else assets / _SIZES[0]
        market = examples.example(
            feeder,
            seed,
            facilities=scenario.facilities,
            assets_each=assets,
            renewables=scenario.renewables * share,
            load=scenario.load * (1 if feeder.loads else share),
        ).market
        with contextlib.suppress(ClearingError):
            if scenario.assets or central.solve(Case(weaker, market), relaxed=True):
                break
    return market


def _home_loads(homes: Profiles, feeder: Feeder, slots: int) -> tuple[Load, ...]:
    """The homes' peak day, dealt out to the nodes."""
    nodes, made = feeder.nodes[1:], []
    day = loads.peak_day(homes, min(len(homes.kw), _HOMES_AT_A_NODE * len(nodes)))
    for number, kw in enumerate(day.kw.values()):
        by_slot = defaultdict(list)
        for moment, value in zip(day.times, kw, strict=True):
            by_slot[(60 * moment.hour + moment.minute) * slots // 1440].append(value)
        means = [fmean(values) for _, values in sorted(by_slot.items())]
        profile = np.interp(range(slots), sorted(by_slot), means).tolist()
        made.append(Load(node=nodes[number % len(nodes)], kw=tuple(profile)))
    return tuple(made)
