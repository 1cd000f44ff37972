"""The reader that decides what is legal, and explains what is not.

It interprets the facts. `reader` compiles the same facts for messages with nothing to explain.
"""

import re
from typing import Any

from lxml import etree

from gridcore.binding.errors import (
    MessageError,
    MessageWarning,
    local_name,
    namespace_of,
    path_of,
    shown,
)
from gridcore.binding.model import RawXml, field_names
from gridcore.binding.schema import ANY_TYPE, XSI, Complex, Element, Member, Schema
from gridcore.binding.temporal import CalendarDuration
from gridcore.binding.values import WHITESPACE, Simple

Node = etree._Element

XSI_TYPE = f"{{{XSI}}}type"
_XSI_NIL = f"{{{XSI}}}nil"
_ALWAYS_ALLOWED = (XSI_TYPE, f"{{{XSI}}}schemaLocation", f"{{{XSI}}}noNamespaceSchemaLocation")
_MOST_NOTICES = 50
_LIST_COUNTS = ("all", "results")
_has_zone = re.compile(r"(Z|[+-]\d\d:\d\d)\s*$").search


def _children(node: Node) -> list[Node]:
    return list(node.iterchildren(etree.Element))


def _text(node: Node) -> str:
    """All character data directly inside; comments may have split it."""
    return (node.text or "") + "".join(child.tail or "" for child in node)


def _raw(node: Node) -> RawXml:
    try:
        text = etree.tostring(node, method="c14n", exclusive=True, with_comments=False)
    except etree.C14NError:
        raise MessageError.at(node, "uses a namespace that is no absolute URI") from None
    return RawXml(text.decode())


def named_type(schema: Schema, node: Node, declared: str) -> str | None:
    """The type in an element's xsi:type, if that may stand for the declared one."""
    prefix, _, local = node.attrib[XSI_TYPE].rpartition(":")
    name = schema.type_name(node.nsmap.get(prefix or None), local)
    return name if name and declared in (ANY_TYPE, *schema.type(name).lineage) else None


