"""Simple types: text to a checked Python value, and back. A fault is a ValueError."""

import base64
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime, timedelta
from decimal import Decimal
from typing import Any

from gridcore.binding import temporal
from gridcore.binding.errors import shown

WHITESPACE = " \t\r\n"
_RANGES: dict[str, tuple[int | None, int | None]] = {
    "integer": (None, None),
    "positiveInteger": (1, None),
}
for _name, _bits in (("Byte", 8), ("Short", 16), ("Int", 32), ("Long", 64)):
    _RANGES[_name.lower()] = (-(2 ** (_bits - 1)), 2 ** (_bits - 1) - 1)
    _RANGES[f"unsigned{_name}"] = (0, 2**_bits - 1)
_NAME = r"[^\W\d][\w.\-]*"
_TOKENS = {
    "language": "[a-zA-Z]{1,8}(-[a-zA-Z0-9]{1,8})*",
    "NMTOKEN": r"[\w.:\-]+",
    "NCName": _NAME,
    "ID": _NAME,
}
BUILTIN_KINDS = {
    **dict.fromkeys(_RANGES, "integer"),
    **dict.fromkeys(("token", *_TOKENS), "token"),
    "string": "string",
    "normalizedString": "string",
    "anyURI": "uri",
    "boolean": "boolean",
    "float": "float",
    "double": "float",
    "decimal": "decimal",
    "hexBinary": "hex",
    "base64Binary": "base64",
    "dateTime": "datetime",
}

_DECIMAL = r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)"
_is_integer = re.compile("[+-]?[0-9]{1,400}").fullmatch
_is_decimal = re.compile(_DECIMAL).fullmatch
_is_float = re.compile(f"{_DECIMAL}(?:[eE][+-]?[0-9]+)?|-?INF|NaN").fullmatch
_is_hex = re.compile("(?:[0-9a-fA-F]{2})*+").fullmatch
_spaces = re.compile("[ \t\r\n]+").sub
_not_xml = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]").search


def _uri_part(excluded: str) -> str:
    return rf"(?:[^%#\[\]{excluded}]++|%[0-9a-fA-F]{{2}})"


# RFC 3986, except that XML Schema lets through what a sender could still percent-encode.
_AUTHORITY = (
    rf"//(?:{_uri_part('/?@')}*+@)?(?:\[[^\]]*\]|{_uri_part('/?@:')}*+)(?::[0-9]{{1,9}})?"
    r"(?=[/?#]|$)"
)
_is_uri = re.compile(
    rf"(?:[A-Za-z][A-Za-z0-9+.\-]*:|(?![^/?#:]*:))(?:{_AUTHORITY}|(?!//)){_uri_part('')}*+"
    rf"(?:#(?:{_uri_part('')}|[\[\]])*+)?"
).fullmatch
# The usual URIs, which need neither parsing nor escaping.
is_plain_path = re.compile(r"(?:https?://[\w.-]+)?/(?!/)[\w/.~?=-]*", re.ASCII).fullmatch


def _lexical(matches: Callable[[str], Any], convert: Callable[[str], Any], what: str) -> Any:
    def parse(text: str) -> Any:
        if not matches(text):
            raise ValueError(f"{shown(text)} is not {what}")
        return convert(text)

    return parse


def _parse_base64(text: str) -> bytes:
    packed = re.sub("[^A-Za-z0-9+/=]", "", text)  # as RFC 2045 and libxml2 do
    try:
        value = base64.b64decode(packed, validate=True)
    except ValueError:
        value = b""
    if base64.b64encode(value).decode() != packed:
        raise ValueError(f"{shown(text)} is not base64")
    return value


def _format_float(value: float) -> str:
    if math.isfinite(value):
        return repr(float(value))
    return "NaN" if math.isnan(value) else "INF" if value > 0 else "-INF"


def _format_text(value: str) -> str:
    if found := _not_xml(value):
        raise ValueError(f"XML cannot carry the character {found[0]!r}")
    return str.__str__(value)


