"""What the home offers to shed, and what it bids in an auction. No I/O."""

import math
from collections.abc import Sequence
from datetime import datetime, timedelta

from gridcore.uplink import Order
from gridcore.vocabulary import Job, Price
from tieline.agents.gateway.policy import ApplianceStatus
from tieline.agents.gateway.settings import Bid

_STEP_WATTS = 50  # so that a flicker of the meter is no new offer


def sheddable(seen: Sequence[ApplianceStatus], site: float | None) -> float:
    """What a shed could take off the meter now: the loads that it may steer, and the batteries."""
    watts = 0.0
    for one in seen:
        if one.can("limit") or one.can("on"):
            watts += max(0.0, one.state.power or 0.0)
        elif one.is_battery:
            reserve = (one.state.max_power or 0.0) if one.state.stored else 0.0
            watts += max(0.0, reserve + (one.state.battery_power or 0.0))
    return _STEP_WATTS * math.floor(min(watts, max(0.0, site or 0.0)) / _STEP_WATTS)


def bids_for(order: Order, steps: Sequence[Bid], now: datetime) -> list[Job]:
    """An auction calls for bids with its lowest price. Steps go from the highest price down."""
    ask, span = order.instruction, order.duration
    is_call = order.program == "auction" and not (order.cancelled or order.test)
    if not (is_call and isinstance(ask, Price) and span and order.start > now):
        return []
    return [
        Job(
            id=f"bid-{order.start.timestamp():.0f}-{number}",
            energy_wh=round(1000 * step.kwh),
            watts=round(1000 * step.kwh / (span / timedelta(hours=1))),
            start=order.start,
            end=order.start + span,
            price_per_kwh=step.price,
        )
        for number, step in enumerate(sorted(steps, key=lambda step: -step.price))
        if step.price >= ask.per_kwh
    ]
