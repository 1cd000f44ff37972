"""What compliance is asked with, and what it answers. It needs no numpy."""

from datetime import datetime
from typing import Literal, NamedTuple, TypeAlias, get_args

from msgspec import Struct

Verdict: TypeAlias = Literal["within", "exceeded", "no_data", "not_sent"]

VERDICTS: tuple[Verdict, ...] = get_args(Verdict)
WITHIN, EXCEEDED, NO_DATA, NOT_SENT = range(4)


class Allowance(NamedTuple):
    watts: float
    seconds: float  # in which to hear of a tighter limit and act on it, beside any ramp


class ComplianceRow(Struct, frozen=True, gc=False):
    """One metered interval of a site, against one `limit`, such as "export" or "connect".

    `limit_w` is the limit's mean over the interval, and `measured_w` is in its direction.
    `excess_w` is 0 unless the verdict is "exceeded". `source` is written `kind:id`.
    """

    device: str
    start: datetime
    duration_s: int
    limit: str
    limit_w: float
    measured_w: float | None
    excess_w: float
    source: str
    verdict: Verdict


class SiteCompliance(Struct, frozen=True, kw_only=True):
    """How one site did. The four times add up to that in which it had any limit.

    `compliant_percent` is of the time that could be judged. `contradicted` has the dispatches and
    backstops that it said it was following, and exceeded.
    """

    device: str
    verdict: Verdict
    within_s: int
    exceeded_s: int
    no_data_s: int
    not_sent_s: int
    compliant_percent: float | None
    excess_wh: float
    worst: ComplianceRow | None
    contradicted: list[str]
    meter_reversed: bool


class Measured(Struct, frozen=True, kw_only=True):
    """The sites at which a dispatch or a backstop has held, by what their meters show.

    `exceeding` has those of `exceeded` whose latest reading under it is still over. Of a large
    audience an even sample is judged, and `unexamined` counts the rest.
    """

    within: list[str] = []
    exceeded: list[str] = []
    exceeding: list[str] = []
    no_data: list[str] = []
    unexamined: int = 0
