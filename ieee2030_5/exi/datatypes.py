"""How each simple type of the schema is coded (EXI 1.0, section 7)."""

import re
from collections.abc import Callable
from dataclasses import dataclass

from gridcore.binding.values import Simple
from ieee2030_5.exi.bits import BitReader, fixed, unpack, unsigned, width

_WIDEST_RANGE = 4096  # a range up to this takes a fixed number of bits


@dataclass(frozen=True, slots=True)
class Datatype:
    """Text to bits and back. Strings have neither function, as they go by the string table."""

    encode: Callable[[str], str] | None = None
    decode: Callable[[BitReader], str] | None = None
    alphabet: str = ""


STRING = Datatype()


def _encode_signed(text: str) -> str:
    value = int(text)
    return "1" + unsigned(~value) if value < 0 else "0" + unsigned(value)


def _decode_signed(stream: BitReader) -> str:
    return str(~stream.unsigned() if stream.take(1) else stream.unsigned())


def _bounded(least: int, most: int) -> Datatype:
    bits = width(most - least + 1)
    codes = {str(value): fixed(value - least, bits) for value in range(least, most + 1)}
    return Datatype(codes.__getitem__, lambda stream: str(stream.take(bits) + least))


def _alphabet(pattern: str) -> str:
    """The characters of a pattern that is made of character classes, as the schema's one is."""
    allowed = re.compile("|".join(re.findall(r"\[[^]]+\]", pattern)))
    return "".join(filter(allowed.fullmatch, map(chr, range(128))))


def datatype(type_: Simple) -> Datatype:
    if type_.kind == "boolean":
        return Datatype(
            {"false": "0", "true": "1"}.__getitem__,
            lambda stream: "true" if stream.take(1) else "false",
        )
    if type_.kind == "hex":
        return Datatype(
            lambda text: unsigned(len(text) // 2) + unpack(bytes.fromhex(text)),
            lambda stream: stream.octets(stream.unsigned()).hex().upper(),
        )
    if type_.kind != "integer":
        return Datatype(alphabet=_alphabet(type_.pattern.pattern)) if type_.pattern else STRING
    assert type_.min is not None and type_.max is not None
    if type_.max - type_.min < _WIDEST_RANGE:
        return _bounded(type_.min, type_.max)
    if type_.min >= 0:
        return Datatype(lambda text: unsigned(int(text)), lambda stream: str(stream.unsigned()))
    return Datatype(_encode_signed, _decode_signed)
