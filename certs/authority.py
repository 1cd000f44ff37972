"""The head-end's certificate authority, kept in one folder."""

import logging
import secrets
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Self

from cryptography import x509

from certs import templates
from certs.hosts import Host, hosts_of, parse_host
from certs.templates import KeyType, new_key
from certs.verify import chain_problem, is_authority
from gridcore.files import PRIVATE, create_folder, replace_file
from gridcore.identity import fingerprint_of, lfdi_of, sfdi_of, write_identity
from gridcore.pem import (
    CertificateError,
    Credential,
    der_of,
    is_issued_by,
    pem_of,
    read_certificate,
)

log = logging.getLogger(__name__)

_KEY_TYPES: tuple[KeyType, ...] = ("ecc", "rsa")
_ROOTS = ("sep2-root", "openadr-ecc-root", "openadr-rsa-root")
_VEN_LIFE = timedelta(days=20 * 365)
_VTN_LIFE = timedelta(days=820)  # Apple's TLS refuses a server certificate of over 825 days
_RENEW_WITHIN = timedelta(days=90)


@dataclass(frozen=True)
class Issued:
    """A new certificate with its key. Only `write` stores it."""

    name: str
    credential: Credential
    roots: bytes = field(repr=False)
    identifiers: Mapping[str, str | int]

    @property
    def der(self) -> bytes:
        return self.credential.der

    def write(
        self, folder: Path, details: Mapping[str, object] | None = None, *, replace: bool = False
    ) -> None:
        """Write the identity into `folder`, with `details` and the identifiers in identity.json.

        Raises IdentityError if it holds an identity already, unless that is to be overwritten with
        `replace`.
        """
        content = {"name": self.name, **(details or {}), **self.identifiers}
        write_identity(Path(folder), self.credential, self.roots, content, replace=replace)


