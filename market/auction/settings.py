"""The [market.auction] table."""

from datetime import UTC, datetime, timedelta
from decimal import Decimal
from typing import Annotated, Literal
from zoneinfo import ZoneInfo

from msgspec import Meta

from gridcore.settings import check_zone
from market.settings import (
    BATTERY_RESOURCES,
    PV_RESOURCES,
    MechanismSettings,
    Resources,
    Seconds,
    check_amounts,
)

Mode = Literal["cavallo", "paper", "vcg"]

_PAPER_TARIFF = (("0.3", 5), ("0.4", 3), ("0.7", 6), ("0.4", 5), ("1.0", 5))  # price, hours


class AuctionSettings(MechanismSettings, frozen=True, kw_only=True):
    """The [market.auction] table. Each method's `start` is that of a slot.

    Internal: `ask_beside`.
    """

    mode: Mode = "cavallo"
    slot_seconds: Annotated[int, Meta(ge=300, le=86_400)] = 3600
    lead_seconds: Seconds = 3600  # from the gate's closing to the slot's start
    bidding_seconds: Seconds = 1800  # from the call for bids to the gate's closing
    timezone: str = "UTC"
    grid_prices: tuple[Decimal, ...] = tuple(
        Decimal(price) for price, hours in _PAPER_TARIFF for _ in range(hours)
    )
    ask_share: Decimal = Decimal("0.7")  # of the grid price
    neighbour_share: Decimal = Decimal("0.6")  # of the grid price
    supply_share: Annotated[float, Meta(ge=0, le=10)] = 0.6  # of the forecast that is left to buy
    supply_kwh: Annotated[float, Meta(ge=0, le=1e9)] | None = None  # a fixed block instead
    most_kwh: Annotated[float, Meta(gt=0, le=1e6)] = 50.0  # that one home may bid for in a slot
    cluster_size: Annotated[int, Meta(ge=1)] = 4
    incentives_only: bool = False  # the utility bills the energy itself
    pv_resources: Resources = PV_RESOURCES
    battery_resources: Resources = BATTERY_RESOURCES

    def __post_init__(self) -> None:
        if 86_400 % self.slot_seconds:
            raise ValueError("slot_seconds must divide a day, as 900, 1800 and 3600 do")
        if len(self.grid_prices) not in (1, 24):
            raise ValueError("grid_prices holds one price, or one for each of the 24 hours")
        for price in self.grid_prices:
            check_amounts(grid_prices=price)
        shares = (self.ask_share, self.neighbour_share)
        if not all(share.is_finite() and 0 <= share <= 1 for share in shares):
            raise ValueError("ask_share and neighbour_share are from 0 to 1")
        check_zone(self.timezone)

    @property
    def slot(self) -> timedelta:
        return timedelta(seconds=self.slot_seconds)

    def slot_of(self, moment: datetime) -> datetime:
        """The start of the slot that holds the moment."""
        slots = moment.timestamp() // self.slot_seconds
        return datetime.fromtimestamp(slots * self.slot_seconds, UTC)

    def gate(self, start: datetime) -> datetime:
        """When bidding closes for the slot that begins at `start`."""
        return start - timedelta(seconds=self.lead_seconds)

    def call(self, start: datetime) -> datetime:
        """When bids are called for the slot that begins at `start`."""
        return self.gate(start) - timedelta(seconds=self.bidding_seconds)

    def first_open(self, now: datetime) -> datetime:
        """The first slot whose gate has not closed."""
        return self.slot_of(now + timedelta(seconds=self.lead_seconds)) + self.slot

    def grid_price(self, start: datetime) -> Decimal:
        """What a kWh from the grid costs in the slot that begins at `start`."""
        hour = start.astimezone(ZoneInfo(self.timezone)).hour
        return self.grid_prices[hour % len(self.grid_prices)]

    def ask(self, start: datetime) -> Decimal:
        """The least that the seller takes for a kWh in the slot that begins at `start`."""
        return self.ask_beside(self.grid_price(start))

    def ask_beside(self, grid_price: Decimal) -> Decimal:
        return Decimal(0) if self.mode == "paper" else self.ask_share * grid_price
