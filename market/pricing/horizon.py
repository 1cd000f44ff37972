"""The hours being planned: from times, orders and jobs to arrays, and back to schedules."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime, time, timedelta
from decimal import Decimal
from itertools import groupby
from zoneinfo import ZoneInfo

import numpy as np

from gridcore.uplink import Order
from gridcore.vocabulary import Action, Grant, Job, Price, Schedule, Setpoint, Step
from market.history import Floats
from market.pricing.predictor import HOUR
from market.pricing.scheduling import Task
from market.pricing.settings import PricingSettings
from market.pricing.trade import Tariff

REACH = timedelta(hours=48)
_STEP_WATTS = 10
_SLIVER_KWH = 0.001  # the solver's rounding


def local_time(moment: datetime, zone: ZoneInfo, days: int = 0, hour: int = 0) -> datetime:
    """That hour of the wall clock, so many days on. In UTC, where subtraction gives real time."""
    day = moment.astimezone(zone).date() + timedelta(days=days)
    return datetime.combine(day, time(hour), zone).astimezone(UTC)


def hour_start(moment: datetime, zone: ZoneInfo) -> datetime:
    return moment.astimezone(zone).replace(minute=0, second=0, microsecond=0).astimezone(UTC)


def merged(steps: Iterable[Step]) -> Schedule:
    """Equal neighbours become one step, since IEEE 2030.5 needs an event for each."""
    runs = groupby(steps, lambda step: step.action)
    return Schedule(tuple(Step(sum((s.duration for s in run), timedelta()), a) for a, run in runs))


def hourly(actions: Iterable[Action]) -> Schedule:
    return merged(Step(HOUR, action) for action in actions)


def money(amount: float) -> Decimal:
    return Decimal(f"{amount:.5f}")


@dataclass(frozen=True)
class Horizon:
    now: datetime
    times: list[datetime]  # when each hour begins; the first is under way

    @classmethod
    def until(cls, end: datetime, now: datetime, zone: ZoneInfo) -> "Horizon":
        start = hour_start(now, zone)
        hours = math.ceil((min(end, now + REACH) - start) / HOUR)
        return cls(now.replace(microsecond=0), [start + n * HOUR for n in range(hours)])

    def tariff(self, orders: Iterable[Order], settings: PricingSettings) -> Tariff:
        """The utility's price at the middle of each hour, the last order first; or else our own."""
        zone = ZoneInfo(settings.timezone)
        peak = [settings.is_peak(at.astimezone(zone).hour) for at in self.times]
        price = Tariff.of(settings, peak).price.tolist()
        for order in orders:
            for slot, at in enumerate(self.times):
                if isinstance(action := order.action_at(at + HOUR / 2), Price):
                    price[slot], peak[slot] = float(action.per_kwh), action.peak
        return Tariff.of(settings, peak, price)

    def _spans(self, job: Job) -> list[timedelta]:
        opens = max(job.start, self.now)
        return [max(min(job.end, at + HOUR) - max(opens, at), timedelta()) for at in self.times]

    def task(self, job: Job, home: int) -> Task:
        """One whose window has shrunk since it was admitted gets what still fits."""
        most = np.array([span / HOUR for span in self._spans(job)]) * job.watts / 1000
        return Task(job.id, home, min(job.energy_wh / 1000, most.sum()), most)

    def answer(self, job: Job, kwh: Floats) -> tuple[Grant, Schedule | None]:
        """The schedule covers what is left of the window; the grant spans the hours that draw."""
        steps, drawing = [], []
        begins = max(job.start, self.now)
        for span, energy in zip(self._spans(job), kwh, strict=True):
            if span:
                energy *= energy > _SLIVER_KWH
                watts = _STEP_WATTS * math.ceil(round(1000 * energy / (span / HOUR)) / _STEP_WATTS)
                steps.append(Step(span, Setpoint(min(watts, job.watts))))
                drawing += [begins, begins + span] if watts else []
                begins += span
        if not drawing:
            return Grant(job=job.id, energy_wh=0, watts=0, start=job.start, end=job.start), None
        start, end, wh = drawing[0], drawing[-1], round(1000 * kwh.sum())
        mean = math.ceil(wh / ((end - start) / HOUR))
        return Grant(job=job.id, energy_wh=wh, watts=mean, start=start, end=end), merged(steps)
