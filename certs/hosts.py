"""The host names and addresses that a server's certificate is for."""

import ipaddress
import re

from cryptography import x509

from gridcore.pem import CertificateError

Host = x509.DNSName | x509.IPAddress


def parse_host(text: str) -> Host:
    name = text.strip().rstrip(".").lower()
    try:
        return x509.IPAddress(ipaddress.ip_address(name.strip("[]")))
    except ValueError:
        pass
    try:
        name = name.encode("idna").decode()
    except UnicodeError:
        name = ""
    if not re.fullmatch(r"(\*\.)?[a-z0-9_-]+(\.[a-z0-9_-]+)*", name):
        raise CertificateError(
            f"{text!r} is not a host name or an address. "
            "Give one such as headend.example.com, without https:// or a port."
        )
    return x509.DNSName(name)


def hosts_of(certificate: x509.Certificate) -> list[Host]:
    return [
        name
        for extension in certificate.extensions
        if isinstance(extension.value, x509.SubjectAlternativeName)
        for name in extension.value
        if isinstance(name, Host)
    ]


def covers(certificate: x509.Certificate, host: str) -> bool:
    wanted = parse_host(host)
    accepted = {str(wanted.value)}
    if isinstance(wanted, x509.DNSName):
        accepted.add("*." + wanted.value.partition(".")[2])
    return any(str(name.value).lower() in accepted for name in hosts_of(certificate))
