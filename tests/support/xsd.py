"""The official XSDs as the judge of every message that a test sends.

`every_payload_is_valid` applies by itself. A test that writes a bad message on purpose says so
with `@pytest.mark.invalid_payloads`.
"""

from functools import cache

import pytest

from gridcore.binding.writer import Writer
from schemas import SchemaNotFoundError, Validator
from tests.support.environment import missing_peer

AUS = b"https://csipaus.org/ns"


@cache
def validator(name, engine="lxml"):
    return Validator(name, engine=engine)


def sep2_problems(data, edition=None, profile=None):
    """Edition and profile are taken from the message unless they are given."""
    edition = int(edition or (2023 if b' schemaVer="' in data else 2018))
    if profile is None and AUS in data:
        profile = "csip-aus-storage" if AUS + b"/v1.3-beta" in data else "csip-aus"
    if profile in (None, "", "csip") or edition == 2023:
        return validator(str(edition)).problems(data)
    if profile == "csip-aus-storage":
        return validator(profile).problems(data)
    # No XSD of 1.3 is at hand; it is 1.2 in another namespace.
    return validator("csip-aus").problems(data.replace(AUS + b'/v1.3"', AUS + b'"'))


def _assert_none(find, data):
    try:
        problems = find()
    except SchemaNotFoundError as error:
        missing_peer(str(error))
    assert not problems, f"{problems} in {data[:2000]!r}"


def assert_valid_sep2(data, edition=None, profile=None):
    _assert_none(lambda: sep2_problems(data, edition, profile), data)


def assert_valid_openadr(data):
    _assert_none(lambda: validator("openadr").problems(data), data)


def written_problems(schema_name, data):
    if schema_name == "OpenADR 2.0b":
        return validator("openadr").problems(data)
    if not schema_name.startswith("IEEE 2030.5-"):
        return []  # no XSD is at hand
    edition, _, profile = schema_name.removeprefix("IEEE 2030.5-").partition(" ")
    return sep2_problems(data, edition, profile)


@pytest.fixture(autouse=True)
def every_payload_is_valid(request):
    """Collects faults and fails afterwards, as a server under test would swallow an exception."""
    faults = []
    original = Writer.document

    def document(self, *arguments):
        data = original(self, *arguments)
        if problems := written_problems(self.schema.name, data):
            faults.append(f"{problems} in {data[:2000]!r}")
        return data

    with pytest.MonkeyPatch.context() as patch:
        if not request.node.get_closest_marker("invalid_payloads"):
            patch.setattr(Writer, "document", document)
        yield faults
    assert not faults, f"the official XSD refuses what was written: {faults[:3]}"
