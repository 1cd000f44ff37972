import asyncio
import socket
import ssl
import subprocess

import pytest
import uvloop

from certs import Specimens, templates
from gridcore.identity import fingerprint_of, lfdi_of
from gridcore.tls import (
    CertificateError,
    Peer,
    ServerTls,
    openadr_client_context,
    sep2_client_context,
)
from tests.support.environment import peer_program
from tests.support.pki import NAMES, shared_authority
from tests.support.tls import greet, listening

CCM8 = "ECDHE-ECDSA-AES128-CCM8"
FLAWS = {
    "critical_key_purpose": "extended key usage as critical",
    "name_constraints": "name constraints",
    "policy_mapping": "policy mappings",
    "weak_issuer": "RSA 1024",
    "too_deep": "5 certificates deep",
}
loops = pytest.mark.parametrize("loop", [asyncio.new_event_loop, uvloop.new_event_loop])


@pytest.fixture
def pki():
    return Specimens()


@pytest.fixture
def refusals():
    return []


@pytest.fixture
def tls(pki, refusals):
    return ServerTls.sep2(pki.of_depth(4), pki.roots, on_refused=refusals.append)


def s_client(port, issued, folder, *options):
    issued.write(folder)
    return subprocess.run(
        f"{peer_program('openssl')} s_client -connect 127.0.0.1:{port} -cert cert.pem "
        "-cert_chain cert.pem -key key.pem -CAfile ca.pem -verify_return_error -x509_strict "
        "-verify_ip 127.0.0.1 -ign_eof".split()
        + list(options),
        cwd=folder,
        input="",
        capture_output=True,
        text=True,
    ).stdout


@pytest.mark.rule("SEC-1", "SEC-2")
def test_openssl_gets_ccm8_though_it_prefers_others(tmp_path):
    authority = shared_authority()
    tls = ServerTls.sep2(authority.sep2_server(NAMES), authority.roots())
    device = authority.issue_device("d")
    with listening(tls.context, tls.peer) as (port, seen):
        out = s_client(port, device, tmp_path, "-cipher", f"AESGCM:{CCM8}:@SECLEVEL=0")
    for expected in (f"Cipher is {CCM8}", "TLSv1.2", "prime256v1", "code: 0 (ok)", "hello"):
        assert expected in out
    assert (seen[0].lfdi, seen[0].problem) == (lfdi_of(device.der), None)


@pytest.mark.rule("OADR-67", "OADR-68")
@pytest.mark.parametrize("key_type", ["ecc", "rsa"])
@pytest.mark.parametrize("suite", ["ECDHE-ECDSA-AES128-SHA256", "AES128-SHA256"])
def test_one_port_picks_either_mandatory_suite(tmp_path, suite, key_type):
    authority = shared_authority()
    tls = ServerTls.openadr(authority.openadr_server(NAMES), authority.roots())
    ven = authority.issue_ven("v", key_type)
    with listening(tls.context, tls.peer) as (port, seen):
        out = s_client(port, ven, tmp_path, "-cipher", f"AESGCM:{suite}")
    assert f"Cipher is {suite}" in out and "hello" in out
    assert (seen[0].fingerprint, seen[0].problem) == (fingerprint_of(ven.der), None)


def test_a_ven_checks_the_name_or_else_the_fingerprint():
    authority = shared_authority()
    vtn, roots = authority.openadr_server(NAMES), authority.roots()
    ven = authority.issue_ven("v").credential
    with listening(ServerTls.openadr(vtn, roots).context) as (port, _):
        greet(port, openadr_client_context(ven, roots))
        with pytest.raises(ssl.SSLError, match="mismatch"):
            greet(port, openadr_client_context(ven, roots), host="other.test")
        pinned = openadr_client_context(ven, roots, fingerprint=fingerprint_of(vtn[0].der))
        greet(port, pinned, host="other.test")
        with pytest.raises(ssl.SSLError, match="not the pinned"):
            greet(port, openadr_client_context(ven, roots, fingerprint="00" * 10))


@pytest.mark.rule("SEC-3")
@pytest.mark.parametrize("depth", [2, 3, 4])
def test_both_sides_accept_each_depth(pki, depth):
    server, client = pki.of_depth(depth), pki.of_depth(depth)
    assert len(client.chain) == depth - 1
    tls = ServerTls.sep2(server, pki.roots)
    with listening(tls.context, tls.peer) as (port, seen):
        context = sep2_client_context(client, pki.roots, lfdi=lfdi_of(server.der))
        suite, _, session = greet(port, context)
        greet(port, context, session)
    assert suite == CCM8
    assert [(peer.der, peer.problem) for peer in seen] == [(client.der, None)] * 2