class Authority:
    """Issues the certificates of devices, VENs and the head-end itself.

    Internal: `__init__`, `add_intermediates`, `anchors`, `intermediates`, `openadr_server`,
    `sep2_server`.
    """

    def __init__(self, folder: Path, pen: int) -> None:
        self.folder = folder
        self.ca = folder / "ca.pem"
        self._pen = pen
        self._issuers: dict[str, Credential] = {}

    @classmethod
    def open(cls, pki_folder: Path, *, pen: int, create: bool = True) -> Self:
        """Open the authority whose keys are in `pki_folder`, and `create` it if there is none.

        `pen` is the IANA enterprise number that goes into devices' certificates. Raises
        CertificateError if there is no authority and none is to be made, or its keys are gone.
        """
        if pen < 0:
            raise CertificateError(f"An enterprise number cannot be negative, as {pen} is.")
        folder = Path(pki_folder)
        authority = cls(folder, pen)
        has_bundle = authority.ca.exists()  # read first: a rival writes it after the keys
        if not (folder / "authority").is_dir():
            if has_bundle:
                raise CertificateError(
                    f"{folder} has a ca.pem but no authority/ with its keys. Restore that from a "
                    "backup, or remove ca.pem to start anew and enrol every client again."
                )
            if not create:
                raise CertificateError(f"{folder} holds no authority. Run `tieline certs init`.")
            create_folder(folder / "authority", _new_hierarchies())
        if not has_bundle:
            (folder / "trusted").mkdir(exist_ok=True)
            replace_file(authority.ca, authority._own_roots())
        return authority

    def roots(self) -> bytes:
        """As PEM, the roots that clients may come from: ours, and those in `trusted/`."""
        files = sorted(path for path in (self.folder / "trusted").glob("[!.]*") if path.is_file())
        return self._own_roots() + b"".join(pem_of(read_certificate(path)) for path in files)

    def add_intermediates(self, certificates: Sequence[x509.Certificate]) -> list[Path]:
        """Keep issuers that a client may leave out of its handshake. Returns their files."""
        folder, paths = self.folder / "intermediates", []
        for one in certificates:
            if is_authority(one) and not is_issued_by(one, one):
                folder.mkdir(exist_ok=True)
                paths.append(folder / f"{lfdi_of(der_of(one)).hex()[:16]}.pem")
                if not paths[-1].exists():
                    replace_file(paths[-1], pem_of([one]))
        return paths

    def intermediates(self) -> list[x509.Certificate]:
        """Those that were kept and lead to a trusted root now. They add no trust of their own."""
        files = sorted((self.folder / "intermediates").glob("*.pem"))
        known, roots = [one for path in files for one in read_certificate(path)], self.roots()
        return [one for one in known if chain_problem([one, *known], roots) is None]

    def anchors(self) -> bytes:
        """As PEM, the roots and the intermediates with which a handshake is verified."""
        return self.roots() + pem_of(self.intermediates())

    def issue_device(self, name: str) -> Issued:
        """An IEEE 2030.5 device certificate, with `name` as its hardware serial number."""
        credential = templates.sep2_device(self._pen, name).sign(self._issuer("sep2-mica"))
        lfdi = lfdi_of(credential.der)
        return self._issued(name, credential, {"lfdi": lfdi.hex().upper(), "sfdi": sfdi_of(lfdi)})

    def issue_ven(self, name: str, key_type: KeyType = "ecc") -> Issued:
        """An OpenADR certificate with `name` as its common name, and a new key of `key_type`.

        Raises CertificateError unless the name has 1 to 64 bytes and the type is "ecc" or "rsa".
        """
        if key_type not in _KEY_TYPES:
            raise CertificateError(f"{key_type!r} is not a key type. Choose ecc or rsa.")
        if not 1 <= len(name.encode()) <= 64:
            raise CertificateError(
                f"A certificate's name takes 1 to 64 bytes, so {name!r} does not fit."
            )
        credential = self._openadr_node(name, key_type, _VEN_LIFE, [])
        return self._issued(name, credential, {"fingerprint": fingerprint_of(credential.der)})

    def sep2_server(self, names: Iterable[str]) -> Credential:
        """The head-end's IEEE 2030.5 certificate. It stays the same while `names` do."""
        hosts = _parse_hosts(names)
        template = templates.sep2_device(self._pen, "head-end", hosts)
        mica = self._issuer("sep2-mica")
        return self._kept("sep2", hosts, mica, partial(template.sign, mica))

    def openadr_server(self, names: Iterable[str]) -> list[Credential]:
        """The VTN's ECC and RSA certificates, renewed in their last 90 days."""
        hosts = _parse_hosts(names)
        name = str(hosts[0].value)[:64]
        return [
            self._kept(
                f"openadr-{key_type}",
                hosts,
                self._issuer(f"openadr-{key_type}-root"),
                partial(self._openadr_node, name, key_type, _VTN_LIFE, hosts),
            )
            for key_type in _KEY_TYPES
        ]

    def _openadr_node(
        self, name: str, key_type: KeyType, life: timedelta, hosts: list[Host]
    ) -> Credential:
        root = self._issuer(f"openadr-{key_type}-root")
        not_after = min(datetime.now(UTC) + life, root.certificate.not_valid_after_utc)
        return templates.openadr_node(name, key_type, not_after, hosts).sign(
            root, new_key(key_type)
        )

    def _kept(
        self, stem: str, hosts: list[Host], issuer: Credential, issue: Callable[[], Credential]
    ) -> Credential:
        path = self.folder / "server" / f"{stem}.pem"  # one file, so key and chain change as one
        if path.exists():
            kept = Credential.load(path)
            if (
                set(hosts_of(kept.certificate)) == set(hosts)
                and kept.certificate.not_valid_after_utc - datetime.now(UTC) > _RENEW_WITHIN
                and is_issued_by(kept.certificate, issuer.certificate)
            ):
                return kept
            log.warning("%s is issued anew, so its LFDI and fingerprint change", path)
        credential = issue()
        path.parent.mkdir(mode=0o700, exist_ok=True)
        replace_file(path, credential.chain_pem + credential.key_pem(), PRIVATE)
        return credential

    def _issued(
        self, name: str, credential: Credential, identifiers: Mapping[str, str | int]
    ) -> Issued:
        return Issued(name, credential, self.ca.read_bytes(), identifiers)

    def _issuer(self, stem: str) -> Credential:
        if stem not in self._issuers:
            path = self.folder / "authority" / stem
            self._issuers[stem] = Credential.load(
                path.with_suffix(".pem"), path.with_suffix(".key")
            )
        return self._issuers[stem]

    def _own_roots(self) -> bytes:
        return b"".join((self.folder / "authority" / f"{r}.pem").read_bytes() for r in _ROOTS)


def _parse_hosts(names: Iterable[str]) -> list[Host]:
    hosts = list(dict.fromkeys(parse_host(name) for name in names))
    if not hosts:
        raise CertificateError("A server certificate needs at least one host name or address.")
    return hosts


def _new_hierarchies() -> dict[str, tuple[bytes, int]]:
    serial = str(secrets.randbelow(10**12))  # tells this head-end's issuers from another's
    root = templates.sep2_root(serial).sign(None)
    mca = templates.sep2_intermediate("MCA", serial).sign(root)
    issuers = {
        "sep2-root": root,
        "sep2-mca": mca,
        "sep2-mica": templates.sep2_intermediate("MICA", serial).sign(mca),
    }
    for key_type in _KEY_TYPES:
        template = templates.openadr_root(key_type, serial)
        issuers[f"openadr-{key_type}-root"] = template.sign(None, new_key(key_type))
    files = {f"{stem}.pem": (issuer.chain_pem, PRIVATE) for stem, issuer in issuers.items()}
    return files | {f"{stem}.key": (issuer.key_pem(), PRIVATE) for stem, issuer in issuers.items()}
