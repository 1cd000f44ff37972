"""A request for flexibility, from the operator or from upstream."""

from datetime import datetime, timedelta

from msgspec import Struct

from gridcore.errors import TielineError
from gridcore.facts import Fact
from gridcore.vocabulary import ExportLimit, ImportLimit, Instruction, Schedule, Shed

_LONGEST = timedelta(days=7)


class Request(Struct, frozen=True, kw_only=True):
    """The instruction is for the whole feeder. With none, only the feeder's own limits hold."""

    id: str
    start: datetime
    duration: timedelta
    instruction: Instruction | None = None
    upstream: bool = False

    @property
    def end(self) -> datetime:
        return self.start + self.duration

    def check(self, now: datetime) -> None:
        begins = max(self.start, now)
        if not begins < self.end <= begins + _LONGEST:
            raise TielineError(
                f"a request must end in the future, and last at most {_LONGEST.days} days"
            )


class FlexibilityRequested(Fact, frozen=True):
    """The operator asks a group's market to clear. It replaces a request with the same id."""

    group: str
    request: Request


class FlexibilityWithdrawn(Fact, frozen=True):
    group: str
    request: str


def bounds_import(instruction: Instruction) -> bool:
    action = instruction.steps[0].action if isinstance(instruction, Schedule) else instruction
    return isinstance(action, ImportLimit | ExportLimit | Shed)
