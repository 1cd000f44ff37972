"""What holds while the time is unknown: of all that may be in force, the tightest. No I/O."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

from ieee2030_5 import model as m
from ieee2030_5.client import effective
from ieee2030_5.client.entries import Entry
from ieee2030_5.client.modes import ALL_MODES
from ieee2030_5.client.programs import ProgramSnapshot
from ieee2030_5.client.schedule import Scheduler
from ieee2030_5.values import amount

_CEILINGS = {"op_mod_connect", "op_mod_energize", *(mode for mode in ALL_MODES if "_lim_" in mode)}


class TimeBounds(NamedTuple):
    earliest: int
    latest: float
    likely: int | None  # None if the device's clock is of no use


def _allowance(value: Any) -> float:
    if value is None or getattr(value, "disabled", False):
        return math.inf
    if hasattr(value, "multiplier"):
        return amount(value) or 0.0
    return float(getattr(value, "value", value))


def assume_running(
    scheduler: Scheduler, snapshot: ProgramSnapshot, bounds: TimeBounds
) -> tuple[list[Entry], float]:
    """Copies of the events to act on, and the seconds until that may change.

    A limit comes from the tightest of the default and every event within the bounds. All else
    runs by the likely time, and not at all without one. The scheduler is left as it is.
    """
    trial = scheduler.trial_copy()
    trial.update(bounds.earliest, snapshot)
    trial.advance(bounds.earliest)
    controls = [e for e in trial.live() if isinstance(e.event, m.DERControl) and not e.opted_out]
    possible = sorted((e for e in controls if e.start <= bounds.latest), key=lambda e: e.rank)
    waits = [
        e.end - bounds.earliest if e in possible else e.start - bounds.latest for e in controls
    ]
    held: dict[Entry, set[tuple[str, int]]] = {}
    defaults = effective.resolve((), trial.programs.values(), ()).modes
    for mode in _CEILINGS:
        asking = {
            entry: _allowance(getattr(entry.event.der_control_base, mode))
            for entry in possible
            if any(claim[0] == mode for claim in entry.claims)
        }
        if asking and min(asking.values()) <= _allowance(getattr(defaults, mode)):
            tightest = min(asking, key=asking.__getitem__)
            held.setdefault(tightest, set()).update(c for c in tightest.claims if c[0] == mode)
    if bounds.likely is not None:
        trial.advance(max(bounds.likely, bounds.earliest))
        for entry in trial.running():
            if others := {claim for claim in entry.held if claim[0] not in _CEILINGS}:
                held.setdefault(entry, set()).update(others)
        if (change := trial.next_change()) is not None:
            waits.append(change - trial.now)
    running = [replace(entry, held=frozenset(claims)) for entry, claims in held.items()]
    return sorted(running, key=lambda entry: entry.rank), min(waits, default=math.inf)
