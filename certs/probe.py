"""Why a handshake with a server fails. pyOpenSSL shows a chain also when it does not verify."""

import select
import socket
import time
from dataclasses import dataclass, field, replace
from urllib.parse import urlsplit

from cryptography import x509
from OpenSSL import SSL

from certs.hosts import covers, hosts_of
from certs.inspection import Finding, check_chain, profile_of
from gridcore.pem import CertificateError, Credential
from gridcore.tls import OPENADR, SEP2, Profile, describe_key

_ANY_SUITE = "ALL:COMPLEMENTOFDEFAULT:!aNULL:!eNULL"


@dataclass
class _Handshake:
    chain: list[x509.Certificate] = field(default_factory=list)
    suite: str | None = None
    version: str = ""
    error: str | None = None


def check_url(
    url: str,
    roots: bytes | None,
    credential: Credential | None = None,
    profile: Profile | None = None,
    *,
    timeout: float = 10,
) -> list[Finding]:
    """Shake hands with the server at `url`, and judge each step. No request is sent."""
    host, port = _address_of(url)
    if profile is None and "openadr" in urlsplit(url).path.lower():
        profile = OPENADR
    elif profile is None:
        profile = profile_of(credential.certificate) if credential else SEP2
    suites = ":".join(profile.mandatory_suites)
    try:
        strict = seen = _shake(host, port, suites, credential, timeout, only_tls_1_2=True)
        if not strict.chain:
            seen = _shake(host, port, _ANY_SUITE, credential, timeout, only_tls_1_2=False)
    except OSError as error:
        why = f"no answer from {host} port {port} ({error.strerror or error})"
        return [Finding("connection", "fail", f"{why}; check the address and that it is running")]
    if not seen.chain:
        why = f"no TLS handshake starts on port {port} ({seen.error})"
        return [Finding("connection", "fail", f"{why}; it may serve plain HTTP")]
    if seen is strict:
        cipher = Finding("cipher", "ok", f"TLS 1.2 with {strict.suite or suites}")
    else:
        cipher = Finding(
            "cipher",
            "fail",
            f"the server refuses TLS 1.2 with {' or '.join(profile.mandatory_suites)}, which "
            f"{profile.name} requires; it prefers {seen.version} with {seen.suite}",
        )
    return [
        cipher,
        *check_chain(seen.chain, roots, profile),
        _check_name(seen.chain[0], host, profile),
        *([_check_completion(strict, credential)] if seen is strict else []),
    ]


def _address_of(url: str) -> tuple[str, int]:
    try:
        parts = urlsplit(url)
        if parts.scheme == "https" and parts.hostname:
            return parts.hostname.encode("idna").decode(), parts.port or 443
    except ValueError:
        pass
    raise CertificateError(f"{url!r} is not a URL such as https://headend.example.com:8443/dcap.")


def _check_name(leaf: x509.Certificate, host: str, profile: Profile) -> Finding:
    if covers(leaf, host):
        return Finding("name", "ok", f"issued for {host}")
    names = ", ".join(repr(str(name.value)) for name in hosts_of(leaf)) or "no host"
    finding = Finding("name", "fail", f"issued for {names}, not for {host}")
    if profile is SEP2:
        return replace(finding, verdict="warn", text=f"{finding.text}; some clients check that")
    return finding


def _check_completion(handshake: _Handshake, credential: Credential | None) -> Finding:
    if handshake.error is None:
        shown = "with" if credential else "without"
        return Finding("handshake", "ok", f"completed {shown} a client certificate")
    if credential is None:
        why = "the server wants a client certificate; give one with --identity"
    elif "unknown ca" in handshake.error:
        why = "the server does not trust the issuer of our certificate; give it our root"
    elif "expired" in handshake.error:
        why = "the server finds our certificate expired"
    else:
        why = f"the server refuses our {describe_key(credential.certificate)} certificate"
    return Finding("handshake", "fail", f"{why} ({handshake.error})")


def _shake(
    host: str,
    port: int,
    suites: str,
    credential: Credential | None,
    timeout: float,
    *,
    only_tls_1_2: bool,
) -> _Handshake:
    context = SSL.Context(SSL.TLS_CLIENT_METHOD)
    context.set_cipher_list(f"{suites}:@SECLEVEL=0".encode())
    context.set_min_proto_version(SSL.TLS1_2_VERSION if only_tls_1_2 else SSL.TLS1_VERSION)
    if only_tls_1_2:
        context.set_max_proto_version(SSL.TLS1_2_VERSION)
    if credential:
        context.use_certificate(credential.certificate)
        context.use_privatekey(credential.key)
        for issuer in credential.chain[1:]:
            context.add_extra_chain_cert(issuer)
    result = _Handshake()
    deadline = time.monotonic() + timeout
    with socket.create_connection((host, port), timeout) as sock:
        connection = SSL.Connection(context, sock)
        if ":" not in host and not host.replace(".", "").isdigit():
            connection.set_tlsext_host_name(host.encode())
        connection.set_connect_state()
        while result.error is None:
            try:
                connection.do_handshake()
                break
            except (SSL.WantReadError, SSL.WantWriteError) as wait:
                sides = ([sock], []) if isinstance(wait, SSL.WantReadError) else ([], [sock])
                if not any(select.select(*sides, [], max(0, deadline - time.monotonic()))):
                    raise TimeoutError("the handshake timed out") from None
            except (SSL.SysCallError, SSL.ZeroReturnError):
                result.error = "it hung up"
            except SSL.Error as error:
                result.error = "; ".join(entry[-1] for entry in error.args[0])
        result.chain = connection.get_peer_cert_chain(as_cryptography=True) or []
        result.suite = connection.get_cipher_name()
        result.version = connection.get_protocol_version_name()
    return result
