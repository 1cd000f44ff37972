"""Appending tasks to a tier's machines."""

import math
from bisect import bisect_right, insort

from market.placement.model import Assignment, Tier


class Machines:
    """A tier's machines by the time they come free, so that no task has to try them all."""

    def __init__(self, tier: Tier) -> None:
        self.tier = tier
        self._delay = tier.delay
        self._free = [(0.0, machine) for machine in range(tier.machines)]

    def soonest(self, sent: float) -> float:
        """When a task can start here, if its input leaves the facilities at `sent`."""
        return max(self._free[0][0], sent + self._delay)

    def append(self, request: int, task: int, work: float, sent: float) -> Assignment:
        start = self.soonest(sent)
        # Of the machines that are free by then, the last to come free wastes the least time.
        _, machine = self._free.pop(bisect_right(self._free, (start, math.inf)) - 1)
        end = start + self.tier.seconds(work)
        insort(self._free, (end, machine))
        return Assignment(request, task, self.tier.name, machine, start, end)
