"""Target URIs, parsed once so that what is checked is what is sent."""

import ipaddress
from dataclasses import dataclass
from urllib.parse import quote, unquote, urlsplit

from coap_proxy.errors import BadTarget

_LONGEST_OPTION = 255
WELL_KNOWN_CORE = (".well-known", "core")


@dataclass(frozen=True)
class Uri:
    """An absolute URI. Path segments and query arguments are decoded, as CoAP carries them."""

    scheme: str
    host: str
    port: int
    path: tuple[str, ...] = ()
    query: tuple[str, ...] = ()

    def __str__(self) -> str:
        return f"{self.scheme}://{authority(self.host, self.port)}{relative(self.path, self.query)}"


def authority(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def relative(path: tuple[str, ...], query: tuple[str, ...] = ()) -> str:
    text = "/" + "/".join(quote(segment, safe=":@") for segment in path)
    return text + "?" + "&".join(quote(each, safe="=*:/,") for each in query) if query else text


def parse_uri(text: str) -> Uri:
    try:
        parts = urlsplit(text)
        port = parts.port
        segments = parts.path.split("/")[1:] if parts.path != "/" else []
        path = tuple(unquote(each, errors="strict") for each in segments)
        query = tuple(unquote(each, errors="strict") for each in parts.query.split("&") if each)
        longest = max((len(each.encode()) for each in path + query), default=0)
    except ValueError as error:
        raise BadTarget(f"{text!r} is not a URI: {error}") from None
    if not parts.scheme or not parts.hostname or "@" in parts.netloc or parts.fragment:
        raise BadTarget(f"write {text!r} as scheme://host:port/path, with no user or fragment")
    if longest > _LONGEST_OPTION:
        raise BadTarget(f"a path segment or query argument may have {_LONGEST_OPTION} bytes")
    if port is None:
        port = {"coap": 5683, "coaps": 5684, "http": 80, "https": 443}.get(parts.scheme, 0)
    host = parts.hostname
    return Uri(parts.scheme, str(literal_address(host) or host), port, path, query)


def literal_address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return None
    return getattr(address, "ipv4_mapped", None) or address


def is_group_address(host: str) -> bool:
    """Whether the host is a multicast, broadcast or wildcard address."""
    address = literal_address(host)
    return address is not None and (
        address.is_multicast or address.is_unspecified or str(address) == "255.255.255.255"
    )
