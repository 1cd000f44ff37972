"""Elements to models, at speed.

Each type gets a compiled function that reads only what is plainly valid. On anything else it
gives up, and the validating reader starts again from the root, to accept, warn or refuse.
"""

import re
from collections.abc import Callable
from dataclasses import fields
from datetime import datetime, timedelta
from functools import lru_cache, partial
from typing import Any

from lxml import etree

from gridcore.binding.errors import MessageError, MessageWarning
from gridcore.binding.schema import ANY_TYPE, Complex, Element, Member, Schema
from gridcore.binding.source import Compiled, Source
from gridcore.binding.temporal import parse_duration
from gridcore.binding.validating_reader import XSI_TYPE, ValidatingReader, named_type
from gridcore.binding.values import WHITESPACE, Simple, is_plain_path

_GIVE_UP = "raise ValueError"
_is_utc_time = re.compile(r"\d{4}-\d\d-\d\dT[012]\d:\d\d:\d\d(?:\.\d+)?Z", re.ASCII).fullmatch
_is_plain_float = re.compile(r"-?[0-9]+(?:\.[0-9]+)?").fullmatch
_Branch = tuple[int, Member, Element]


def _give_up(_: object) -> Any:
    raise ValueError


@lru_cache(maxsize=256)
def _fixed_duration(text: str) -> timedelta:
    duration = parse_duration(text)
    if type(duration) is not timedelta:
        raise ValueError
    return duration


def _value(source: Source, type_: Simple) -> str:
    """An expression for the value of the text `t`. It raises ValueError on a bad one."""
    general = f"{source.constant(type_.parse)}(t)"
    longest = type_.max_length
    values = type_.union[0].values if type_.union else type_.values
    if values and type_.kind != "integer":
        return f"t if t in {source.constant(frozenset(values))} else {general}"
    if type_.kind == "datetime":
        matches, convert = map(source.constant, (_is_utc_time, datetime.fromisoformat))
        return f"{convert}(t) if {matches}(t) else give_up(t)"
    if type_.kind == "duration":
        return f"{source.constant(_fixed_duration)}(t) if len(t) < 40 else give_up(t)"
    if values or type_.union:
        return general
    if type_.kind == "string":
        tests = [f"len(t) <= {longest}"] * (longest is not None)
        if type_.pattern:
            tests.append(f"{source.constant(type_.pattern.fullmatch)}(t)")
        return f"t if {' and '.join(tests)} else give_up(t)" if tests else "t"
    if type_.kind == "integer" and type_.min is not None and type_.max is not None:
        within = f"{type_.min} <= (v := int(t)) <= {type_.max}"
        return f"v if t.isdigit() and t.isascii() and {within} else {general}"
    if type_.kind == "hex" and longest:
        return f"fromhex(t) if len(t) <= {2 * longest} and t.isalnum() else {general}"
    return {
        "boolean": f"False if t == 'false' else True if t == 'true' else {general}",
        "float": f"float(t) if {source.constant(_is_plain_float)}(t) else {general}",
        "uri": f"t if {source.constant(is_plain_path)}(t) else {general}",
    }.get(type_.kind, general)


