"""The homes' past days, each summed up once so that an event need not read weeks of readings."""

import asyncio
from datetime import datetime, timedelta

from gridcore.fleet import Fleet
from market import history
from market.mechanism import readings_of
from market.tdr import load_profiles
from market.tdr.settings import TdrSettings

_DAY = timedelta(days=1)


async def read(fleet: Fleet, settings: TdrSettings, start: datetime) -> load_profiles.Day:
    key, around = f"day/{start:%F}", (start - history.MARGIN, start + _DAY + history.MARGIN)
    day = await fleet.state.get(key, dict[str, list[float | None]])
    if day is None and (found := await readings_of(fleet, settings.group, *around)):
        day = await asyncio.to_thread(
            history.by_slot, found, start, load_profiles.SLOT, load_profiles.SLOTS
        )
        await fleet.state.set(key, day)
    return day or {}


async def past(fleet: Fleet, settings: TdrSettings, before: datetime) -> list[load_profiles.Day]:
    """The days with readings and no event, the latest first."""
    eventful, days = await fleet.state.items("eventful/", bool), []
    for back in range(1, settings.history_days + 1):
        start = load_profiles.midnight(before) - back * _DAY
        if f"eventful/{start:%F}" not in eventful and (day := await read(fleet, settings, start)):
            days.append(day)
    return days


async def mark_eventful(fleet: Fleet, moment: datetime) -> None:
    await fleet.state.set(f"eventful/{load_profiles.midnight(moment):%F}", True)


async def prune(fleet: Fleet, settings: TdrSettings, newest: datetime) -> None:
    oldest = f"{newest - settings.history_days * _DAY:%F}"
    for prefix in ("day/", "eventful/"):
        for key in await fleet.state.items(prefix, object):
            if key < prefix + oldest:
                await fleet.state.delete(key)
