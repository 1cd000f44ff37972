"""Whether a chain verifies, judged as a handshake would judge it."""

from collections.abc import Sequence

from cryptography import x509
from OpenSSL import crypto

from gridcore.pem import parse_certificates
from gridcore.tls import Profile, explain_verify_code


class ChainError(Exception):
    """Carries the reason, in plain words."""


def build_path(chain: Sequence[x509.Certificate], roots: bytes) -> list[x509.Certificate]:
    """The path from the leaf to a trusted certificate, validated by RFC 5280."""
    store = crypto.X509Store()
    store.set_flags(crypto.X509StoreFlags.PARTIAL_CHAIN)
    for root in parse_certificates(roots, "The trust list"):
        store.add_cert(crypto.X509.from_cryptography(root))
    leaf, *intermediates = (crypto.X509.from_cryptography(c) for c in chain)
    try:
        path = crypto.X509StoreContext(store, leaf, intermediates).get_verified_chain()
    except crypto.X509StoreContextError as error:
        code, _depth, message = error.errors
        raise ChainError(explain_verify_code(code, message)) from error
    return [certificate.to_cryptography() for certificate in path]


def chain_problem(
    chain: Sequence[x509.Certificate], roots: bytes, profile: Profile | None = None
) -> str | None:
    """Why `chain` (leaf first) fails under `roots` or breaks `profile`; None if it passes."""
    try:
        path = build_path(chain, roots)
    except ChainError as error:
        return str(error)
    return profile.chain_problem(path) if profile else None


def is_authority(certificate: x509.Certificate) -> bool:
    values = (extension.value for extension in certificate.extensions)
    return any(isinstance(value, x509.BasicConstraints) and value.ca for value in values)
