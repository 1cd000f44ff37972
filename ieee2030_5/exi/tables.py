"""What one stream has taught so far: its string table (section 7.3) and built-in grammars."""

from collections import defaultdict
from collections.abc import Iterable
from functools import cached_property

from gridcore.binding.schema import XSD, XSI
from ieee2030_5.dialects import NAMESPACE
from ieee2030_5.exi.bits import BitReader, characters, fixed, unsigned, width
from ieee2030_5.exi.grammar import BuiltInState, Grammar, Production, QName, State

XML = "http://www.w3.org/XML/1998/namespace"
_XSD_TYPES = """
ENTITIES ENTITY ID IDREF IDREFS NCName NMTOKEN NMTOKENS NOTATION Name QName anySimpleType anyType
anyURI base64Binary boolean byte date dateTime decimal double duration float gDay gMonth gMonthDay
gYear gYearMonth hexBinary int integer language long negativeInteger nonNegativeInteger
nonPositiveInteger normalizedString positiveInteger short string time token unsignedByte
unsignedInt unsignedLong unsignedShort
"""


class _Partition:
    def __init__(self, entries: Iterable[str] = ()) -> None:
        self.entries = list(entries)
        self.ids = {entry: index for index, entry in enumerate(self.entries)} if entries else {}

    def add(self, entry: str) -> str:
        self.ids[entry] = len(self.entries)
        self.entries.append(entry)
        return entry

    def code(self, entry: str) -> str:
        return fixed(self.ids[entry], width(len(self.entries)))

    def read(self, stream: BitReader) -> str:
        return self.entries[stream.choice(len(self.entries))]


class Tables:
    def __init__(self, grammar: Grammar) -> None:
        self._grammar = grammar
        self._values = _Partition()
        self._values_of: defaultdict[QName, _Partition] = defaultdict(_Partition)
        self._built_in: dict[QName, State] = {}

    @cached_property
    def _uris(self) -> _Partition:
        return _Partition(("", XML, XSI, XSD, NAMESPACE))

    @cached_property
    def _names(self) -> defaultdict[str, _Partition]:
        attributes, others = self._grammar.local_names
        known = {
            "": attributes,
            XML: ["base", "id", "lang", "space"],
            XSI: ["nil", "type"],
            XSD: _XSD_TYPES.split(),
            NAMESPACE: others,
        }
        return defaultdict(_Partition, {uri: _Partition(names) for uri, names in known.items()})

    def child(self, production: Production | None, name: QName) -> State:
        """The first state of an element that has just started."""
        if production and production.type:
            return self._grammar.start(production.type)
        if name[0] == NAMESPACE and name[1] in self._grammar.roots:
            return self._grammar.start(self._grammar.roots[name[1]])
        if name not in self._built_in:
            self._built_in[name] = BuiltInState(BuiltInState())
        return self._built_in[name]

    def write_name(self, name: QName) -> str:
        uri, local = name
        size = width(len(self._uris.entries) + 1)
        if uri in self._uris.ids:
            bits = fixed(self._uris.ids[uri] + 1, size)
        else:
            bits = fixed(0, size) + unsigned(len(uri)) + characters(self._uris.add(uri))
        names = self._names[uri]
        if local in names.ids:
            return bits + unsigned(0) + names.code(local)
        return bits + unsigned(len(local) + 1) + characters(names.add(local))

    def read_name(self, stream: BitReader, uri: str | None = None) -> QName:
        if uri is None and (known := stream.choice(len(self._uris.entries) + 1)):
            uri = self._uris.entries[known - 1]
        elif uri is None:
            uri = self._uris.add(stream.characters(stream.unsigned()))
        if length := stream.unsigned():
            return uri, self._names[uri].add(stream.characters(length - 1))
        return uri, self._names[uri].read(stream)

    def write_value(self, name: QName, text: str, alphabet: str) -> str:
        own = self._values_of[name]
        if text in own.ids:
            return unsigned(0) + own.code(text)
        if text in self._values.ids:
            return unsigned(1) + self._values.code(text)
        if text:
            own.add(self._values.add(text))
        return unsigned(len(text) + 2) + characters(text, alphabet)

    def read_value(self, stream: BitReader, name: QName, alphabet: str) -> str:
        length = stream.unsigned()
        if length < 2:
            return (self._values if length else self._values_of[name]).read(stream)
        if text := stream.characters(length - 2, alphabet):
            self._values_of[name].add(self._values.add(text))
        return text
