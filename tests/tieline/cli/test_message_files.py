"""The files that `sep2 publish` and `openadr publish` take, as editors save them."""

import pytest

from gridcore.text import FileError
from ieee2030_5 import model as m
from ieee2030_5.files import read_resources
from openadr.files import read_events

PROGRAM = m.DERProgram(mrid=bytes(16), description="Süd", primacy=7)
XML = (
    '<?xml version="1.0" encoding="ISO-8859-1"?>\n<DERProgram xmlns="urn:ieee:std:2030.5:ns">'
    f"<mRID>{'0' * 32}</mRID><description>Süd</description><primacy>7</primacy></DERProgram>"
)
JSON = f'{{"@type": "DERProgram", "mRID": "{"0" * 32}", "description": "Süd", "primacy": 7.0}}'


def resources(path, encoding=None):
    return read_resources(path, encoding, pytest.fail)


@pytest.mark.parametrize(
    ("content", "named"),
    [
        (XML.encode("latin-1"), None),
        (XML.encode(), None),  # saved anew, under its old declaration
        (XML.encode("utf-16"), None),
        (JSON.encode("utf-8-sig"), None),
        (JSON.encode("cp1252"), "cp1252"),
    ],
)
def test_each_saving_reads_the_same(tmp_path, content, named):
    (tmp_path / "file").write_bytes(content)
    assert resources(tmp_path / "file", named) == [PROGRAM]


@pytest.mark.parametrize("read", [resources, read_events])
@pytest.mark.parametrize(
    ("content", "message"),
    [
        (" \n", "it is empty"),
        ('{"a": 1,\n"b" 2}', "line 2: not valid JSON"),
        ("{\n“a”: 1}", "line 2: .* retype the left double quotation mark"),
        ("[" * 100_000, "too deep"),
    ],
    ids=["empty", "no colon", "curly quotes", "deep"],
)
def test_a_fault_is_named(tmp_path, read, content, message):
    (tmp_path / "file").write_text(content)
    with pytest.raises(FileError, match=message):
        read(tmp_path / "file")


def test_a_misspelt_type_gets_the_right_one(tmp_path):
    (tmp_path / "file").write_text(JSON.replace("DERProgram", "derprogram"))
    with pytest.raises(FileError, match="did you mean DERProgram"):
        resources(tmp_path / "file")
