"""The pricing scenario, and its days as arrays of hourly kWh."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import pairwise
from typing import Annotated

import numpy as np
from msgspec import Meta, field

from gridcore.errors import TielineError
from gridcore.sheets import Profiles
from market.history import Floats
from market.pricing import uncoordinated
from market.pricing.scheduling import Task
from market.pricing.settings import PricingSettings
from market.pricing.trade import Stores, Tariff
from tieline.simulation.loads import hourly
from tieline.simulation.markets.scenario import WiredScenario

HOUR = timedelta(hours=1)
# Each home's jobs: kW, the window's hours, and the hours at which homes would start it unasked.
JOBS = {"washer": (2.0, (7, 23), range(11, 17)), "car": (3.3, (18, 7), range(18, 21))}
_SELLER_EVERY = 5


class Scenario(WiredScenario, frozen=True, kw_only=True):
    homes: Annotated[int, Meta(ge=1, le=10_000)] = 100
    wired_homes: Annotated[int, Meta(ge=1, le=1000)] = 12  # the first, run through the servers
    battery_kwh: Annotated[float, Meta(gt=0, le=1000)] = 10.0
    job_share: Annotated[float, Meta(ge=0, le=100)] = 0.2  # of a home's daily energy, each
    foresight: bool = False  # wired homes send exact forecasts of their own
    cut_off: tuple[str, ...] = ()  # homes with no link
    pricing: PricingSettings = field(default_factory=PricingSettings)


@dataclass(frozen=True)
class Day:
    times: list[datetime]
    fixed: Floats
    stores: Stores
    tasks: list[Task]
    past: Floats  # home × (load, PV) × hour, for up to a week before

    def tariff(self, settings: PricingSettings) -> Tariff:
        return Tariff.of(settings, [settings.is_peak(time.hour) for time in self.times])

    def unscheduled(self) -> Floats:
        hours, orders = np.array([time.hour for time in self.times]), []
        for task, (_, _, starts) in zip(
            self.tasks, [*JOBS.values()] * len(self.fixed), strict=True
        ):
            orders.append(np.argsort((hours - starts[task.home % len(starts)]) % 24, kind="stable"))
        return uncoordinated.in_order(self.tasks, orders, len(hours))


def _sunshine(times: list[datetime], homes: int, seed: int) -> Floats:
    """Roofs of 1 to 2.5 kW under one sky, whose clouds change by the day."""
    random, hours = np.random.default_rng(seed), np.array([time.hour + 0.5 for time in times])
    days = np.array([(time.date() - times[0].date()).days for time in times])
    sky = random.uniform(0.25, 0.75, days.max() + 1)[days]
    sun = np.maximum(np.sin(np.pi * (hours - 6.5) / 12), 0) ** 1.5
    return np.outer(random.uniform(1, 2.5, homes), sky * sun)


class Street:
    """Homes beyond the file's columns repeat them a week later. Every fifth has twice the PV."""

    def __init__(self, scenario: Scenario, load: Profiles, pv: Profiles | None, seed: int) -> None:
        self._scenario = scenario
        self.times, self.load = hourly(load, "load")
        if pv is None:
            self.pv = _sunshine(self.times, len(self.load), seed)
        else:
            times, self.pv = hourly(pv, "PV")
            if missing := [name for name in load.kw if name not in pv.kw]:
                raise TielineError(f"the PV file has no column {missing[0]!r}, as the load has")
            if times != self.times:
                raise TielineError("the PV file must cover the same hours as the load file")
            self.pv = np.maximum(self.pv[[list(pv.kw).index(name) for name in load.kw]], 0)

    def days(self, first_hour: int = 0) -> list[range]:
        """Whole days by the wall clock, so of 23 or 25 hours when it changes."""
        shifted = [time.replace(tzinfo=None) - first_hour * HOUR for time in self.times]
        shifted += [time + HOUR for time in shifted[-1:]]
        starts = [
            at
            for at, time in enumerate(shifted)
            if (time.date() != shifted[at - 1].date() if at else time.hour == 0)
        ]
        if len(starts) < 2:
            raise TielineError(
                f"the load holds no whole day from {first_hour:02}:00 on; give at least two days"
            )
        return [range(*pair) for pair in pairwise(starts)]

    def day(self, slots: range, homes: int) -> Day:
        scenario, home = self._scenario, np.arange(homes)
        hours = np.arange(max(0, slots.start - 7 * 24), slots.stop)
        column, week = home % len(self.load), home // len(self.load)
        whole_days = len(self.times) // 24 * 24
        later = hours + 7 * 24 * week[:, None]
        load = self.load[
            column[:, None], np.where(later < len(self.times), later, later % whole_days)
        ]
        pv = self.pv[column][:, hours] * np.where(home % _SELLER_EVERY, 1, 2)[:, None]
        times, fixed = self.times[slots.start : slots.stop], load[:, -len(slots) :]
        clock = np.array([time.hour for time in times])
        tasks = [
            Task(
                f"the {name} of home {index + 1} on {times[0]:%F}",
                index,
                scenario.job_share * max(0.0, fixed[index].sum()),
                kw * ((clock - opens) % 24 < (closes - opens) % 24),
            )
            for index in range(homes)
            for name, (kw, (opens, closes), _) in JOBS.items()
        ]
        for task in tasks:
            task.check()
        stores = Stores(pv[:, -len(slots) :], np.full(homes, scenario.battery_kwh), np.zeros(homes))
        return Day(times, fixed, stores, tasks, np.stack([load, pv], axis=1)[:, :, : -len(slots)])
