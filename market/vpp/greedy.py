"""Quick ways to follow a curve: set-points for a given coalition, and a local search for one."""

import time

import numpy as np

from market.history import Floats
from market.vpp.model import NEGLIGIBLE, Flags, Plan, Pool, plan_of

_KICKS = 60
_MOST_SWAPS = 150  # members on each side that one move looks at


def outputs(pool: Pool, coalitions: Flags, asked: Floats) -> tuple[Floats, Floats]:
    """For each row of `coalitions`: the total of all but its batteries, and each battery's kW."""
    plain = coalitions[:, ~pool.stores].astype(float)
    total = np.clip(asked, plain @ pool.low[~pool.stores], plain @ pool.high[~pool.stores])
    has = coalitions[:, pool.stores]
    cells, stored = np.zeros((*has.shape, len(asked))), pool.stored + 0.0 * has
    for step, rest in enumerate((asked - total).T if has.size else ()):
        low, high = pool.storage_range(stored, step)
        able = np.where(rest[:, None] > 0, high, low) * has
        share = np.abs(rest) / np.maximum(np.abs(able.sum(axis=1)), NEGLIGIBLE)
        cells[..., step] = able * np.minimum(share, 1)[:, None]
        stored = stored - pool.drained(cells[..., step], step)
    return total, cells


def follow(pool: Pool, joined: Flags, asked: Floats) -> Plan:
    """The cheapest members first, and batteries for what is left."""
    (total,), (cells,) = outputs(pool, joined[None], asked)
    plain = (joined & ~pool.stores)[:, None]
    low, high = pool.low * plain, pool.high * plain
    p = np.clip(0, low, high)
    rest = total - p.sum(axis=0)
    order = np.lexsort((-high.sum(axis=1), pool.cost))
    room = np.where(rest > 0, high - p, p - low)[order]
    p[order] += np.sign(rest) * np.clip(np.abs(rest) - (room.cumsum(axis=0) - room), 0, room)
    p[pool.stores] = cells
    return plan_of(pool, joined, p)


def search(pool: Pool, asked: Floats, until: float, enough: float = 0.0) -> Plan:
    """Adds, drops and swaps the members that cannot idle; all others stand by."""
    low, high = pool.firm_range()
    binding = ((low > 0) | (high < 0)).any(axis=1)
    # The last row is nobody, so that adding and dropping are swaps too.
    middle, half = (np.vstack([a[binding] / 2, 0 * asked]) for a in (high + low, high - low))
    wanted = asked - (high + low)[~binding].sum(axis=0) / 2
    slack, nobody = (high - low)[~binding].sum(axis=0) / 2, len(middle) - 1
    random = np.random.default_rng(0)

    def some(flags: Flags) -> list[int]:
        return [*random.permutation(np.flatnonzero(flags[:nobody]))[:_MOST_SWAPS], nobody]

    def descend(chosen: Flags) -> float:
        while True:
            leaving, coming = some(chosen), some(~chosen)
            off = chosen @ middle - wanted - middle[leaving, None] + middle[coming]
            give = chosen @ half + slack - half[leaving, None] + half[coming]
            errors = np.maximum(np.abs(off) - give, 0) @ pool.hours
            out, into = divmod(int(errors.argmin()), len(coming))
            if errors[out, into] >= errors[-1, -1] - 1e-12:
                return float(errors[-1, -1])
            chosen[leaving[out]], chosen[coming[into]] = False, True
            if time.monotonic() > until:
                return float(errors[out, into])

    # Begin near the right size, so that even a search with no time gives a fair plan.
    best = np.zeros(len(middle), bool)
    best[:nobody] = (middle[:nobody] @ pool.hours).cumsum() <= (wanted - slack) @ pool.hours
    least = descend(best)
    for _ in range(_KICKS if nobody else 0):
        if least <= enough + NEGLIGIBLE or time.monotonic() > until:
            break
        trial = best.copy()
        trial[some(best)[:3]], trial[some(~best)[:3]] = False, True
        if (error := descend(trial)) < least:
            best, least = trial, error
    joined = np.asarray(~binding)
    joined[binding] = best[:nobody]
    return follow(pool, joined, asked)
