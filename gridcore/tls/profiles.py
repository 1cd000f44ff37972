"""What each standard asks of a TLS connection, and of a chain beyond RFC 5280."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.x509.oid import ExtensionOID, NameOID

# OpenSSL accepts some certificates that `cryptography` refuses, part by part, as they are read.
UNREADABLE = (
    ValueError,
    UnsupportedAlgorithm,
    x509.DuplicateExtension,
    x509.InvalidVersion,
    x509.UnsupportedGeneralNameType,
)

_SEP2_CRITICAL = frozenset(
    {
        ExtensionOID.BASIC_CONSTRAINTS,
        ExtensionOID.KEY_USAGE,
        ExtensionOID.CERTIFICATE_POLICIES,
        ExtensionOID.SUBJECT_ALTERNATIVE_NAME,
    }
)
_SEP2_FORBIDDEN = (
    (ExtensionOID.NAME_CONSTRAINTS, "name constraints"),
    (ExtensionOID.POLICY_MAPPINGS, "policy mappings"),
)


@dataclass(frozen=True)
class Profile:
    name: str
    mandatory_suites: tuple[str, ...]
    further_suites: tuple[str, ...]
    security_level: int
    curve: str | None
    _check: Callable[[Sequence[x509.Certificate]], str | None]

    @property
    def ciphers(self) -> str:
        suites = ":".join(self.mandatory_suites + self.further_suites)
        return f"{suites}:@SECLEVEL={self.security_level}"

    def key_problem(self, leaf: x509.Certificate) -> str | None:
        if self.curve and (key := describe_key(leaf)) != "ECC P-256":
            return f"the key of {label_of(leaf)} is {key}, and {self.name} needs ECC P-256"
        return _weakness([leaf], ecc_bits=224)

    def chain_problem(self, chain: Sequence[x509.Certificate]) -> str | None:
        """Why the standard refuses a chain (leaf first) that OpenSSL verified, if it does."""
        try:
            return self.key_problem(chain[0]) or self._check(chain)
        except UNREADABLE as error:
            return f"a certificate of the chain is malformed ({error})"


def label_of(certificate: x509.Certificate) -> str:
    """How a sentence names a certificate. Its issuer chose the name, so it is quoted."""
    names = certificate.subject.get_attributes_for_oid(NameOID.COMMON_NAME)
    name = names[0].value if names else certificate.subject.rfc4514_string()
    return f"the certificate {name!r}" if name else "the device certificate"


def describe_key(certificate: x509.Certificate) -> str:
    key = certificate.public_key()
    if isinstance(key, rsa.RSAPublicKey):
        return f"RSA {key.key_size}"
    if isinstance(key, ec.EllipticCurvePublicKey):
        nist = key.curve.name == f"secp{key.key_size}r1"
        return f"ECC P-{key.key_size}" if nist else f"ECC {key.curve.name}"
    return type(key).__name__.removesuffix("PublicKey")


def _weakness(chain: Sequence[x509.Certificate], ecc_bits: int) -> str | None:
    for certificate in chain:
        key = certificate.public_key()
        if not (
            (isinstance(key, rsa.RSAPublicKey) and key.key_size >= 2048)
            or (isinstance(key, ec.EllipticCurvePublicKey) and key.key_size >= ecc_bits)
        ):
            return (
                f"the key of {label_of(certificate)} is {describe_key(certificate)}, "
                f"and must be at least RSA 2048 or ECC {ecc_bits}"
            )
        digest = certificate.signature_hash_algorithm
        # A root is trusted for being on file, so its own signature proves nothing.
        if certificate.subject != certificate.issuer and digest and digest.digest_size < 32:
            return f"{label_of(certificate)} is signed with {digest.name}, weaker than SHA-256"
    return None


def _check_sep2(chain: Sequence[x509.Certificate]) -> str | None:
    if len(chain) > 4:
        return f"the chain is {len(chain)} certificates deep, and IEEE 2030.5 allows 4"
    for certificate in chain:
        for extension in certificate.extensions:
            for oid, name in _SEP2_FORBIDDEN:
                if extension.oid == oid:
                    return f"{label_of(certificate)} has {name}, which IEEE 2030.5 forbids"
            if extension.critical and extension.oid not in _SEP2_CRITICAL:
                usage = extension.oid == ExtensionOID.EXTENDED_KEY_USAGE
                name = "extended key usage" if usage else extension.oid.dotted_string
                return (
                    f"{label_of(certificate)} marks the extension {name} as critical, "
                    "which IEEE 2030.5 forbids"
                )
    return _weakness(chain, ecc_bits=256)


def _check_openadr(chain: Sequence[x509.Certificate]) -> str | None:
    if chain[0].version != x509.Version.v3:
        return f"{label_of(chain[0])} is X.509 version 1, and OpenADR needs version 3"
    return _weakness(chain, ecc_bits=224)


SEP2 = Profile(
    name="IEEE 2030.5",
    mandatory_suites=("ECDHE-ECDSA-AES128-CCM8",),
    further_suites=("ECDHE-ECDSA-AES128-GCM-SHA256", "ECDHE-ECDSA-AES256-GCM-SHA384"),
    # From 3.2 OpenSSL has CCM8 only at level 0, where it checks no key size; `_weakness` does.
    security_level=0,
    curve="prime256v1",
    _check=_check_sep2,
)

OPENADR = Profile(
    name="OpenADR 2.0b",
    mandatory_suites=("ECDHE-ECDSA-AES128-SHA256", "AES128-SHA256"),
    further_suites=(
        "ECDHE-ECDSA-AES128-GCM-SHA256",
        "ECDHE-RSA-AES128-GCM-SHA256",
        "ECDHE-ECDSA-AES256-GCM-SHA384",
        "ECDHE-RSA-AES256-GCM-SHA384",
    ),
    security_level=2,
    curve=None,
    _check=_check_openadr,
)
