"""Client contexts. They judge the server within the handshake, before a request is sent."""

import ssl
from collections.abc import Callable

from gridcore.identity import Identity, parse_fingerprint
from gridcore.pem import CertificateError, Credential
from gridcore.tls.contexts import (
    Connection,
    check_credential,
    configure,
    load_credential,
    verified_chain,
)
from gridcore.tls.peer import Peer, chain_problem
from gridcore.tls.profiles import OPENADR, SEP2, Profile

_OP_LEGACY_SERVER_CONNECT = 0x4  # `ssl` names it from Python 3.12


class ServerRefused(ssl.SSLCertVerificationError):
    """The server's chain verified, but breaks the standard or is not the pinned one."""

    def __str__(self) -> str:
        return f"the server's certificate is refused: {self.args[0]}"


def sep2_client_context(
    identity: Identity | Credential,
    roots: bytes | None = None,
    *,
    lfdi: bytes | None = None,
    check_hostname: bool = False,
    legacy_renegotiation: bool = False,
) -> ssl.SSLContext:
    """A context for IEEE 2030.5. `roots` default to the identity's; `lfdi` pins the server.

    A device certificate names no host, so by default any holder of a certificate under the
    roots passes for the server. Set `lfdi` or `check_hostname` where you can. With `lfdi`
    and empty roots, the pin alone is trusted: an LFDI is a hash of the whole certificate.

    `legacy_renegotiation` admits a server that lacks RFC 5746, as some smart meters do.
    Raises CertificateError if the credential or the roots cannot be used.
    """

    def objection(server: Peer) -> str | None:
        if lfdi is None:
            return "it is self-signed, which no server's may be" if server.self_signed else None
        if server.lfdi != lfdi:
            return f"its LFDI is {server.lfdi.hex().upper()}, not the pinned {lfdi.hex().upper()}"
        return None

    pinned = lfdi is not None and not check_hostname  # `ssl` checks names only in a verified chain
    context = _context(SEP2, identity, roots, check_hostname, objection, pinned=pinned)
    if legacy_renegotiation:
        context.options |= _OP_LEGACY_SERVER_CONNECT
    return context


def openadr_client_context(
    identity: Identity | Credential,
    roots: bytes | None = None,
    *,
    fingerprint: str | None = None,
    check_hostname: bool | None = None,
) -> ssl.SSLContext:
    """A TLS context with which `identity` calls an OpenADR server.

    `roots` are those to trust, in PEM; by default the identity's. `fingerprint` accepts only that
    server. `check_hostname` is by default on, unless the server is pinned so.
    """
    pinned = parse_fingerprint(fingerprint) if fingerprint else None

    def objection(server: Peer) -> str | None:
        if pinned and server.fingerprint != pinned:
            return f"its fingerprint is {server.fingerprint}, not the pinned {pinned}"
        return None

    by_name = pinned is None if check_hostname is None else check_hostname
    return _context(OPENADR, identity, roots, by_name, objection)


def _context(
    profile: Profile,
    identity: Identity | Credential,
    roots: bytes | None,
    check_hostname: bool,
    objection: Callable[[Peer], str | None],
    *,
    pinned: bool = False,
) -> ssl.SSLContext:
    if isinstance(identity, Identity):
        roots = roots or identity.roots
        identity = identity.credential
    if roots is None:
        raise TypeError("a Credential needs roots to go with it")
    check_credential(profile, identity)
    by_pin_alone = pinned and not roots

    def judge(connection: Connection) -> None:
        if connection.session_reused:  # only a session of this context resumes, and it was judged
            return
        try:
            if by_pin_alone:  # the handshake has proved that it holds this certificate's key
                server = Peer.from_certificate(connection.getpeercert(True) or b"", profile)
                problem = objection(server) or server.problem
            else:
                chain = verified_chain(connection)
                server = Peer.from_certificate(chain[0])
                problem = chain_problem(profile, chain) or objection(server)
        except CertificateError as error:
            problem = str(error)
        if problem:
            raise ServerRefused(problem)

    class JudgedObject(ssl.SSLObject):
        def do_handshake(self) -> None:
            super().do_handshake()
            judge(self)

    class JudgedSocket(ssl.SSLSocket):
        def do_handshake(self, block: bool = False) -> None:
            super().do_handshake(block)
            judge(self)

    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = check_hostname
    context.sslobject_class, context.sslsocket_class = JudgedObject, JudgedSocket
    configure(context, profile, None if by_pin_alone else roots)
    load_credential(context, identity)
    return context
