"""Retail pricing: a local price for stored solar energy, and a neighbourhood's schedule."""

from typing import TYPE_CHECKING

from gridcore.binding.model import lazy_exports

if TYPE_CHECKING:
    from market.pricing.scheduling import Plan, Task, schedule
    from market.pricing.settings import PricingSettings
    from market.pricing.trade import Stores, Tariff, local_prices

__all__ = ["Plan", "PricingSettings", "Stores", "Tariff", "Task", "local_prices", "schedule"]

__getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "Plan": "scheduling",
        "PricingSettings": "settings",
        "Stores": "trade",
        "Tariff": "trade",
        "Task": "scheduling",
        "local_prices": "trade",
        "schedule": "scheduling",
    },
)
