"""Each home's metered use and generation, slot by slot."""

import asyncio
from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta

import numpy as np

from gridcore.fleet import Fleet
from gridcore.vocabulary import Reading
from market import forecasts, history
from market.auction import experts
from market.auction.record import slot_id
from market.auction.settings import AuctionSettings
from market.history import Floats
from market.mechanism import readings_of

Metered = dict[str, tuple[int, int, int]]  # Wh used, generated and taken from the store
_READ_AGAIN = 3  # slots, for readings that were late


def parts_of(
    readings: Sequence[Reading],
    settings: AuctionSettings,
    start: datetime,
    net_wh: Mapping[str, Sequence[float | None]],
    slots: int = 1,
) -> list[Metered]:
    """Splits what each home's meter shows, by its readings of its generator and its store."""
    made, stored = (
        history.by_slot([r for r in readings if r.resource in names], start, settings.slot, slots)
        for names in (settings.pv_resources, settings.battery_resources)
    )
    hours, none = settings.slot_seconds / 3600, [None] * slots
    metered: list[Metered] = [{} for _ in range(slots)]
    for home, row in net_wh.items():
        parts = zip(metered, row, made.get(home, none), stored.get(home, none), strict=True)
        for slot, site, generator, store in parts:
            if site is not None:
                net, drawn = round(site), round(-(store or 0) * hours)
                generated = max(round(abs(generator or 0) * hours), -net - drawn)
                slot[home] = (net + generated + drawn, generated, drawn)
    return metered


def _by_slot(
    readings: Sequence[Reading], settings: AuctionSettings, start: datetime, slots: int
) -> list[Metered]:
    hours, watts = (
        settings.slot_seconds / 3600,
        history.by_slot(readings, start, settings.slot, slots),
    )
    net_wh = {home: [w and w * hours for w in row] for home, row in watts.items()}
    return parts_of(readings, settings, start, net_wh, slots)


async def read(
    fleet: Fleet, settings: AuctionSettings, start: datetime, slots: int = 1, forecast: bool = False
) -> list[Metered]:
    around = (start - history.MARGIN, start + slots * settings.slot + history.MARGIN)
    found = await readings_of(fleet, settings.group, *around, forecast=forecast)
    return await asyncio.to_thread(_by_slot, found, settings, start, slots)


async def past(
    fleet: Fleet, settings: AuctionSettings, homes: Sequence[str], until: datetime
) -> Floats:
    """kWh for 14 days, with gaps filled: a row for each home's use, then for its generation."""
    period = timedelta(days=1) // settings.slot
    starts = [until - back * settings.slot for back in range(experts.DAYS * period, 0, -1)]
    keys = [f"metered/{slot_id(start)}" for start in starts]
    kept = await fleet.state.items("metered/", Metered)
    for key in kept.keys() - keys:
        await fleet.state.delete(key)
    first = next(n for n, key in enumerate(keys) if key not in kept or key in keys[-_READ_AGAIN:])
    fresh = await read(fleet, settings, starts[first], len(keys) - first)
    for key, metered in zip(keys[first:], fresh, strict=True):
        kept[key] = metered
        await fleet.state.set(key, metered)
    gap = (np.nan,) * 3
    wh = np.array([[kept[key].get(home, gap) for key in keys] for home in homes], float)
    return forecasts.without_gaps(np.vstack([wh[:, :, 0], wh[:, :, 1]]) / 1000, period)
