"""What goes into each kind of certificate, and the one function that signs them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from typing import Literal, Self

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.x509.oid import CertificatePoliciesOID, ExtendedKeyUsageOID, NameOID

from gridcore.pem import Credential, PrivateKey

KeyType = Literal["ecc", "rsa"]

FOREVER = datetime(9999, 12, 31, 23, 59, 59, tzinfo=UTC)
HARDWARE_MODULE_NAME = x509.ObjectIdentifier("1.3.6.1.5.5.7.8.4")
DEVICE_TYPES = tuple(x509.ObjectIdentifier(f"1.3.6.1.4.1.40732.1.{n}") for n in (1, 2, 3))
GENERIC_DEVICE = DEVICE_TYPES[0]
SELF_SIGNED_POLICY = x509.ObjectIdentifier("1.3.6.1.4.1.40732.2.2")


@dataclass(frozen=True)
class Template:
    subject: x509.Name
    critical: tuple[x509.ExtensionType, ...]
    optional: tuple[x509.ExtensionType, ...] = ()
    not_after: datetime = FOREVER
    # A day back, for devices whose clocks are slow or in the wrong zone.
    not_before: datetime = field(default_factory=lambda: datetime.now(UTC) - timedelta(days=1))

    def adding(self, extension: x509.ExtensionType, *, critical: bool) -> Self:
        if critical:
            return replace(self, critical=(*self.critical, extension))
        return replace(self, optional=(*self.optional, extension))

    def sign(self, issuer: Credential | None, key: PrivateKey | None = None) -> Credential:
        """Certify `key`, by default a new P-256 one. With no issuer it signs itself."""
        key = key or new_key("ecc")
        builder = x509.CertificateBuilder(
            issuer_name=issuer.certificate.subject if issuer else self.subject,
            subject_name=self.subject,
            public_key=key.public_key(),
            serial_number=x509.random_serial_number(),
            not_valid_before=self.not_before.astimezone(UTC).replace(tzinfo=None),
            not_valid_after=self.not_after.astimezone(UTC).replace(tzinfo=None),
        )
        optional = [*self.optional, x509.SubjectKeyIdentifier(_key_id(key))]
        if issuer:
            optional.append(x509.AuthorityKeyIdentifier(_key_id(issuer.key), None, None))
        for extension in self.critical:
            builder = builder.add_extension(extension, critical=True)
        for extension in optional:
            builder = builder.add_extension(extension, critical=False)
        certificate = builder.sign(issuer.key if issuer else key, hashes.SHA256())
        # The other end holds the root already, so a chain leaves it out.
        above = [c for c in issuer.chain if c.subject != c.issuer] if issuer else []
        return Credential((certificate, *above), key)


def new_key(key_type: KeyType) -> PrivateKey:
    if key_type == "rsa":
        return rsa.generate_private_key(public_exponent=65537, key_size=2048)
    return ec.generate_private_key(ec.SECP256R1())


def sep2_root(serial: str) -> Template:
    return Template(
        _sep2_ca_name("Root", serial),
        (
            x509.BasicConstraints(ca=True, path_length=None),
            _usage(key_cert_sign=True, crl_sign=True),
            _policies(CertificatePoliciesOID.ANY_POLICY),
        ),
    )


def sep2_intermediate(role: Literal["MCA", "MICA"], serial: str) -> Template:
    return Template(
        _sep2_ca_name(role, serial),
        (
            x509.BasicConstraints(ca=True, path_length=1 if role == "MCA" else 0),
            _usage(key_cert_sign=True),
            _policies(*DEVICE_TYPES),
        ),
    )


def sep2_device(pen: int, serial: str, hosts: Sequence[x509.GeneralName] = ()) -> Template:
    """A device. A server is one too; its `hosts` satisfy clients that check names."""
    hardware_type = b"\x2b" + b"".join(_base128(arc) for arc in (6, 1, 4, 1, pen, 1))
    module = _der(0x30, _der(0x06, hardware_type) + _der(0x04, serial.encode()))
    return Template(
        x509.Name([]),
        (
            x509.SubjectAlternativeName([x509.OtherName(HARDWARE_MODULE_NAME, module), *hosts]),
            _usage(digital_signature=True, key_agreement=True),
            _policies(GENERIC_DEVICE),
        ),
    )


def sep2_self_signed(name: str) -> Template:
    return Template(
        _name(name),
        (
            _usage(digital_signature=True, key_agreement=True),
            _policies(GENERIC_DEVICE, SELF_SIGNED_POLICY),
        ),
    )


def openadr_root(key_type: KeyType, serial: str) -> Template:
    return Template(
        _name(f"OpenADR {key_type.upper()} Root {serial}"),
        (
            x509.BasicConstraints(ca=True, path_length=None),
            _usage(key_cert_sign=True, crl_sign=True),
        ),
        not_after=datetime.now(UTC) + timedelta(days=40 * 365),
    )


def openadr_node(
    name: str, key_type: KeyType, not_after: datetime, hosts: Sequence[x509.GeneralName] = ()
) -> Template:
    """A VTN or a VEN. In push mode they swap roles, so each may be client and server."""
    roles = [ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH]
    template = Template(
        _name(name),
        (
            x509.BasicConstraints(ca=False, path_length=None),
            _usage(digital_signature=True, key_encipherment=key_type == "rsa"),
        ),
        (x509.ExtendedKeyUsage(roles),),
        not_after,
    )
    return (
        template.adding(x509.SubjectAlternativeName(hosts), critical=False) if hosts else template
    )


def _name(common_name: str) -> x509.Name:
    return x509.Name(
        [
            x509.NameAttribute(NameOID.ORGANIZATION_NAME, "Tieline"),
            x509.NameAttribute(NameOID.COMMON_NAME, common_name),
        ]
    )


def _sep2_ca_name(role: str, serial: str) -> x509.Name:
    country = x509.NameAttribute(NameOID.COUNTRY_NAME, "ZZ")  # ISO 3166: left to users
    number = x509.NameAttribute(NameOID.SERIAL_NUMBER, serial)
    return x509.Name([country, *_name(f"IEEE 2030.5 {role}"), number])


def _policies(*oids: x509.ObjectIdentifier) -> x509.CertificatePolicies:
    return x509.CertificatePolicies([x509.PolicyInformation(oid, None) for oid in oids])


def _usage(
    *,
    digital_signature: bool = False,
    key_encipherment: bool = False,
    key_agreement: bool = False,
    key_cert_sign: bool = False,
    crl_sign: bool = False,
) -> x509.KeyUsage:
    return x509.KeyUsage(
        digital_signature=digital_signature,
        content_commitment=False,
        key_encipherment=key_encipherment,
        data_encipherment=False,
        key_agreement=key_agreement,
        key_cert_sign=key_cert_sign,
        crl_sign=crl_sign,
        encipher_only=False,
        decipher_only=False,
    )


def _key_id(key: PrivateKey) -> bytes:
    """RFC 5280's second method: the bits 0100, then the last 60 bits of the key's SHA-1."""
    tail = x509.SubjectKeyIdentifier.from_public_key(key.public_key()).digest[-8:]
    return bytes([0x40 | tail[0] & 0x0F]) + tail[1:]


def _der(tag: int, content: bytes) -> bytes:
    if len(content) < 0x80:
        return bytes([tag, len(content)]) + content
    length = len(content).to_bytes((len(content).bit_length() + 7) // 8)
    return bytes([tag, 0x80 | len(length)]) + length + content


def _base128(arc: int) -> bytes:
    septets = [arc & 0x7F]
    while arc := arc >> 7:
        septets.append(0x80 | arc & 0x7F)
    return bytes(reversed(septets))
