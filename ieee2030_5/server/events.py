"""An event's status, told from the clock and from the other events of its list."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

from ieee2030_5 import model as m
from ieee2030_5.server import values
from ieee2030_5.server.view import View

SCHEDULED, ACTIVE, CANCELLED, CANCELLED_RANDOMLY, SUPERSEDED, COMPLETED = range(6)
ORDER = "interval.start+ creation_time- mrid-"
EVERY_CATEGORY = 2**26 - 1

# A 2023 client takes an event that vanishes for cancelled, so a completed one stays a while.
LINGER = 900
SKEW = 10  # some 2018 clients do so too, and their clocks may lag
KEPT = 7 * 86_400  # an ended event still takes responses


def status(code: int, since: int, reason: str | None = None) -> m.EventStatus:
    return m.EventStatus(
        current_status=code, date_time=since, potentially_superseded=False, reason=reason
    )


def is_ended_early(event: m.Event) -> bool:
    return event.event_status.current_status in (CANCELLED, CANCELLED_RANDOMLY, SUPERSEDED)


def _earliest_start(event: Any) -> int:
    start: int = event.interval.start + min(0, getattr(event, "randomize_start", None) or 0)
    return start


def latest_end(event: m.Event) -> int:
    spreads = (
        getattr(event, name, None) or 0 for name in ("randomize_start", "randomize_duration")
    )
    return event.interval.start + event.interval.duration + sum(max(0, s) for s in spreads)


def _scope(event: Any) -> tuple[int, frozenset[str]] | None:
    """The device categories and the modes that an event commands. None competes with nothing."""
    if isinstance(event, m.TimeTariffInterval):
        return EVERY_CATEGORY, frozenset({"price"})
    if isinstance(event, m.EndDeviceControl):
        return values.bits(event.device_category), frozenset({"load"})
    if not isinstance(event, m.DERControl):
        return None
    base = event.der_control_base
    names = (f.name for f in dataclasses.fields(base) if f.name.startswith("op_mod"))
    modes = frozenset(name for name in names if getattr(base, name) is not None)
    return values.bits(event.device_category) or EVERY_CATEGORY, modes


def _overlaps(events: Sequence[m.Event]) -> Iterator[tuple[m.Event, m.Event]]:
    """Each pair of events that overlap in time, the older first."""
    running: list[m.Event] = []
    for event in sorted(events, key=lambda e: e.interval.start):
        running = [
            e for e in running if e.interval.start + e.interval.duration > event.interval.start
        ]
        for other in running:
            older = (other.creation_time, other.mrid) < (event.creation_time, event.mrid)
            yield (other, event) if older else (event, other)
        running.append(event)


def _rivalry(events: Sequence[m.Event]) -> tuple[dict[int, int], dict[int, int]]:
    """By an event's id(): when it is superseded, and since when it may be so in part."""
    wholly: dict[int, int] = {}
    partly: dict[int, int] = {}
    for older, newer in _overlaps(events):
        ours, theirs = _scope(older), _scope(newer)
        if ours is None or theirs is None:
            break
        takes_over = max(_earliest_start(newer), newer.creation_time)
        if is_ended_early(newer) and newer.event_status.date_time < takes_over:
            continue
        if ours == theirs:
            wholly[id(older)] = min(takes_over, wholly.get(id(older), takes_over))
        elif ours[0] & theirs[0] and ours[1] & theirs[1]:
            partly[id(older)] = min(newer.creation_time, partly.get(id(older), newer.creation_time))
    return wholly, partly


def as_of_now(
    view: View, events: Sequence[m.Event], linger: int = 0, *, rivals: bool = True
) -> list[Any]:
    """The events that are still listed, each with its present status in the caller's edition.

    Without `rivals`, they are known not to supersede each other.
    """
    modern = view.edition == "2023"
    wholly, partly = _rivalry(events) if rivals and not modern else ({}, {})
    listed = []
    for event in events:
        end, start = latest_end(event), _earliest_start(event)
        if view.passed(end + max(linger, LINGER if modern else SKEW)):
            continue
        if is_ended_early(event):
            if modern and event.event_status.current_status == SUPERSEDED:
                event.event_status.current_status = CANCELLED
        elif id(event) in wholly and view.passed(wholly[id(event)]):
            event.event_status = status(SUPERSEDED, wholly[id(event)])
        elif modern and view.passed(end):
            event.event_status = status(COMPLETED, end)
        elif view.passed(start):
            event.event_status = status(ACTIVE, max(start, event.creation_time))
        else:
            event.event_status = status(SCHEDULED, event.creation_time)
        event.event_status.potentially_superseded = modern or id(event) in partly
        event.event_status.potentially_superseded_time = partly.get(id(event))
        listed.append(event)
    return listed


def active(view: View, events: Sequence[m.Event]) -> list[Any]:
    running = (event for event in events if event.event_status.current_status == ACTIVE)
    return [event for event in running if not view.passed(latest_end(event))]
