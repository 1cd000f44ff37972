"""DNS-SD over multicast DNS: announcing a server, and finding one. Nothing starts by itself."""

import asyncio
import contextlib
import ipaddress
from collections.abc import AsyncIterator, Mapping
from dataclasses import dataclass

from zeroconf import (
    BadTypeInNameException,
    IPVersion,
    RecordUpdate,
    RecordUpdateListener,
    ServiceInfo,
)
from zeroconf.asyncio import AsyncServiceBrowser, AsyncServiceInfo, AsyncZeroconf

from gridcore.errors import TielineError

__all__ = ["Found", "browse"]

SERVICE = "_smartenergy._tcp.local."
SUBTYPES = (
    *("bill", "derp", "dr", "edev", "file", "msg", "mup"),
    *("ppy", "rsps", "sdev", "tm", "tp", "upt"),
)
_LONGEST_LABEL = 63


@dataclass(frozen=True, slots=True)
class Found:
    """Anyone on the link can announce, so it is TLS and the PIN that say whose server it is."""

    name: str
    url: str  # of its DeviceCapability
    level: str
    function_set: str | None  # the URL of the one that was asked for


def _service(subtype: str | None) -> str:
    return f"{subtype}._sub.{SERVICE}" if subtype else SERVICE


def _open(interface: str) -> AsyncZeroconf:
    try:
        is_v6 = ipaddress.ip_address(interface).version == 6
        version = IPVersion.V6Only if is_v6 else IPVersion.V4Only
        return AsyncZeroconf(interfaces=[interface], ip_version=version)
    except (ValueError, OSError, RuntimeError) as error:
        raise TielineError(
            f"DNS-SD cannot use {interface!r}: {error}. Give the IP address of an interface."
        ) from error


def _label(name: str, sfdi: int) -> str:
    suffix = f"-{sfdi:012}"
    return name.encode()[: _LONGEST_LABEL - len(suffix)].decode(errors="ignore") + suffix


@contextlib.asynccontextmanager
async def advertise(
    interface: str,
    sfdi: int,
    *,
    https_port: int,
    http_port: int | None = None,
    dcap: str = "/dcap",
    edition: str = "2018",
    paths: Mapping[str, str] | None = None,
    name: str = "tieline",
) -> AsyncIterator[None]:
    """Answer for a server on one interface. `paths` are by subtype, such as `edev-SFDI`."""
    zeroconf = _open(interface)
    text = {
        "txtvers": "1",
        "dcap": dcap,
        "https": "" if https_port == 443 else str(https_port),
        "level": "-S1" if edition == "2018" else "-S2",
    }
    try:
        for subtype, path in {"": "", **(paths or {})}.items():
            # Each subtype has a TXT record of its own, and so needs an instance of its own.
            record = ServiceInfo(
                _service(subtype),
                f"{_label(f'{subtype}-{name}' if subtype else name, sfdi)}.{SERVICE}",
                port=http_port or https_port,
                properties=text | ({"path": path} if subtype else {}),
                server=f"sep-{sfdi:012}.local.",
                parsed_addresses=[interface],
            )
            # The SFDI makes the name unique, so the second of probing for each is saved.
            await zeroconf.async_register_service(record, cooperating_responders=True)
        yield
    finally:
        await zeroconf.async_close()


def interpret(record: ServiceInfo) -> Found | None:
    """None for a record that the standard says to drop."""
    text = {key.lower(): value for key, value in record.decoded_properties.items()}
    addresses, dcap, level = record.parsed_scoped_addresses(), text.get("dcap"), text.get("level")
    if next(iter(text.items()), None) != ("txtvers", "1") or not (addresses and dcap and level):
        return None
    port = (text["https"] or "443") if "https" in text else str(record.port)
    path = text.get("path")
    if not (port.isascii() and port.isdigit() and 0 < int(port) < 2**16):
        return None
    if not (dcap.startswith("/") and (path or "/").startswith("/")):
        return None
    host = f"[{addresses[0]}]" if ":" in addresses[0] else addresses[0]
    origin = f"{'https' if 'https' in text else 'http'}://{host}:{port}"
    name = record.name.removesuffix(f".{SERVICE}")
    return Found(name, origin + dcap, level, origin + path if path else None)


async def browse(
    interface: str, subtype: str | None = None, *, seconds: float = 3.0, most: int | None = None
) -> list[Found]:
    """The servers that answer DNS-SD within `seconds`, or the first `most` of them, by name.

    `interface` is the IP address of the one to ask on, and `subtype` asks only for servers with
    that function set or device. Raises TielineError if the interface cannot be used.
    """
    zeroconf, service = _open(interface), _service(subtype)
    names: asyncio.Queue[str] = asyncio.Queue()
    found: dict[str, Found] = {}

    # The browser asks, but reports no subtype without a leading underscore, as these are.
    class Pointers(RecordUpdateListener):
        def async_update_records(self, zc: object, now: float, records: list[RecordUpdate]) -> None:
            for new in (update.new for update in records):
                if new.key == service.lower() and new.ttl and (alias := getattr(new, "alias", "")):
                    names.put_nowait(alias)

    zeroconf.zeroconf.async_add_listener(Pointers(), None)
    browser = AsyncServiceBrowser(zeroconf.zeroconf, service, handlers=[lambda **_: None])
    try:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while most is None or len(found) < most:
                    try:
                        record = AsyncServiceInfo(SERVICE, await names.get())
                    except BadTypeInNameException:
                        continue
                    await record.async_request(zeroconf.zeroconf, 1500)
                    if one := interpret(record):
                        found[one.name] = one
    finally:
        await browser.async_cancel()
        await zeroconf.async_close()
    return sorted(found.values(), key=lambda one: one.name)
