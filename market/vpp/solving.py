"""One way in to both solvers."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from gridcore.vocabulary import InvalidValueError
from market.checks import check_mode, check_rows
from market.vpp import exact, genetic
from market.vpp.model import Goal, Member, Plan, Pool
from market.vpp.settings import Mode

_BY_STEP = ("kw", "kvar", "per_kwh")


def solve(
    members: Sequence[Member],
    hours: ArrayLike,
    goal: Goal,
    *,
    mode: Mode = "exact",
    seconds: float = 60,
    gap: float = 0.0,
) -> Plan:
    """The best plan for `goal` from `members` found within `seconds`, for steps that last `hours`.

    `mode` is "exact" or "genetic". The exact search also ends once its accuracy is within `gap` of
    the bound. Raises InvalidValueError unless every array has a value for each step.
    """
    check_mode(mode, Mode)
    steps = np.size(hours)
    if not (steps and np.all(np.greater(hours, 0))):
        raise InvalidValueError("hours holds the length of each step, above 0")
    asked = {f"the goal's {key}": v for key, v in vars(goal).items() if key in _BY_STEP}
    limits = {f"{m.name}'s {key}": getattr(m, key) for m in members for key in ("low", "high")}
    check_rows(steps, "step", hours=hours, **asked, **limits)
    pool = Pool(members, np.asarray(hours, float))
    if mode == "genetic":
        return genetic.solve(pool, goal, seconds)
    return exact.solve(pool, goal, seconds, gap)