class Reader:
    """`sole_id` names an ID attribute that a document has at most once, so it cannot clash."""

    def __init__(self, schema: Schema, sole_id: str = "") -> None:
        self.schema = schema
        self._sole_id = sole_id
        self._functions: Compiled[tuple[str, bool]] = Compiled(self._compile)

    def read(self, root: etree._Element, strict: bool) -> tuple[Any, list[MessageWarning]]:
        """The model of a global element, and the warnings that it earned."""
        declared = self.schema.elements.get(str(root.tag))
        if declared is None:
            raise MessageError.at(root, f"{self.schema.name} has no such message")
        try:
            return self.read_plain(root, declared), []
        except (ValueError, KeyError):
            validating = ValidatingReader(self.schema, strict)
        return validating.element(root, declared), validating.notices

    def read_plain(self, root: etree._Element, declared: Element) -> Any:
        """The compiled path alone; ValueError or KeyError where it gives up."""
        if declared.abstract:
            raise ValueError
        return self._functions[declared.type, False](root)

    def _retyped(self, declared: str, node: etree._Element) -> Any:
        name = named_type(self.schema, node, declared)
        return self._functions[name, True](node) if name else _give_up(node)

    def _compile(self, key: tuple[str, bool]) -> Callable[..., Any]:
        name, retyped = key
        type_ = None if name == ANY_TYPE else self.schema.type(name)
        if not isinstance(type_, Complex) or type_.cls is None:
            return _give_up
        if type_.abstract or type_.mixed or type_.content or type_.plain:
            return _give_up
        source = Source(
            f"read {name}",
            "e",
            new=object.__new__,
            fromhex=bytes.fromhex,
            give_up=_give_up,
            SPACE=WHITESPACE,
        )
        source.add(1, f"o = new({source.constant(type_.cls)})")
        required = {m.field for m in type_.members if m.min and not m.is_list}
        for field in fields(type_.cls):
            empty = "[]" if field.default_factory is list else "None"
            if field.name not in required:
                source.add(1, f"o.{field.name} = {empty}")
        self._compile_attributes(source, type_, retyped)
        if type_.members:
            self._compile_members(source, type_)
        else:
            source.add(1, f"if len(e) or e.text: {_GIVE_UP}")
        source.add(1, "return o")
        return source.compile()

    def _compile_attributes(self, source: Source, type_: Complex, retyped: bool) -> None:
        source.add(1, "for k, t in e.items():", "    if False: pass")
        for attribute in type_.attributes:
            if attribute.type.lineage[0] != "xs:ID" or attribute.name == self._sole_id:
                target = f"o.{attribute.field}" if attribute.field else "v"
                value = _value(source, attribute.type)
                source.add(2, f"elif k == {attribute.tag!r}: {target} = {value}")
        again = source.constant(partial(self._retyped, type_.lineage[0]))
        source.add(2, f"elif k == {XSI_TYPE!r}: " + ("pass" if retyped else f"return {again}(e)"))
        source.add(2, f"else: {_GIVE_UP}")
        for attribute in type_.attributes:
            if attribute.required:
                source.add(1, f"if o.{attribute.field} is None: {_GIVE_UP}")

    def _compile_members(self, source: Source, type_: Complex) -> None:
        branches = [
            (index, member, element)
            for index, member in enumerate(type_.members)
            for element in member.elements
            if not element.abstract and (member.field or member.min)
        ]
        numbers = source.constant({branch[2].tag: n for n, branch in enumerate(branches)})
        source.add(1, f"if (t := e.text) and t.strip(SPACE): {_GIVE_UP}")
        source.add(1, "letters = ''" if type_.order else "last = -1", "required = 0")
        source.add(1, "for c in e.getchildren():", f"    n = {numbers}[c.tag]")
        source.add(2, f"if (t := c.tail) and t.strip(SPACE): {_GIVE_UP}")
        if branches:
            self._compile_search(source, type_, branches, 0, 2)
        if type_.order:
            source.add(1, f"if not {source.constant(type_.order.fullmatch)}(letters): {_GIVE_UP}")
        required = sum(1 for member in type_.members if member.min and not member.is_list)
        source.add(1, f"if required != {required}: {_GIVE_UP}")
        for member in type_.members:
            if member.is_list and member.min:
                source.add(1, f"if len(o.{member.field}) < {member.min}: {_GIVE_UP}")
            if member.is_list and member.max:
                source.add(1, f"if len(o.{member.field}) > {member.max}: {_GIVE_UP}")

    def _compile_search(
        self, source: Source, type_: Complex, branches: list[_Branch], first: int, depth: int
    ) -> None:
        """A binary search for the branch numbered `n`."""
        if len(branches) > 1:
            half = len(branches) // 2
            source.add(depth, f"if n < {first + half}:")
            self._compile_search(source, type_, branches[:half], first, depth + 1)
            source.add(depth, "else:")
            self._compile_search(source, type_, branches[half:], first + half, depth + 1)
            return
        index, member, element = branches[0]
        if type_.order:
            source.add(depth, f"letters += {chr(ord('a') + index)!r}")
        else:
            behind = ">" if member.is_list else ">="
            source.add(depth, f"if last {behind} {index}: {_GIVE_UP}", f"last = {index}")
        if member.min and not member.is_list:
            source.add(depth, "required += 1")
        if member.field is None:
            source.add(depth, f"if len(c) or c.keys(): {_GIVE_UP}")
            return
        value = self._compile_child(source, element, depth)
        if member.is_list:
            source.add(depth, f"o.{member.field}.append({value})")
        else:
            source.add(depth, f"o.{member.field} = {value}")

    def _compile_child(self, source: Source, element: Element, depth: int) -> str:
        """Add the lines that check the child `c`; return an expression for its value."""
        types = self.schema.facts["types"]
        name = types.get(element.type, {}).get("plain", element.type)
        if name == ANY_TYPE:
            return "give_up(c)"
        if "wraps" in types.get(name, ()):
            inner = self.schema.complex(name).members[0].elements[0]
            spaced = "(t := c.text) and t.strip(SPACE)"
            source.add(depth, f"if len(c) != 1 or c.keys() or {spaced}: {_GIVE_UP}", "c = c[0]")
            spaced = "(t := c.tail) and t.strip(SPACE)"
            source.add(depth, f"if c.tag != {inner.tag!r} or {spaced}: {_GIVE_UP}")
            return self._compile_child(source, inner, depth)
        if "class" in types.get(name, ()) or isinstance(self.schema.type(name), Complex):
            if name != element.type:
                source.add(depth, f"if c.keys(): {_GIVE_UP}")
            return f"{source.deferred(lambda: self._functions[name, False])}(c)"
        source.add(depth, f"if len(c) or c.keys(): {_GIVE_UP}")
        source.add(depth, f"t = c.text or {element.fixed or element.default or ''!r}")
        if element.fixed is not None:
            return f"t if t == {element.fixed!r} else give_up(t)"
        return _value(source, self.schema.simple(name))
