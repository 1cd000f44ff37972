"""The virtual power plant: coalitions of generators, storage and flexible demand."""

from typing import TYPE_CHECKING

from gridcore.binding.model import lazy_exports

if TYPE_CHECKING:
    from market.vpp.model import Capacity, Correction, Member, Plan, Prices, Storage
    from market.vpp.settings import Terms, VppSettings
    from market.vpp.solving import solve

__all__ = [
    "Capacity",
    "Correction",
    "Member",
    "Plan",
    "Prices",
    "Storage",
    "Terms",
    "VppSettings",
    "solve",
]

__getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "Capacity": "model",
        "Correction": "model",
        "Member": "model",
        "Plan": "model",
        "Prices": "model",
        "Storage": "model",
        "Terms": "settings",
        "VppSettings": "settings",
        "solve": "solving",
    },
)
