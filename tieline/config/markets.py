"""The [market] tables, which switch a mechanism on for a group."""

import importlib
from collections.abc import Iterator
from itertools import combinations
from pathlib import Path

from msgspec import Struct
from msgspec.structs import asdict, replace

from gridcore.errors import TielineError
from market.auction.settings import AuctionSettings
from market.flexibility.settings import FlexibilitySettings
from market.pricing.settings import PricingSettings
from market.program.settings import PaymentSettings, ProgramSettings
from market.settings import GroupSettings
from market.tariff.settings import TariffSettings
from market.tdr.settings import TdrSettings
from market.vpp.settings import VppSettings

_SHED = "a shed or an import limit"


def _answers(settings: GroupSettings) -> set[str]:
    """What from upstream a mechanism answers for the whole head-end."""
    if isinstance(settings, TdrSettings | FlexibilitySettings) and settings.follow_upstream:
        return {_SHED}
    if isinstance(settings, VppSettings) and settings.follow_upstream:
        # Whatever its services, a plant describes the head-end upstream as one device.
        return {"an order for a plant", *([_SHED] if "shed" in settings.services else [])}
    return set()


class MarketSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """Each field is named after its package. [[market.NAME]] runs it for several groups."""

    tdr: TdrSettings | tuple[TdrSettings, ...] = ()
    pricing: PricingSettings | tuple[PricingSettings, ...] = ()
    auction: AuctionSettings | tuple[AuctionSettings, ...] = ()
    vpp: VppSettings | tuple[VppSettings, ...] = ()
    flexibility: FlexibilitySettings | tuple[FlexibilitySettings, ...] = ()
    program: ProgramSettings | tuple[ProgramSettings, ...] = ()
    tariff: TariffSettings | tuple[TariffSettings, ...] = ()
    events: PaymentSettings | None = None

    def __post_init__(self) -> None:
        for (name, one), (other_name, other) in combinations(self.tables(), 2):
            key = "name" if name in ("program", "tariff") else "group"
            if name == other_name and (same := getattr(one, key)) == getattr(other, key):
                raise ValueError(f"two [[market.{name}]] have the {key} {same!r}; keep one")

    def tables(self) -> Iterator[tuple[str, GroupSettings]]:
        for name, given in asdict(self).items():
            for settings in given if isinstance(given, tuple) else filter(None, [given]):
                yield name, settings

    def handlers(self, folder: Path, has_upstream: bool) -> Iterator[object]:
        """Files that the settings name are relative to the data `folder`."""
        if has_upstream:
            self._check_one_answers()
        for name, settings in self.tables():
            files = {k: folder / v for k, v in asdict(settings).items() if isinstance(v, Path)}
            # Imported only now, as the solvers take a second to load.
            module = importlib.import_module(f"market.{name}.handlers")
            yield module.handler(replace(settings, **files))

    def _check_one_answers(self) -> None:
        """An order from upstream names no group, so each that took it would meet it in full."""
        for (name, one), (other_name, other) in combinations(self.tables(), 2):
            if both := _answers(one) & _answers(other):
                by_service = "vpp" in (name, other_name) and name != other_name
                raise TielineError(
                    f"[market.{name}] for {one.group!r} and [market.{other_name}] for "
                    f"{other.group!r} would both act on {max(both)} from upstream; "
                    "set follow_upstream = false for one of them"
                    + (', or take "shed" out of the plant\'s services' if by_service else "")
                )
