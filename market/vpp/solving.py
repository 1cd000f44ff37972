"""One way in to both solvers."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from market.vpp import exact, genetic
from market.vpp.model import Goal, Member, Plan, Pool
from market.vpp.settings import Mode


def solve(
    members: Sequence[Member],
    hours: ArrayLike,
    goal: Goal,
    *,
    mode: Mode = "exact",
    seconds: float = 60,
    gap: float = 0.0,
) -> Plan:
    """The best coalition found within `seconds`, for steps that last `hours`.

    The exact search also ends once its accuracy is within `gap` of the bound.
    """
    pool = Pool(members, np.asarray(hours, float))
    if mode == "genetic":
        return genetic.solve(pool, goal, seconds)
    return exact.solve(pool, goal, seconds, gap)
