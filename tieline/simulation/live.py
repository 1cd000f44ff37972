"""A neighbourhood that goes on in real time, with a day behind it, for trying the console."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable
from datetime import timedelta
from pathlib import Path

from gridcore.clock import SimulatedClock, SystemClock
from gridcore.sheets import Profiles
from tieline.server.headend import HeadEnd
from tieline.simulation import peak_day
from tieline.simulation.neighbourhood import Neighbourhood
from tieline.simulation.peak_day import FEEDER, STEP, FeederGuard, ReplayedHome

PAST_STEPS = timedelta(days=1) // STEP
_POLL, _SAMPLING = timedelta(seconds=3), timedelta(seconds=15)


@contextlib.asynccontextmanager
async def live_neighbourhood(
    day: Profiles, folder: Path, progress: Callable[[], object]
) -> AsyncIterator[HeadEnd]:
    """The homes repeat `day`, each hour of it at the same hour of the real day."""
    clock = SystemClock()
    start = peak_day.interval_start(clock.now()) - (PAST_STEPS + 1) * STEP
    past = SimulatedClock(start - STEP + peak_day.POLLS_AT)
    guard = FeederGuard(1000 * peak_day.limit_kw(day))
    homes = {
        name: ReplayedHome(kw, day.times[0], day.step, past, start) for name, kw in day.kw.items()
    }
    async with Neighbourhood(folder, past, poll=STEP, handlers=[guard]) as street:
        await street.connect(homes, group=FEEDER, sampling=STEP)
        for number in range(1, PAST_STEPS + 2):
            await past.advance(start + number * STEP - past.now())
            await peak_day.report(street, homes)
            await past.settle()
            await street.head_end.monitor.sample_load()
            progress()
    start = clock.now().replace(microsecond=0)
    homes = {
        name: ReplayedHome(kw, day.times[0], day.step, clock, start) for name, kw in day.kw.items()
    }
    async with Neighbourhood(
        folder, clock, poll=_POLL, handlers=[guard], server=street.ports
    ) as street:
        await street.connect(homes, group=FEEDER, sampling=_SAMPLING)

        async def keep_reporting() -> None:
            while True:
                await clock.sleep(_SAMPLING.total_seconds())
                await peak_day.report(street, homes)

        reporting = asyncio.create_task(keep_reporting())
        try:
            yield street.head_end
        finally:
            reporting.cancel()
            await asyncio.wait([reporting])
