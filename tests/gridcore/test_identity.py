import subprocess

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridcore import identity as ids
from gridcore.errors import TielineError
from gridcore.identity import Identity
from gridcore.pem import read_certificate
from tests.support.environment import peer_program
from tests.support.pki import shared_authority


@pytest.fixture
def folder(tmp_path):
    shared_authority().issue_device("d").write(tmp_path / "d", {"pin": 111115})
    return tmp_path / "d"


def openssl(folder, arguments):
    command = [peer_program("openssl"), *arguments.split()]
    return subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True).stdout


@pytest.mark.rule("SEC-12", "SEC-13")
def test_known_check_digits():
    lfdi = ids.parse_lfdi("0x3e4f-45AB-31ED-FE5B-67E3-43E5-E456-2E31-984E-23E5 ")
    assert ids.sfdi_of(lfdi) == 167261211391
    assert ids.with_check_digit(12345) == ids.parse_pin("123-455") == 123455
    assert {ids.parse_pin(pin) for pin in ("123,455", "123.455", "1.23455E+05")} == {123455}
    with pytest.raises(ids.IdentityError, match="not a PIN"):
        ids.parse_pin("1.27E+05")  # rounded, although 127000 has a right check digit


@given(st.integers(0, 99_999), st.integers(1, 9))
def test_a_wrong_last_digit_is_caught(number, slip):
    pin = ids.with_check_digit(number)
    assert ids.parse_pin(f"{pin:06}") == pin
    with pytest.raises(TielineError, match="fails its check"):
        ids.parse_pin(str(number * 10 + (pin + slip) % 10))


@pytest.mark.rule("SEC-11")
def test_identifiers_agree_with_openssl(folder):
    line = openssl(folder, "x509 -in cert.pem -noout -fingerprint -sha256").strip()
    identity = Identity.load(folder)
    assert identity.fingerprint == line[-29:] == ids.parse_fingerprint(line)
    assert identity.lfdi.hex(":").upper() == line.split("=")[1][:59]
    assert identity.lfdi == ids.parse_lfdi(line)


def test_a_key_is_private_and_never_overwritten(folder):
    before = Identity.load(folder)
    assert before.pin == 111115 and before.key.stat().st_mode & 0o777 == 0o600
    other = shared_authority().issue_device("d")
    with pytest.raises(TielineError, match="already holds"):
        other.write(folder)
    assert Identity.load(folder) == before
    other.write(folder, replace=True)
    assert Identity.load(folder).credential.der == other.der


def test_a_vendors_der_and_pkcs12_files_load(folder, monkeypatch):
    lfdi = Identity.load(folder).lfdi
    openssl(folder, "pkcs12 -export -in cert.pem -inkey key.pem -out unit.p12 -passout pass:pw")
    openssl(folder, "x509 -in cert.pem -outform der -out cert.der")
    openssl(folder, "pkey -in key.pem -outform der -out key.der")
    for names in (["cert.pem", "key.pem", "identity.json"], ["cert.der", "key.der"]):
        assert Identity.load(folder).lfdi == lfdi
        for name in names:
            (folder / name).unlink()
    with pytest.raises(TielineError, match="needs a password"):
        Identity.load(folder)
    monkeypatch.setenv("TIELINE_KEY_PASSWORD", "pw")
    assert Identity.load(folder).lfdi == lfdi


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_pem_as_people_save_it(folder, encoding):
    before = Identity.load(folder)
    for path in (before.cert, before.key):
        path.write_bytes(
            f"Title\n{path.read_text()}".strip().replace("\n", " \r\n").encode(encoding)
        )
    assert Identity.load(folder) == before


def test_wrong_files_are_named(folder):
    (folder / "key.pem").write_bytes(shared_authority().issue_device("e").credential.key_pem())
    with pytest.raises(TielineError, match="does not belong"):
        Identity.load(folder)
    with pytest.raises(TielineError, match="private key but no certificate"):
        read_certificate(folder / "key.pem")
    (folder / "cut.pem").write_bytes((folder / "cert.pem").read_bytes()[:-60])
    with pytest.raises(TielineError, match="cut short"):
        read_certificate(folder / "cut.pem")