_BOOLEANS = {"true": True, "1": True, "false": False, "0": False}
_PARSE: dict[str, Callable[[str], Any]] = {
    "string": str,
    "token": str,
    "uri": _lexical(_is_uri, str, "a URI"),
    "integer": _lexical(_is_integer, int, "a whole number"),
    "boolean": _lexical(_BOOLEANS.__contains__, _BOOLEANS.get, "true, false, 1 or 0"),
    "float": _lexical(_is_float, float, "a number"),
    "decimal": _lexical(_is_decimal, Decimal, "a decimal number"),
    "hex": _lexical(_is_hex, bytes.fromhex, "an even number of hex digits"),
    "base64": _parse_base64,
    "datetime": temporal.parse_time,
    "duration": temporal.parse_duration,
}
_FORMAT: dict[str, tuple[tuple[type, ...], Callable[[Any], str]]] = {
    "string": ((str,), _format_text),
    "token": ((str,), _format_text),
    "uri": ((str,), _format_text),
    "integer": ((int,), lambda value: str(int(value))),
    "boolean": ((bool,), lambda value: "true" if value else "false"),
    "float": ((float, int), _format_float),
    "decimal": ((Decimal, int, float), lambda value: format(Decimal(str(value)), "f")),
    "hex": ((bytes, bytearray), lambda value: value.hex().upper()),
    "base64": ((bytes, bytearray), lambda value: base64.b64encode(value).decode()),
    "datetime": ((datetime,), temporal.format_time),
    "duration": ((timedelta,), temporal.format_duration),
}


@dataclass(frozen=True, slots=True, eq=False)
class Simple:
    """A simple type. `lineage` is its name, then those of its bases."""

    lineage: tuple[str, ...]
    kind: str
    min: int | None = None
    max: int | None = None
    max_length: int | None = None
    pattern: re.Pattern[str] | None = None
    values: tuple[str, ...] = ()
    union: tuple["Simple", ...] = ()
    item: "Simple | None" = None
    any_attribute: str | None = None  # 2030.5-2023 lets a bare value carry unknown attributes

    @classmethod
    def builtin(cls, name: str) -> "Simple":
        pattern = re.compile(_TOKENS[name]) if name in _TOKENS else None
        least, most = _RANGES.get(name, (None, None))
        return cls((f"xs:{name}",), BUILTIN_KINDS[name], least, most, pattern=pattern)

    def parse(self, text: str) -> Any:
        if self.kind not in ("string", "duration"):
            text = _spaces(" ", text).strip(" ")
        if self.item:
            return [self.item.parse(word) for word in text.split(" ") if word]
        if self.union:
            return self._parse_union(text)
        value = _PARSE[self.kind](text)
        if self.values and str(value) not in self.values:
            raise ValueError(f"{shown(text)} is not {self._legal()}")
        if self.pattern and not self.pattern.fullmatch(text):
            raise ValueError(f"{shown(text)} is not {self._legal()}")
        if self.min is not None and value < self.min:
            raise ValueError(f"{shown(value)} is below the least allowed, {self.min}")
        if self.max is not None and value > self.max:
            raise ValueError(f"{shown(value)} is above the most allowed, {self.max}")
        if self.max_length is not None and len(value) > self.max_length:
            unit = "bytes" if isinstance(value, bytes) else "characters"
            raise ValueError(f"{shown(text)} has {len(value)} {unit}; {self.max_length} fit")
        return value

    def _parse_union(self, text: str) -> Any:
        for member in self.union:
            try:
                return member.parse(text)
            except ValueError:
                continue
        raise ValueError(f"{shown(text)} is not {', or '.join(m._legal() for m in self.union)}")

    def _legal(self) -> str:
        if self.values:
            return f"one of {', '.join(self.values[:30])}" + ", ..." * (len(self.values) > 30)
        return f"of the form {self.pattern.pattern}" if self.pattern else f"a {self.lineage[-1]}"

    def format(self, value: Any) -> str:
        """The text of a value, unescaped. What would not read back is refused."""
        if self.item:
            if not isinstance(value, list | tuple):
                raise ValueError(f"{shown(value)} is not a list")
            return " ".join(map(self.item.format, value))
        accepted, convert = _FORMAT[self.kind]
        if not isinstance(value, accepted):
            raise ValueError(f"needs {accepted[0].__name__}, not {shown(value)}")
        try:
            text = convert(value)
        except OverflowError:
            raise ValueError(f"{shown(value)} is out of range") from None
        if self.kind not in ("datetime", "duration", "float"):
            self.parse(text)
        return text


def escape(text: str) -> str:
    """Text that is safe, and keeps its white space, in an element or a quoted attribute."""
    for raw, safe in (("&", "&amp;"), ("<", "&lt;"), (">", "&gt;"), ('"', "&quot;")):
        text = text.replace(raw, safe)
    return text.replace("\r", "&#13;").replace("\n", "&#10;").replace("\t", "&#9;")
