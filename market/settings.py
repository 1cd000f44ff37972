"""What the [market.NAME] tables have in common."""

from decimal import Decimal
from typing import Annotated

from msgspec import Meta, Struct

Seconds = Annotated[int, Meta(gt=0, le=86_400)]

PV_RESOURCES, BATTERY_RESOURCES = ("pv", "solar"), ("battery",)
Resources = Annotated[tuple[str, ...], Meta(min_length=1)]  # as homes name a part in readings


class MechanismSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    group: str = "all"
    settle_seconds: Seconds = 900  # how long after a run its readings may arrive


class FollowerSettings(MechanismSettings, frozen=True, kw_only=True):
    follow_upstream: bool = True  # whether it hears the utility's orders, and reports to it


def check_amounts(**amounts: Decimal) -> None:
    for key, amount in amounts.items():
        if not (amount.is_finite() and 0 <= amount <= 10_000):
            raise ValueError(f"{key} is an amount from 0 to 10000 for each kWh")
