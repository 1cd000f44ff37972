"""Client certificates that a TLS-terminating proxy passes on in a header."""

import base64
import binascii
import ipaddress
import re
from urllib.parse import unquote

from msgspec import Struct

from gridcore.tls import CertificateError

_PEM = re.compile(r"-----BEGIN[ +]CERTIFICATE-----(.*?)-----END[ +]CERTIFICATE-----", re.DOTALL)


class ProxySettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The [proxy] table. The header counts only on connections from `addresses`."""

    addresses: tuple[str, ...] = ()
    header: str = "Client-Cert"
    plain_http: bool = False  # the proxy speaks plain HTTP to the protocol ports

    def __post_init__(self) -> None:
        for network in self.addresses:
            ipaddress.ip_network(network, strict=False)
        if self.plain_http and not self.addresses:
            raise ValueError("plain_http needs the proxy's `addresses`")

    def trusts(self, remote: str | None) -> bool:
        if not (self.addresses and remote):
            return False
        address = ipaddress.ip_address(remote.partition("%")[0])
        address = getattr(address, "ipv4_mapped", None) or address
        return any(address in ipaddress.ip_network(one, strict=False) for one in self.addresses)


def forwarded_certificate(value: str) -> bytes:
    """DER from RFC 9440's `:base64:`, from bare base64, or from PEM that may be URL-encoded."""
    text = unquote(value)
    if found := _PEM.search(text):
        text = found[1]
    try:
        return base64.b64decode("".join(text.strip(": ").split()), validate=True)
    except (binascii.Error, ValueError) as error:
        raise CertificateError("the proxy's certificate header is not PEM or base64") from error
