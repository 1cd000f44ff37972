"""An event against the meters, as it is shown."""

from datetime import datetime
from decimal import Decimal

from msgspec import Struct

__all__ = ["Performance", "SitePerformance"]


class SitePerformance(Struct, frozen=True, kw_only=True):
    """In Wh. `delivered_wh` is the baseline less the meter, and may be negative.

    `missing` says why one of those two is lacking. A site that `opted_out` earns nothing.
    """

    device: str
    promised_wh: float | None
    baseline_wh: float | None
    actual_wh: float | None
    delivered_wh: float | None
    credited_wh: float
    paid: Decimal
    opted_out: bool
    missing: str | None


class Performance(Struct, frozen=True, kw_only=True):
    """An event against the meters.

    The baseline, the use and what was delivered are of the sites that have both figures, and
    `missing` names the others.
    """

    id: str
    start: datetime
    end: datetime
    method: str
    baseline_wh: float | None
    actual_wh: float | None
    delivered_wh: float | None
    credited_wh: float
    paid: Decimal
    sites: list[SitePerformance]
    missing: list[str]
