"""The [market.flexibility] table."""

from datetime import time
from decimal import Decimal
from pathlib import Path
from typing import Annotated

from msgspec import Meta

from gridcore.settings import check_zone
from market.settings import FollowerSettings, check_amounts


class ClearingSettings(FollowerSettings, frozen=True, kw_only=True):
    """All but where the feeder and its facilities are described."""

    rho: Annotated[float, Meta(gt=0, le=1e6)] = 0.5  # money for each kWh
    most_rounds: Annotated[int, Meta(ge=1)] = 1000
    deadline_seconds: Annotated[float, Meta(gt=0, le=86_400)] = (
        120  # within [limits] handler_seconds
    )
    cluster: str | None = None  # a Dask scheduler's address
    workers: Annotated[int, Meta(ge=1, le=256)] | None = None  # or that many processes here
    day_starts: Annotated[time, Meta(tz=False)] = time(0)
    timezone: str = "UTC"  # of the day
    tolerance: Annotated[float, Meta(ge=0, le=1)] = 0.05  # of a facility's size
    incentives_only: bool = False  # the utility bills the energy itself
    penalty: Decimal = Decimal(0)  # for each kWh that is further from the schedule

    def __post_init__(self) -> None:
        if self.cluster and self.workers:
            raise ValueError("give either cluster or workers")
        check_zone(self.timezone)
        check_amounts(penalty=self.penalty)


class FlexibilitySettings(ClearingSettings, frozen=True, kw_only=True):
    """The [market.flexibility] table."""

    feeder: Path  # CSV, or a pandapower network as JSON
    market: Path  # TOML: the day's prices, loads, generators and facilities
