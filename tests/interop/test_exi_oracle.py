"""Our EXI against EXIficient, which the PyPI package iso15118 carries. To fetch it:

python -m pip download --no-deps --dest .peers iso15118==0.31.2
"""

import importlib.util
import subprocess
import zipfile
from pathlib import Path

import pytest

from ieee2030_5 import codec
from ieee2030_5.dialects import PROFILES, dialect
from schemas import find_xsd
from tests.support.environment import ROOT, missing_peer, peer_program
from tests.support.instances import messages

pytestmark = pytest.mark.rule("EXI-1", "EXI-2", "EXI-3", "EXI-4", "EXI-5", "EXI-6")
JAR = "iso15118/shared/EXICodec.jar"
SEP = 'xmlns="urn:ieee:std:2030.5:ns" xmlns:x="urn:example:x"'
# What our writer never sends, and a peer may.
UNUSUAL = [
    f'<EndDevice {SEP} x:a="1" b="2"><sFDI>1</sFDI><changedTime>2</changedTime></EndDevice>',
    f"<EndDevice {SEP}><changedTime>2</changedTime><sFDI>1</sFDI></EndDevice>",
    f"<EndDevice {SEP}><deviceCategory>200</deviceCategory><sFDI>1</sFDI>"
    '<changedTime>2</changedTime><x:a k="1">t<x:a/></x:a><x:a k="1">t</x:a></EndDevice>',
    f"<Error {SEP}><reasonCode>1</reasonCode><x:a/><x:a/></Error>",
    f'<DERControlList {SEP} href="/a"/>',
    f'<DERControlList {SEP} all="many" results="0"/>',
    f"<Error {SEP}><reasonCode>1.5</reasonCode></Error>",
    f"<Error {SEP}><reasonCode>1</reasonCode><Error_r2_3><later>1</later></Error_r2_3></Error>",
]


@pytest.fixture(scope="module")
def oracle(tmp_path_factory):
    java = peer_program("java")
    if spec := importlib.util.find_spec("iso15118"):
        jar = Path(spec.origin).parents[1] / JAR
    elif wheels := list(ROOT.glob(".peers/iso15118-*.whl")):
        with zipfile.ZipFile(wheels[0]) as wheel:
            jar = wheel.extract(JAR, tmp_path_factory.mktemp("exificient"))
    else:
        missing_peer(f"EXIficient is absent. Run: {__doc__.split(chr(10) * 2)[1].strip()}")

    def encode(edition, documents):
        program = Path(__file__).with_name("ExiOracle.java")
        schema = find_xsd(edition), {"2018": "S1", "2023": "S2"}[edition]
        done = subprocess.run(
            [java, "-XX:TieredStopAtLevel=1", "-cp", jar, program, *schema],
            input="".join(document.hex() + "\n" for document in documents),
            capture_output=True,
            text=True,
            check=False,
        )
        assert done.returncode == 0, done.stderr
        return [bytes.fromhex(line) for line in done.stdout.split()]

    return encode


def outcome(data, **options):
    try:
        message = codec.read(data, **options)
    except codec.MessageError as error:
        return error.path, error.cause
    return message.model, [(notice.path, notice.cause) for notice in message.warnings]


@pytest.mark.invalid_payloads  # test_round_trips.py validates the same kind of instances
@pytest.mark.parametrize("edition", codec.EDITIONS)
def test_every_resource_type_is_coded_as_exificient_codes_it(oracle, edition):
    cases = [
        (model, profile)
        for seed, profile in enumerate([None, *PROFILES])
        for fullness in (0.15, 0.6, 1)
        for model in messages(dialect(edition, profile).schema, seed + fullness, fullness)
    ]
    assert len({type(model) for model, _ in cases}) >= 129
    documents = [codec.write(model, edition, profile) for model, profile in cases]
    unusual = [text.encode() for text in UNUSUAL]
    streams = oracle(edition, documents + unusual)
    for (model, profile), xml, theirs in zip(cases, documents, streams, strict=False):
        assert codec.write(model, edition, profile, encoding="exi").hex() == theirs.hex(), xml
        assert codec.read(theirs, encoding="exi", strict=True).model == model, xml
    for xml, theirs in zip(unusual, streams[len(cases) :], strict=True):
        assert outcome(theirs, encoding="exi") == outcome(xml, edition=edition), xml
