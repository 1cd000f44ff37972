"""Certificates and keys in the forms that people have them: PEM, DER, PKCS#7 and PKCS#12."""

import base64
import codecs
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.serialization import Encoding, pkcs7, pkcs12

from gridcore.errors import TielineError

PrivateKey = ec.EllipticCurvePrivateKey | rsa.RSAPrivateKey

_PASSWORD_VARIABLE = "TIELINE_KEY_PASSWORD"
_PEM_BLOCK = re.compile(r"-----BEGIN ([A-Z0-9 ]+)-----(.*?)-----END \1-----", re.DOTALL)
_PKCS12_START = re.compile(rb"\x30(\x80|\x82..|\x83...)\x02\x01\x03\x30", re.DOTALL)


class CertificateError(TielineError):
    """A certificate or key that cannot be read, or cannot serve its purpose."""


@dataclass(frozen=True)
class Credential:
    """A private key with its certificate chain, leaf first."""

    chain: tuple[x509.Certificate, ...]
    key: PrivateKey = field(repr=False, compare=False)

    @classmethod
    def load(cls, cert: Path, key: Path | None = None, *, password: str | None = None) -> Self:
        """Read a chain, in any order, from the file `cert`, and its private key from `key`.

        Without `key` it is taken from the same file. `password` opens encrypted files. Raises
        CertificateError if a file cannot be read, or the key belongs to none of the certificates.
        """
        certificates = read_certificate(cert, password=password)
        private = read_key(key or cert, password=password)
        for certificate in certificates:
            if certificate.public_key() == private.public_key():
                return cls(_chain_from(certificate, certificates), private)
        raise CertificateError(
            f"The key in {key or cert} does not belong to the certificate in {cert}. "
            "Use the key that the certificate was issued for."
        )

    @property
    def certificate(self) -> x509.Certificate:
        return self.chain[0]

    @property
    def der(self) -> bytes:
        return der_of(self.certificate)

    @property
    def chain_pem(self) -> bytes:
        return pem_of(self.chain)

    def key_pem(self, password: bytes | None = None) -> bytes:
        """The private key as PKCS#8 in PEM, encrypted if a `password` is given."""
        encryption = (
            serialization.BestAvailableEncryption(password)
            if password
            else serialization.NoEncryption()
        )
        return self.key.private_bytes(Encoding.PEM, serialization.PrivateFormat.PKCS8, encryption)


def der_of(certificate: x509.Certificate) -> bytes:
    return certificate.public_bytes(Encoding.DER)


def pem_of(certificates: Iterable[x509.Certificate]) -> bytes:
    return b"".join(certificate.public_bytes(Encoding.PEM) for certificate in certificates)


def is_issued_by(certificate: x509.Certificate, issuer: x509.Certificate) -> bool:
    """Whether name and signature match. Says nothing of the issuer's right to sign."""
    try:
        certificate.verify_directly_issued_by(issuer)
    except (ValueError, TypeError, InvalidSignature, UnsupportedAlgorithm):
        return False
    return True


def leaf_first(certificates: list[x509.Certificate]) -> list[x509.Certificate]:
    """Put one chain in order. Anything else, such as a bundle of roots, stays as it is."""
    distinct = list(dict.fromkeys(certificates))
    for candidate in distinct:
        chain = _chain_from(candidate, distinct)
        if len(chain) == len(distinct):
            return list(chain)
    return distinct


def read_certificate(path: Path, *, password: str | None = None) -> list[x509.Certificate]:
    """Every certificate in a file; of a chain, the leaf comes first."""
    return leaf_first(parse_certificates(_read(path), str(path), password=password))


def parse_certificates(
    data: bytes, source: str, *, password: str | None = None
) -> list[x509.Certificate]:
    """The certificates in `data`, at least one. `source` names it in errors."""
    if _PKCS12_START.match(data):
        return _open_pkcs12(data, source, password)[1]
    blocks = list(_pem_blocks(data))
    found: list[x509.Certificate] = []
    for label, body in blocks:
        if label.endswith("CERTIFICATE") or label == "PKCS7":
            inside = _der_certificates(_from_base64(body))
            if not inside:
                raise CertificateError(f"A certificate in {source} is damaged. Copy it again.")
            found += inside
    if data.count(b"BEGIN CERTIFICATE-") > len(found):
        raise CertificateError(f"A certificate in {source} is cut short. Copy it again.")
    if not blocks:
        found = _der_certificates(data) or _der_certificates(_from_base64(_text_of(data)))
    if not found:
        holds = f"holds a {blocks[0][0].lower()} but" if blocks else "holds"
        raise CertificateError(f"{source} {holds} no certificate. Give one as PEM, DER or PKCS#12.")
    return found


