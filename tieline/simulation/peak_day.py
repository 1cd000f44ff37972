"""A day on one feeder: homes report, a handler sees the limit passed, and the homes cut back."""

import asyncio
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path

from gridcore.bus import on
from gridcore.clock import Clock, SimulatedClock
from gridcore.facts import IntervalClosed
from gridcore.fleet import Fleet
from gridcore.results import Chart, Series
from gridcore.sheets import Profiles
from gridcore.uplink import Follower, Order
from gridcore.vocabulary import Dispatch, ImportLimit, Limits, Reading, Shed
from tieline.simulation.neighbourhood import Neighbourhood

FEEDER = "feeder"
STEP = timedelta(minutes=15)
LIMIT_SHARE = 0.8  # of the day's own peak, so that any file gives the handler work
FLEXIBLE_SHARE = 0.5  # the most of its load that a home gives up
_EVENT = timedelta(hours=3)
_SHED_SHARE = 0.3
_READINGS_IN = timedelta(seconds=10)
POLLS_AT = timedelta(seconds=20)  # into each interval, just after the handler has decided
_HOUR = timedelta(hours=1)


class FeederGuard:
    """When the feeder is over its limit, asks every home for an equal cut."""

    def __init__(self, limit_watts: float) -> None:
        self._limit = limit_watts

    @on(IntervalClosed, every=STEP, after=_READINGS_IN)
    async def check(self, fact: IntervalClosed, fleet: Fleet) -> None:
        demands = await fleet.demands(FEEDER)
        total, busy_until = sum(demands.values()), await fleet.state.get("until", datetime)
        if total > max(self._limit, 0) and (busy_until is None or fact.end > busy_until):
            share = round(_SHED_SHARE * total / len(demands))
            await fleet.dispatch(Shed(share), to=FEEDER, start=fact.end, duration=_EVENT)
            await fleet.state.set("until", fact.end + _EVENT)


class ReplayedHome(Follower):
    """Draws what its profile says, less what it is told to shed. Shed energy is not made up."""

    def __init__(
        self, kw: Sequence[float], origin: datetime, step: timedelta, clock: Clock, start: datetime
    ) -> None:
        """The profile begins at `origin` and repeats. Metering begins at `start`."""
        self._kw = kw
        self._origin = origin
        self._step = step
        self._clock = clock
        self._orders: Sequence[Order] = ()
        self._metered_to = self._reported_to = start
        self._wanted_wh = self._used_wh = 0.0
        self.sent_wh = 0.0

    async def on_change(self, in_force: Sequence[Order], defaults: Limits) -> None:
        self._meter(self._clock.now())
        self._orders = in_force

    def _draw(self, wanted: float, moment: datetime) -> float:
        allowed = wanted
        for order in self._orders:
            match order.action_at(moment):
                case Shed(watts):
                    allowed = min(allowed, wanted - watts)
                case ImportLimit(watts):
                    allowed = min(allowed, watts)
        return max(allowed, min(wanted, wanted * (1 - FLEXIBLE_SHARE)))

    def _meter(self, until: datetime) -> None:
        while self._metered_to < until:
            index = (self._metered_to - self._origin) // self._step
            end = min(until, self._origin + (index + 1) * self._step)
            wanted, hours = 1000 * self._kw[index % len(self._kw)], (end - self._metered_to) / _HOUR
            self._wanted_wh += wanted * hours
            self._used_wh += self._draw(wanted, self._metered_to) * hours
            self._metered_to = end

    def close_interval(self) -> list[Reading]:
        """The mean power that it drew and, as a forecast, what it would have drawn unasked."""
        start, end = self._reported_to, self._clock.now().replace(microsecond=0)
        self._meter(end)
        self._reported_to, hours = end, (end - start) / _HOUR
        used, wanted = round(self._used_wh / hours), round(self._wanted_wh / hours)
        self._wanted_wh = self._used_wh = 0.0
        self.sent_wh += used * hours
        return [
            Reading(quantity="power", value=used, start=start, duration=end - start),
            Reading(
                quantity="power",
                value=wanted,
                start=start,
                duration=end - start,
                quality="forecast",
            ),
        ]


