"""The [market.flexibility] table."""

from datetime import time
from decimal import Decimal
from pathlib import Path
from typing import Annotated

from msgspec import Meta, Struct


class AdmmSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    rho: Annotated[float, Meta(gt=0, le=1e6)] = 0.5  # money for each kWh
    most_rounds: Annotated[int, Meta(ge=1)] = 1000
    most_seconds: Annotated[float, Meta(gt=0)] | None = None


class ClearingSettings(AdmmSettings, frozen=True, kw_only=True):
    """All but where the feeder and its facilities are described."""

    group: str = "all"
    most_seconds: Annotated[float, Meta(gt=0)] | None = 120  # within [limits] handler_seconds
    cluster: str | None = None  # a Dask scheduler's address
    workers: Annotated[int, Meta(ge=1, le=256)] | None = None  # or that many processes here
    day_starts: time = time(0)  # UTC
    settle_seconds: Annotated[int, Meta(gt=0, le=86_400)] = 900  # the wait for the last readings
    tolerance: Annotated[float, Meta(ge=0, le=1)] = 0.05  # of a facility's size
    penalty: Decimal = Decimal(0)  # for each kWh that is further from the schedule

    def __post_init__(self) -> None:
        if self.cluster and self.workers:
            raise ValueError("give either cluster or workers")
        if not (self.penalty.is_finite() and self.penalty >= 0):
            raise ValueError("penalty is an amount of 0 or more for each kWh")


class FlexibilitySettings(ClearingSettings, frozen=True, kw_only=True):
    feeder: Path  # CSV, or a pandapower network as JSON
    market: Path  # TOML: the day's prices, loads, generators and facilities
