"""From samples of power, energy or a register to a meter's intervals of mean power. No I/O."""

from typing import NamedTuple

import numpy as np

from gridcore.telemetry.usage import BY_INTERVAL, ROLL_OVER_WH, TELLS_DEMAND
from gridcore.verification.compliance.axis import (
    Flags,
    Floats,
    Keys,
    begins_run,
    key_of,
    place_of,
    seconds_of,
    site_of,
)

_SNAPSHOT_HOLDS = 900
_USUAL_INTERVAL, _SHORTEST_GAP_ROW = 300, 60


class Samples(NamedTuple):
    """In the order of their series, and then of time. `quantity` is a place in TELLS_DEMAND."""

    series: Keys
    quantity: Keys
    start: Keys
    duration: Keys
    value: Floats


class Intervals(NamedTuple):
    """In order, and not overlapping. Consumption is positive, and NaN is a gap.

    `watts` is the mean from `start` to `measured_until`, which for a snapshot is one second.
    `peak` is the greatest power, either way, of an interval and its two neighbours.
    """

    start: Keys
    end: Keys
    measured_until: Keys
    watts: Floats
    peak: Floats

    def where(self, chosen: Flags | Keys) -> "Intervals":
        return Intervals(*(column[chosen] for column in self))


def joined(one: Intervals, other: Intervals) -> Intervals:
    if not (len(one.start) and len(other.start)):
        return one if len(one.start) else other
    both = Intervals(*map(np.concatenate, zip(one, other, strict=True)))
    return both.where(np.argsort(both.start, kind="stable"))


def intervals_of(samples: Samples, now: int) -> Intervals:
    """Power counts first. Energy fills its gaps, then a register, and then a meter file."""
    found = _of_quantity(Samples(*(column[:0] for column in samples)), "power")
    for number, quantity in enumerate(TELLS_DEMAND):
        if (chosen := samples.quantity == number).any():
            own = samples if chosen.all() else Samples(*(column[chosen] for column in samples))
            new = _of_quantity(own, quantity)
            if len(found.start):
                last = place_of(found.start, new.end - 1)
                new = new.where((last < 0) | (found.end[last] <= new.start))
            found = joined(found, new)
    size = np.abs(found.watts)
    peak, same = size.copy(), ~begins_run(site_of(found.start))[1:]
    peak[1:] = np.maximum(peak[1:], size[:-1] * same)
    peak[:-1] = np.maximum(peak[:-1], size[1:] * same)
    return found._replace(peak=peak).where(seconds_of(found.start) < now)


def _of_quantity(samples: Samples, quantity: str) -> Intervals:
    series, _, start, duration, value = samples
    end = until = start + duration
    if quantity == "energy_total":
        before, after = np.abs(value[:-1]), np.abs(value[1:])
        kept = (series[1:] == series[:-1]) & (end[1:] > end[:-1])
        kept &= before - after <= np.maximum(after, ROLL_OVER_WH)  # as usage.register_watts
        start, end, value = end[:-1][kept], end[1:][kept], np.diff(value)[kept]
        until, value = end, value * 3600 / (end - start)
    elif quantity in BY_INTERVAL:
        start, end, value = (column[duration > 0] for column in (start, end, value))
        until, value = end, value * 3600 / (end - start)
    elif (is_snapshot := duration == 0).any():
        # It stands until the next; after a pause, for as long as the one before it did.
        spacing = np.diff(start, append=0)
        follows = np.append(series[1:] == series[:-1], False) & (spacing <= _SNAPSHOT_HOLDS)
        earlier = np.roll(np.where(follows, spacing, _USUAL_INTERVAL), 1)
        end = np.where(is_snapshot, start + np.where(follows, spacing, earlier), end)
        until = np.where(is_snapshot, start + 1, until)
    if (np.diff(start) <= 0).any():  # import and export, or several parts, add up
        order = np.argsort(start, kind="stable")
        first = np.flatnonzero(begins_run(start[order]))
        start, value = start[order][first], np.add.reduceat(value[order], first)
        end, until = (np.minimum.reduceat(column[order], first) for column in (end, until))
    end = end.copy()
    end[:-1] = np.minimum(end[:-1], start[1:])
    return Intervals(start, end, until, value, value)


def with_gaps(metered: Intervals, sites: int, since: int, until: int) -> Intervals:
    """The intervals that start in a period, and gaps for the rest of it.

    A gap is cut into intervals of the length that its site usually has.
    """
    everyone, seconds = np.arange(sites), seconds_of(metered.start)
    near = metered.where((seconds < until) & (seconds_of(metered.end) > since))
    starts, ends = (
        np.sort(np.concatenate([column, key_of(everyone, moment)]), kind="stable")
        for column, moment in ((near.end, since), (near.start, until))
    )
    starts, ends = starts[starts < ends], ends[starts < ends]
    inside = near if not len(near.start) else near.where(seconds_of(near.start) >= since)
    if not len(starts):
        return inside
    usual = np.full(sites, _USUAL_INTERVAL)
    bounds = np.searchsorted(metered.start, key_of(np.arange(sites + 1), 0))
    middle = (bounds[:-1] + bounds[1:])[has_some := np.diff(bounds) > 0] // 2
    usual[has_some] = (metered.end - metered.start)[middle].clip(_SHORTEST_GAP_ROW)
    step = usual[site_of(starts)]
    aligned = starts - seconds_of(starts) % step
    counts = -((aligned - ends) // step)
    gap = np.repeat(np.arange(len(counts)), counts)
    cut = aligned[gap] + (np.arange(len(gap)) - (np.cumsum(counts) - counts)[gap]) * step[gap]
    first, last = np.maximum(cut, starts[gap]), np.minimum(cut + step[gap], ends[gap])
    return joined(inside, Intervals(first, last, last, np.full(len(gap), np.nan), 0.0 * gap))


def reversed_meters(site: Intervals, der: Intervals, sites: int) -> Flags:
    """Those that export whenever their DER is idle, and import more the more it generates."""
    if not (len(site.start) and len(der.start)):
        return np.zeros(sites, bool)
    beside = place_of(der.start, site.start)
    seconds = (site.end - site.start) * ((beside >= 0) & (der.end[beside] > site.start))
    generated, owners = -der.watts[beside], site_of(site.start)

    def total(values: Floats | Flags) -> Floats:
        return np.bincount(owners, values * seconds, sites)

    is_idle, is_busy = np.abs(generated) < 25, generated > 250
    idle, busy = total(is_idle), total(is_busy)
    seen = (idle >= 3600) & (busy >= 3600) & (total(is_idle & (site.watts < 0)) > 0.9 * idle)
    if not seen.any():
        return seen
    idle, busy = idle.clip(1), busy.clip(1)
    rise = total(site.watts * is_busy) / busy - total(site.watts * is_idle) / idle
    return seen & (rise > 0.5 * total(generated * is_busy) / busy)
