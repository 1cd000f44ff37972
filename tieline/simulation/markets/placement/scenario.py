"""The placement scenario: machines, requests, and the sizes of the studies."""

from typing import Annotated

from msgspec import Meta, Struct, field
from msgspec.structs import asdict, replace

from market.placement.model import Problem, Request, Tier, usual_deadline
from market.placement.workload import (
    FACILITY_WORK,
    OPERATOR_WORK,
    Pool,
    draw_requests,
    machines_for,
)

Amount = Annotated[float, Meta(ge=0, le=1e9)]
Count = Annotated[int, Meta(ge=1, le=100_000)]
Counts = Annotated[tuple[Count, ...], Meta(min_length=1)]


class TierChanges(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    gips: Annotated[float, Meta(ge=1e-3, le=1e6)] | None = None
    price: Amount | None = None
    km: Annotated[float, Meta(ge=0, le=1e6)] | None = None
    network_price: Amount | None = None
    machines: Annotated[int, Meta(ge=0, le=100_000)] | None = None


class OwnRequest(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    facilities: tuple[str | Amount, ...]  # types, or million instructions
    operator: Amount = OPERATOR_WORK
    deadline: Amount | None = None

    def __post_init__(self) -> None:
        for kind in self.facilities:
            if isinstance(kind, str) and kind.lower() not in FACILITY_WORK:
                raise ValueError(
                    f"{kind!r} is no type of facility; give million instructions as a number, "
                    f"or one of {', '.join(FACILITY_WORK)}"
                )

    def on(self, slowest: Tier) -> Request:
        work = tuple(FACILITY_WORK[f.lower()] if isinstance(f, str) else f for f in self.facilities)
        usual = usual_deadline(work, self.operator, slowest)
        return Request(work, self.operator, usual if self.deadline is None else self.deadline)


class Scenario(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    edge: TierChanges = field(default_factory=TierChanges)
    fog: TierChanges = field(default_factory=TierChanges)
    cloud: TierChanges = field(default_factory=TierChanges)
    slot_seconds: Annotated[float, Meta(ge=1e-3, le=3600)] = 1.0
    solver_seconds: Annotated[float, Meta(ge=0, le=86_400)] = 5.0  # 0 leaves the program out
    # One placement, in place of the paper's studies:
    requests: Count | None = None
    request: tuple[OwnRequest, ...] = ()
    weight: Annotated[float, Meta(ge=0, le=1)] | None = None
    pool: Pool | None = None
    # The numbers of requests in the studies:
    exact_sizes: Counts = (3, 5)
    basic_sizes: Counts = (10, 20, 30, 40, 50, 60)
    extended_sizes: Counts = (200, 600, 1200)

    def __post_init__(self) -> None:
        if self.requests and self.request:
            raise ValueError("give a number of requests or [[request]] tables, not both")

    @property
    def single(self) -> bool:
        """Whether it asks for something that the studies vary for themselves."""
        machines = (changes.machines for changes in (self.edge, self.fog, self.cloud))
        given = (self.requests, self.weight, self.pool, *machines)
        return bool(self.request) or any(value is not None for value in given)

    def problem(self, count: int, pool: Pool, weight: float, seed: int) -> Problem:
        changed = zip(machines_for(count, pool), (self.edge, self.fog, self.cloud), strict=True)
        tiers = [
            replace(tier, **{k: v for k, v in asdict(changes).items() if v is not None})
            for tier, changes in changed
        ]
        slowest = min(tiers, key=lambda tier: tier.gips)
        own = [request.on(slowest) for request in self.request]
        return Problem(own or draw_requests(count, seed, tiers), tiers, weight)
