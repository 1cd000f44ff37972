"""Two levels: each small plant stands in a larger one as a single member."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from market.history import Floats
from market.vpp.model import Capacity, Correction, Goal, Member, Plan, Pool


def _share(part: Floats, whole: Floats) -> Floats:
    return np.asarray(np.divide(part, whole, out=0 * part, where=whole > 0))


def _firm_vars(pool: Pool) -> Floats:
    """Each member's kvar, wherever in its range its kW may lie."""
    low, high = pool.firm_range()
    at = [pool.var_limit(p) for p in (low, high, np.clip(0, low, high))]
    return np.asarray(np.min(at, axis=0))


def as_member(name: str, pool: Pool) -> Member:
    """Whatever is asked within this member's limits, `split` can pass on."""
    low, high = pool.firm_range()
    return Member(
        name=name,
        low=low.sum(axis=0),
        high=high.sum(axis=0),
        technology="virtual",
        cost=float(pool.costs(high).sum() / (high.sum(axis=0) @ pool.hours or 1)),
        risk=float(pool.risk.sum()),
        var=_firm_vars(pool).sum(axis=0),
    )


def split(pool: Pool, kw: Floats, kvar: Floats) -> tuple[Floats, Floats]:
    """A plant's set-points for each of its members, in proportion to their free range."""
    (low, high), var = pool.firm_range(), _firm_vars(pool)
    rest = np.clip(0, low, high)
    more = kw - rest.sum(axis=0)
    room = np.where(more > 0, high - rest, rest - low)
    return rest + more * _share(room, room.sum(axis=0)), kvar * _share(var, var.sum(axis=0))


def solve(
    plants: Sequence[Pool], goal: Capacity | Correction, solver: Callable[[Pool, Goal], Plan]
) -> tuple[Plan, Plan]:
    """The upper level's plan, and the plan for all the plants' members in their order.

    For a curve, each plant first picks the fixed members that suit its share of it.
    """
    sizes = np.array([plant.firm_range()[1].sum() for plant in plants])
    offered, seconds = [], 0.0
    for plant, share in zip(plants, _share(sizes, sizes.sum()), strict=True):
        offered.append(np.ones(plant.shape[0], bool))
        if isinstance(goal, Capacity):
            own = solver(plant, Capacity(goal.kw * share))
            offered[-1], seconds = own.joined | ~plant.fixed, seconds + own.seconds
    pools = [plant.only(chosen) for plant, chosen in zip(plants, offered, strict=True)]
    members = [as_member(f"plant-{number}", pool) for number, pool in enumerate(pools, 1)]
    upper = solver(Pool(members, plants[0].hours), goal)
    taken = np.concatenate([own & joins for own, joins in zip(offered, upper.joined, strict=True)])
    p, q = np.zeros((2, len(taken), len(plants[0].hours)))
    if parts := [split(pools[n], upper.p[n], upper.q[n]) for n in np.flatnonzero(upper.joined)]:
        p[taken], q[taken] = np.concatenate(parts, axis=1)
    joined = (p != 0).any(axis=1) | (q != 0).any(axis=1)
    return upper, replace(Plan(joined, p, q), seconds=seconds + upper.seconds)
