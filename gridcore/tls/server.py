"""A listener's TLS: its certificates, whom it admits, and why it refused the others."""

import logging
import ssl
from collections import OrderedDict
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any, Self, cast

from cryptography import x509

from gridcore.identity import fingerprint_of, lfdi_of
from gridcore.pem import (
    CertificateError,
    Credential,
    der_of,
    is_issued_by,
    parse_certificates,
    pem_of,
)
from gridcore.tls.contexts import (
    Connection,
    check_credential,
    configure,
    load_credential,
    verified_chain,
)
from gridcore.tls.peer import Peer, chain_problem
from gridcore.tls.profiles import OPENADR, SEP2, UNREADABLE, Profile, label_of
from gridcore.tls.reasons import explain

log = logging.getLogger(__name__)

OnRefused = Callable[[str], None]

_MOST_VERDICTS = 500_000
_NO_VERDICT = "the resumed session's chain is no longer on record; connect afresh"


class ServerTls:
    """The TLS side of one port, for asyncio or uvloop.

    A client without a certificate completes the handshake, so that the protocol can serve what
    is public or say what is missing. `peer` is None for it.
    """

    def __init__(
        self,
        profile: Profile,
        credentials: Credential | Sequence[Credential],
        roots_pem: bytes,
        on_refused: OnRefused | None = None,
    ) -> None:
        self.profile = profile
        self._on_refused = on_refused
        self._verdicts: OrderedDict[bytes, str | None] = OrderedDict()
        context = _WatchedContext(ssl.PROTOCOL_TLS_SERVER)
        context.sslobject_class = _WatchedHandshake
        context.on_done, context.on_failed = self._judge, self._report
        context.verify_mode = ssl.CERT_OPTIONAL
        context.options |= ssl.OP_CIPHER_SERVER_PREFERENCE
        configure(context, profile, roots_pem)
        self.context: ssl.SSLContext = context
        self._issuer_of: dict[bytes, x509.Certificate] = {}
        self.trust(roots_pem)
        self.reload(credentials)

    @classmethod
    def sep2(
        cls, credential: Credential, roots_pem: bytes, on_refused: OnRefused | None = None
    ) -> Self:
        return cls(SEP2, credential, roots_pem, on_refused)

    @classmethod
    def openadr(
        cls,
        credentials: Credential | Sequence[Credential],
        roots_pem: bytes,
        on_refused: OnRefused | None = None,
    ) -> Self:
        """With an RSA and an ECC credential, one port serves both mandatory suites."""
        return cls(OPENADR, credentials, roots_pem, on_refused)

    def reload(self, credentials: Credential | Sequence[Credential]) -> None:
        """Show these to new connections; each replaces the one of its key type."""
        credentials = [credentials] if isinstance(credentials, Credential) else credentials
        trial = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)  # a failure must not touch the live one
        trial.set_ciphers(self.profile.ciphers)
        for context in (trial, self.context):
            for credential in credentials:
                check_credential(self.profile, credential)
                load_credential(context, credential)

    def trust(self, roots_pem: bytes) -> None:
        """Admit clients under further roots, from now on."""
        roots = parse_certificates(roots_pem, "The trust list")
        self.context.load_verify_locations(cadata=pem_of(roots).decode())
        for one in (one for one in roots if one.issuer != one.subject):
            if issuer := next((other for other in roots if is_issued_by(one, other)), None):
                self._issuer_of[der_of(one)] = issuer

    def _chain_problem(self, chain: list[bytes]) -> str | None:
        """OpenSSL stops at an intermediate that it was given, but the whole chain is judged."""
        while chain and (above := self._issuer_of.get(chain[-1])) and der_of(above) not in chain:
            if above.not_valid_after_utc < datetime.now(UTC):
                return f"{label_of(above)} expired on {above.not_valid_after_utc:%Y-%m-%d}"
            chain.append(der_of(above))
        return chain_problem(self.profile, chain)

    def pin(self, der: bytes) -> None:
        """Let this very certificate, under no trusted root, through the handshake."""
        check_pinnable(der)
        self.context.load_verify_locations(cadata=der)

    def peer(self, ssl_object: Connection | None) -> Peer | None:
        """Who is on this connection. Call it once, and keep the answer with the connection."""
        der = ssl_object.getpeercert(binary_form=True) if ssl_object else None
        if ssl_object is None or der is None:
            return None
        if not isinstance(ssl_object, _WatchedHandshake):
            problem = self._verdict(ssl_object, der)
        else:
            problem = ssl_object.verdict
        try:
            peer = Peer.from_certificate(der)
        except CertificateError as error:
            never = datetime.min.replace(tzinfo=UTC)
            return Peer(der, lfdi_of(der), fingerprint_of(der), never, False, str(error))
        return replace(peer, problem=problem) if problem else peer

    def _judge(self, connection: Connection) -> str | None:
        der = connection.getpeercert(binary_form=True)
        if der is None:
            return None
        if problem := self._verdict(connection, der):
            who = f"LFDI {lfdi_of(der).hex().upper()}, fingerprint {fingerprint_of(der)}"
            self._refused(f"the client's certificate ({who}) is refused: {problem}")
        return problem

    def _verdict(self, connection: Connection, der: bytes) -> str | None:
        # A resumed session has its leaf but no chain, so the verdict is kept by leaf.
        lfdi = lfdi_of(der)
        if connection.session_reused:
            return self._verdicts.get(lfdi, _NO_VERDICT)
        problem = self._verdicts[lfdi] = self._chain_problem(verified_chain(connection))
        self._verdicts.move_to_end(lfdi)
        if len(self._verdicts) > _MOST_VERDICTS:
            self._verdicts.popitem(last=False)
        return problem

    def _report(self, error: ssl.SSLError) -> None:
        self._refused(explain(error, self.profile, "client"))

    def _refused(self, reason: str) -> None:
        log.warning("%s handshake refused: %s", self.profile.name, reason)
        if self._on_refused:
            self._on_refused(reason)


