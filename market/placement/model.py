"""Machines, requests and placements. Work is in million instructions, and time in seconds."""

import math
from collections.abc import Iterable, Sequence

from msgspec import Struct

from gridcore.errors import TielineError

_LIGHT_KM_PER_SECOND = 299_792.458


class PlacementError(TielineError):
    """The problem is malformed, or the integer program has no answer to it."""


def _require(holds: bool, otherwise: str) -> None:
    if not holds:
        raise PlacementError(otherwise)


class Tier(Struct, frozen=True):
    """Machines that are all alike. Each runs one task at a time, without a break."""

    name: str
    gips: float
    price: float  # cost units for a second of computing
    km: float  # from the facilities
    machines: int = 1
    network_price: float = 0.0  # cost units for sending one task there and its answer back

    def __post_init__(self) -> None:
        _require(0 < self.gips < math.inf, f"{self.name}: gips must be a number above 0")
        _require(
            all(
                0 <= n < math.inf for n in (self.price, self.km, self.network_price, self.machines)
            ),
            f"{self.name}: price, km, network_price and machines must be numbers, 0 or more",
        )

    @property
    def delay(self) -> float:
        return self.km / _LIGHT_KM_PER_SECOND

    def seconds(self, work: float) -> float:
        """How long one machine takes over `work`, in million instructions."""
        return work / (1000 * self.gips)

    def cost(self, work: float) -> float:
        """The cost of computing a task of `work` million instructions here, and of sending it."""
        return self.price * self.seconds(work) + self.network_price


PAPER_TIERS = (
    Tier("edge", gips=9.0, price=0.1, km=0),
    Tier("fog", gips=10.8, price=0.06, km=150),
    Tier("cloud", gips=12.96, price=0.036, km=500),
)


class Request(Struct, frozen=True):
    """One round of a feeder's clearing: a task for each facility, and then the operator's."""

    facilities: tuple[float, ...]
    operator: float
    deadline: float = math.inf

    def __post_init__(self) -> None:
        _require(all(0 <= w < math.inf for w in self.tasks), "a task's size is a number, 0 or more")
        _require(self.deadline >= 0, "a deadline is a number of seconds, 0 or more")

    @property
    def tasks(self) -> tuple[float, ...]:
        return (*self.facilities, self.operator)


def usual_deadline(facilities: Iterable[float], operator: float, slowest: Tier) -> float:
    """30 % more than the request would take if it had the slowest tier to itself."""
    return 1.3 * slowest.seconds(max(facilities, default=0) + operator)


class Problem(Struct, frozen=True):
    """Minimise `weight` × cost + (1 − `weight`) × the sum of all tasks' end times."""

    requests: Sequence[Request]
    tiers: Sequence[Tier]
    weight: float

    def __post_init__(self) -> None:
        _require(0 <= self.weight <= 1, "the weight is from 0 (soonest) to 1 (cheapest)")
        _require(bool(self.usable), "there is no machine; give at least one tier a machine")
        names = {tier.name for tier in self.tiers}
        _require(len(names) == len(self.tiers), "two tiers have the same name; rename one")

    @property
    def usable(self) -> list[Tier]:
        return [tier for tier in self.tiers if tier.machines]


class Assignment(Struct, frozen=True):
    """Where one task runs, and from when to when, in seconds."""

    request: int
    task: int  # an index into the request's `tasks`, so the operator's is the last
    tier: str
    machine: int  # within the tier
    start: float
    end: float


class Placement(Struct, frozen=True):
    """An assignment for every task, and what they come to in cost and in time."""

    assignments: list[Assignment]  # by request, then by task
    cost: float
    makespan: float
    summed_ends: float
    objective: float
    late: list[int]  # the requests that miss their deadline


def appraise(problem: Problem, assignments: Iterable[Assignment]) -> Placement:
    placed = sorted(assignments, key=lambda a: (a.request, a.task))
    tiers, requests = {tier.name: tier for tier in problem.tiers}, problem.requests
    sizes = [request.tasks for request in requests]
    cost = sum(tiers[a.tier].cost(sizes[a.request][a.task]) for a in placed)
    ends = [a.end for a in placed]
    return Placement(
        placed,
        cost=cost,
        makespan=max(ends, default=0.0),
        summed_ends=sum(ends),
        objective=problem.weight * cost + (1 - problem.weight) * sum(ends),
        late=sorted({a.request for a in placed if a.end > requests[a.request].deadline}),
    )
