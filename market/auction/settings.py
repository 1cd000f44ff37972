"""The [market.auction] table."""

from datetime import UTC, datetime, timedelta
from decimal import Decimal
from typing import Annotated, Literal
from zoneinfo import ZoneInfo, available_timezones

from msgspec import Meta, Struct

Mode = Literal["cavallo", "paper", "vcg"]
Seconds = Annotated[int, Meta(gt=0, le=86_400)]

_PAPER_TARIFF = (("0.3", 5), ("0.4", 3), ("0.7", 6), ("0.4", 5), ("1.0", 5))  # price, hours


class AuctionSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    group: str = "all"
    mode: Mode = "cavallo"
    slot_seconds: Annotated[int, Meta(ge=300, le=86_400)] = 3600
    lead_seconds: Seconds = 3600  # from the gate's closing to the slot's start
    bidding_seconds: Seconds = 1800  # from the call for bids to the gate's closing
    settle_seconds: Seconds = 900  # how long after a slot its readings may arrive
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
    generators: tuple[str, ...] = ("pv", "solar")  # resources in a home's readings
    stores: tuple[str, ...] = ("battery",)

    def __post_init__(self) -> None:
        if 86_400 % self.slot_seconds:
            raise ValueError("slot_seconds must divide a day, as 900, 1800 and 3600 do")
        if len(self.grid_prices) not in (1, 24):
            raise ValueError("grid_prices holds one price, or one for each of the 24 hours")
        if not all(price.is_finite() and 0 <= price <= 10_000 for price in self.grid_prices):
            raise ValueError("grid_prices are amounts from 0 to 10000 for each kWh")
        shares = (self.ask_share, self.neighbour_share)
        if not all(share.is_finite() and 0 <= share <= 1 for share in shares):
            raise ValueError("ask_share and neighbour_share are from 0 to 1")
        if self.timezone != "UTC" and self.timezone not in available_timezones():
            raise ValueError(f"{self.timezone!r} is no time zone; give one such as Europe/Oslo")

    @property
    def slot(self) -> timedelta:
        return timedelta(seconds=self.slot_seconds)

    def slot_of(self, moment: datetime) -> datetime:
        """The start of the slot that holds the moment."""
        slots = moment.timestamp() // self.slot_seconds
        return datetime.fromtimestamp(slots * self.slot_seconds, UTC)

    def gate(self, start: datetime) -> datetime:
        return start - timedelta(seconds=self.lead_seconds)

    def call(self, start: datetime) -> datetime:
        return self.gate(start) - timedelta(seconds=self.bidding_seconds)

    def first_open(self, now: datetime) -> datetime:
        """The first slot whose gate has not closed."""
        return self.slot_of(now + timedelta(seconds=self.lead_seconds)) + self.slot

    def grid_price(self, start: datetime) -> Decimal:
        hour = start.astimezone(ZoneInfo(self.timezone)).hour
        return self.grid_prices[hour % len(self.grid_prices)]

    def ask(self, start: datetime) -> Decimal:
        return Decimal(0) if self.mode == "paper" else self.ask_share * self.grid_price(start)
