"""Where a flexibility market's tasks run: on edge, fog or cloud machines, by cost and deadline."""

from typing import TYPE_CHECKING

from gridcore.binding.model import lazy_exports

if TYPE_CHECKING:
    from market.placement.heuristic import place
    from market.placement.model import Assignment, Placement, Problem, Request, Tier

__all__ = ["Assignment", "Placement", "Problem", "Request", "Tier", "place"]

__getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "Assignment": "model",
        "Placement": "model",
        "Problem": "model",
        "Request": "model",
        "Tier": "model",
        "place": "heuristic",
    },
)
