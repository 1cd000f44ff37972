import json
import ssl

import pytest
from click.testing import CliRunner

from certs import Specimens
from gridcore.pem import pem_of
from gridcore.tls import ServerTls
from gridcore.tls.contexts import load_credential
from tests.support.pki import NAMES, copy_pki
from tests.support.tls import listening
from tieline.cli import cli
from tieline.cli.certs import _holder


@pytest.fixture(autouse=True)
def authority(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("TIELINE_DIR", raising=False)
    return copy_pki(tmp_path / "tieline-data/pki")


def certs(line):
    return CliRunner().invoke(cli, ["certs", *line.split()], catch_exceptions=False)


def complaints(line):
    result = certs(f"check {line} --json")
    report = json.loads(result.stdout)
    assert result.exit_code == (0 if report["ok"] else 1)
    return {f["topic"]: f["text"] for f in report["findings"] if f["verdict"] != "ok"}


@pytest.mark.parametrize(("kind", "key"), [("device", "lfdi"), ("ven", "fingerprint")])
def test_what_is_issued_shows_and_passes(kind, key):
    assert certs("init").exit_code == 0
    issued = json.loads(certs(f"issue {kind} one --json").stdout)
    assert issued[key] in certs("show one").stdout
    assert complaints("one") == complaints("one/cert.pem") == {}
    assert certs(f"issue {kind} one").exit_code == 1


@pytest.mark.parametrize(
    ("flaw", "topic", "words"),
    [
        ("expired", "dates", "expired on"),
        ("wrong_curve", "key", "P-384"),
        ("name_constraints", "profile", "name constraints"),
        ("self_signed", "chain", "self-signed"),
    ],
)
def test_a_flawed_file_is_explained(tmp_path, flaw, topic, words):
    pki = Specimens()
    (tmp_path / "root.pem").write_bytes(pki.roots)
    (tmp_path / "odd.pem").write_bytes(getattr(pki, flaw)().chain_pem)
    assert words in complaints("odd.pem --ca root.pem")[topic]


def test_a_lone_certificate_is_checked_with_the_intermediates_that_were_trusted(tmp_path):
    pki = Specimens()
    leaf, *issuers = pki.of_depth(3).chain
    (tmp_path / "lone.pem").write_bytes(pem_of([leaf]))
    (tmp_path / "root.pem").write_bytes(pki.roots)
    (tmp_path / "bundle.pem").write_bytes(pem_of(issuers) + pki.roots)
    certs("trust root.pem")
    assert "intermediate" in complaints("lone.pem")["chain"]
    certs("trust bundle.pem")
    assert "chain" not in complaints("lone.pem")


def test_handshakes_are_explained(authority):
    certs("issue device one")
    ours, stranger = authority.sep2_server(NAMES), Specimens(["other.test"])
    stock = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    load_credential(stock, ours)
    vtn = ServerTls.openadr(authority.openadr_server(NAMES), authority.roots())
    for context, path, topics in [
        (ServerTls.sep2(ours, authority.roots()).context, "dcap", set()),
        (vtn.context, "OpenADR2/Simple/2.0b", set()),
        (stock, "dcap", {"cipher"}),
        (
            ServerTls.sep2(stranger.of_depth(3), stranger.roots).context,
            "dcap",
            {"chain", "name", "handshake"},
        ),
        (None, "dcap", {"connection"}),
    ]:
        with listening(context) as (port, _):
            assert set(complaints(f"https://127.0.0.1:{port}/{path} --identity one")) == topics


@pytest.mark.parametrize("path", ["dcap", "sep2/dcap/", "api/v2/start"])
@pytest.mark.parametrize("kind", ["device", "ven"])
def test_a_server_without_ccm8_is_told_so_whatever_the_certificate_looks_like(
    authority, kind, path
):
    """A VEN's certificate stands for a device's that bears no mark of IEEE 2030.5."""
    certs(f"issue {kind} one")
    stock = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    stock.set_ciphers("ECDHE-ECDSA-AES128-SHA256:ECDHE-ECDSA-AES128-GCM-SHA256")
    load_credential(stock, authority.sep2_server(NAMES))
    with listening(stock) as (port, _):
        found = complaints(f"https://127.0.0.1:{port}/{path} --identity one")
        assert "ECDHE-ECDSA-AES128-CCM8, which IEEE 2030.5 requires" in found["cipher"]
        as_a_vtn = complaints(f"https://127.0.0.1:{port}/{path} --identity one --protocol openadr")
        assert "cipher" not in as_a_vtn


def test_a_bare_url_is_judged_by_the_identity(authority):
    certs("issue ven one")
    vtn = ServerTls.openadr(authority.openadr_server(NAMES), authority.roots())
    with listening(vtn.context) as (port, _):
        said = certs(f"check https://127.0.0.1:{port} --identity one")
    assert said.exit_code == 0
    assert "for OpenADR 2.0b" in said.stdout
    assert "its fingerprint is " in said.stdout


def test_revoke_tells_its_four_kinds_of_argument_apart(authority, tmp_path):
    issued = authority.issue_ven("one")
    issued.write(tmp_path / "one")
    assert _holder("one") == {"name": "one"}
    assert _holder("ab" * 20) == {"lfdi": b"\xab" * 20}
    assert _holder("ab" * 10) == {"fingerprint": ":".join(["AB"] * 10)}
    assert _holder("./one") == _holder("one/cert.pem")
    assert _holder("./one")["fingerprint"] == issued.identifiers["fingerprint"]
