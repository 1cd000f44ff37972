"""xmlsec1 verifies our signatures, and we verify its."""

import subprocess

import pytest

from gridcore import binding
from openadr import model as m
from openadr.signatures import Verifier, sign
from tests.support.environment import peer_program
from tests.support.openadr import NAMESPACES, issue_identity
from tests.support.xsd import assert_valid_openadr

IDS = ["--id-attr:Id", f"{NAMESPACES['o']}:oadrSignedObject"]


def xmlsec(*arguments):
    command = [peer_program("xmlsec1"), *map(str, arguments)]
    return subprocess.run(command, capture_output=True, timeout=60)


@pytest.mark.rule("OADR-514")
@pytest.mark.parametrize("key_type", ["ecc", "rsa"])
def test_both_ways(tmp_path, key_type):
    identity, file = issue_identity(tmp_path, key_type=key_type), tmp_path / "message.xml"
    ours = sign(m.OadrPoll(ven_id="vén & co"), identity.credential)
    assert_valid_openadr(ours)
    verify = ("--verify", "--insecure", *IDS, file)  # the trust in a certificate is not under test
    file.write_bytes(ours)
    verdict = xmlsec(*verify)
    assert verdict.returncode == 0 and b"2/2" in verdict.stderr, verdict.stderr
    file.write_bytes(ours.replace(b"co<", b"no<"))
    assert xmlsec(*verify).returncode != 0

    # With default namespaces, and no value of ours left in it.
    template = binding.parse(
        ours.replace(b"oadr:oadr", b"oadr")
        .replace(b"<oadrPayload ", f'<oadrPayload xmlns="{NAMESPACES["o"]}" '.encode())
        .replace(b"<ds:", b"<")
        .replace(b"</ds:", b"</")
        .replace(b"xmlns:ds=", b"xmlns=")
    )
    for element in template.iter("{*}DigestValue", "{*}SignatureValue"):
        element.text = None
    template.getroottree().write(file)
    theirs = xmlsec("--sign", "--privkey-pem", f"{identity.key},{identity.cert}", *IDS, file)
    assert theirs.returncode == 0, theirs.stderr
    Verifier().verify(binding.parse(theirs.stdout), [identity.fingerprint])
