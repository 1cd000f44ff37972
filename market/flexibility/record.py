"""What the market stores.

run/DATE: a Day.
"""

import math
from datetime import datetime, timedelta

from msgspec import Struct

from market.requests import Request

DAY = timedelta(days=1)


class Position(Struct):
    """What a facility is to draw in each slot. A generator has no prices, and kW below 0."""

    kw: list[float]
    prices: list[float]
    size_kw: float
    held: list[bool]  # the slots for all of which it had a control
    control: str | None = None
    tariff: str | None = None


class Day(Struct):
    start: datetime
    requests: dict[str, Request] = {}  # the oldest first
    positions: dict[str, Position] = {}
    opted_out: set[str] = set()
    clearings: int = 0
    slots: int = 0
    length: timedelta = DAY
    date: str = ""  # the local one

    @property
    def id(self) -> str:
        return self.date or f"{self.start:%F}"

    @property
    def end(self) -> datetime:
        return self.start + self.length

    def elapsed(self, moment: datetime) -> float:
        """How many slots of the day lie before a moment."""
        return min(max((moment - self.start) * self.slots / self.length, 0), self.slots)

    def covered(self, start: datetime, end: datetime) -> range:
        return range(math.floor(self.elapsed(start)), math.ceil(self.elapsed(end)))

    def slot_start(self, slot: int) -> datetime:
        return self.start + slot * self.length / self.slots
