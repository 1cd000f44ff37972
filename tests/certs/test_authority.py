from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest
from cryptography import x509

from certs import Authority, CertificateError, Specimens, chain_problem, read_certificate
from gridcore.pem import der_of
from tests.support.pki import NAMES, copy_pki, shared_authority


def critical(certificate):
    return {type(e.value).__name__: e.value for e in certificate.extensions if e.critical}


@pytest.mark.rule("SEC-5", "SEC-6", "SEC-7", "SEC-8", "SEC-9")
def test_the_hierarchy_has_the_standards_profile():
    authority = shared_authority()
    device, mica, mca = authority.issue_device("ab").credential.chain
    root = read_certificate(authority.ca)[0]
    for certificate in (device, mica, mca, root):
        assert b"99991231235959Z" in der_of(certificate)
        key_id = certificate.extensions.get_extension_for_class(x509.SubjectKeyIdentifier).value
        assert len(key_id.digest) == 8 and key_id.digest[0] >> 4 == 4
    for ca, role, length in ((mica, "MICA", 0), (mca, "MCA", 1), (root, "Root", None)):
        assert f"CN=IEEE 2030.5 {role}," in ca.subject.rfc4514_string()
        assert set(critical(ca)) == {"BasicConstraints", "KeyUsage", "CertificatePolicies"}
        assert critical(ca)["BasicConstraints"].path_length == length
    marks = critical(device)
    (module,) = marks["SubjectAlternativeName"]
    assert len(device.subject) == 0 and module.type_id.dotted_string == "1.3.6.1.5.5.7.8.4"
    assert module.value == bytes.fromhex("300f 0609 2b06010401 81fd59 01 0402") + b"ab"
    assert marks["KeyUsage"].digital_signature and marks["KeyUsage"].key_agreement
    (policy,) = marks["CertificatePolicies"]
    assert policy.policy_identifier.dotted_string == "1.3.6.1.4.1.40732.1.1"


def test_rivals_end_up_with_one_authority(tmp_path):
    def issue(name):
        return Authority.open(tmp_path / "pki", pen=1).issue_device(name)

    with ThreadPoolExecutor(3) as pool:
        devices = list(pool.map(issue, "abc"))
    roots = (tmp_path / "pki/ca.pem").read_bytes()
    assert [chain_problem(d.credential.chain, roots) for d in devices] == [None] * 3


def test_lost_keys_are_not_replaced_in_silence(tmp_path):
    (tmp_path / "ca.pem").write_bytes(shared_authority().roots())
    with pytest.raises(CertificateError, match="backup"):
        Authority.open(tmp_path, pen=1)


def test_server_certificates_last_until_names_change_or_time_runs_out(tmp_path, monkeypatch):
    authority = copy_pki(tmp_path)
    first, vtn = authority.sep2_server(NAMES), authority.openadr_server(NAMES)
    assert authority.sep2_server(reversed(NAMES)) == first
    assert authority.openadr_server(NAMES) == vtn
    assert authority.sep2_server(["grid.example"]) != first
    monkeypatch.setattr("certs.authority._RENEW_WITHIN", timedelta(days=900))
    assert authority.openadr_server(NAMES)[0] != vtn[0]
    with pytest.raises(CertificateError, match="not a host name"):
        authority.sep2_server(["https://grid.example"])


def test_an_outside_root_is_trusted_once_dropped_in(tmp_path):
    authority, vendor = copy_pki(tmp_path), Specimens()
    chain = vendor.of_depth(3).chain
    assert "trusted root" in chain_problem(chain, authority.roots())
    (tmp_path / "trusted/v.der").write_bytes(der_of(x509.load_pem_x509_certificate(vendor.roots)))
    assert chain_problem(chain, authority.roots()) is None