def read_key(path: Path, *, password: str | None = None) -> PrivateKey:
    data = _read(path)
    key: object = None
    if _PKCS12_START.match(data):
        key = _open_pkcs12(data, str(path), password)[0]
    else:
        for label, body in _pem_blocks(data):
            if label.endswith("PRIVATE KEY"):
                lines = "\n".join(line.strip() for line in body.strip().splitlines())
                data = f"-----BEGIN {label}-----\n{lines}\n-----END {label}-----\n".encode()
                break
        key = _parse_key(data, str(path), password)
    if key is None:
        raise CertificateError(f"{path} holds no private key. Give one as PEM, DER or PKCS#12.")
    if not isinstance(key, PrivateKey):
        raise CertificateError(f"The key in {path} is neither ECC nor RSA. Use one of those.")
    return key


def _parse_key(data: bytes, source: str, password: str | None) -> object:
    load = (
        serialization.load_pem_private_key
        if data.startswith(b"-----")
        else serialization.load_der_private_key
    )
    # The key is the user's own, and proving its primes would cost 50 ms a time.
    try:
        return load(data, None, unsafe_skip_rsa_key_validation=True)
    except (ValueError, UnsupportedAlgorithm):
        return None
    except TypeError:  # encrypted
        with suppress(TypeError, ValueError):
            return load(data, _secret(password), unsafe_skip_rsa_key_validation=True)
    raise _locked(source, password)


def _open_pkcs12(
    data: bytes, source: str, password: str | None
) -> tuple[object, list[x509.Certificate]]:
    for secret in (_secret(password), None):
        with suppress(ValueError):
            key, leaf, others = pkcs12.load_key_and_certificates(data, secret)
            if leaf is None and not others:
                raise CertificateError(f"{source} holds no certificate. Export it with one.")
            return key, [leaf, *others] if leaf else others
    raise _locked(source, password)


def _secret(password: str | None) -> bytes | None:
    return (password or os.environ.get(_PASSWORD_VARIABLE, "")).encode() or None


def _locked(source: str, password: str | None) -> CertificateError:
    cause = "does not open with that password" if _secret(password) else "needs a password"
    return CertificateError(f"{source} {cause}. Set {_PASSWORD_VARIABLE} to its password.")


def _read(path: Path) -> bytes:
    try:
        return Path(path).read_bytes()
    except OSError as error:
        raise CertificateError(f"Cannot read {path}: {error.strerror}.") from error


def _text_of(data: bytes) -> str:
    # PEM is ASCII, so without its NULs UTF-16 of either byte order reads the same.
    return data.removeprefix(codecs.BOM_UTF8).replace(b"\0", b"").decode("ascii", "ignore")


def _pem_blocks(data: bytes) -> Iterator[tuple[str, str]]:
    text = _text_of(data).replace("\\n", "\n")  # as pasted from JSON
    return ((match[1], match[2]) for match in _PEM_BLOCK.finditer(text))


def _from_base64(text: str) -> bytes:
    try:
        return base64.b64decode(text)
    except ValueError:
        return b""


def _der_certificates(der: bytes) -> list[x509.Certificate]:
    with suppress(ValueError, x509.InvalidVersion):
        return [x509.load_der_x509_certificate(der)]
    with suppress(ValueError, UnsupportedAlgorithm):
        return pkcs7.load_der_pkcs7_certificates(der)
    return []


def _chain_from(
    leaf: x509.Certificate, pool: list[x509.Certificate]
) -> tuple[x509.Certificate, ...]:
    chain = [leaf]
    while issuers := [c for c in pool if c not in chain and is_issued_by(chain[-1], c)]:
        chain.append(issuers[0])
    return tuple(chain)
