"""Whether a server's certificate is for the host that was called."""

import ipaddress
from collections.abc import Sequence

from cryptography import x509


def hosts_of(certificate: bytes) -> list[str]:
    """Its DNS names and IP addresses."""
    try:
        extensions = x509.load_der_x509_certificate(certificate).extensions
        names = extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except (ValueError, x509.ExtensionNotFound):
        return []
    addresses = names.get_values_for_type(x509.IPAddress)
    return [*names.get_values_for_type(x509.DNSName), *map(str, addresses)]


def is_among(host: str, names: Sequence[str], *, wildcards: bool = True) -> bool:
    try:
        return str(ipaddress.ip_address(host)) in names
    except ValueError:
        host = host.lower().rstrip(".")
    fitting = {host, "*." + host.partition(".")[2]} if wildcards else {host}
    return any(name.lower() in fitting for name in names)
