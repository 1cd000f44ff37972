"""The settings that servers and clients share, and the gaps in `ssl` that both must bridge."""

import secrets
import ssl
import tempfile
from pathlib import Path
from typing import Any

from gridcore.pem import CertificateError, Credential, parse_certificates, pem_of
from gridcore.tls.profiles import Profile, label_of

Connection = ssl.SSLObject | ssl.SSLSocket


def configure(context: ssl.SSLContext, profile: Profile, roots: bytes | None) -> None:
    """`roots` are None for a client that trusts a pinned certificate alone."""
    # TLS 1.3 would bypass the list of suites.
    context.minimum_version = context.maximum_version = ssl.TLSVersion.TLSv1_2
    context.set_ciphers(profile.ciphers)
    if profile.curve:
        context.set_ecdh_curve(profile.curve)
    context.options |= ssl.OP_NO_RENEGOTIATION  # a connection keeps one identity
    # Without PARTIAL_CHAIN, only the first of two pinned certificates with one subject passes.
    context.verify_flags = ssl.VERIFY_X509_TRUSTED_FIRST | ssl.VERIFY_X509_PARTIAL_CHAIN
    if roots is None:
        context.verify_mode = ssl.CERT_NONE
    else:
        trusted = pem_of(parse_certificates(roots, "The trust list"))
        context.load_verify_locations(cadata=trusted.decode())


def check_credential(profile: Profile, credential: Credential) -> None:
    """Refuse a key that none of the profile's suites can use. Peers judge the rest."""
    if problem := profile.key_problem(credential.certificate):
        raise CertificateError(f"Cannot speak {profile.name}: {problem}. Use another certificate.")


def load_credential(context: ssl.SSLContext, credential: Credential) -> None:
    # `ssl` reads keys only from files, so it gets one under a password that is never stored.
    password = secrets.token_hex(16).encode()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "credential.pem")
        path.write_bytes(credential.chain_pem + credential.key_pem(password))
        try:
            context.load_cert_chain(path, password=password)
        except ssl.SSLError as error:
            raise CertificateError(
                f"OpenSSL refuses {label_of(credential.certificate)} ({error.reason}). "
                "`tieline certs check` on its file says more."
            ) from error


def verified_chain(connection: Any) -> list[bytes]:
    """The peer's chain as DER, up to the trusted certificate. Empty after resumption."""
    # Public only from Python 3.13, where it wraps this same call.
    chain = connection._sslobj.get_verified_chain() or []
    return [ssl.PEM_cert_to_DER_cert(certificate.public_bytes()) for certificate in chain]
