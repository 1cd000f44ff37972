"""The head-end's settings: `tieline.toml` in its data folder, overridden by the environment."""

import ipaddress
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import msgspec
from msgspec import Meta, Struct, field
from msgspec.structs import replace

from gridcore.calendar import holidays_of
from gridcore.callback_targets import check_rule
from gridcore.control.envelopes import EnvelopeSettings
from gridcore.http import ProxySettings
from gridcore.limits import ServerLimits
from gridcore.protocols import ProtocolPlugin
from gridcore.settings import check_zone, convert_settings, load_settings
from gridcore.telemetry.retention import Retention
from ieee2030_5.server.settings import Sep2Settings
from openadr.vtn.settings import VtnSettings
from tieline.agents.fog.settings import CommunitySettings, UpstreamSettings
from tieline.config.formats import check_format, folder_format
from tieline.config.markets import MarketSettings
from tieline.config.protocols import PROTOCOLS

FILE_NAME = "tieline.toml"

Port = Annotated[int, Meta(ge=0, le=65535)]


class ServerSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The [server] table."""

    host: str = "127.0.0.1"
    names: tuple[str, ...] = ()  # what devices call this machine; the first goes into URLs
    sep2_port: Port = 8443
    openadr_port: Port = 8444
    console_port: Port = 8080
    console_host: str = "127.0.0.1"
    console_url: str | None = None
    sep2_url: str | None = None  # as devices reach it, where a proxy changes host or port
    openadr_url: str | None = None
    database: str | None = None
    workers: Annotated[int, Meta(ge=1, le=64)] = 1
    timezone: str = "UTC"
    holidays: str | None = None  # a country, perhaps with its subdivision: "AU-NSW"
    currency: Annotated[str, Meta(pattern="^[A-Z]{3}$")] = "USD"
    callback_targets: tuple[str, ...] | None = None
    log_format: Literal["text", "json"] = "text"
    handlers: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        check_zone(self.timezone)
        if self.holidays is not None:
            holidays_of(self.holidays)
        for name in ("sep2_url", "openadr_url", "console_url"):
            if (url := getattr(self, name)) and not re.match(r"https?://[^/\s]+\S*$", url):
                raise ValueError(f"{name} must be a whole URL, such as https://example.net:8443")
        for rule in self.callback_targets or ():
            check_rule(rule)


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


class CertificateFiles(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A certificate with its chain, and its key unless the same file holds it."""

    cert: Path
    key: Path | None = None


class TlsSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The [tls] table: the operator's own server certificates, in place of those we issue."""

    sep2: CertificateFiles | None = None
    openadr: tuple[CertificateFiles, ...] = ()
    console: CertificateFiles | None = None


_Days = Annotated[int, Meta(ge=1, le=36_500)]


class RetentionSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The [retention] table: for how many days each is kept. None is for good."""

    market_runs_days: _Days | None = None
    ledger_days: _Days | None = None
    audit_days: _Days | None = None
    parked_facts_days: _Days | None = None
    openadr_days: _Days | None = None
    alarms_days: _Days = 400  # and past grid settings, and the names of removed devices
    timeline_days: _Days | None = None


class ComplianceSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The [compliance] table. The grace is a poll's 60 s, and 15 s in which to act."""

    tolerance_watts: Annotated[float, Meta(ge=0, le=1e9)] = 100
    grace_seconds: Annotated[float, Meta(ge=0, le=3600)] = 75
    breach_minutes: Annotated[int, Meta(ge=0, le=1440)] = 15  # until the alarm; 0 is never


class Settings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """All that `tieline.toml` can hold."""

    server: ServerSettings = field(default_factory=ServerSettings)
    sep2: Sep2Settings = field(default_factory=Sep2Settings)
    openadr: VtnSettings = field(default_factory=VtnSettings)
    upstream: UpstreamSettings | None = None
    community: CommunitySettings | None = None
    market: MarketSettings = field(default_factory=MarketSettings)
    envelopes: EnvelopeSettings = field(default_factory=EnvelopeSettings)
    compliance: ComplianceSettings = field(default_factory=ComplianceSettings)
    readings: Retention = field(default_factory=Retention)
    retention: RetentionSettings = field(default_factory=RetentionSettings)
    tls: TlsSettings = field(default_factory=TlsSettings)
    proxy: ProxySettings = field(default_factory=ProxySettings)
    limits: ServerLimits = field(default_factory=ServerLimits)

    def _holder(self, protocol: str, key: str) -> tuple[str, str]:
        """The table and the key of a protocol's `port` or `url`."""
        in_server = f"{protocol}_{key}"
        return ("server", in_server) if hasattr(self.server, in_server) else (protocol, key)

    def port_of(self, protocol: str) -> int | None:
        """None if the protocol is switched off."""
        table, key = self._holder(protocol, "port")
        return getattr(getattr(self, table), key, None)

    def url_of(self, protocol: str) -> str | None:
        table, key = self._holder(protocol, "url")
        return getattr(getattr(self, table), key, None)

    def with_port(self, protocol: str, port: int) -> Self:
        table, key = self._holder(protocol, "port")
        return replace(self, **{table: replace(getattr(self, table), **{key: port})})

    def served(self) -> list[ProtocolPlugin]:
        return [one for name, one in PROTOCOLS.items() if self.port_of(name) is not None]


if not TYPE_CHECKING:  # each further protocol adds its table
    Settings = msgspec.defstruct(
        "Settings",
        [
            (name, plugin.settings, field(default_factory=plugin.settings))
            for name, plugin in PROTOCOLS.items()
            if name not in Settings.__struct_fields__
        ],
        bases=(Settings,),
        module=__name__,
        kw_only=True,
    )


class Config(Struct, frozen=True):
    """A data folder and its settings.

    Internal: `settings`.
    """

    folder: Path
    settings: Settings

    @classmethod
    def load(
        cls,
        folder: Path | str,
        environment: Mapping[str, str] | None = None,
        **tables: Mapping[str, Any],
    ) -> Self:
        """Read `tieline.toml` in the data `folder`, if it has one.

        `environment` holds the TIELINE_ variables that override it; by default the process's.
        `tables` override both, key by key, as in `server={"sep2_port": 0}`. Raises TielineError for
        a bad setting, and for a folder that a newer version wrote.
        """
        folder = Path(folder)
        check_format(folder_format(folder), folder)  # first, as a newer version has other settings
        environment = os.environ if environment is None else environment
        settings = load_settings(folder / FILE_NAME, Settings, environment, missing_ok=True)
        if tables:
            values = msgspec.to_builtins(settings, enc_hook=str)
            for name, table in tables.items():
                values[name] = {**(values.get(name) or {}), **table}
            settings = convert_settings(values, Settings)
        return cls(folder, settings)
