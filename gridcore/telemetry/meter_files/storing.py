"""Storing a site's revenue-meter data in place of what it corrects."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Mapping
from typing import Any

from sqlalchemy import delete, select

from gridcore.devices.registry import device_key
from gridcore.store import Transaction, batches
from gridcore.telemetry import recording
from gridcore.telemetry.meter_files.intervals import LONGEST, Interval
from gridcore.telemetry.samples import Sample, SeriesKey
from gridcore.telemetry.tables import rollups, samples, series
from gridcore.telemetry.usage import REVENUE
from gridcore.vocabulary import Device


def _format_of(channel: str) -> object:
    """Channels of one format add up to the site. Another format's tell the same energy again."""
    return channel and channel in ("forward", "reverse")


def store(tx: Transaction, device: Device, channels: Mapping[str, list[Interval]]) -> Counter[str]:
    """Each channel's intervals are in order. Counts those replaced, unchanged and uncovered."""
    tx.lock(device_key(device.id))
    every = sorted(interval for own in channels.values() for interval in own)
    since, until = every[0].start, max(one.start + one.seconds for one in every)
    known = select(series.c.id, series.c.channel).where(
        series.c.device_id == device.id, series.c.quantity == REVENUE
    )
    same: set[tuple[str, int]] = set()
    replaced: list[tuple[int, int]] = []
    for series_id, channel in tx.execute(known).all():
        is_rival = all(_format_of(channel) != _format_of(other) for other in channels)
        newer = every if is_rival else channels.get(channel, [])
        for table in (samples, rollups) if newer else ():
            own = table.c.series_id == series_id
            near = own, table.c.start.between(since - LONGEST, until - 1)
            query = select(table).where(*near, table.c.start + table.c.duration > since)
            gone = []
            for row in tx.execute(query).all():
                if (other := _overlapping(newer, row)) is None:
                    continue
                if not is_rival and other == (row.start, row.duration, row.value, row.quality):
                    same.add((channel, row.start))
                else:
                    gone.append(row.start)
                    replaced.append((row.start, row.start + row.duration))
            for some in batches(gone):
                tx.execute(delete(table).where(own, table.c.start.in_(some)))
    new: list[Sample] = [
        (SeriesKey(REVENUE, "", channel, "Wh", "sum"), *interval)
        for channel, own in channels.items()
        for interval in own
        if (channel, interval.start) not in same
    ]
    recording.record_samples(tx, device, new)
    uncovered = sum(not _covers(every, *span) for span in set(replaced))
    return Counter(replaced=len(replaced), unchanged=len(same), uncovered=uncovered)


def _covers(intervals: list[Interval], start: int, end: int) -> bool:
    for one in intervals:
        if one.start <= start:
            start = max(start, one.start + one.seconds)
    return start >= end


def _overlapping(intervals: list[Interval], row: Any) -> Interval | None:
    place = bisect_left(intervals, (row.start + row.duration,))
    last = intervals[place - 1] if place else None
    return last if last and last.start + last.seconds > row.start else None
