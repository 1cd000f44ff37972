"""TLS contexts that bend as a case needs, and the checks that both protocols share."""

import asyncio
import ssl
from collections.abc import Sequence
from dataclasses import dataclass

from certs import check_url
from conformance.case_context import CaseContext
from conformance.exchange import Exchange
from conformance.http import address_of
from gridcore.pem import CertificateError, Credential
from gridcore.tls import Profile
from gridcore.tls.contexts import load_credential

ANY_SUITE = "ALL:COMPLEMENTOFDEFAULT:!aNULL:!eNULL"


def _context(
    side: ssl._SSLMethod, suites: str, credentials: Sequence[Credential]
) -> ssl.SSLContext:
    context = ssl.SSLContext(side)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    context.minimum_version = context.maximum_version = ssl.TLSVersion.TLSv1_2
    context.set_ciphers(f"{suites}:@SECLEVEL=0")
    for credential in credentials:
        load_credential(context, credential)
    return context


def client_context(credential: Credential | None, suites: str = ANY_SUITE) -> ssl.SSLContext:
    """Takes any server, so that a bad certificate fails its own case and not all of them."""
    return _context(ssl.PROTOCOL_TLS_CLIENT, suites, [credential] if credential else [])


def server_context(
    credentials: Sequence[Credential], roots: bytes | None, suites: str = ANY_SUITE
) -> ssl.SSLContext:
    """Asks for a certificate under `roots`, but lets a client without one in, to be judged."""
    context = _context(ssl.PROTOCOL_TLS_SERVER, suites, credentials)
    context.options |= ssl.OP_NO_TICKET
    if roots:
        context.verify_mode = ssl.CERT_OPTIONAL
        context.load_verify_locations(cadata=roots.decode())
    return context


@dataclass(frozen=True)
class Handshake:
    suite: str = ""
    version: str = ""
    error: str = ""
    refused: bool = False  # the server was there and said no
    certificate: bytes | None = None


async def handshake(url: str, context: ssl.SSLContext, timeout: float) -> Handshake:
    try:
        async with asyncio.timeout(timeout):
            _, writer = await asyncio.open_connection(*address_of(url), ssl=context)
    except OSError as error:
        refused = isinstance(error, ssl.SSLError | ConnectionResetError)
        return Handshake(error=str(error) or type(error).__name__, refused=refused)
    secured = writer.get_extra_info("ssl_object")
    shaken = Handshake(
        secured.cipher()[0], secured.version(), certificate=secured.getpeercert(True)
    )
    writer.transport.abort()
    return shaken


async def check_suite(t: CaseContext, url: str, credential: Credential, suite: str) -> None:
    """The server completes TLS 1.2 when offered this suite alone."""
    shaken = await handshake(url, client_context(credential, suite), t.options.timeout)
    t.check(shaken.suite == suite, f"expected TLS 1.2 with {suite}; got: {shaken.error}")


async def check_server_chain(
    t: CaseContext, url: str, credential: Credential, roots: bytes, profile: Profile
) -> None:
    """The server's chain leads to the roots and fits the standard's profile."""
    try:
        findings = await asyncio.to_thread(
            check_url, url, roots, credential, profile, timeout=t.options.timeout
        )
    except CertificateError as error:
        t.fail(str(error))
    for finding in findings:
        if finding.verdict == "warn":
            t.should(False, finding.text)
        else:
            t.check(finding.verdict != "fail", finding.text)


def check_refused(t: CaseContext, exchange: Exchange, whom: str, *statuses: int) -> None:
    """The server hung up on a request, or answered 401, 403 or one of `statuses`.

    Show first that the same request succeeds with a good certificate.
    """
    hung_up = exchange.response is None and not exchange.timed_out
    t.check(
        hung_up or exchange.status in (401, 403, *statuses),
        f"{exchange} by {whom}: expected a refusal, got {exchange.outcome}",
        exchange,
    )
