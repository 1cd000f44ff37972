"""Holding a schedule against the meter."""

from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from market.flexibility.record import Position
from market.history import Floats
from market.money import CENT


@dataclass(frozen=True)
class Delivered:
    """Over the slots in which it had a control."""

    scheduled_kwh: float
    used_kwh: float  # a slot with no readings counts as scheduled
    astray_kwh: float  # further from the schedule than the tolerance
    slots: int
    kept: int  # slots whose readings confirm the schedule
    unmetered: int
    cost: Decimal  # at its nodal prices


def delivered(position: Position, metered_kw: Floats, tolerance: float) -> Delivered:
    """`metered_kw` is NaN where readings are missing. A generator may stay below its limit."""
    held, hours = np.array(position.held), 24 / len(position.held)
    planned, metered = np.array(position.kw)[held], metered_kw[held]
    missing = np.isnan(metered)
    used = np.where(missing, planned, metered)
    off = np.abs(used - planned) if position.prices else planned - used
    astray = np.maximum(0, off - tolerance * position.size_kw)
    cost = used @ np.array(position.prices)[held] * hours if position.prices else 0.0
    return Delivered(
        scheduled_kwh=round(float(planned.sum()) * hours, 3),
        used_kwh=round(float(used.sum()) * hours, 3),
        astray_kwh=round(float(astray.sum()) * hours, 3),
        slots=int(held.sum()),
        kept=int((~missing & (astray == 0)).sum()),
        unmetered=int(missing.sum()),
        cost=Decimal(cost).quantize(CENT) + 0,
    )
