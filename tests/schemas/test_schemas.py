import shutil

import pytest

from gridcore.binding.writer import Writer
from ieee2030_5 import codec
from ieee2030_5 import model as m
from schemas import SchemaNotFoundError, Validator, find_xsd
from schemas.generate import generate, stale
from schemas.naming import field_name
from tests.support.environment import ROOT
from tests.support.xsd import validator


def test_the_committed_models_are_current_and_a_change_shows(tmp_path):
    files = generate()
    assert stale(files, ROOT) == []
    for package in ("ieee2030_5", "openadr"):
        shutil.copytree(ROOT / package / "model", tmp_path / package / "model")
    (tmp_path / "openadr/model/emix.py").write_text("")
    (tmp_path / "openadr/model/extra.py").write_text("")
    assert stale(files, tmp_path) == ["openadr/model/emix.py", "openadr/model/extra.py"]


def test_a_users_folder_comes_first(tmp_path, monkeypatch):
    own = tmp_path / "sep2_schema_2018.xsd"
    own.touch()
    assert find_xsd("2018", tmp_path) == own
    monkeypatch.setenv("TIELINE_XSD_DIR", str(tmp_path))
    assert find_xsd("2018") == own
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    with pytest.raises(SchemaNotFoundError, match=r"sep2_schema_2023\.xsd .*TIELINE_XSD_DIR"):
        find_xsd("2023")


@pytest.mark.parametrize("engine", ["lxml", "xmlschema"])
def test_both_validators_tell_good_from_bad(engine):
    judge = Validator("2018", engine=engine)
    good = codec.write(m.Error(reason_code=1))
    assert judge.problems(good) == []
    assert judge.problems(good.replace(b">1<", b">-1<"))[0].startswith("line 1: ")
    assert "not well-formed" in judge.problems(good[:-1])[0]


def test_the_fixture_catches_an_invalid_payload(every_payload_is_valid):
    writer = Writer(codec.dialect("2018", None).schema)
    data = writer.document(m.Error(reason_code=1), ' schemaVer="2.2"')
    assert validator("2018").problems(data)
    assert "schemaVer" in every_payload_is_valid.pop()


@pytest.mark.parametrize(
    ("name", "field"),
    [
        ("mRID", "mrid"),
        ("DERControlListLink", "der_control_list_link"),
        ("opModFixedPFAbsorbW", "op_mod_fixed_pf_absorb_w"),
        ("ei:x-eiRampUp", "x_ei_ramp_up"),
        ("ei:venID", "ven_id"),
    ],
)
def test_field_names(name, field):
    assert field_name(name) == field