class ValidatingReader:
    """Reads one document. Unless `strict`, harmless deviations become `notices`."""

    def __init__(self, schema: Schema, strict: bool) -> None:
        self._schema = schema
        self._strict = strict
        self._ids: set[str] = set()
        self.notices: list[MessageWarning] = []

    def _remark(self, node: Node, cause: str, step: str = "") -> None:
        if len(self.notices) < _MOST_NOTICES:
            self.notices.append(MessageWarning(cause, path_of(node) + step, node.sourceline))

    def _tolerate(self, node: Node, cause: str, outcome: str, step: str = "") -> None:
        if self._strict:
            raise MessageError.at(node, cause, step)
        self._remark(node, f"{cause}; {outcome}", step)

    def element(self, node: Node, declared: Element) -> Any:
        if declared.abstract:
            raise MessageError.at(node, "is abstract; use an element that stands for it")
        nil = node.get(_XSI_NIL)
        if nil is not None:
            if not declared.nillable:
                raise MessageError.at(node, "may not have xsi:nil")
            is_nil = self._value(node, self._schema.simple("xs:boolean"), nil)
            if is_nil and (_children(node) or _text(node)):
                raise MessageError.at(node, "is nil, and so must be empty")
        if declared.type == ANY_TYPE:
            return self._open(node)
        type_ = self._actual_type(node, declared)
        if isinstance(type_, Simple):
            for name in node.attrib:
                self._unknown_attribute(node, str(name), type_.any_attribute, ())
            return self._content(node, type_, declared)
        if type_.abstract:
            raise MessageError.at(node, "has an abstract type; name a real one in xsi:type")
        values = self._attributes(node, type_)
        if type_.content:
            values["value"] = self._content(node, type_.content, declared)
        else:
            self._members(node, type_, values)
        return self._model(type_, values)

    def _model(self, type_: Complex, values: dict[str, Any]) -> Any:
        if type_.wraps:
            return values.popitem()[1]
        cls = type_.cls
        if type_.plain:
            plain = self._schema.type(type_.plain)
            if isinstance(plain, Simple):
                if len(values) == 1:
                    return values["value"]
            elif plain.cls and values.keys() <= set(field_names(plain.cls)):
                cls = plain.cls
        return cls(**values) if cls else None

    def _actual_type(self, node: Node, declared: Element) -> Simple | Complex:
        named = node.get(XSI_TYPE)
        if named is None:
            return self._schema.type(declared.type)
        if name := named_type(self._schema, node, declared.type):
            return self._schema.type(name)
        raise MessageError.at(
            node, f"xsi:type {shown(named)} is not a kind of {declared.type.rstrip('*')}"
        )

    def _content(self, node: Node, type_: Simple, declared: Element) -> Any:
        for child in _children(node):
            raise MessageError.at(child, f"{local_name(node.tag)} holds a value, not elements")
        text = _text(node) or declared.fixed or declared.default or ""
        if declared.fixed is not None and text != declared.fixed:
            raise MessageError.at(node, f"must be {declared.fixed!r}, not {shown(text)}")
        return self._value(node, type_, text)

    def _value(self, node: Node, type_: Simple, text: str, step: str = "") -> Any:
        if type_.kind == "hex" and len(digits := text.strip(WHITESPACE)) % 2:
            cause = f"{shown(digits)} has an odd number of hex digits"
            self._tolerate(node, cause, "padded on the left", step)
            text = f"0{digits}"
        try:
            value = type_.parse(text)
        except ValueError as error:
            raise MessageError.at(node, str(error), step) from None
        if type_.kind == "datetime" and not _has_zone(text):
            self._remark(node, "the time has no zone; read as UTC", step)
        elif isinstance(value, CalendarDuration):
            self._remark(node, "a year counts as 365 days here, and a month as 30", step)
        elif type_.lineage[0] == "xs:ID":
            if value in self._ids:
                raise MessageError.at(node, f"the id {shown(value)} is used twice", step)
            self._ids.add(value)
        return value

    def _attributes(self, node: Node, type_: Complex) -> dict[str, Any]:
        known = {attribute.tag: attribute for attribute in type_.attributes}
        values: dict[str, Any] = {}
        for name, text in node.items():
            if attribute := known.get(name):
                value = self._value(node, attribute.type, text, f"/@{local_name(name)}")
                if attribute.field:
                    values[attribute.field] = value
            else:
                self._unknown_attribute(node, name, type_.any_attribute, tuple(known))
        for tag, attribute in known.items():
            if attribute.required and tag not in node.attrib:
                cause = f"the attribute {attribute.name} is missing"
                if tag not in _LIST_COUNTS or not type_.members:
                    raise MessageError.at(node, cause)
                self._tolerate(node, cause, "the items were counted")
                items = {m.elements[0].tag for m in type_.members if m.field and m.is_list}
                values[tag] = sum(child.tag in items for child in node)
        return values

    def _unknown_attribute(
        self, node: Node, name: str, wildcard: str | None, known: tuple[str, ...]
    ) -> None:
        if wildcard == "lax" or name in _ALWAYS_ALLOWED:
            return
        cause = f"the attribute {local_name(name)} is not allowed here"
        for tag in known:
            if local_name(tag) == local_name(name):
                needed = f"the namespace {namespace_of(tag)}" if "}" in tag else "no namespace"
                cause = f"the attribute {local_name(name)} needs {needed}"
        self._tolerate(node, cause, "ignored", f"/@{local_name(name)}")

    def _members(self, node: Node, type_: Complex, values: dict[str, Any]) -> None:
        text, children, members = _text(node), _children(node), type_.members
        if type_.mixed:
            if text.strip(WHITESPACE):
                values["text"] = text
        elif text.strip(WHITESPACE):
            raise MessageError.at(node, f"holds the text {shown(text.strip())}, but takes none")
        elif text and not members:
            self._tolerate(node, "must be empty, but holds white space", "ignored")
        counts = [0] * len(members)
        letters = []
        furthest = 0
        for child in children:
            index, declared = self._place(child, type_)
            if index is None:
                continue
            member = members[index]
            if type_.order:
                letters.append(chr(ord("a") + index))
            elif not self._in_order(child, members, counts, furthest, index):
                continue
            furthest = max(furthest, index)
            counts[index] += 1
            if member.max is not None and counts[index] > member.max:
                times = "once" if member.max == 1 else f"{member.max} times"
                raise MessageError.at(child, f"may appear only {times}")
            value = self.element(child, declared) if declared else self._wild(child, member)
            if member.field and member.is_list:
                values.setdefault(member.field, []).append(value)
            elif member.field:
                values[member.field] = value
        for member, count in zip(members, counts, strict=True):
            if count < member.min:
                raise MessageError.at(node, f"{member.label} is missing")
        if type_.order and not type_.order.fullmatch("".join(letters)):
            choices = ", ".join(member.label for member in members)
            raise MessageError.at(node, f"its children are not a legal choice of {choices}")

    def _place(self, child: Node, type_: Complex) -> tuple[int | None, Element | None]:
        tag = str(child.tag)
        if tag in type_.places:
            return type_.places[tag]
        for index, member in enumerate(type_.members):
            if member.admits(tag):
                return index, None
        for known in type_.places:
            if local_name(known) == local_name(tag):
                found = shown(namespace_of(tag))
                raise MessageError.at(
                    child, f"is in the namespace {found}, but needs {namespace_of(known)}"
                )
        parent = child.getparent()
        assert parent is not None
        cause = f"{local_name(parent.tag)} has no such element"
        if namespace_of(tag) in ("", *self._schema.prefixes.values()):
            raise MessageError.at(child, cause)
        self._tolerate(child, cause, f"skipped as an extension from {shown(namespace_of(tag))}")
        return None, None

    def _in_order(
        self, child: Node, members: tuple[Member, ...], counts: list[int], furthest: int, index: int
    ) -> bool:
        """Check a child's place in a sequence; False if it is to be skipped."""
        if index < furthest:
            skipped = members[index].wildcard is not None
            cause = f"must come before {members[furthest].label}"
            self._tolerate(child, cause, "skipped" if skipped else "read all the same")
            return not skipped
        if self._strict:
            for member, count in zip(members[furthest:index], counts[furthest:index], strict=True):
                if count < member.min:
                    raise MessageError.at(child, f"{member.label} is missing before this element")
        return True

    def _wild(self, node: Node, member: Member) -> Any:
        declared = self._schema.elements.get(str(node.tag))
        if declared is None:
            if not member.lax:
                raise MessageError.at(node, "the schema declares no such element")
            return self._open(node) if member.field else self._look_inside(node)
        value = self.element(node, declared)
        return value if self._schema.roots.get(type(value).__name__) is declared else _raw(node)

    def open_content(self, node: Node, member: Member) -> RawXml:
        """Check an element that is to fill a wildcard or a place of any type."""
        if member.wildcard:
            self._wild(node, member)
            return _raw(node)
        return self._open(node)

    def _open(self, node: Node) -> RawXml:
        self._look_inside(node)
        return _raw(node)

    def _look_inside(self, node: Node) -> None:
        """Open content may hold anything, but an element that the schema knows must be valid."""
        if (named := node.get(XSI_TYPE)) is not None:
            name = named_type(self._schema, node, ANY_TYPE)
            if name is None:
                raise MessageError.at(node, f"xsi:type {shown(named)} names no known type")
            self.element(node, Element("", "", name))
            return
        for child in _children(node):
            if declared := self._schema.elements.get(str(child.tag)):
                self.element(child, declared)
            else:
                self._look_inside(child)
