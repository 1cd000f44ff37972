"""What a program stores.

enrolment/SITE: its Enrolments. away/SITE/ID: when it has opted out, an Absence. call/ID: the
Period of a call that counts towards the cap. run/ID: a Call, until it is settled.
"""

from datetime import date, datetime
from decimal import Decimal
from typing import NamedTuple

from msgspec import Struct


class Period(NamedTuple):
    start: datetime
    end: datetime


class Absence(Struct, frozen=True):
    site: str
    windows: tuple[tuple[datetime, datetime | None], ...]


class Enrolment(Struct, frozen=True, kw_only=True):
    """A site takes part from the `first` local day to the `last`, and nominates `watts`."""

    site: str
    watts: float
    first: date
    last: date | None = None

    def covers(self, day: date) -> bool:
        """Whether the site takes part on that local `day`."""
        return self.first <= day <= (self.last or day)


class Call(Struct, kw_only=True):
    """One event of a program, or one of the operator's own that is to be paid for."""

    id: str
    start: datetime
    end: datetime
    sent: dict[str, str]  # by site, its dispatch
    nominated: dict[str, float] = {}  # W; a site that nominated nothing has no cap
    left_out: dict[str, str] = {}  # by site, why it was not called
    rate: Decimal | None = None  # in place of the settings'
    cancelled: dict[str, datetime] = {}
    opted_out: set[str] = set()
