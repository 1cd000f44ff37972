"""IEEE 2030.5 chains of every allowed depth, and chains with one deliberate flaw each."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, ExtensionOID

from certs import templates
from certs.hosts import parse_host
from gridcore.pem import Credential, PrivateKey

_EXAMPLE_PEN = 32473  # RFC 5612
# One mapping, of the policy 1.2.3 to 1.2.4; `cryptography` has no class for the extension.
_POLICY_MAPPING = bytes.fromhex("300a300806022a0306022a04")


class Specimens:
    """Credentials for testing what a peer accepts: good ones, and some with one flaw each.

    They are for the names and addresses in `hosts`, and under `root`, by default a throwaway one.
    """

    def __init__(
        self, hosts: Sequence[str] = ("localhost", "127.0.0.1"), root: Credential | None = None
    ) -> None:
        self._root = root or templates.sep2_root("1").sign(None)
        self._device = templates.sep2_device(_EXAMPLE_PEN, "1", [parse_host(h) for h in hosts])
        self.roots = self._root.chain_pem

    def of_depth(self, depth: int) -> Credential:
        """A good chain of `depth` certificates with the root. Raises ValueError unless 2 to 4."""
        if depth not in (2, 3, 4):
            raise ValueError(f"IEEE 2030.5 has no chain of depth {depth}")
        issuer = self._root
        if depth == 4:
            issuer = templates.sep2_intermediate("MCA", "1").sign(issuer)
        if depth >= 3:
            issuer = templates.sep2_intermediate("MICA", "1").sign(issuer)
        return self._device.sign(issuer)

    def critical_key_purpose(self) -> Credential:
        """A chain whose intermediate has a critical extended key usage."""
        roles = [ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH]
        return self._under_mica(x509.ExtendedKeyUsage(roles), critical=True)

    def name_constraints(self) -> Credential:
        """A chain whose intermediate has name constraints."""
        return self._under_mica(x509.NameConstraints(None, [x509.DNSName("example.invalid")]))

    def policy_mapping(self) -> Credential:
        """A chain whose intermediate has a policy mapping."""
        mapping = x509.UnrecognizedExtension(ExtensionOID.POLICY_MAPPINGS, _POLICY_MAPPING)
        return self._under_mica(mapping)

    def unknown_critical_extension(self) -> Credential:
        """A chain whose intermediate has a critical extension that nobody knows."""
        oid = x509.ObjectIdentifier(f"1.3.6.1.4.1.{_EXAMPLE_PEN}.9")
        return self._under_mica(x509.UnrecognizedExtension(oid, b"\x05\x00"), critical=True)

    def weak_issuer(self) -> Credential:
        """A chain whose intermediate has an RSA key of 1,024 bits."""
        return self._under_mica(key=rsa.generate_private_key(65537, 1024))

    def too_deep(self) -> Credential:
        """A chain of five certificates, the root included."""
        issuer = self._root
        for serial in "234":
            issuer = templates.sep2_root(serial).sign(issuer)
        return self._device.sign(issuer)

    def self_signed(self) -> Credential:
        """A device certificate that is under no root."""
        return templates.sep2_self_signed("self-signed").sign(None)

    def expired(self) -> Credential:
        """A device certificate that expired an hour ago."""
        end = datetime.now(UTC) - timedelta(hours=1)
        return replace(self._device, not_after=end).sign(self._root)

    def wrong_curve(self) -> Credential:
        """A device certificate with a P-384 key, where the standard asks for P-256."""
        return self._device.sign(self._root, ec.generate_private_key(ec.SECP384R1()))

    def _under_mica(
        self,
        extension: x509.ExtensionType | None = None,
        *,
        critical: bool = False,
        key: PrivateKey | None = None,
    ) -> Credential:
        mica = templates.sep2_intermediate("MICA", "1")
        if extension is not None:
            mica = mica.adding(extension, critical=critical)
        return self._device.sign(mica.sign(self._root, key))
