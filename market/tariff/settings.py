"""The [[market.tariff]] table."""

from decimal import Decimal
from typing import Annotated

from msgspec import Meta, Struct

from market.local_hours import WHOLE_DAY, Days, Hours
from market.settings import GroupSettings, Name


class TariffPeriod(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    price: Decimal
    hours: Hours = WHOLE_DAY
    days: Days = "all"
    months: tuple[Annotated[int, Meta(ge=1, le=12)], ...] = tuple(range(1, 13))
    peak: bool = False


class TariffSettings(GroupSettings, frozen=True, kw_only=True):
    """A [[market.tariff]] table. The first period that fits holds, and otherwise `price`."""

    name: Name
    price: Decimal
    periods: Annotated[tuple[TariffPeriod, ...], Meta(max_length=48)] = ()

    def __post_init__(self) -> None:
        for price in (self.price, *(period.price for period in self.periods)):
            if not (price.is_finite() and abs(price) <= 10_000):
                raise ValueError("a price is an amount from -10000 to 10000 for each kWh")
