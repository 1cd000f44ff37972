"""The certificate authority: issue, inspect and diagnose certificates of both protocols."""

from certs.authority import Authority, Issued
from certs.inspection import Finding, check_chain, describe, profile_of
from certs.probe import check_url
from certs.specimens import Specimens
from certs.verify import chain_problem
from gridcore.pem import CertificateError, Credential, read_certificate

__all__ = ["Authority", "Issued", "Specimens"]
