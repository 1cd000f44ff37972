"""Baselines and back-tests, as they are shown."""

from datetime import date, datetime
from typing import Literal

from msgspec import Struct


class SiteUse(Struct, frozen=True, kw_only=True):
    """What one site used, in Wh; export is negative. None is missing, which is never zero.

    `source` is the revenue meter, the device's own readings, or each for some slots. `estimated`
    says that some of those readings are not actual ones.
    """

    device: str
    actual_wh: float | None
    actual_by_slot: list[float | None]
    source: Literal["revenue", "device", "both"] | None
    estimated: bool


class SiteBaseline(SiteUse, frozen=True, kw_only=True):
    """With what it would have used: the mean of the `days`, times `factor`.

    `missing` says why it has no baseline or no actual use.
    """

    baseline_wh: float | None
    baseline_by_slot: list[float | None]
    days: list[date]
    factor: float
    missing: str | None


class GroupBaseline(Struct, frozen=True, kw_only=True):
    """The totals are of the sites that have both figures, and `missing` names the others.

    While no site has its actual use, as before the period, `baseline_wh` is of all that have one.
    """

    start: datetime
    end: datetime
    method: str
    baseline_wh: float | None
    actual_wh: float | None
    sites: list[SiteBaseline]
    missing: list[str]


class BackTest(Struct, frozen=True, kw_only=True):
    """How one method did on `days` with no event, as means in Wh a day for the whole group.

    `bias_wh` is the baseline less the actual use, and `error_wh` its size. The credits are what
    would have been paid for nothing: each site counted alone, and the group netted.
    """

    method: str
    adjust: float
    together: bool
    days: int
    actual_wh: float
    bias_wh: float
    error_wh: float
    credit_alone_wh: float
    credit_netted_wh: float
