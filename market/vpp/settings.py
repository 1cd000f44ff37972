"""The [market.vpp] table."""

from decimal import Decimal
from typing import Annotated, Literal

from msgspec import Meta, Struct, field

from market.settings import FollowerSettings, Seconds, check_amounts

Mode = Literal["exact", "genetic"]
Service = Literal["capacity", "shed", "price", "power_factor", "vars"]
Share = Annotated[float, Meta(ge=0, lt=1)]
Cost = Annotated[float, Meta(ge=0, le=1e6)]


class Terms(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """What neither protocol has a field for. None leaves the plant's setting in force."""

    fixed: bool | None = None
    cost: Cost | None = None  # for each kWh; for storage, its wear
    technology: str | None = None


class VppSettings(FollowerSettings, frozen=True, kw_only=True):
    """The [market.vpp] table."""

    mode: Mode = "exact"
    services: tuple[Service, ...] = ("capacity", "shed", "price", "power_factor", "vars")
    deadline_seconds: Annotated[float, Meta(gt=0, le=240)] = 60  # from request to set-points
    gap: Share = 0.001  # the search ends once its accuracy is this near the bound
    notice_seconds: Seconds = 300
    control_seconds: Annotated[int, Meta(ge=4, le=86_400)] = 300
    tolerance: Share = 0.2  # of its set-point, that a member may miss
    meter: str | None = None  # the device at which the power factor counts
    reward: Decimal = Decimal("0.30")  # for each kWh or kvarh delivered
    most_members: Annotated[int, Meta(ge=1)] | None = 10  # when following prices
    fixed: bool = False  # whether generators give all they have, and cannot be curtailed
    uncertainty: Share = 0.1  # of a forecast, either way
    risk_cost: Cost = 0.05
    generation_cost: Cost = 0.05
    wear_cost: Cost = 0.02
    storage_loss: Share = 0.05
    storage_floor: Share = 0.2
    members: dict[str, Terms] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_amounts(reward=self.reward)
