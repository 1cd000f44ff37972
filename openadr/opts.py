"""A VEN's word on one event, or on when it is available."""

from datetime import datetime, timedelta

from openadr.terms import ZERO, Target, Value


class Window(Value, frozen=True):
    """A duration of zero has no end."""

    start: datetime
    duration: timedelta = ZERO

    @property
    def end(self) -> datetime | None:
        return self.start + self.duration if self.duration else None


class Opt(Value, frozen=True, kw_only=True):
    """It names either an event or windows of time. An empty target is the whole VEN."""

    id: str
    opt_in: bool
    reason: str
    event: str | None = None
    modification: int = 0
    windows: tuple[Window, ...] = ()
    target: Target = Target()
    device_classes: tuple[str, ...] = ()
    market_context: str = ""