def check_pinnable(der: bytes) -> None:
    """Refuse a certificate that, once trusted, OpenSSL would also accept as an issuer."""
    try:
        certificate = x509.load_der_x509_certificate(der)
        values = {type(extension.value): extension.value for extension in certificate.extensions}
        label = label_of(certificate)
    except UNREADABLE as error:
        raise CertificateError(f"The certificate is malformed ({error}).") from error
    usage, constraints = values.get(x509.KeyUsage), values.get(x509.BasicConstraints)
    if constraints is not None:
        could_issue = constraints.ca
    elif usage is not None:
        could_issue = usage.key_cert_sign
    else:
        netscape_type = x509.ObjectIdentifier("2.16.840.1.113730.1.1")
        could_issue = certificate.version == x509.Version.v1 or any(
            extension.oid == netscape_type for extension in certificate.extensions
        )
    if could_issue:
        raise CertificateError(
            f"Cannot admit {label} by itself: it could sign other certificates, which would "
            "then pass too. Make it again with basicConstraints CA:FALSE."
        )


class _WatchedHandshake(ssl.SSLObject):
    """Reports how its handshake ends, which the event loops keep to themselves."""

    outgoing: ssl.MemoryBIO
    verdict: str | None = None
    _failure: ssl.SSLError | None = None

    def do_handshake(self) -> None:
        if self._failure:
            raise self._failure
        context = cast(_WatchedContext, self.context)
        try:
            super().do_handshake()
        except (ssl.SSLWantReadError, ssl.SSLWantWriteError):
            raise
        except ssl.SSLError as error:
            context.on_failed(error)
            if not self.outgoing.pending:
                raise
            # On an error the loops close without sending OpenSSL's alert. Asking for more input
            # makes them send it, so the client learns the reason and hangs up.
            self._failure = error
            raise ssl.SSLWantReadError(ssl.SSL_ERROR_WANT_READ, "sending the alert") from None
        self.verdict = context.on_done(self)


class _WatchedContext(ssl.SSLContext):
    on_done: Callable[[Connection], str | None]
    on_failed: Callable[[ssl.SSLError], None]

    def wrap_bio(
        self, incoming: ssl.MemoryBIO, outgoing: ssl.MemoryBIO, *args: Any, **kwargs: Any
    ) -> ssl.SSLObject:
        connection = cast(_WatchedHandshake, super().wrap_bio(incoming, outgoing, *args, **kwargs))
        connection.outgoing = outgoing
        return connection
