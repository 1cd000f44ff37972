"""Reports: what a producer offers, what a consumer asks for, and what is then sent."""

from collections.abc import Iterable
from datetime import datetime, timedelta

from openadr.errors import ApplicationError, Code
from openadr.terms import ZERO, Target, Unit, Value, require_distinct, require_id

METADATA = "METADATA"
STATUS = "TELEMETRY_STATUS"
NO_DATA = "Quality Bad - Non Specific"
UNCHANGED = "No New Value - Previous Value Used"


class Point(Value, frozen=True):
    """One data point. With no `source`, it covers all of its sender's resources."""

    id: str
    unit: Unit | None = None
    report_type: str = "usage"
    reading_type: str = "Direct Read"
    source: Target = Target()
    subject: Target = Target()
    market_context: str = ""
    min_period: timedelta | None = None
    max_period: timedelta | None = None
    on_change: bool = False


class Offering(Value, frozen=True):
    """A report on offer. `name` has no METADATA_ in it; `history` is how much data is held."""

    id: str
    name: str
    points: tuple[Point, ...]
    history: timedelta = ZERO

    @property
    def is_history(self) -> bool:
        return self.name.startswith("HISTORY_")


class Request(Value, frozen=True, kw_only=True):
    """With no `report_back` it is answered once. A `duration` of zero has no end."""

    offering: str
    points: tuple[str, ...] = ()
    id: str = ""
    granularity: timedelta = ZERO
    report_back: timedelta = ZERO
    start: datetime | None = None
    duration: timedelta = ZERO

    @property
    def end(self) -> datetime | None:
        return self.start + self.duration if self.start and self.duration else None


class LoadState(Value, frozen=True):
    """Where one of a load's controls stands, with its range and its usual value."""

    current: float
    min: float | None = None
    max: float | None = None
    normal: float | None = None


class ResourceStatus(Value, frozen=True, kw_only=True):
    """A value of TELEMETRY_STATUS. Each state answers to one of LOAD_CONTROL's signal types."""

    online: bool = True
    manual_override: bool = False
    capacity: LoadState | None = None
    level_offset: LoadState | None = None
    percent_offset: LoadState | None = None
    set_point: LoadState | None = None


class Sample(Value, frozen=True):
    """One value of a point. With no duration it is an instant. `label` is its interval's uid."""

    point: str
    start: datetime
    value: float | ResourceStatus
    duration: timedelta = ZERO
    quality: str = ""
    label: str = ""
    confidence: int | None = None
    accuracy: float | None = None

    @property
    def missing(self) -> bool:
        """Whether the value is only a placeholder."""
        return self.quality.startswith(("Quality Bad", "No Quality"))


class Report(Value, frozen=True):
    """Samples, with the reportRequestID, reportSpecifierID and reportName that they answer."""

    request: str
    offering: str
    name: str
    samples: tuple[Sample, ...]


def check_offerings(offerings: Iterable[Offering]) -> None:
    require_distinct((offering.id for offering in offerings), "reportSpecifierID")
    for offering in offerings:
        require_id(offering.id, "reportSpecifierID")
        require_distinct((point.id for point in offering.points), "rID")


def offered(request: Request, offerings: Iterable[Offering]) -> Offering:
    """The offering that a request is for, if the request stays within it."""
    offering = next((each for each in offerings if each.id == request.offering), None)
    if offering is None:
        raise ApplicationError(
            Code.INVALID_ID, f"the reportSpecifierID {request.offering!r} is not on offer"
        )
    if min(request.granularity, request.report_back, request.duration) < ZERO:
        raise ApplicationError(Code.INVALID_DATA, "a report request has no negative durations")
    if request.report_back and request.granularity > request.report_back:
        raise ApplicationError(Code.INVALID_DATA, "the granularity exceeds reportBackDuration")
    if offering.is_history and (request.report_back or request.start is None):
        raise ApplicationError(
            Code.INVALID_DATA, "history needs a reportInterval, and a reportBackDuration of 0"
        )
    if offering.history and (
        (request.duration if offering.is_history else request.report_back) > offering.history
    ):
        raise ApplicationError(
            Code.INVALID_DATA, f"{offering.id!r} holds no more than {offering.history} of data"
        )
    points = {point.id: point for point in offering.points}
    for name in request.points:
        if name not in points:
            raise ApplicationError(Code.INVALID_ID, f"{offering.id!r} has no rID {name!r}")
        fastest = points[name].min_period or ZERO
        if request.report_back and ZERO < request.granularity < fastest:
            raise ApplicationError(
                Code.INVALID_DATA, f"{name!r} is sampled at most once in {fastest}"
            )
    return offering
