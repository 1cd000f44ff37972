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
from gridcore.identity import fingerprint_of, lfdi_of
from gridcore.pem import CertificateError, Credential, der_of
from gridcore.tls import OPENADR, SEP2, Profile, describe_key
from gridcore.tls.reasons import LEGACY_RENEGOTIATION

_ANY_SUITE = "ALL:COMPLEMENTOFDEFAULT:!aNULL:!eNULL"


@dataclass
class _Handshake:
    chain: list[x509.Certificate] = field(default_factory=list)
    suite: str | None = None
    version: str = ""
    error: str | None = None
    legacy: bool = False  # the server lacks RFC 5746


def check_url(
    url: str,
    roots: bytes | None,
    credential: Credential | None = None,
    profile: Profile | None = None,
    *,
    timeout: float = 10,
    lfdi: bytes | None = None,
    legacy_renegotiation: bool = False,
) -> list[Finding]:
    """Shake hands with the server at `url`, and judge each step. No request is sent.

    Without a `profile`, the URL's path decides the standard, or else the `credential` does.
    `lfdi` and `legacy_renegotiation` are judged as the IEEE 2030.5 client would take them.
    Raises CertificateError if `url` is not an https URL.
    """
    host, port = _address_of(url)
    is_sep2 = lfdi is not None or legacy_renegotiation
    profile = profile or (SEP2 if is_sep2 else _guess_profile(url, credential))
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
        cipher = Finding(
            "cipher", "ok", f"TLS 1.2 with {strict.suite or suites}, for {profile.name}"
        )
    else:
        cipher = Finding(
            "cipher",
            "fail",
            f"the server refuses TLS 1.2 with {' or '.join(profile.mandatory_suites)}, which "
            f"{profile.name} requires; it prefers {seen.version} with {seen.suite}",
        )
    chain = check_chain(seen.chain, roots or None, profile)
    if lfdi and not roots:
        chain[0] = Finding("chain", "ok", "not needed, as the LFDI is pinned")
    return [
        cipher,
        *([_check_renegotiation(profile, legacy_renegotiation)] if seen.legacy else []),
        _check_identifier(seen.chain[0], profile, lfdi),
        *chain,
        *([] if lfdi else [_check_name(seen.chain[0], host, profile)]),
        *([_check_completion(strict, credential)] if seen is strict else []),
    ]


def _guess_profile(url: str, credential: Credential | None) -> Profile:
    """Many a device's certificate bears no mark of IEEE 2030.5, so only a sign of OpenADR counts.

    A VTN's URL has OpenADR2 in its path, or no path at all.
    """
    path = urlsplit(url).path.strip("/").lower()
    if "openadr" in path or "oadr" in path:
        return OPENADR
    if credential is None or "dcap" in path.split("/"):
        return SEP2
    if SEP2.key_problem(credential.certificate):
        return OPENADR
    return SEP2 if path else profile_of(credential.certificate)


def _check_renegotiation(profile: Profile, allowed: bool) -> Finding:
    lacks = "it lacks secure renegotiation (RFC 5746)"
    if profile is not SEP2:
        return Finding("legacy", "fail", f"{lacks}; update its TLS library")
    if allowed:
        return Finding("legacy", "warn", f"{lacks}, which --legacy-renegotiation allows")
    return Finding("legacy", "fail", LEGACY_RENEGOTIATION)


def _check_identifier(leaf: x509.Certificate, profile: Profile, pinned: bytes | None) -> Finding:
    if profile is not SEP2:
        return Finding("server", "ok", f"its fingerprint is {fingerprint_of(der_of(leaf))}")
    lfdi = lfdi_of(der_of(leaf))
    shown = f"its LFDI is {lfdi.hex().upper()}"
    if pinned is None or pinned == lfdi:
        return Finding("server", "ok", shown)
    return Finding("server", "fail", f"{shown}, not the pinned {pinned.hex().upper()}")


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
    legacy: bool = False,
) -> _Handshake:
    context = SSL.Context(SSL.TLS_CLIENT_METHOD)
    if legacy:
        context.set_options(SSL.OP_LEGACY_SERVER_CONNECT)
    context.set_cipher_list(f"{suites}:@SECLEVEL=0".encode())
    context.set_min_proto_version(SSL.TLS1_2_VERSION if only_tls_1_2 else SSL.TLS1_VERSION)
    if only_tls_1_2:
        context.set_max_proto_version(SSL.TLS1_2_VERSION)
    if credential:
        context.use_certificate(credential.certificate)
        context.use_privatekey(credential.key)
        for issuer in credential.chain[1:]:
            context.add_extra_chain_cert(issuer)
    result = _Handshake(legacy=legacy)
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
    if not legacy and "unsafe legacy renegotiation" in (result.error or ""):
        return _shake(
            host, port, suites, credential, timeout, only_tls_1_2=only_tls_1_2, legacy=True
        )
    return result
