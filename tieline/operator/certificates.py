"""Certificates as an operator sees them."""

from datetime import datetime

from cryptography import x509
from msgspec import Struct

from gridcore.identity import fingerprint_of, lfdi_of
from gridcore.pem import pem_of


class CertificateView(Struct, frozen=True, kw_only=True):
    subject: str
    issuer: str
    not_before: datetime
    not_after: datetime
    lfdi: str
    fingerprint: str
    pem: str


def certificate_view(der: bytes) -> CertificateView:
    certificate = x509.load_der_x509_certificate(der)
    return CertificateView(
        subject=certificate.subject.rfc4514_string(),
        issuer=certificate.issuer.rfc4514_string(),
        not_before=certificate.not_valid_before_utc,
        not_after=certificate.not_valid_after_utc,
        lfdi=lfdi_of(der).hex().upper(),
        fingerprint=fingerprint_of(der),
        pem=pem_of([certificate]).decode(),
    )
