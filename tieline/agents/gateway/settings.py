"""The gateway's TOML file."""

from datetime import datetime, time, timedelta
from decimal import Decimal
from pathlib import Path
from typing import Annotated, Literal
from zoneinfo import ZoneInfo

from msgspec import Meta, Struct, field
from msgspec.structs import replace

from coap_proxy import ProxySettings, TargetSettings
from gridcore.settings import check_zone, load_settings

Seconds = Annotated[float, Meta(gt=0, le=86_400)]


class ApplianceSettings(TargetSettings, frozen=True):
    """One [[appliances]] table. Under a limit, those listed first are served first."""

    observe: bool = False
    opt_out: bool = False  # it is read, but never commanded
    cooling: bool = False  # for a thermostat: a setback raises the set-point


Hours = Annotated[str, Meta(pattern=r"^([01]\d|2[0-3]):[0-5]\d-([01]\d|2[0-3]):[0-5]\d$")]


def _overlaps(hours: str, start: datetime, duration: timedelta) -> bool:
    """`hours` is a daily span of wall-clock time such as 22:00-06:00."""
    first, last = map(time.fromisoformat, hours.split("-"))
    for days in (-1, 0, 1):
        day = start.date() + timedelta(days=days)
        opens = datetime.combine(day, first, start.tzinfo)
        closes = datetime.combine(day + timedelta(days=last <= first), last, start.tzinfo)
        if start < closes and opens - start < duration:
            return True
    return False


class Bid(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """One [[household.bids]] table: energy to buy in each slot of an auction."""

    kwh: Annotated[float, Meta(ge=0.001, le=1e6)]
    price: Decimal

    def __post_init__(self) -> None:
        if not (self.price.is_finite() and self.price >= 0):
            raise ValueError("a bid's price is an amount of 0 or more for each kWh")


class Household(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The [household] table. Defaults, and limits other than on import, are always kept."""

    opt_out: tuple[Literal["level", "shed", "import_limit", "setpoint", "price"], ...] = ()
    never: tuple[Hours, ...] = ()  # an event that touches these hours is declined
    timezone: str = "UTC"
    max_price: float | None = None  # above it, as at a peak price, jobs pause
    setback: Annotated[float, Meta(ge=0, le=5)] = 1.0  # kelvin for each level
    offer: bool = True  # whether it tells the head-end what it could shed
    bids: Annotated[tuple[Bid, ...], Meta(max_length=20)] = ()

    def __post_init__(self) -> None:
        check_zone(self.timezone)

    def forbids(self, start: datetime, duration: timedelta | None) -> bool:
        local = start.astimezone(ZoneInfo(self.timezone))
        return any(_overlaps(hours, local, duration or timedelta.max) for hours in self.never)


class GatewaySettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    identity: Path
    url: str | None = None
    protocol: Literal["sep2", "openadr"] | None = None
    poll_seconds: Seconds = 15
    patience_seconds: Seconds = 2  # how long the others wait for an appliance that is slow
    report: Literal["appliances", "total"] = "appliances"
    appliances: Annotated[tuple[ApplianceSettings, ...], Meta(min_length=1)]
    household: Household = field(default_factory=Household)
    proxy: ProxySettings | None = None  # offers the appliances over HTTP too

    def __post_init__(self) -> None:
        self.proxy_settings()  # refuses two appliances with one name or address

    def proxy_settings(self) -> ProxySettings:
        proxy = self.proxy or ProxySettings()
        return replace(proxy, targets=(*self.appliances, *proxy.targets))


def load_gateway_settings(path: Path) -> GatewaySettings:
    """Paths in the file count from its own folder."""
    settings, base = load_settings(path, GatewaySettings), path.parent
    appliances = tuple(
        replace(one, oscore=one.oscore and str(base / one.oscore)) for one in settings.appliances
    )
    proxy = settings.proxy
    if proxy and (tls := proxy.tls):
        files = {name: getattr(tls, name) for name in ("cert", "key", "client_ca")}
        proxy = replace(
            proxy, tls=replace(tls, **{k: v and str(base / v) for k, v in files.items()})
        )
    return replace(settings, identity=base / settings.identity, appliances=appliances, proxy=proxy)
