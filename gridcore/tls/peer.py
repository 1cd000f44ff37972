"""The other end of a connection, as its certificate shows it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Self

from cryptography import x509

from gridcore.identity import fingerprint_of, lfdi_of
from gridcore.pem import CertificateError, is_issued_by
from gridcore.tls.profiles import UNREADABLE, Profile


@dataclass(frozen=True, slots=True)
class Peer:
    """A certificate's holder. Refuse it if `problem` is set; else authorise it by identifier."""

    der: bytes = field(repr=False)
    lfdi: bytes
    fingerprint: str
    not_after: datetime
    self_signed: bool
    problem: str | None = None

    @classmethod
    def from_certificate(cls, der: bytes, profile: Profile | None = None) -> Self:
        """The holder of a certificate whose chain someone else verified, such as a proxy.

        Its dates are checked, and with a `profile` its key and extensions too.
        """
        try:
            certificate = x509.load_der_x509_certificate(der)
            self_signed = is_issued_by(certificate, certificate)
            not_before, not_after = (
                certificate.not_valid_before_utc,
                certificate.not_valid_after_utc,
            )
        except UNREADABLE as error:
            raise CertificateError(f"The certificate is malformed ({error}).") from error
        now = datetime.now(UTC)
        if now > not_after:
            problem: str | None = f"the certificate expired on {not_after:%Y-%m-%d}"
        elif now < not_before:
            problem = f"the certificate is not valid before {not_before:%Y-%m-%d %H:%M} UTC"
        else:
            problem = profile.chain_problem([certificate]) if profile else None
        return cls(der, lfdi_of(der), fingerprint_of(der), not_after, self_signed, problem)


def chain_problem(profile: Profile, chain: Sequence[bytes]) -> str | None:
    try:
        return profile.chain_problem([x509.load_der_x509_certificate(der) for der in chain])
    except UNREADABLE as error:
        return f"a certificate of the chain is malformed ({error})"
