"""What the agent stores.

run/ID: an Event. scores: by home. day/DATE: each home's W by half hour. eventful/DATE: true.
rest: the time before which the transformer's own limit opens no new talks.
"""

import math
from datetime import datetime
from decimal import Decimal

from msgspec import Struct

from gridcore.vocabulary import Offer, Reply
from market.mechanism import DECLINES
from market.tdr.negotiation import Talks


class Event(Struct, kw_only=True):
    """It waits, then has talks, then is committed. Lists follow `homes`."""

    id: str
    start: datetime
    end: datetime
    mandatory: bool
    shed_watts: float | None = None  # either this much less,
    limit_watts: float | None = None  # or no more than this
    order: str | None = None  # the utility's
    homes: list[str] = []
    by_level: list[bool] = []  # whether a home is told its cut as a level below its demand
    talks: Talks | None = None
    deadline: datetime | None = None  # when the requests would take effect
    sent: dict[str, str] = {}  # by home: its request, and later its commitment
    cancelled: dict[str, datetime] = {}  # by home, when the operator cancelled its commitment
    stayed_out: set[str] = set()  # those that never took theirs on
    promised_wh: list[float] = []
    delivered_wh: list[float | None] = []  # the baseline less the meter
    credited_wh: list[float] = []
    paid: list[Decimal] = []

    @property
    def talking(self) -> bool:
        return self.talks is not None and not self.talks.over


def answer_in(replies: list[Reply], asked: float, offer: Offer | None) -> float:
    """A bare yes is for all that was asked, as far as the home's latest offer goes."""
    choices = [r for r in replies if r.status in ("opted_in", *DECLINES) or r.watts is not None]
    said = choices or [r for r in replies if r.status == "received"]
    if not said or (last := said[-1]).status in DECLINES:
        return 0.0
    return min(asked if last.watts is None else last.watts, offer.watts if offer else math.inf)
