"""Certificates as an operator sees them."""

from datetime import UTC, datetime, timedelta

from cryptography import x509
from msgspec import Struct
from sqlalchemy import select

from certs.inspection import name_of
from gridcore.devices.tables import devices
from gridcore.identity import fingerprint_of, lfdi_of
from gridcore.pem import pem_of
from gridcore.store import Snapshot
from tieline.storage.folder import DataFolder

_MOST_NAMED = 20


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
        subject=name_of(certificate.subject),
        issuer=name_of(certificate.issuer),
        not_before=certificate.not_valid_before_utc,
        not_after=certificate.not_valid_after_utc,
        lfdi=lfdi_of(der).hex().upper(),
        fingerprint=fingerprint_of(der),
        pem=pem_of([certificate]).decode(),
    )


def expiring(db: Snapshot, folder: DataFolder) -> list[str]:
    """A sentence for each certificate that ends within 30 days, the server's first."""
    soon = datetime.now(UTC) + timedelta(days=30)
    servers = {
        "IEEE 2030.5": [folder.sep2_credential()],
        "OpenADR": folder.openadr_credentials(),
        "console": [folder.console_credential()] if folder.settings.tls.console else [],
    }
    ends = [
        (port, one.certificate.not_valid_after_utc) for port, own in servers.items() for one in own
    ]
    query = select(devices.c.name, devices.c.expires).where(devices.c.expires < soon.timestamp())
    clients = db.execute(query.order_by(devices.c.expires).limit(_MOST_NAMED)).all()
    return [
        *(
            f"The server's {port} certificate ends on {end:%Y-%m-%d}; replace its file."
            for port, end in ends
            if end < soon
        ),
        *(
            f"The certificate of {name} ends on {datetime.fromtimestamp(end, UTC):%Y-%m-%d}; "
            "`tieline devices rekey` replaces it."
            for name, end in clients
        ),
    ]
