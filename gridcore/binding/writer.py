"""Models to XML that is valid, or an error that says why not.

Each type gets a compiled function. It writes the usual values inline, and hands every other
value to a method here, which writes it too or explains the refusal.
"""

import re
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from functools import lru_cache, partial
from typing import Any

from gridcore.binding.errors import MessageError, shown
from gridcore.binding.model import Model, RawXml
from gridcore.binding.parsing import parse
from gridcore.binding.schema import ANY_TYPE, XSI, Attribute, Complex, Element, Member, Schema
from gridcore.binding.source import Compiled, Source
from gridcore.binding.temporal import format_duration
from gridcore.binding.validating_reader import ValidatingReader
from gridcore.binding.values import Simple, escape, is_plain_path

# Text that needs no escaping.
is_plain_text = re.compile(r"[ !#-%'-;=?-~]*").fullmatch
_format_duration = lru_cache(maxsize=256)(format_duration)  # messages repeat a few durations


def _local(name: str) -> str:
    return name.rpartition(":")[2]


def _text(type_: Simple, value: Any, step: str) -> str:
    try:
        if value is None:
            raise ValueError("is required, but is None")
        return escape(type_.format(value))
    except ValueError as error:
        raise MessageError(str(error), f"/{step}") from None


def _usual(source: Source, type_: Simple) -> tuple[str, str]:
    """A test that `v` is a usual value of the type, and an f-string part that writes it."""
    longest = "" if type_.max_length is None else f" and len(v) <= {type_.max_length}"
    values = type_.union[0].values if type_.union else type_.values
    if values and type_.kind != "integer":
        safe = frozenset(filter(is_plain_text, values))
        return f"type(v) is str and v in {source.constant(safe)}", "{v}"
    if type_.kind == "datetime":
        return (
            "type(v) is datetime and v.tzinfo is UTC",
            "{v.date().isoformat()}T{v.time().isoformat()}Z",
        )
    if type_.kind == "duration":
        return "type(v) is timedelta and not v.microseconds", "{format_duration(v)}"
    if values or type_.union:
        return "False", ""
    if type_.kind == "string":
        pattern = f" and {source.constant(type_.pattern.fullmatch)}(v)" if type_.pattern else ""
        return f"type(v) is str{longest} and is_plain_text(v){pattern}", "{v}"
    if type_.kind == "integer" and type_.min is not None and type_.max is not None:
        return f"type(v) is int and {type_.min} <= v <= {type_.max}", "{v}"
    return {
        "hex": (f"type(v) is bytes{longest}", "{v.hex().upper()}"),
        "boolean": ("type(v) is bool", "{words[v]}"),
        "float": ("type(v) is float and v - v == 0", "{v!r}"),
        "uri": ("type(v) is str and is_plain_path(v)", "{v}"),
    }.get(type_.kind, ("False", ""))


