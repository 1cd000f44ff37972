"""Settings that TOML tables map onto: `msgspec.convert(table, ProxySettings)`."""

import re
from typing import Literal

import msgspec

from coap_proxy.errors import BadTarget, SettingsError
from coap_proxy.uri import is_group_address, parse_uri

Method = Literal["GET", "PUT", "POST", "DELETE"]
DEFAULT_MAX_BODY = 256 * 1024


class _Target(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    name: str
    uri: str
    paths: tuple[str, ...] = ("/*",)
    methods: tuple[Method, ...] = ("GET", "PUT", "POST", "DELETE")
    timeout: float = 10.0

    def _check(self, schemes: tuple[str, ...]) -> None:
        if not re.fullmatch(r"\w[\w.-]*", self.name, re.ASCII):
            raise SettingsError(f"name {self.name!r} may hold only letters, digits, _, . and -")
        try:
            uri = parse_uri(self.uri)
        except BadTarget as error:
            raise SettingsError(f"uri: {error}") from None
        if uri.scheme not in schemes:
            raise SettingsError(f"uri must start with {' or '.join(s + '://' for s in schemes)}")
        if uri.path or uri.query:
            raise SettingsError("uri takes only a host and port; list resources under paths")
        if is_group_address(uri.host):
            raise SettingsError(f"uri must name one host, which {uri.host} does not")
        for path in self.paths:
            if not path.startswith("/") or "*" in path.removesuffix("/*"):
                raise SettingsError(f"paths: write {path!r} as /exact/path or /folder/*")
        if not 0 < self.timeout <= 3600:
            raise SettingsError("timeout must be above 0 and at most 3600 seconds")


class TargetSettings(_Target, frozen=True):
    """A CoAP server that may be reached. `oscore` is the folder of its security context."""

    discovery: bool = True
    oscore: str | None = None

    def __post_init__(self) -> None:
        self._check(("coap",))


class HttpTargetSettings(_Target, frozen=True):
    """An HTTP server that CoAP clients may reach; read-only unless `methods` says more."""

    methods: tuple[Method, ...] = ("GET",)
    ca: str | None = None

    def __post_init__(self) -> None:
        self._check(("http", "https"))


class TlsSettings(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """HTTPS. A certificate under `client_ca` with its SHA-256 in `clients` needs no token."""

    cert: str
    key: str
    client_ca: str | None = None
    clients: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if bool(self.client_ca) != bool(self.clients):
            raise SettingsError("client_ca and clients go together; set both or neither")
        if not all(re.fullmatch("[0-9a-f]{64}", each) for each in self.fingerprints):
            raise SettingsError("clients must be SHA-256 fingerprints of 64 hex digits")

    @property
    def fingerprints(self) -> frozenset[str]:
        return frozenset(each.replace(":", "").lower() for each in self.clients)


class ProxySettings(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """Both directions of the proxy. The CoAP port opens only if there are `http_targets`."""

    host: str = "127.0.0.1"
    port: int = 8088
    token: str | None = None
    allow_anonymous: bool = False
    tls: TlsSettings | None = None
    targets: tuple[TargetSettings, ...] = ()
    coap_host: str = "127.0.0.1"
    coap_port: int = 5683
    http_targets: tuple[HttpTargetSettings, ...] = ()
    max_body: int = DEFAULT_MAX_BODY
    cache_entries: int = 256
    max_pending: int = 32
    max_streams: int = 64

    def __post_init__(self) -> None:
        for key in ("port", "coap_port"):
            if not 0 <= getattr(self, key) <= 65535:
                raise SettingsError(f"{key} must be from 0 to 65535")
        for key in ("max_body", "cache_entries", "max_pending", "max_streams"):
            if getattr(self, key) < 1:
                raise SettingsError(f"{key} must be at least 1")
        if self.token is not None and not re.fullmatch(r"[!-~]{16,}", self.token):
            raise SettingsError("token must be at least 16 ASCII characters, without spaces")
        if self.allow_anonymous and self.token:
            raise SettingsError("token has no effect with allow_anonymous; remove one of them")
        everything = (*self.targets, *self.http_targets)
        for index, target in enumerate(everything):
            for other in everything[:index]:
                if other.name == target.name or parse_uri(other.uri) == parse_uri(target.uri):
                    raise SettingsError(
                        f"targets {other.name} and {target.name} share a name or uri; list it once"
                    )
