"""The meters of one run's sites."""

import asyncio
from collections.abc import Awaitable, Callable, Collection, Mapping
from datetime import datetime, timedelta
from typing import Any, TypeVar

import msgspec

from gridcore.devices import registry
from gridcore.devices.tables import devices
from gridcore.fleet import Fleet, SiteBaseline
from gridcore.store import Snapshot, batches
from gridcore.telemetry import readings
from gridcore.verification.metered import METERED_SHARE
from gridcore.vocabulary import Reading
from market import history
from market.settings import BaselineTerms

T = TypeVar("T")

_HOUR, _DAY = timedelta(hours=1), timedelta(days=1)
REMOVED = "it was removed before its readings came"


class Cut(msgspec.Struct, frozen=True):
    """What a site would have used while it was called, and what it did use."""

    baseline_wh: float | None = None
    actual_wh: float | None = None
    missing: str | None = REMOVED

    @property
    def wh(self) -> float | None:
        if self.baseline_wh is None or self.actual_wh is None:
            return None
        return self.baseline_wh - self.actual_wh


class RunMeters:
    """Sites are read by name, as one may leave its group before the run is final.

    A site's readings go when it is removed, so what was last `seen` of it then stands.
    """

    def __init__(self, fleet: Fleet, end: datetime, seen: dict[str, Any]) -> None:
        self._fleet, self._end, self.seen = fleet, end, seen

    async def each(
        self,
        names: Collection[str],
        kind: type[T],
        read: Callable[[list[str]], Awaitable[Mapping[str, T]]],
    ) -> dict[str, T]:
        """What `read` says of the sites that are still there, and what it said of the others."""

        def enrolled(db: Snapshot) -> list[str]:
            since = devices.c.enrolled < self._end.timestamp()  # a name may pass to another
            found = (
                registry.find(db, devices.c.name.in_(some) & since) for some in batches([*names])
            )
            return [device.name for some in found for device in some]

        there = await self._fleet.read(enrolled)
        self.seen |= msgspec.to_builtins(dict(await read(there)))
        return {name: msgspec.convert(self.seen[name], kind) for name in names if name in self.seen}

    async def readings(self, names: list[str], start: datetime, end: datetime) -> list[Reading]:
        def query(db: Snapshot) -> list[Reading]:
            found = (
                readings.between(db, devices.c.name.in_(n), start, end) for n in batches(names)
            )
            return [one for some in found for one in some if one.quality != "questionable"]

        return sorted(await self._fleet.read(query), key=lambda reading: reading.start)

    async def use(
        self, names: list[str], start: datetime, step: timedelta, slots: int
    ) -> dict[str, list[float | None]]:
        """Each site's Wh, slot by slot. Sparse snapshots of power fill what would be missing."""
        sites = await self._fleet.metered(names, start, slots * step, step=step)
        found = {site.device: site.actual_by_slot for site in sites}
        if lacking := [name for name, row in found.items() if None in row]:
            around = start - history.MARGIN, start + slots * step + history.MARGIN
            snapshots = [
                one
                for one in await self.readings(lacking, *around)
                if one.quantity == "power" and not one.duration
            ]
            held = await asyncio.to_thread(
                history.by_slot, snapshots, start, step, slots, METERED_SHARE
            )
            for name, row in held.items():
                found[name] = [
                    watts * (step / _HOUR) if wh is None and watts is not None else wh
                    for wh, watts in zip(found[name], row, strict=True)
                ]
        return found

    async def cuts(
        self, ends: Mapping[str, datetime], start: datetime, terms: BaselineTerms
    ) -> dict[str, Cut]:
        """Of each site from `start` to its own end, for at most a day at a time."""

        async def read(names: list[str]) -> dict[str, Cut]:
            parts: dict[str, list[SiteBaseline]] = {name: [] for name in names}
            for end in {ends[name] for name in names}:
                some, since = [name for name in names if ends[name] == end], start
                while since < end:
                    found = await self._fleet.baseline(
                        some, since, min(end - since, _DAY), **terms.for_fleet()
                    )
                    for site in found.sites:
                        parts[site.device].append(site)
                    since += _DAY
            return {name: _joined(days) for name, days in parts.items()}

        return dict.fromkeys(ends, Cut()) | await self.each(ends, Cut, read)


def _joined(days: list[SiteBaseline]) -> Cut:
    def total(values: list[float | None]) -> float | None:
        return None if None in values else sum(value or 0.0 for value in values)

    return Cut(
        total([day.baseline_wh for day in days]),
        total([day.actual_wh for day in days]),
        next((day.missing for day in days if day.missing), None),
    )


def gaps(rows: Mapping[str, Collection[float | None]], what: str) -> dict[str, str]:
    """By site, how many of its slots have no readings. `what` is their name, such as hours."""
    counts = {name: sum(wh is None for wh in row) for name, row in rows.items()}
    return {
        name: f"it has no readings for {count} of {len(rows[name])} {what}"
        for name, count in counts.items()
        if count
    }