class Writer:
    def __init__(self, schema: Schema) -> None:
        self.schema = schema
        self._functions: Compiled[tuple[str, str]] = Compiled(self._compile)
        self._declarations = [
            (f"{prefix}:", f' xmlns:{prefix}="{uri}"') if prefix else ("", f' xmlns="{uri}"')
            for prefix, uri in {**schema.prefixes, "xsi": XSI}.items()
            if prefix != "xml"
        ]

    def document(self, model: Model, attributes: str = "") -> bytes:
        """A model as a whole UTF-8 document; `attributes` is added to the root as it stands."""
        root = self.schema.roots.get(type(model).__name__)
        if root is None or type(model) is not self.schema.complex(root.type).cls:
            raise MessageError(f"{type(model).__name__} is not a message of {self.schema.name}")
        text: str = self._functions[root.name, root.type](model)
        used = "".join([line for mark, line in self._declarations if mark in text])
        return f"<{root.name}{used}{attributes}{text[len(root.name) + 1 :]}".encode()

    def _compile(self, key: tuple[str, str]) -> Callable[..., Any]:
        name, type_name = key
        type_ = self.schema.complex(type_name)
        if type_.abstract:
            raise MessageError(f"{_local(type_name)} is abstract; use a kind of it", f"/{name}")
        source = Source(
            f"write {name}",
            "o",
            MessageError=MessageError,
            is_plain_text=is_plain_text,
            is_plain_path=is_plain_path,
            words=("false", "true"),
            datetime=datetime,
            timedelta=timedelta,
            UTC=UTC,
            format_duration=_format_duration,
        )
        source.add(1, "try:")
        source.add(2, f"s = '<{name}'")
        for attribute in type_.attributes:
            if attribute.field:
                self._compile_attribute(source, attribute)
        source.add(2, "c = ''")
        if type_.content:
            source.add(2, f"c = {source.constant(partial(_text, type_.content))}(o.value, 'value')")
        if type_.mixed:
            write = source.constant(partial(_text, self.schema.simple("xs:string")))
            source.add(2, f"if o.text is not None: c = {write}(o.text, 'text')")
        source.add(2, "letters = ''")
        for index, member in enumerate(type_.members):
            if member.field:
                source.add(2, "v = o" if type_.wraps else f"v = o.{member.field}")
                self._compile_member(source, member)
                if type_.order:
                    source.add(3, f"letters += {chr(ord('a') + index)!r}")
            elif member.min:
                source.add(2, f"c += '<{member.elements[0].name}/>'")
        if type_.order:
            choices = ", ".join(member.label for member in type_.members)
            source.add(2, f"if not {source.constant(type_.order.fullmatch)}(letters):")
            source.add(3, f"raise MessageError('its fields are not a legal choice of {choices}')")
        source.add(2, f"return f'{{s}}>{{c}}</{name}>' if c else s + '/>'")
        source.add(1, "except MessageError as error:", f"    raise error.under({_local(name)!r})")
        return source.compile()

    def _compile_attribute(self, source: Source, attribute: Attribute) -> None:
        test, part = _usual(source, attribute.type)
        general = source.constant(partial(_text, attribute.type, step=f"@{attribute.name}"))
        source.add(2, f"v = o.{attribute.field}")
        source.add(2, "if True:" if attribute.required else "if v is not None:")
        source.add(3, f"if {test}: s += f' {attribute.name}=\"{part}\"'")
        source.add(3, f"else: s += f' {attribute.name}=\"{{{general}(v)}}\"'")

    def _compile_member(self, source: Source, member: Member) -> None:
        if member.is_list:
            check = source.constant(partial(self._check_list, member))
            unusual = "True" if member.min or member.max else "type(v) is not list"
            source.add(2, f"if {unusual}: {check}(v)", "for v in v:")
        else:
            source.add(2, "if True:" if member.min else "if v is not None:")
        source.add(3, "if False: pass")
        for element in member.elements:
            if element.type != ANY_TYPE and not element.abstract:
                self._compile_usual(source, element)
        source.add(3, f"else: c += {source.constant(partial(self._member, member))}(v)")

    def _compile_usual(self, source: Source, element: Element) -> None:
        name, facts = element.name, self.schema.facts["types"].get(element.type, {})
        type_name = facts.get("plain", element.type)
        type_ = self.schema.type(type_name)
        if isinstance(type_, Simple):
            test, part = _usual(source, type_)
            if element.fixed is not None:
                test += f" and v == {element.fixed!r}"
            source.add(3, f"elif {test}: c += f'<{name}>{part}</{name}>'")
        elif type_.wraps:
            inner = type_.members[0].elements[0]
            test, part = _usual(source, self.schema.simple(inner.type))
            text = f"<{name}><{inner.name}>{part}</{inner.name}></{name}>"
            write = source.deferred(lambda: self._functions[name, type_name])
            source.add(3, f"elif {test}: c += f'{text}'", f"elif v is not None: c += {write}(v)")
        elif not type_.abstract:
            test = f"type(v) is {source.constant(type_.cls)}"
            write = source.deferred(lambda: self._functions[name, type_name])
            source.add(3, f"elif {test}: c += {write}(v)")

    def _check_list(self, member: Member, items: Any) -> None:
        if not isinstance(items, list | tuple):
            raise MessageError(f"needs a list, not {shown(items)}", f"/{member.label}")
        if len(items) < member.min:
            raise MessageError(f"needs at least {member.min}", f"/{member.label}")
        if member.max is not None and len(items) > member.max:
            raise MessageError(f"{len(items)} are too many; {member.max} fit", f"/{member.label}")

    def _member(self, member: Member, value: Any) -> str:
        if member.later and type(value) is getattr(self.schema.models, member.later):
            if value.disabled:
                return ""  # this edition could only say the opposite
            if isinstance(self.schema.type(member.elements[0].type), Simple):
                value = value.value
        if value is None:
            raise MessageError("is required, but is None", f"/{member.label}")
        if member.wildcard or member.elements[0].type == ANY_TYPE:
            return self._open(member, value)
        head = member.elements[0]
        type_ = self.schema.type(head.type)
        if isinstance(type_, Complex) and type_.plain and type(value) is not type_.cls:
            type_ = self.schema.type(type_.plain)
        if isinstance(type_, Complex):
            return self._derived(member, type_, value)
        if head.fixed is not None and value != head.fixed:
            raise MessageError(f"must be {head.fixed!r}, not {shown(value)}", f"/{member.label}")
        return f"<{head.name}>{_text(type_, value, member.label)}</{head.name}>"

    def _derived(self, member: Member, declared: Complex, value: Any) -> str:
        """A model of any class that may stand here: by its own element, or with xsi:type."""
        assert declared.cls is not None
        head, kind = member.elements[0], type(value).__name__
        if not isinstance(value, declared.cls):
            needed = declared.cls.__name__
            raise MessageError(f"needs {needed}, not {shown(value)}", f"/{member.label}")
        name = self.schema.class_types.get(kind)
        if name is None and type(value).__base__ is declared.cls:
            name = declared.lineage[0]  # a later edition's refinement, written as what it refines
        if name is None or declared.lineage[0] not in self.schema.type(name).lineage:
            raise MessageError(f"{self.schema.name} has no {kind} here", f"/{member.label}")
        for element in member.elements:
            own = declared.lineage[0] if element is head else element.type
            if name == own and not element.abstract:
                return str(self._functions[element.name, name](value))
        if head.abstract:
            raise MessageError(f"{kind} cannot stand here; use a kind of it", f"/{member.label}")
        text: str = self._functions[head.name, name](value)
        return f'<{head.name} xsi:type="{name}"{text[len(head.name) + 1 :]}'

    def _open(self, member: Member, value: Any) -> str:
        if isinstance(value, RawXml):
            return self._raw(member, value)
        root = self.schema.roots.get(type(value).__name__)
        if root is None or not member.admits(root.tag):
            raise MessageError(f"{shown(value)} cannot stand here", f"/{member.label}")
        return str(self._functions[root.name, root.type](value))

    def _raw(self, member: Member, value: RawXml) -> str:
        node = parse(value.xml.encode(errors="replace"))
        tag = str(node.tag)
        if not (member.admits(tag) or any(tag == element.tag for element in member.elements)):
            raise MessageError(f"{shown(tag)} cannot stand here", f"/{member.label}")
        return ValidatingReader(self.schema, strict=True).open_content(node, member).xml
