"""The [market.tdr] table."""

from decimal import Decimal
from typing import Annotated, Literal

from msgspec import Meta, Struct

Method = Literal["paper", "single"]
Seconds = Annotated[int, Meta(gt=0, le=86_400)]


class TdrSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    group: str = "all"
    method: Method = "paper"
    program: Literal["mandatory", "voluntary"] = "mandatory"
    limit_watts: Annotated[float, Meta(gt=0)] | None = None  # the transformer's own
    check_seconds: Seconds = 60
    event_seconds: Seconds = 3600  # how long a cut for the transformer's own limit lasts
    notice_seconds: Seconds = 1200  # how long before the utility's event the talks open
    round_seconds: Seconds = 90  # longer than the homes' poll rate
    settle_seconds: Seconds = 900  # how long after an event its readings may arrive
    price: Decimal = Decimal("0.50")  # for each kWh delivered
    penalty: Decimal = Decimal(0)  # for each kWh of a mandatory cut that was not
    baseline: Literal["history", "before"] = "history"
    history_days: Annotated[int, Meta(ge=0, le=366)] = 45
    assumed_share: Annotated[float, Meta(ge=0, le=1)] = 0.2  # with neither offer nor history

    def __post_init__(self) -> None:
        if not all(value.is_finite() and value >= 0 for value in (self.price, self.penalty)):
            raise ValueError("price and penalty are amounts of 0 or more for each kWh")
