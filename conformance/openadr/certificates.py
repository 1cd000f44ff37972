"""Throwaway certificates, good and bad."""

from datetime import UTC, datetime, timedelta
from functools import cached_property

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec, rsa

from certs import templates
from certs.hosts import parse_host
from conformance.case_context import CaseContext
from gridcore.pem import Credential

YEAR = 365 * 86_400


class Issuer:
    def __init__(self, host: str = "localhost", root: Credential | None = None) -> None:
        self.root = root or templates.openadr_root("ecc", "for conformance").sign(None)
        self._host = host
        self.roots = self.root.chain_pem

    def issue(self, name: str, seconds: float = YEAR, *, with_rsa: bool = False) -> Credential:
        """It expires in so many `seconds`, which may be negative."""
        end = datetime.now(UTC) + timedelta(seconds=seconds)
        key_type: templates.KeyType = "rsa" if with_rsa else "ecc"
        template = templates.openadr_node(name, key_type, end, [parse_host(self._host)])
        return template.sign(self.root, templates.new_key(key_type))

    def self_signed(self, name: str, seconds: float) -> Credential:
        end = datetime.now(UTC) + timedelta(seconds=seconds)
        return templates.openadr_node(name, "ecc", end).sign(None)

    @cached_property
    def vtn(self) -> list[Credential]:
        return [self.issue(self._host), self.issue(self._host, with_rsa=True)]


def common_name(certificate: x509.Certificate) -> str:
    names = certificate.subject.get_attributes_for_oid(x509.NameOID.COMMON_NAME)
    return str(names[0].value) if names else ""


def check_key(t: CaseContext, der: bytes | None, whose: str) -> None:
    if not der:
        t.fail(f"{whose} showed no certificate", rule="OADR-68")
    certificate = x509.load_der_x509_certificate(der)
    key = certificate.public_key()
    strong = (isinstance(key, rsa.RSAPublicKey) and key.key_size >= 2048) or (
        isinstance(key, ec.EllipticCurvePublicKey) and key.key_size >= 224
    )
    held = strong and certificate.version == x509.Version.v3
    t.check(held, f"{whose} needs X.509v3 with RSA 2048 or ECC 224, or more", rule="OADR-68")
