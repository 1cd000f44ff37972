"""The EXI header. Its options hold only the schemaId, which tells the edition."""

from gridcore.binding import MessageError
from gridcore.binding.errors import shown
from ieee2030_5.exi.bits import BitReader, characters, corrupt, unsigned

COOKIE = b"$EXI"
_SCHEMA_IDS = {"2018": "S1", "2023": "S2"}
_WITH_OPTIONS, _WITHOUT_OPTIONS = 0b1010_0000, 0b1000_0000
_ONLY_SCHEMA_ID = "001100"  # header, common, schemaId, characters


def is_exi(data: bytes) -> bool:
    """No XML document, in any encoding, starts as an EXI stream does."""
    return data.startswith(COOKIE) or (bool(data) and data[0] >> 6 == 0b10)


def write_header(edition: str) -> str:
    name = _SCHEMA_IDS[edition]
    return f"{_WITH_OPTIONS:08b}{_ONLY_SCHEMA_ID}{unsigned(len(name) + 2)}{characters(name)}1"


def read_header(stream: BitReader, assumed: str) -> str:
    """The edition that the header names, or `assumed` if it has no options."""
    first = stream.take(8)
    if first == _WITHOUT_OPTIONS:
        return assumed
    if first != _WITH_OPTIONS:
        raise corrupt("it does not start with the header of EXI 1.0")
    other_options = MessageError("the EXI options must hold a schemaId and nothing else")
    if stream.take(len(_ONLY_SCHEMA_ID)) != int(_ONLY_SCHEMA_ID, 2):
        raise other_options
    name = stream.characters(max(stream.unsigned() - 2, 0))
    if not stream.take(1):
        raise other_options
    for edition, schema_id in _SCHEMA_IDS.items():
        if name == schema_id:
            return edition
    raise MessageError(f"the EXI schemaId is {shown(name)}, but must be S1 (2018) or S2 (2023)")
