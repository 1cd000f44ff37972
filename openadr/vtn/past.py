"""Rule 20 for dispatches: a change to a running one holds from now on."""

from collections.abc import Sequence
from datetime import datetime, timedelta

from msgspec.structs import replace

from openadr.events import Event, Interval
from openadr.terms import ZERO


def _cut(intervals: Sequence[Interval], at: timedelta) -> tuple[list[Interval], list[Interval]]:
    before, after = [], []
    for interval in intervals:
        past = min(max(at, ZERO), interval.duration)
        if past:
            before.append(Interval(past, interval.value))
        if past < interval.duration:
            after.append(Interval(interval.duration - past, interval.value))
        at -= interval.duration
    return before, after


def with_past_of(before: Event, event: Event, now: datetime) -> Event:
    """The event, with the values that it had until now. Another kind of signal has no past."""
    if event.cancelled or event.modification == before.modification:
        return replace(event, signals=before.signals, baseline=before.baseline)
    elapsed = timedelta(seconds=int((now - event.start).total_seconds()))
    kinds = [[(s.name, s.type, s.id, s.unit) for s in e.signals] for e in (before, event)]
    if event.start != before.start or kinds[0] != kinds[1] or not ZERO < elapsed < event.duration:
        return event
    pairs = list(zip(before.signals, event.signals, strict=True))
    if all(_cut(a.intervals, elapsed)[0] == _cut(b.intervals, elapsed)[0] for a, b in pairs):
        return event

    def joined(old: Sequence[Interval], new: Sequence[Interval]) -> tuple[Interval, ...]:
        return (*_cut(old, elapsed)[0], *_cut(new, elapsed)[1])

    signals = tuple(replace(b, intervals=joined(a.intervals, b.intervals)) for a, b in pairs)
    if baseline := event.baseline:
        earlier = (before.baseline or baseline).intervals
        baseline = replace(baseline, intervals=joined(earlier, baseline.intervals))
    return replace(event, signals=signals, baseline=baseline)
