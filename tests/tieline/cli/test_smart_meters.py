"""Reading a meter that lacks RFC 5746, and whose maker's root the user does not have."""

import hashlib
import json

import pytest
from click.testing import CliRunner

from certs import Specimens
from ieee2030_5 import model as m
from ieee2030_5.client import Client
from tests.support.meter import meter
from tests.support.pki import copy_pki
from tests.support.sep2 import xml
from tieline.cli import cli

MAKER = Specimens(["meter.test"])
METER = MAKER.of_depth(3)
PAGES = {"/upt/1/mr/1/r": xml("Reading", value=1234)}
LEGACY = "--legacy-renegotiation"


def lfdi(credential):
    return hashlib.sha256(credential.der).hexdigest()[:40].upper()


def run(line):
    return CliRunner().invoke(cli, line.split(), catch_exceptions=False)


def get(server, options):
    return run(f"sep2 get {server.url}/upt/1/mr/1/r --identity reader --json {options}")


def check(server, options=""):
    result = run(f"certs check {server.url}/dcap --identity reader --json {options}")
    found = json.loads(result.stdout)["findings"]
    failed = {one["topic"]: one["text"] for one in found if one["verdict"] == "fail"}
    assert result.exit_code == bool(failed)
    return failed, {one["topic"]: one["text"] for one in found}


@pytest.fixture(autouse=True)
def reader(tmp_path, monkeypatch):
    """An identity with no ca.pem; the roots that it came with are in own-root.pem."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("TIELINE_DIR", raising=False)
    copy_pki(tmp_path / "pki").issue_device("reader").write(tmp_path / "reader")
    (tmp_path / "reader/ca.pem").rename(tmp_path / "own-root.pem")
    return tmp_path / "reader"


def test_a_meter_without_rfc_5746_is_read_only_by_the_option_that_the_error_names():
    with meter(METER, PAGES) as server:
        refused = get(server, f"--server-lfdi {lfdi(METER)}")
        assert (refused.exit_code, server.asked) == (1, [])
        assert LEGACY in refused.stderr
        read = get(server, f"--server-lfdi {lfdi(METER)} {LEGACY}")
    assert json.loads(read.stdout)["value"] == 1234


def test_check_names_the_option_and_prints_the_lfdi():
    with meter(METER, PAGES) as server:
        failed, said = check(server)
        assert list(failed) == ["legacy"]
        assert LEGACY in failed["legacy"]
        assert lfdi(METER) in said["server"]
        assert "CCM8" in said["cipher"]
        assert check(server, f"{LEGACY} --server-lfdi {lfdi(METER)}")[0] == {}
        assert list(check(server, f"{LEGACY} --server-lfdi {'0' * 40}")[0]) == ["server"]
    with meter(METER, PAGES, rfc_5746=True) as server:
        assert "legacy" not in check(server)[1]


@pytest.mark.parametrize("has_another_root", [False, True])
def test_the_lfdi_is_enough(reader, has_another_root):
    if has_another_root:
        (reader.parent / "own-root.pem").rename(reader / "ca.pem")
    with meter(METER, PAGES, rfc_5746=True) as server:
        unpinned = get(server, "")
        assert (unpinned.exit_code, server.asked) == (1, [])
        assert ("trusted root" if has_another_root else "--server-lfdi") in unpinned.stderr
        assert json.loads(get(server, f"--server-lfdi {lfdi(METER)}").stdout)["value"] == 1234
        assert check(server, f"--server-lfdi {lfdi(METER)}")[0] == {}


def test_a_pin_admits_no_other_server():
    other, expired = MAKER.of_depth(3), MAKER.expired()
    for shown, key, pin, words in (
        (other, None, METER, f"its LFDI is {lfdi(other)}, not the pinned"),
        (METER, other.key, METER, "bad signature"),
        (expired, None, expired, "expired"),
    ):
        with meter(shown, PAGES, key=key) as server:
            result = get(server, f"--server-lfdi {lfdi(pin)} {LEGACY}")
        assert (result.exit_code, server.asked) == (1, [])
        assert words in result.stderr


async def test_the_library_reads_a_meter_too(reader):
    options = {"server_lfdi": bytes.fromhex(lfdi(METER)), "legacy_renegotiation": True}
    with meter(METER, PAGES) as server:
        async with Client.from_identity(reader, url=f"{server.url}/dcap", **options) as client:
            assert (await client.server.get("/upt/1/mr/1/r", m.Reading)).value == 1234


def test_listening_needs_the_roots():
    pinned = f"--identity reader --server-lfdi {lfdi(METER)}"
    with meter(METER, PAGES) as server:
        result = run(f"sep2 run {server.url}/dcap {pinned} --listen 127.0.0.1:0")
    assert result.exit_code == 1
    assert "ca.pem" in result.stderr
