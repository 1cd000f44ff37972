"""Which addresses the head-end may call when a device names one (notification, push)."""

import ipaddress
import re
import socket
from collections.abc import Sequence
from fnmatch import fnmatchcase
from urllib.parse import urlsplit

from aiohttp.abc import ResolveResult
from aiohttp.resolver import ThreadedResolver

_REMEDY = "the operator can add it to `callback_targets` under [server] in tieline.toml"

Address = ipaddress.IPv4Address | ipaddress.IPv6Address


def _address(host: str) -> Address | None:
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        try:  # the resolver also takes 127.1 and 0x7f000001 as addresses
            return ipaddress.ip_address(socket.inet_aton(host))
        except (OSError, ValueError):
            return None
    return getattr(address, "ipv4_mapped", None) or address


def _admits(rule: str, address: Address) -> bool:
    if rule == "loopback":
        return address.is_loopback
    if rule == "public":
        return address.is_global and not address.is_multicast
    try:
        return address in ipaddress.ip_network(rule, strict=False)
    except ValueError:
        return False


def check_rule(rule: str) -> None:
    """A mistyped network would be taken for a host name, and admit nothing."""
    try:
        ipaddress.ip_network(rule, strict=False)
    except ValueError:
        if not re.fullmatch(r"[\w.*?\[\]-]+", rule) or re.fullmatch(r"[\d.]+", rule):
            raise ValueError(
                f"{rule!r} in callback_targets is not loopback, public, a network such as "
                "10.0.0.0/8 or a host name such as *.example.net"
            ) from None


def refusal(url: str, allowed: Sequence[str], resolved: str | None = None) -> str | None:
    """Why this URL may not be called, or None if it may.

    A rule is `loopback`, `public`, a network such as 10.0.0.0/8, or a host name such as
    *.example.net. A name that no rule lists is judged by the address that it `resolved` to, at
    each connection; until that is known it passes.
    """
    try:
        parts = urlsplit(url)
        host, _ = parts.hostname, parts.port
    except ValueError:
        return f"{url!r} is not a valid URL"
    if parts.scheme != "https" or not host:
        return f"{url!r} is not an absolute https URL"
    if parts.username is not None or not url.isprintable() or " " in url or "\\" in url:
        return f"{url!r} holds a user name, a space or a control character"
    address = _address(host)
    if address is None:
        names = [rule for rule in allowed if rule not in ("loopback", "public")]
        if any(fnmatchcase(host, name.lower()) for name in names) or resolved is None:
            return None
        address = _address(resolved)
    if address is not None and any(_admits(rule, address) for rule in allowed):
        return None
    return f"the head-end may not call {host} ({address}); {_REMEDY}"


class GuardedResolver(ThreadedResolver):
    """For aiohttp: yields only addresses that `refusal` admits. Follow no redirects with it."""

    def __init__(self, allowed: Sequence[str]) -> None:
        super().__init__()
        self._allowed = allowed

    async def resolve(
        self, host: str, port: int = 0, family: socket.AddressFamily = socket.AF_INET
    ) -> list[ResolveResult]:
        found = await super().resolve(host, port, family)
        reasons = [refusal(f"https://{host}/", self._allowed, result["host"]) for result in found]
        if all(reasons):
            raise OSError(None, next(iter(reasons), f"{host} has no address"))
        return [result for result, reason in zip(found, reasons, strict=True) if reason is None]
