"""The certificate authority: issue, inspect and diagnose certificates of both protocols."""

from certs.authority import Authority, Issued
from certs.verify import chain_problem
from gridcore.pem import CertificateError, Credential, read_certificate

__all__ = [
    "Authority",
    "CertificateError",
    "Credential",
    "Issued",
    "chain_problem",
    "read_certificate",
]
