"""The [market] tables, which switch a mechanism on for a group."""

import importlib
from collections.abc import Iterator
from pathlib import Path

from msgspec import Struct
from msgspec.structs import asdict, replace

from market.auction.settings import AuctionSettings
from market.flexibility.settings import FlexibilitySettings
from market.pricing.settings import PricingSettings
from market.tdr.settings import TdrSettings
from market.vpp.settings import VppSettings


class MarketSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """Each field is named after its package. [[market.NAME]] runs it for several groups."""

    tdr: TdrSettings | tuple[TdrSettings, ...] = ()
    pricing: PricingSettings | tuple[PricingSettings, ...] = ()
    auction: AuctionSettings | tuple[AuctionSettings, ...] = ()
    vpp: VppSettings | tuple[VppSettings, ...] = ()
    flexibility: FlexibilitySettings | tuple[FlexibilitySettings, ...] = ()

    def handlers(self, folder: Path) -> Iterator[object]:
        """Files that the settings name are relative to the data `folder`."""
        for name in self.__struct_fields__:
            given = getattr(self, name)
            for settings in given if isinstance(given, tuple) else [given]:
                files = {k: folder / v for k, v in asdict(settings).items() if isinstance(v, Path)}
                settings = replace(settings, **files)
                # Imported only now, as the solvers take a second to load.
                yield importlib.import_module(f"market.{name}.handlers").handler(settings)
