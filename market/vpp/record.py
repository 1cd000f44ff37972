"""What the plant stores. Values are in W and var.

run/ID: an Activation. lapses: by member, a Shortfall. listening_since: the head-end's last start.
upstream_offer: the Capability that the level above was last told.
"""

from collections.abc import Sequence
from datetime import datetime, timedelta
from decimal import Decimal
from typing import Literal, TypeVar

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from market.vpp.settings import Service

Kind = Literal["generator", "storage", "load", "virtual"]
HOUR = timedelta(hours=1)


class Span(Struct, frozen=True):
    start: datetime
    end: datetime
    value: float

    @property
    def hours(self) -> float:
        return (self.end - self.start) / HOUR


class Part(Span, frozen=True):
    """A step of a request: what to deliver, a price or a power factor."""

    request: str
    is_limit: bool = False  # the value is a level for the group to stay below


class Slice(Span, frozen=True):
    """A member delivers `value` by drawing that much less than `base`."""

    base: float = 0.0


class Outcome(Span, frozen=True):
    """What was asked of the plant in one step, and what it planned."""

    planned: float
    metered: float | None = None


S = TypeVar("S", bound=Span)


def within(spans: Sequence[S], start: datetime | None, end: datetime | None) -> list[S]:
    cut = [
        replace(s, start=max(s.start, start or s.start), end=min(s.end, end or s.end))
        for s in spans
    ]
    return [span for span in cut if span.start < span.end]


class Commitment(Struct, kw_only=True):
    kind: Kind
    slices: list[Slice] = []
    dispatches: list[str] = []
    since: datetime  # when its set-points last changed
    credited_wh: float = 0.0
    paid: Decimal = Decimal(0)


class Shortfall(Struct, frozen=True):
    """Until then a member is left out, or is asked for no more than `most`."""

    reason: str
    until: datetime
    most: float = 0.0


class Activation(Struct, kw_only=True):
    """Orders of one service that follow on from each other, as IEEE 2030.5 sends a schedule."""

    id: str
    service: Service
    from_upstream: bool
    parts: list[Part] = []
    asked_at: datetime | None = None  # when the need for a new plan arose
    steps: list[Outcome] = []
    duties: dict[str, Commitment] = {}
    demands: dict[str, float] = {}  # at the first plan
    site: tuple[float, float] | None = None  # its W and var without the plant
    left_out: dict[str, str] = {}
    log: list[tuple[datetime, str]] = []
    seconds: list[float] = []  # from the request to its set-points, for each plan
    bound: float | None = None
    declined: bool = False
    reported: datetime | None = None  # the utility has been told of delivery up to here

    @property
    def start(self) -> datetime:
        return min(part.start for part in self.parts)

    @property
    def end(self) -> datetime:
        return max(part.end for part in self.parts)

    @property
    def reactive(self) -> bool:
        return self.service in ("power_factor", "vars")

    def serving(self, now: datetime) -> dict[str, Commitment]:
        return {name: d for name, d in self.duties.items() if d.slices and d.slices[-1].end > now}

    def shortfall(self, step: Outcome) -> float:
        if self.service == "price":
            return 0.0
        return round(max(0.0, float(np.sign(step.value)) * (step.value - step.planned)))

    def note(self, now: datetime, text: str) -> None:
        self.log = [*self.log[-199:], (now, text)]
