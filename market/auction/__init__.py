"""The community auction: forecasts, sealed bids, VCG payments with rebates, and bills."""

from typing import TYPE_CHECKING

from gridcore.binding.model import lazy_exports

if TYPE_CHECKING:
    from market.auction.clearing import Award, Outcome, Step, clear
    from market.auction.settings import AuctionSettings

__all__ = ["AuctionSettings", "Award", "Outcome", "Step", "clear"]

__getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "AuctionSettings": "settings",
        "Award": "clearing",
        "Outcome": "clearing",
        "Step": "clearing",
        "clear": "clearing",
    },
)
