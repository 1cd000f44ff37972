"""Our writer's XML to EXI.

That XML is valid and has one spelling, with every markup character in text escaped. So it is
split at `<` and `"`, which is much quicker than parsing it.
"""

from xml.sax.saxutils import unescape

from ieee2030_5.dialects import NAMESPACE
from ieee2030_5.exi.bits import fixed, pack, width
from ieee2030_5.exi.datatypes import Datatype
from ieee2030_5.exi.grammar import XSI_TYPE, BuiltInState, Event, QName, State, grammar_of
from ieee2030_5.exi.header import write_header
from ieee2030_5.exi.tables import Tables

_ESCAPES = {"&quot;": '"', "&#9;": "\t", "&#10;": "\n", "&#13;": "\r"}


def encode(xml: bytes, edition: str) -> bytes:
    """Encode a document that `Writer.document` made."""
    return _Encoder(edition).document(xml.decode())


class _Encoder:
    def __init__(self, edition: str) -> None:
        self._grammar = grammar_of(edition)
        self._tables = Tables(self._grammar)
        self._out = [write_header(edition)]
        self._prefixes = {"": NAMESPACE}
        self._parents: list[State] = []

    def document(self, xml: str) -> bytes:
        out, parents = self._out, self._parents
        tags = iter(xml.split("<")[1:])
        state = self._root(next(tags)[:-1])
        for tag in tags:
            head, _, text = tag.partition(">")
            if text and (leaf := state.leaves.get(head)):
                _, opening, datatype, end, name, state = leaf
                quick = datatype.encode
                value = quick(text) if quick else self._value(datatype, name, text)
                out += (opening, value, end)
                next(tags)
            elif branch := state.branches.get(head):
                start, state, after = branch
                out.append(start)
                parents.append(after)
            elif head[0] == "/" and (ending := state.ending):
                out.append(ending)
                state = parents.pop()
            elif head[0] == "/":
                state = self._end(state)
            else:
                state = self._child(state, head, text)
        return pack("".join(out))

    def _name(self, written: str) -> QName:
        prefix, _, local = written.rpartition(":")
        return self._prefixes[prefix], local

    def _root(self, head: str) -> State:
        written, attributes = _split(head)
        for key in [key for key in attributes if key.startswith("xmlns")]:
            self._prefixes[key[len("xmlns:") :]] = attributes.pop(key)
        name, roots = self._name(written), self._grammar.root_names
        declared = name[0] == NAMESPACE
        index = roots.index(name[1]) if declared else len(roots)
        self._out.append(fixed(index, width(len(roots) + 1)))
        if not declared:
            self._out.append(self._tables.write_name(name))
        state = self._tables.child(None, name)
        self._parents.append(state)  # never resumed
        state = self._attributes(state, attributes)
        return self._end(state) if head[-1] == "/" else state

    def _child(self, parent: State, head: str, text: str) -> State:
        written, attributes = _split(head)
        name = self._name(written)
        if written in parent.branches:
            bits, state, after = parent.branches[written]
        else:
            bits, production = parent.code(Event.START, name)
            bits += "" if production.name else self._tables.write_name(name)
            parent.learn(production, name)
            state, after = self._tables.child(production, name), production.next
        self._out.append(bits)
        self._parents.append(after)
        if attributes:
            state = self._attributes(state, attributes)
        if text:
            bits, production = state.code(Event.TEXT)
            self._out += (bits, self._value(production.datatype, name, text))
            state.learn(production, None)
            return production.next
        return self._end(state) if head[-1] == "/" else state

    def _attributes(self, state: State, attributes: dict[str, str]) -> State:
        if type_name := attributes.pop("xsi:type", None):
            self._out.append(self._announce_type(state))
            self._out.append(self._tables.write_name(self._name(type_name)))
            if ":" not in type_name:
                state = self._grammar.start(type_name)
        for key in sorted(attributes):
            name = "", key
            bits, production = state.attributes.get(key) or state.code(Event.ATTRIBUTE, name)
            if not production.name:
                bits += self._tables.write_name(name)
                state.learn(production, name)
            self._out += (bits, self._value(production.datatype, name, attributes[key]))
            state = production.next
        return state

    def _announce_type(self, state: State) -> str:
        if not isinstance(state, BuiltInState):
            return state.code(Event.XSI_TYPE)[0]
        bits, production = state.code(Event.ATTRIBUTE, XSI_TYPE)
        state.learn(production, XSI_TYPE)
        return bits if production.name else bits + self._tables.write_name(XSI_TYPE)

    def _end(self, state: State) -> State:
        bits = state.ending
        if bits is None:
            bits, production = state.code(Event.END)
            state.learn(production, None)
        self._out.append(bits)
        return self._parents.pop()

    def _value(self, datatype: Datatype, name: QName, text: str) -> str:
        if datatype.encode:
            return datatype.encode(text)
        if "&" in text:
            text = unescape(text, _ESCAPES)
        return self._tables.write_value(name, text, datatype.alphabet)


def _split(head: str) -> tuple[str, dict[str, str]]:
    """`a b="1" c="2"/` is the name a, with two attributes."""
    written, _, rest = head.partition(" ")
    if not rest:
        return written.rstrip("/"), {}
    parts = rest.split('"')
    return written, {parts[i].strip(" ="): parts[i + 1] for i in range(0, len(parts) - 1, 2)}
