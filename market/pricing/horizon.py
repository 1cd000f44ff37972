"""The hours being planned: from times, orders and jobs to arrays, and back to schedules."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, time, timedelta
from decimal import Decimal
from itertools import groupby
from zoneinfo import ZoneInfo

import numpy as np

from gridcore.fleet import DatedPrice
from gridcore.uplink import Order
from gridcore.vocabulary import Action, Grant, Job, Price, Schedule, Setpoint, Step, steps_of
from market.history import Floats
from market.pricing.predictor import HOUR
from market.pricing.scheduling import Task
from market.pricing.settings import PricingSettings
from market.pricing.trade import Tariff

REACH = timedelta(hours=48)
_MINUTE = timedelta(minutes=1)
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

    def tariff(
        self, orders: Iterable[Order], settings: PricingSettings, loaded: Sequence[DatedPrice] = ()
    ) -> Tariff:
        """Each hour's mean of the utility's last order, or else a loaded price, or else our own.

        An hour is at peak if at least half of it is.
        """
        zone, minutes = ZoneInfo(settings.timezone), 60 * len(self.times)
        peak = [settings.is_peak(at.astimezone(zone).hour) for at in self.times]
        price, at_peak = np.repeat(Tariff.of(settings, peak).price, 60), np.repeat(peak, 60)

        def lay(start: datetime, end: datetime, per_kwh: Decimal, flag: bool | None) -> None:
            ends = (
                min(max(round((t - self.times[0]) / _MINUTE), 0), minutes) for t in (start, end)
            )
            price[during := slice(*ends)] = float(per_kwh)
            if flag is not None:
                at_peak[during] = flag

        for one in loaded:
            lay(one.start, one.end, one.per_kwh, one.peak)
        for order in orders:
            lasts = order.duration or self.times[-1] + HOUR - order.start
            for start, span, action in steps_of(order.instruction, order.start, lasts):
                if isinstance(action, Price):
                    lay(start, start + span, action.per_kwh, action.peak)
        peak = (at_peak.reshape(-1, 60).mean(axis=1) >= 0.5).tolist()
        return Tariff.of(settings, peak, price.reshape(-1, 60).mean(axis=1).round(10).tolist())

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
