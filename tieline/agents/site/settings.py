"""The site's TOML file, and running a site from it."""

from collections.abc import Callable
from datetime import timedelta
from pathlib import Path
from typing import Annotated

from msgspec import Meta, Struct
from msgspec.structs import replace

from gridcore.clock import Clock, SystemClock
from gridcore.identity import Identity
from gridcore.settings import load_settings
from gridcore.vocabulary import InvalidValueError
from ieee2030_5.client import Client
from tieline.agents.site.site import Site, SiteStatus
from tieline.agents.site.sunspec.device import SunSpecMeter
from tieline.agents.site.sunspec.inverter import SunSpecInverter
from tieline.agents.site.sunspec.modbus import Address
from tieline.agents.site.uplink_link import REPORTED_EVERY
from tieline.agents.uplinks import ProtocolName, open_uplink, protocol_of


class SiteSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    identity: Path
    url: str | None = None
    protocol: ProtocolName | None = None
    state: Path | None = None
    inverters: tuple[str, ...] = ()
    batteries: tuple[str, ...] = ()
    meter: str | None = None
    meter_reversed: bool = False
    fallback_export_watts: Annotated[float, Meta(ge=0, le=1e9)] = 0
    ramp_percent_per_minute: Annotated[float, Meta(ge=0, le=6000)] = 0
    nmi: Annotated[str, Meta(pattern=r"^[!-~]{1,32}$")] | None = None

    def addresses(self) -> list[Address]:
        """Raises TielineError unless there is an inverter, and each has an address of its own."""
        driven = [Address.parse(url) for url in (*self.inverters, *self.batteries)]
        if not driven:
            raise InvalidValueError(
                "name at least one inverter or battery, as sunspec://HOST:502/1"
            )
        if twice := [one for one in driven if driven.count(one) > 1]:
            raise InvalidValueError(f"{twice[0]} is named twice; give each inverter's own unit")
        return [*driven, Address.parse(self.meter)] if self.meter else driven


def load_site_settings(path: Path) -> SiteSettings:
    """Paths in the file count from its own folder."""
    settings = load_settings(path, SiteSettings)
    state = settings.state and path.parent / settings.state
    return replace(settings, identity=path.parent / settings.identity, state=state)


def hardware_of(settings: SiteSettings) -> tuple[list[SunSpecInverter], SunSpecMeter | None]:
    settings.addresses()
    inverters = [SunSpecInverter(url) for url in settings.inverters]
    inverters += [SunSpecInverter(url, battery=True) for url in settings.batteries]
    if settings.meter is None:
        return inverters, None
    return inverters, SunSpecMeter(settings.meter, reversed=settings.meter_reversed)


async def run_site(
    settings: SiteSettings,
    clock: Clock | None = None,
    on_status: Callable[[SiteStatus], None] | None = None,
) -> None:
    """Until cancelled, over the protocol that the identity is for."""
    clock, identity = clock or SystemClock(), Identity.load(settings.identity)
    site = Site(
        *hardware_of(settings),
        fallback_export_watts=settings.fallback_export_watts,
        ramp_percent_per_minute=settings.ramp_percent_per_minute,
        nmi=settings.nmi,
        on_status=on_status,
        clock=clock,
    )
    url, state = settings.url, settings.state
    if (protocol := settings.protocol or protocol_of(identity, url)) == "sep2":
        follow = frozenset({"der", "load"})  # a load control is refused, not ignored
        client = Client.from_identity(
            settings.identity, url=url, state=state, clock=clock, follow=follow
        )
        async with client:
            await site.follow(client)
        return
    sampling = timedelta(seconds=REPORTED_EVERY)
    uplink = open_uplink(
        identity, site.follower, clock, protocol=protocol, url=url, state=state, sampling=sampling
    )
    try:
        await uplink.start()
        await site.follow(uplink)
    finally:
        await uplink.close()
