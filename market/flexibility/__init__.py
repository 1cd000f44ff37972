"""The flexibility market: facilities on a radial feeder, cleared by ADMM at nodal prices."""

from typing import TYPE_CHECKING

from gridcore.binding.model import lazy_exports

if TYPE_CHECKING:
    from market.flexibility.case import Clearing, ClearingError, Market
    from market.flexibility.clearing import clear
    from market.flexibility.feeder import Feeder
    from market.flexibility.files import read_feeder, read_market
    from market.flexibility.settings import FlexibilitySettings

__all__ = [
    "Clearing",
    "ClearingError",
    "Feeder",
    "FlexibilitySettings",
    "Market",
    "clear",
    "read_feeder",
    "read_market",
]

__getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "Clearing": "case",
        "ClearingError": "case",
        "Feeder": "feeder",
        "FlexibilitySettings": "settings",
        "Market": "case",
        "clear": "clearing",
        "read_feeder": "files",
        "read_market": "files",
    },
)