@dataclass(frozen=True)
class PeakDay:
    """The outcome. All but `limit_kw` and `sent_kwh` is read back from the head-end's store."""

    homes: Counter[str]  # by kind
    limit_kw: float
    times: list[datetime]
    without_kw: list[float]
    with_kw: list[float]
    readings: int
    sent_kwh: float
    stored_kwh: float
    dispatches: list[Dispatch]
    replies: Counter[str]  # by status

    def chart(self) -> Chart:
        return Chart(
            name="feeder",
            title=f"Feeder load of {self.homes.total()} homes on {self.times[0]:%Y-%m-%d}",
            y_label="kW",
            times=self.times,
            series=[
                Series("Without the dispatch", [*self.without_kw], "step"),
                Series("With it", [*self.with_kw], "step"),
                Series("Limit", [self.limit_kw] * len(self.times), "dashed"),
            ],
        )


def intervals_in(day: Profiles) -> int:
    return math.ceil(len(day.times) * day.step / STEP)


def limit_kw(day: Profiles) -> float:
    return LIMIT_SHARE * float(max(map(sum, zip(*day.kw.values(), strict=True))))


def interval_start(moment: datetime) -> datetime:
    """The handler's intervals count from midnight UTC, so a replay begins on one of them."""
    return moment.replace(microsecond=0) - timedelta(seconds=int(moment.timestamp()) % STEP.seconds)


async def report(street: Neighbourhood, homes: Mapping[str, ReplayedHome]) -> None:
    await asyncio.gather(*(street.uplinks[n].report(h.close_interval()) for n, h in homes.items()))


async def run_peak_day(day: Profiles, folder: Path, progress: Callable[[], object]) -> PeakDay:
    start = interval_start(day.times[0])
    clock = SimulatedClock(start - STEP + POLLS_AT)
    homes = {name: ReplayedHome(kw, start, day.step, clock, start) for name, kw in day.kw.items()}
    guard = FeederGuard(1000 * limit_kw(day))
    async with Neighbourhood(folder, clock, poll=STEP, handlers=[guard]) as street:
        await street.connect(homes, group=FEEDER, sampling=STEP)
        for number in range(1, intervals_in(day) + 1):
            await clock.advance(start + number * STEP - clock.now())
            await report(street, homes)
            progress()
        await clock.advance(_READINGS_IN / 2)
        fleet, operator = street.head_end.fleet, street.head_end.operator
        stored = await fleet.readings(FEEDER, quantity="power", forecast=None)
        kinds = Counter(device.kind for device in await fleet.devices(FEEDER))
        events = [await operator.event(one.dispatch.id) for one in await operator.events(None)]
    totals: dict[bool, dict[datetime, float]] = {
        True: defaultdict(float),
        False: defaultdict(float),
    }
    for reading in stored:
        totals[reading.quality == "forecast"][reading.start] += reading.value / 1000
    times = sorted(totals[False])
    measured = [reading for reading in stored if reading.quality != "forecast"]
    return PeakDay(
        homes=Counter({str(kind): count for kind, count in kinds.items()}),
        limit_kw=limit_kw(day),
        times=[time.astimezone(start.tzinfo) for time in times],
        without_kw=[totals[True][time] for time in times],
        with_kw=[totals[False][time] for time in times],
        readings=len(measured),
        sent_kwh=sum(home.sent_wh for home in homes.values()) / 1000,
        stored_kwh=sum(reading.value * (reading.duration / _HOUR) for reading in measured) / 1000,
        dispatches=[event.dispatch for event in reversed(events)],
        replies=Counter(reply.status for event in events for reply in event.replies),
    )
