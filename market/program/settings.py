"""The [[market.program]] and [market.events] tables."""

from decimal import Decimal
from typing import Annotated, Literal

from msgspec import Meta

from market.local_hours import WHOLE_DAY, Days, Hours
from market.settings import BaselineTerms, MechanismSettings, Name, Share, check_amounts

__all__ = ["ProgramSettings"]


class PaymentSettings(MechanismSettings, frozen=True, kw_only=True):
    """How an event's cuts are measured and paid. By itself, the [market.events] table."""

    rate: Decimal = Decimal(0)  # for each kWh that is credited
    baseline: str = "10-in-10"
    adjust: Share = 0.0
    together: bool = False
    control: str = "all"
    net: bool = False  # the sites are credited with no more than they cut together

    def __post_init__(self) -> None:
        check_amounts(rate=self.rate)
        baseline_of(self).check()


def baseline_of(terms: PaymentSettings) -> BaselineTerms:
    return BaselineTerms(terms.baseline, terms.adjust, terms.together, terms.control)


class ProgramSettings(PaymentSettings, frozen=True, kw_only=True):
    """A [[market.program]] table. Only sites of `group` can enrol."""

    name: Name
    hours: Hours = WHOLE_DAY
    days: Days = "all"
    notice_seconds: Annotated[int, Meta(ge=0, le=30 * 86_400)] = 0
    most_events: Annotated[int, Meta(ge=1)] | None = None
    per: Literal["week", "month", "year"] = "year"
    first_month: Annotated[int, Meta(ge=1, le=12)] = 1  # of the program's year
    signal: Literal["shed", "discharge", "level"] = "shed"
