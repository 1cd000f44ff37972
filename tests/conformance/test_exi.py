"""The suites' bridge between EXI and XML."""

import pytest

from conformance.exchange import Message
from conformance.sep2 import content, exi
from conformance.sep2.documents import scaled, validate, write
from ieee2030_5 import codec

MODES = {"opModMaxLimW": 5000, "aus:opModExpLimW": scaled(1500)}
CONTROL = content.event(1, 2, 3, {"DERControlBase": MODES}) | {"description": 'Größe <"&>'}


def received(stream, edition):
    message = Message("", [("Content-Type", exi.media_type(edition))], stream)
    validate(message)
    return message


@pytest.mark.parametrize(
    ("edition", "version", "start"),
    [("2018", None, "a030114cc6764020"), ("2023", "2.2", "a030114cca5e")],
)
def test_the_grammar_follows_the_documents_edition(edition, version, start):
    stream = exi.to_exi(write("Error", {"@schemaVer": version, "reasonCode": 1}))
    assert stream.hex().startswith(start)
    message = received(stream, edition)
    assert (message.problems, message.xml[0].text) == ([], "1")


def test_a_document_of_the_runner_is_encoded_as_the_codec_would():
    xml = write("DERControl", CONTROL)
    stream = exi.to_exi(xml)
    assert stream == codec.write(codec.read(xml).model, profile="csip-aus", encoding="exi")
    message = received(stream, "2018")
    assert (message.problems, message.xml[1].text) == ([], 'Größe <"&>')


def test_a_stream_that_cannot_be_read_is_a_problem():
    (problem,) = received(bytes.fromhex("a030114cc676"), "2018").problems
    assert problem.text.startswith("the EXI cannot be read")
