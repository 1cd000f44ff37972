"""Each home's metered and expected hours."""

import asyncio
from collections.abc import Sequence
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np

from gridcore.fleet import Fleet
from gridcore.vocabulary import Reading
from market import history
from market.history import Floats
from market.mechanism import readings_of
from market.pricing import predictor
from market.pricing.horizon import hour_start
from market.pricing.predictor import HOUR, KEPT_HOURS, LoadHistory
from market.pricing.settings import PricingSettings

_LATE_HOURS = 2  # read again, for readings that were late


async def _readings(
    fleet: Fleet, settings: PricingSettings, start: datetime, hours: int, forecast: bool = False
) -> list[Reading]:
    around = start - history.MARGIN, start + hours * HOUR + history.MARGIN
    return await readings_of(fleet, settings.group, *around, forecast=forecast)


async def _split(
    fleet: Fleet, settings: PricingSettings, start: datetime, hours: int, forecast: bool = False
) -> dict[str, Floats]:
    found = await _readings(fleet, settings, start, hours, forecast)
    known = await fleet.state.items("scheduled/", set[str])
    parts = {key.removeprefix("scheduled/"): names for key, names in known.items()}
    return await asyncio.to_thread(predictor.split, found, start, hours, settings, parts)


async def past(fleet: Fleet, settings: PricingSettings) -> LoadHistory:
    """Brought up to the hour, a day of readings at a time."""
    now = hour_start(fleet.now(), ZoneInfo(settings.timezone))
    memory, oldest = await fleet.state.get("memory", LoadHistory), now - KEPT_HOURS * HOUR
    if memory is None or not memory.hours or memory.until < oldest:
        memory = LoadHistory(oldest)
    while memory.until < now:
        start, until = memory.until - _LATE_HOURS * HOUR, min(now, memory.until + 24 * HOUR)
        rows = await _split(fleet, settings, start, -((start - until) // HOUR))
        await asyncio.to_thread(memory.learn, rows, until, settings)
    await fleet.state.set("memory", memory)
    return memory


async def expect(
    fleet: Fleet, settings: PricingSettings, homes: Sequence[str], times: Sequence[datetime]
) -> Floats:
    """A home's own forecast counts before ours."""
    memory = await past(fleet, settings)
    ahead = await asyncio.to_thread(memory.expect, homes, len(times), settings.forecast)
    own = await _split(fleet, settings, times[0], len(times), forecast=True)
    for home, row in zip(homes, ahead, strict=True):
        if home in own:
            np.copyto(row, own[home], where=~np.isnan(own[home]))
    return ahead
