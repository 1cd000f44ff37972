"""From what the operator knows of a client to a credential that the fleet can admit."""

import os
import re
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from urllib.parse import quote

from cryptography import x509

from certs import Issued, chain_problem, read_certificate
from certs.templates import KeyType
from gridcore.devices.names import check_name, parse_nmi
from gridcore.errors import TielineError
from gridcore.fleet.enrolment import Applicant
from gridcore.identity import fingerprint_of, lfdi_of, new_pin
from gridcore.pem import der_of, is_issued_by, leaf_first, parse_certificates, pem_of
from gridcore.protocols import ProtocolPlugin
from gridcore.tls import SEP2, Profile, check_pinnable
from gridcore.vocabulary import Kind
from tieline.config.protocols import PROTOCOLS, protocol_for
from tieline.storage.folder import DataFolder


@dataclass(frozen=True, kw_only=True)
class Enrolment:
    """A client to admit. With no `cert`, `lfdi` or `fingerprint`, an identity is issued.

    It is written to `out`, if that is given.
    """

    name: str
    kind: Kind = "device"
    groups: tuple[str, ...] = ()
    out: Path | None = None
    cert: Path | bytes | None = None
    lfdi: bytes | None = None
    fingerprint: str | None = None
    aggregator: str | None = None
    edition: str | None = None
    profile: str | None = None
    pin: int | None = None
    ven_id: str | None = None
    key_type: KeyType = "ecc"
    options: dict[str, str] = field(default_factory=dict)
    enrolled_under: str | None = None  # the protocol of a client that is being changed
    nmi: str | None = None
    controller: bool = False
    tags: dict[str, str] = field(default_factory=dict)

    @property
    def protocol(self) -> ProtocolPlugin:
        return (
            PROTOCOLS[self.enrolled_under]
            if self.enrolled_under
            else protocol_for(self.kind, self.edition)
        )

    @property
    def needs_identity(self) -> bool:
        return self.cert is None and self.lfdi is None and self.fingerprint is None


class Admission:
    """Checks enrolments, and issues or reads their certificates."""

    def __init__(self, folder: DataFolder) -> None:
        self._folder = folder

    @cached_property
    def _roots(self) -> bytes:
        return self._folder.authority.roots()

    @cached_property
    def _intermediates(self) -> list[x509.Certificate]:
        return self._folder.authority.intermediates()

    def prepare(self, asked: Enrolment) -> tuple[Applicant, Issued | None]:
        check_name(asked.name)
        check_fit(asked)
        protocol = asked.protocol
        by_lfdi = protocol.identified_by == "lfdi"
        issued, der, pinned, intermediates = None, None, False, b""
        if asked.cert is not None:
            der, pinned, intermediates = self._read(asked.cert, protocol.tls)
        elif asked.needs_identity:
            authority = self._folder.authority
            if protocol.tls is SEP2:
                issued = authority.issue_device(asked.name)
            else:
                issued = authority.issue_ven(asked.name, asked.key_type)
            der = issued.der
        applicant = Applicant(
            name=asked.name,
            kind=asked.kind,
            protocol=protocol.name,
            groups=tuple(dict.fromkeys(asked.groups)),
            lfdi=None if not by_lfdi else lfdi_of(der) if der else asked.lfdi,
            pin=new_pin() if asked.pin is None and "pin" in protocol.details else asked.pin,
            aggregator=asked.aggregator,
            edition=asked.edition,
            profile=asked.profile,
            fingerprint=None if by_lfdi else fingerprint_of(der) if der else asked.fingerprint,
            ven_id=(asked.ven_id or _ven_id(asked.name)) if "ven_id" in protocol.details else None,
            options=asked.options,
            certificate=der,
            expires=x509.load_der_x509_certificate(der).not_valid_after_utc.timestamp()
            if der
            else None,
            pinned=pinned,
            intermediates=intermediates,
            nmi=parse_nmi(asked.nmi) if asked.nmi else None,
            controller=asked.controller,
            tags=asked.tags,
        )
        return applicant, issued

    def _read(self, cert: Path | bytes, profile: Profile) -> tuple[bytes, bool, bytes]:
        """The certificate, whether it is self-signed and must be pinned, and its issuers."""
        path = cert if isinstance(cert, Path) else "The certificate"
        chain = (
            read_certificate(cert)
            if isinstance(cert, Path)
            else leaf_first(parse_certificates(cert, str(path)))
        )
        leaf = chain[0]
        if pinned := is_issued_by(leaf, leaf):
            check_pinnable(der_of(leaf))
        # A lone leaf may bring its intermediates to the handshake, so only its own form counts.
        if len(chain) == 1:
            problem = profile.chain_problem(chain)
        else:
            problem = chain_problem([*chain, *self._intermediates], self._roots, profile)
        if problem:
            raise TielineError(
                f"{path} could never connect: {problem}. `tieline certs check` says more; the root "
                f"of an outside authority goes into {self._folder.path / 'pki' / 'trusted'}."
            )
        return der_of(leaf), pinned, pem_of(chain[1:])


def check_fit(asked: Enrolment) -> None:
    """Refuse details that do not go together, or not with this kind of client."""
    protocol = asked.protocol
    if sum(given is not None for given in (asked.cert, asked.lfdi, asked.fingerprint)) > 1:
        raise TielineError("give only one of a certificate, an LFDI and a fingerprint")
    for name in ("lfdi", "pin", "profile", "aggregator", "fingerprint", "ven_id"):
        if getattr(asked, name) is not None and not _takes(protocol, name):
            owners = " and ".join(one.title for one in PROTOCOLS.values() if _takes(one, name))
            raise TielineError(
                f"`{name}` is for {owners} clients, and {asked.name!r} is a {asked.kind}"
            )
    for name, known in (("edition", protocol.editions), ("profile", protocol.profiles)):
        if getattr(asked, name) not in (None, *known):
            raise TielineError(
                f"{getattr(asked, name)!r} is no {name} of a {asked.kind}; "
                f"choose {' or '.join(known)}"
            )
    options = protocol.options
    for name, value in asked.options.items():
        if name not in options:
            raise TielineError(
                f"{name!r} is no option of a {asked.kind}; choose {' or '.join(options)}"
            )
        if value and options[name] and value not in options[name]:
            raise TielineError(f"{asked.name}: `{name}` is {' or '.join(options[name])}")
    if asked.ven_id is not None:
        check_name(asked.ven_id)


def _takes(protocol: ProtocolPlugin, detail: str) -> bool:
    has_profiles = detail == "profile" and bool(protocol.profiles)
    return has_profiles or detail in (protocol.identified_by, *protocol.details)


def _ven_id(name: str) -> str:
    """The name, unless a VEN might read it as a number or fail to escape it."""
    if re.fullmatch(r"[A-Za-z][A-Za-z0-9_.-]*", name) and name.lower() not in ("true", "false"):
        return name
    return "ven-" + re.sub(r"[^A-Za-z0-9.-]", lambda found: f"_{ord(found[0]):x}", name)


def folder_name(name: str) -> str:
    """A client's name as one harmless path segment."""
    safe = re.sub(r'^[.]|[.]$|[/\\:*?"<>|%]', lambda found: f"%{ord(found[0]):02X}", name)
    try:
        os.fsencode(safe)
    except UnicodeEncodeError:  # the locale is not UTF-8
        return quote(safe, safe="% ")
    return safe
