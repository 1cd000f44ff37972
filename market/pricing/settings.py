"""The [market.pricing] table."""

from typing import Annotated, Literal

from msgspec import Meta

from gridcore.settings import check_zone
from market.settings import BATTERY_RESOURCES, PV_RESOURCES, FollowerSettings, Resources, Seconds

Hour = Annotated[int, Meta(ge=0, le=24)]
Money = Annotated[float, Meta(ge=0, le=10_000)]


class PricingSettings(FollowerSettings, frozen=True, kw_only=True):
    """The [market.pricing] table."""

    mode: Literal["optimal", "paper"] = "optimal"
    forecast: Literal["mean", "median", "yesterday", "nlms"] = "mean"
    timezone: str = "UTC"
    # The grid's tariff, for hours that the utility has not priced.
    peak_hours: tuple[Hour, Hour] = (11, 17)
    peak_price: Money = 0.20
    off_peak_price: Money = 0.10
    floor_price: Money = 0.05
    # The utility's cost of an hour, for each kWh squared.
    peak_cost: Annotated[float, Meta(gt=0, le=1000)] = 0.001
    off_peak_cost: Annotated[float, Meta(gt=0, le=1000)] = 0.0005
    plan_hour: Annotated[int, Meta(ge=0, le=23)] = 23  # when tomorrow is planned
    gather_seconds: Seconds = 60  # jobs and prices that come this close are planned together
    incentives_only: bool = False  # the utility bills the energy itself
    pv_resources: Resources = PV_RESOURCES
    battery_resources: Resources = BATTERY_RESOURCES  # set-points go to the first

    def __post_init__(self) -> None:
        check_zone(self.timezone)

    def is_peak(self, hour: int) -> bool:
        """Whether `hour`, from 0 to 23 in local time, is within the peak hours."""
        first, after = self.peak_hours
        return first <= hour < after if first <= after else not after <= hour < first