@pytest.mark.rule("SEC-4")
@pytest.mark.parametrize("flaw", FLAWS)
def test_a_flawed_client_stays_flagged_after_resumption(pki, tls, refusals, flaw):
    context = sep2_client_context(getattr(pki, flaw)(), pki.roots)
    with listening(tls.context, tls.peer) as (port, seen):
        greet(port, context, greet(port, context)[2])
    assert [FLAWS[flaw] in peer.problem for peer in seen] == [True, True]
    assert FLAWS[flaw] in refusals[0]


@pytest.mark.rule("SEC-4", "SEC-10")
@pytest.mark.parametrize(("flaw", "words"), [*FLAWS.items(), ("self_signed", "self-signed")])
async def test_a_client_refuses_a_flawed_server(pki, flaw, words):
    server = getattr(pki, flaw)()
    roots = server.chain_pem if flaw == "self_signed" else pki.roots
    context = sep2_client_context(pki.of_depth(2), roots)
    tls = ServerTls.sep2(server, pki.roots)
    listener = await asyncio.start_server(lambda r, w: w.close(), "127.0.0.1", ssl=tls.context)
    with pytest.raises(ssl.SSLCertVerificationError, match=words):
        await asyncio.open_connection(*listener.sockets[0].getsockname(), ssl=context)
    listener.close()


@pytest.mark.rule("SEC-4", "SEC-10")
@loops
@pytest.mark.parametrize(
    ("flaw", "words"),
    [
        ("self_signed", "self-signed"),
        ("expired", "expired"),
        ("unknown_critical_extension", "critical extension"),
    ],
)
def test_both_ends_learn_why_a_handshake_failed(pki, tls, refusals, caplog, loop, flaw, words):
    with (
        listening(tls.context, tls.peer, loop) as (port, seen),
        pytest.raises(ssl.SSLError, match="ALERT"),
    ):
        greet(port, sep2_client_context(getattr(pki, flaw)(), pki.roots))
    assert not seen and len(refusals) == 1
    assert words in refusals[0] and refusals[0] in caplog.text


@loops
def test_plain_http_and_foreign_suites_are_named(tls, refusals, loop):
    context = ssl.create_default_context()
    context.set_ciphers("AES128-SHA256")
    with listening(tls.context, tls.peer, loop) as (port, _):
        with socket.create_connection(("127.0.0.1", port), 30) as raw:
            raw.sendall(b"GET /dcap HTTP/1.1\r\n\r\n")
            assert raw.recv(99) == b""
        with pytest.raises(ssl.SSLError):
            greet(port, context)
    assert "plain HTTP" in refusals[0] and CCM8 in refusals[1]


def test_a_client_without_a_certificate_is_nobody(pki, tls):
    with listening(tls.context, tls.peer) as (port, seen):
        greet(port, ssl.create_default_context(cadata=pki.roots.decode()))
    assert seen == [None]


@pytest.mark.rule("SEC-10")
def test_pins_and_a_new_certificate_apply_to_a_live_listener(pki, tls):
    renewed = pki.of_depth(3)
    with listening(tls.context, tls.peer) as (port, seen):
        tls.reload(renewed)
        with pytest.raises(CertificateError, match="P-256"):
            tls.reload(pki.wrong_curve())
        for client in (pki.self_signed(), pki.self_signed()):
            tls.pin(client.der)
            assert greet(port, sep2_client_context(client, pki.roots))[1] == renewed.der
        with pytest.raises(ssl.SSLError, match="not the pinned"):
            greet(port, sep2_client_context(client, pki.roots, lfdi=bytes(20)))
    assert [(peer.self_signed, peer.problem) for peer in seen[:2]] == [(True, None)] * 2


def test_a_pin_that_could_issue_is_refused(tls):
    root = templates.sep2_root("1")
    usage_only = templates.Template(root.subject, root.critical[1:])
    for template in (root, usage_only):
        with pytest.raises(CertificateError, match="could sign"):
            tls.pin(template.sign(None).der)


def test_a_forwarded_certificate_is_checked(pki):
    assert "expired" in Peer.from_certificate(pki.expired().der).problem
    with pytest.raises(CertificateError, match="malformed"):
        Peer.from_certificate(b"junk")
