"""What the agent stores.

run/ID: an Event. scores: by home. day/DATE: each home's W by half hour. eventful/DATE: true.
rest: the time before which the transformer's own limit opens no new talks.
"""

from datetime import datetime
from decimal import Decimal

from msgspec import Struct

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
    credited_wh: list[float] = []
    paid: list[Decimal] = []

    @property
    def talking(self) -> bool:
        return self.talks is not None and not self.talks.over
