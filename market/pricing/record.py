"""What the retailer stores.

job/HOME/ID: a Booking. scheduled/HOME: its resources that have had jobs. hours: by start, an Hour.
orders: the utility's prices. sent: the last plan's dispatches. memory: the predictor's Memory.
due/plan, due/place: when the news that is being gathered is acted on. begun: true.
run: the last plan's name.
"""

from datetime import datetime

from msgspec import Struct

from gridcore.vocabulary import Job


class Booking(Struct):
    job: Job
    kwh: dict[datetime, float] | None = None  # by hour, once it is placed
    dispatch: str | None = None


class Hour(Struct, frozen=True):
    """As announced."""

    buy: float
    sell: float
    released: float  # kWh, from all stores
    grid: float | None = None  # the utility's price


class BillingDay(Struct):
    id: str
    start: datetime
    end: datetime
    homes: list[str]
    hours: dict[datetime, Hour]
