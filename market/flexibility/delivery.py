"""Holding a schedule against the meter."""

from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from itertools import compress

import numpy as np

from market.flexibility.record import Position
from market.history import Floats
from market.money import cost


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


def delivered(
    position: Position,
    metered_kw: Floats,
    is_ceiling: Sequence[bool],
    billed_wh: Sequence[float],
    hours: float,
    tolerance: float,
) -> Delivered:
    """`metered_kw` is NaN where readings are missing. Each slot lasts `hours`.

    A generator may stay below its limit, and so may a load in the slots that are `is_ceiling`.
    """
    held = np.array(position.held)
    planned, metered = np.array(position.kw)[held], metered_kw[held]
    missing = np.isnan(metered)
    used = np.where(missing, planned, metered)
    least = np.where(np.array(is_ceiling)[held], np.minimum(planned, 0), planned)
    off = np.maximum(used - planned, least - used) if position.prices else planned - used
    astray = np.maximum(0, off - tolerance * position.size_kw)
    priced = compress(zip(billed_wh, position.prices, strict=False), position.held)
    return Delivered(
        scheduled_kwh=round(float(planned.sum()) * hours, 3),
        used_kwh=round(float(used.sum()) * hours, 3),
        astray_kwh=round(float(astray.sum()) * hours, 3),
        slots=int(held.sum()),
        kept=int((~missing & (astray == 0)).sum()),
        unmetered=int(missing.sum()),
        cost=cost((wh, Decimal(str(price))) for wh, price in priced),
    )
