"""Placing a clearing's batches of facility problems on workers that are labelled by tier."""

from collections.abc import Mapping, Sequence

from msgspec.structs import replace

from market.placement.heuristic import place
from market.placement.model import (
    PAPER_TIERS,
    PlacementError,
    Problem,
    Request,
    Tier,
    usual_deadline,
)


def pin(
    seconds: Sequence[float],
    workers: Mapping[str, str],
    *,
    weight: float = 0.5,
    deadline: float | None = None,
    tiers: Sequence[Tier] = PAPER_TIERS,
) -> list[str]:
    """The worker for each batch, given each worker's tier. A worker counts as one machine.

    `seconds` is what each batch would take on the slowest of `tiers`. `weight` runs from 0
    (soonest) to 1 (cheapest). The `deadline` for a round is by default 1.3 times the longest
    batch; a batch that cannot meet it goes to the worker that would finish it first.
    """
    if not workers:
        raise PlacementError("there is no worker to place the facilities on; start one")
    addresses: dict[str, list[str]] = {tier.name: [] for tier in tiers}
    for address, label in sorted(workers.items()):
        if label not in addresses:
            raise PlacementError(
                f"the worker {address} has the tier {label!r}; give one of {', '.join(addresses)}"
            )
        addresses[label].append(address)
    slowest = min(tiers, key=lambda tier: tier.gips)
    work = tuple(1000 * slowest.gips * batch for batch in seconds)
    # The operator's step runs in the caller, so here it has no size.
    request = Request(work, 0, usual_deadline(work, 0, slowest) if deadline is None else deadline)
    staffed = [replace(tier, machines=len(addresses[tier.name])) for tier in tiers]
    *batches, _ = place(Problem([request], staffed, weight)).assignments
    return [addresses[batch.tier][batch.machine] for batch in batches]
