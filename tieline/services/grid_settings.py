"""Applying grid settings, and showing those that hold."""

from datetime import UTC, datetime
from importlib import resources
from pathlib import Path
from typing import Any

from msgspec import Struct

from gridcore.control import audiences
from gridcore.control.grid_settings import GridSettings, store
from gridcore.core import Core
from gridcore.devices import history, registry
from gridcore.devices.registry import ConflictError
from gridcore.settings import load_settings
from gridcore.store import Snapshot, Transaction, batches
from gridcore.text import FileError
from gridcore.vocabulary import Device, InvalidValueError

__all__ = ["AppliedSettings", "GridSettingsService", "SettingSource", "ShownSettings"]

_EMPTY = "there is no setting in it; `tieline grid-settings clear` takes an audience's away"


class AppliedSettings(Struct, frozen=True):
    """The names of the tables that changed, and why each device in `not_sent` cannot get them."""

    to: str
    changed: list[str]
    not_sent: dict[str, str]


class SettingSource(Struct, frozen=True):
    """The device, group or `all` to which a table was applied, and when."""

    to: str
    since: datetime


class ShownSettings(Struct, frozen=True):
    """`settings` has the tables as a file would. `not_sent` says why a device cannot get them."""

    name: str
    settings: dict[str, Any]
    sources: dict[str, SettingSource]
    not_sent: str | None = None


def example() -> str:
    return resources.files("tieline.config").joinpath("ieee1547-category-b.toml").read_text()


def read_file(path: Path) -> GridSettings:
    settings = load_settings(path, GridSettings)
    if _is_empty(settings):
        raise FileError(path, _EMPTY)
    return settings


def _is_empty(settings: GridSettings) -> bool:
    return settings == GridSettings(nominal_hz=settings.nominal_hz)


class GridSettingsService:
    """The curves, trip limits and ramps of a head-end's sites.

    Internal: `__init__`.
    """

    def __init__(self, core: Core) -> None:
        self._store = core.store
        self._adapters = core.adapters

    async def apply(self, settings: GridSettings | Path | str, to: str) -> AppliedSettings:
        """Replace the settings of the device, NMI, group, tag or "all" that `to` names.

        `settings` may be the path of a TOML file. Raises TielineError, and changes nothing, if
        they make no sense or `to` is unknown.
        """
        if not isinstance(settings, GridSettings):
            settings = read_file(Path(settings))
        if _is_empty(settings):
            raise InvalidValueError(_EMPTY)
        name, changed = await self._replace(to, settings)
        refused = await self._store.read_long(lambda db: self._refusals_in(db, name))
        return AppliedSettings(name, changed, refused)

    async def clear(self, to: str) -> AppliedSettings:
        """Take away the settings that were applied to `to`, so that inherited ones hold."""
        return AppliedSettings(*await self._replace(to, GridSettings()), {})

    async def _replace(self, to: str, settings: GridSettings) -> tuple[str, list[str]]:
        def write(tx: Transaction) -> tuple[str, list[str]]:
            name = registry.audience_name(tx, to)
            if (device := registry.find_one(tx, name=name)) and device.kind == "aggregator":
                raise ConflictError(
                    f"{name!r} is an aggregator, which has no inverter; put its devices in a "
                    "group, and name that"
                )
            return name, store.replace(tx, audiences.code_for(tx, name), settings)

        return await self._store.write(write)

    def _refusals(self, db: Snapshot, sites: list[Device]) -> dict[str, str]:
        receivers = self._adapters.receivers(db, sites, db.time)
        return {
            site.name: why
            for site in sites
            if (why := receivers[site.id].barred or receivers[site.id].grid_settings_refusal())
        }

    def _refusals_in(self, db: Snapshot, audience: str) -> dict[str, str]:
        found: dict[str, str] = {}
        for some in batches(audiences.site_ids(db, audiences.code_for(db, audience)), 500):
            found |= self._refusals(db, registry.by_ids(db, some))
        return found

    async def show(self, name: str, at: datetime | None = None) -> ShownSettings:
        """What holds for the device, NMI, group or "all" called `name`, now or `at` a past time.

        A group is shown with the parents that it has now. Raises NotFoundError.
        """
        if at is not None and at.tzinfo is None:
            raise InvalidValueError("`at` needs a time zone")
        moment = None if at is None else at.timestamp()
        return await self._store.read(lambda db: self._shown(db, name, moment))

    def _shown(self, db: Snapshot, name: str, at: float | None) -> ShownSettings:
        name = registry.audience_name(db, name)
        if device := registry.find_one(db, name=name):
            groups, own = device.groups, [audiences.own(device.id)]
            if at is not None:
                periods = history.groups_of(db, [device], at, at)[device.id]
                groups = periods[0][2] if periods else ()
        else:
            groups, own = registry.lineage(db, name), []
        names = {audiences.of_group(group.id): group.name for group in groups}
        names = {**dict.fromkeys(own, name), **names, audiences.ALL: registry.ALL}
        found = store.resolve(db, [*names], at)
        refusal = self._refusals(db, [device]).get(name) if device and found else None
        return _presented(name, found, names, refusal)

    async def applied(self) -> list[ShownSettings]:
        """What has been applied to each audience itself. A table that is switched off is None."""

        def read(db: Snapshot) -> list[ShownSettings]:
            found = store.listed(db)
            names = {code: audiences.name_for(db, code) for code in found}
            return [_presented(names[code], own, names) for code, own in found.items()]

        return sorted(await self._store.read(read), key=lambda shown: shown.name)


def _presented(
    name: str, found: dict[str, store.Setting], names: dict[str, str], refusal: str | None = None
) -> ShownSettings:
    sources = {
        key: SettingSource(names[one.audience], datetime.fromtimestamp(one.since, UTC))
        for key, one in found.items()
    }
    return ShownSettings(name, {key: one.table for key, one in found.items()}, sources, refusal)
