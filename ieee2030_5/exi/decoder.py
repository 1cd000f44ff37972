"""EXI to XML text, which the one reader then checks like any other message."""

import re

from gridcore.binding import MAX_DEPTH, MessageError
from gridcore.binding.errors import shown
from gridcore.binding.schema import XSD
from gridcore.binding.values import escape
from ieee2030_5.dialects import NAMESPACE
from ieee2030_5.exi.bits import BitReader, corrupt
from ieee2030_5.exi.datatypes import Datatype
from ieee2030_5.exi.grammar import XSI_TYPE, Event, Production, QName, State, grammar_of
from ieee2030_5.exi.header import COOKIE, read_header
from ieee2030_5.exi.tables import XML, Tables

# A few bits can repeat a long string, so the size of a stream does not bound what it stands for.
MAX_SIZE = 4 * 2**20
_MOST_SPELT_NAMES = 2000
_is_name = re.compile(r"(?!xmlns$)[^\W\d][\w.\-]*").fullmatch


def decode(
    data: bytes, edition: str = "2018", *, max_depth: int = MAX_DEPTH, max_size: int = MAX_SIZE
) -> tuple[bytes, str]:
    """The XML that a stream stands for, and its edition; `edition` if the header names none."""
    if len(data) > max_size:
        raise MessageError(f"the EXI stream is larger than {max_size} bytes")
    stream = BitReader(data.removeprefix(COOKIE))
    edition = read_header(stream, edition)
    xml = _Decoder(stream, edition, min(max_depth, 200), max_size).document()
    if "1" in stream.bits[stream.at + -stream.at % 8 :]:
        raise corrupt("more follows the end of the document")
    return xml.encode(), edition


class _Decoder:
    def __init__(self, stream: BitReader, edition: str, max_depth: int, max_size: int) -> None:
        self._stream = stream
        self._grammar = grammar_of(edition)
        self._tables = Tables(self._grammar)
        self._max_depth = max_depth
        self._max_size = max_size
        self._size = 0
        self._out: list[str] = []
        self._prefixes = {XML: "xml"}
        self._spelt: set[QName] = set()

    def document(self) -> str:
        roots = self._grammar.root_names
        index = self._stream.choice(len(roots) + 1)
        name = (NAMESPACE, roots[index]) if index < len(roots) else self._read_name(None)
        self._element(name, self._tables.child(None, name), 1)
        del self._prefixes[XML]
        self._out[0] += f' xmlns="{NAMESPACE}"' + "".join(
            f' xmlns:{prefix}="{escape(uri)}"' for uri, prefix in self._prefixes.items()
        )
        return "".join(self._out)

    def _element(self, name: QName, state: State, depth: int) -> None:
        if depth > self._max_depth:
            raise MessageError(f"elements are nested more than {self._max_depth} deep")
        out, stream = self._out, self._stream
        written = name[1] if name[0] == NAMESPACE else self._prefixed(name)
        out.append(f"<{written}")
        self._size += 2 * len(written) + 5
        close = ">"  # owed to the start tag, until content comes
        while self._size <= self._max_size:
            usual = state.usual
            index = stream.take(len(usual).bit_length())
            production = usual[index] if index < len(usual) else self._rare(state, index)
            event = production.event
            if event is Event.START:
                self._child(state, production, close, depth)
                close = ""
            elif event is Event.END:
                state.learn(production, None)
                out.append("/>" if close else f"</{written}>")
                return
            elif event is Event.TEXT:
                state.learn(production, None)
                out.append(close + self._value(production.datatype, name))
                close = ""
            else:
                state = self._attribute(state, production)
                continue
            state = production.next
        raise MessageError(f"the EXI stream stands for more than {self._max_size} bytes of XML")

    def _rare(self, state: State, index: int) -> Production:
        if index > len(state.usual):
            raise corrupt(f"an unknown code before bit {self._stream.at}")
        production = state.rare[self._stream.choice(len(state.rare))]
        if production.event is Event.XSI_NIL:
            raise MessageError("no element of IEEE 2030.5 may have xsi:nil")
        if production.event is not Event.UNTYPED_ATTRIBUTE:
            return production
        declared = [p for p in state.usual if p.event is Event.ATTRIBUTE and p.name]
        declared.append(production)
        chosen = declared[self._stream.choice(len(declared))]
        return Production(Event.ATTRIBUTE, chosen.next, chosen.name)

    def _child(self, parent: State, production: Production, close: str, depth: int) -> None:
        name, stream = production.name, self._stream
        leaf = parent.leaves.get(name[1]) if name and depth < self._max_depth else None
        if leaf and stream.bits.startswith(leaf.text, start := stream.at):
            stream.at += len(leaf.text)
            value = self._value(leaf.datatype, leaf.name)
            if not stream.bits.startswith(leaf.end, stream.at):
                raise corrupt(f"{leaf.name[1]} does not end after its value, at bit {start}")
            stream.at += len(leaf.end)
            self._out.append(f"{close}<{leaf.name[1]}>{value}</{leaf.name[1]}>")
            self._size += 2 * len(leaf.name[1]) + 5
            return
        name = name or self._read_name(production.namespace)
        parent.learn(production, name)
        self._out.append(close)
        self._element(name, self._tables.child(production, name), depth + 1)

    def _attribute(self, state: State, production: Production) -> State:
        name = XSI_TYPE if production.event is Event.XSI_TYPE else production.name
        name = name or self._read_name(None)
        state.learn(production, name)
        after = production.next
        if name == XSI_TYPE:
            uri, local = named = self._read_name(None)
            value = local if uri == NAMESPACE else self._prefixed(named)
            if uri == XSD:
                raise MessageError(f"xsi:type {shown(local)} is not a type of IEEE 2030.5")
            if known := self._grammar.schema.type_name(uri, local):
                after = self._grammar.start(known)
        else:
            value = self._value(production.datatype, name)
        text = f' {self._prefixed(name) if name[0] else name[1]}="{value}"'
        self._size += len(text)
        self._out.append(text)
        return after

    def _value(self, datatype: Datatype, name: QName) -> str:
        if datatype.decode:
            text = datatype.decode(self._stream)
        else:
            text = escape(self._tables.read_value(self._stream, name, datatype.alphabet))
        self._size += len(text) + 1
        return text

    def _read_name(self, uri: str | None) -> QName:
        name = self._tables.read_name(self._stream, uri)
        if not _is_name(name[1]):
            raise corrupt(f"{shown(name[1])} is not a name")
        self._spelt.add(name)
        self._size += len(name[0])
        if len(self._spelt) > _MOST_SPELT_NAMES:
            raise corrupt(f"it has more than {_MOST_SPELT_NAMES} names that the schema lacks")
        return name

    def _prefixed(self, name: QName) -> str:
        if not name[0]:
            raise MessageError(f"{shown(name[1])} has no namespace")
        return f"{self._prefixes.setdefault(name[0], f'n{len(self._prefixes)}')}:{name[1]}"
