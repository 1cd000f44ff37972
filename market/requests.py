"""What the operator, or the utility above, asks of a plant or a flexibility market."""

from datetime import datetime, timedelta

from msgspec import Struct

from gridcore.facts import Fact
from gridcore.uplink import Order
from gridcore.vocabulary import (
    Action,
    ExportLimit,
    ImportLimit,
    Instruction,
    InvalidValueError,
    Modes,
    PowerFactor,
    Price,
    ReactiveSetpoint,
    Schedule,
    Setpoint,
    Shed,
)

FOR_A_FEEDER = (ImportLimit, ExportLimit, Shed)
FOR_A_PLANT = (Setpoint, Shed, ImportLimit, Price, PowerFactor, ReactiveSetpoint)

_LONGEST = timedelta(days=7)


class Request(Struct, frozen=True, kw_only=True):
    """The instruction is for the whole group. With none, only a feeder's own limits hold."""

    id: str
    start: datetime
    duration: timedelta
    instruction: Instruction | None = None
    from_upstream: bool = False

    @classmethod
    def of(cls, order: Order) -> "Request | None":
        """None for an order with no end or for one resource, which is no mechanism's."""
        if order.duration is None or order.resource is not None:
            return None
        return cls(
            id=order.id,
            start=order.start,
            duration=order.duration,
            instruction=order.instruction,
            from_upstream=True,
        )

    @property
    def end(self) -> datetime:
        return self.start + self.duration

    @property
    def action(self) -> Action | None:
        """Of a schedule, the first: all its steps are of one kind. None for several modes."""
        told = self.instruction
        if isinstance(told, Modes):
            return None
        return told.steps[0].action if isinstance(told, Schedule) else told

    def check(self, now: datetime) -> None:
        begins = max(self.start, now)
        if not begins < self.end <= begins + _LONGEST:
            raise InvalidValueError(
                f"a request must end in the future, and last at most {_LONGEST.days} days"
            )


class MarketRequested(Fact, frozen=True):
    """The operator asks a `mechanism`, such as vpp:street. The request's id names its run."""

    mechanism: str
    request: Request


class MarketRequestCancelled(Fact, frozen=True):
    mechanism: str
    request: str
