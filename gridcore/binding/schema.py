"""The generated facts of one schema, as objects. A type is built when it is first needed."""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from importlib import resources
from types import ModuleType
from typing import Any

from gridcore.binding.errors import namespace_of
from gridcore.binding.model import Model
from gridcore.binding.values import BUILTIN_KINDS, Simple

Facts = dict[str, Any]
XSI = "http://www.w3.org/2001/XMLSchema-instance"
XSD = "http://www.w3.org/2001/XMLSchema"
ANY_TYPE = "xs:anyType"


def load_facts(package: ModuleType, name: str) -> Facts:
    facts: Facts = json.loads(resources.files(package).joinpath(f"{name}.json").read_bytes())
    return facts


@dataclass(frozen=True, slots=True)
class Element:
    """An element's declaration. `name` is as we write it, `tag` as lxml gives it."""

    name: str
    tag: str
    type: str
    abstract: bool = False
    nillable: bool = False
    default: str | None = None
    fixed: str | None = None


@dataclass(frozen=True, slots=True)
class Attribute:
    name: str
    tag: str
    type: Simple
    field: str | None
    required: bool


@dataclass(frozen=True, slots=True)
class Member:
    """A place in a type's content: an element and its substitutes, or a wildcard."""

    elements: tuple[Element, ...]
    field: str | None  # None: checked, but not kept
    min: int
    max: int | None
    wildcard: str | None = None
    lax: bool = False
    later: str | None = None  # the class that a later edition wraps this value in

    @property
    def is_list(self) -> bool:
        return self.max != 1 or self.wildcard is not None

    @property
    def label(self) -> str:
        return self.elements[0].name.rpartition(":")[2] if self.elements else "an element"

    def admits(self, tag: str) -> bool:
        namespace = namespace_of(tag)
        if self.wildcard and self.wildcard.startswith("not "):
            return namespace not in ("", self.wildcard[4:])
        return self.wildcard in ("##any", namespace)


@dataclass(eq=False)
class Complex:
    """A complex type, with all that it inherits."""

    lineage: tuple[str, ...]
    cls: type[Model] | None
    attributes: tuple[Attribute, ...]
    members: tuple[Member, ...]
    content: Simple | None
    any_attribute: str | None
    abstract: bool
    mixed: bool
    wraps: bool  # stands for the value of its only child
    plain: str | None  # stands for this type when none of its own attributes is present
    order: re.Pattern[str] | None  # for content that is no plain sequence; a letter per member
    places: dict[str, tuple[int, Element]] = field(init=False)

    def __post_init__(self) -> None:
        self.places = {e.tag: (i, e) for i, m in enumerate(self.members) for e in m.elements}


class Schema:
    """One edition or profile of a standard, bound to the classes in `models`."""

    def __init__(self, name: str, facts: Facts, models: ModuleType) -> None:
        self.name = name
        self.facts = facts
        self.models = models
        self.prefixes: Mapping[str, str] = facts["prefixes"]
        self._types: dict[str, Simple | Complex] = {}

    def tag(self, name: str) -> str:
        prefix, _, local = name.rpartition(":")
        return f"{{{self.prefixes[prefix]}}}{local}"

    def type_name(self, namespace: str | None, local: str) -> str | None:
        """Our name for the type that an xsi:type refers to, if there is one."""
        if namespace == XSD:
            return f"xs:{local}" if local in BUILTIN_KINDS else None
        for prefix, uri in self.prefixes.items():
            name = f"{prefix}:{local}" if prefix else local
            if uri == namespace and name in self.facts["types"] and not name.endswith("*"):
                return name
        return None

    @cached_property
    def elements(self) -> dict[str, Element]:
        """The global elements, by tag."""
        found = (Element(n, self.tag(n), **facts) for n, facts in self.facts["elements"].items())
        return {element.tag: element for element in found}

    @cached_property
    def roots(self) -> dict[str, Element]:
        """The global element that each class is written as, by class name."""
        roots: dict[str, Element] = {}
        for element in self.elements.values():
            name = self.facts["types"].get(element.type, {}).get("class")
            if name and not element.abstract:
                roots.setdefault(name, element)
        return roots

    @cached_property
    def class_types(self) -> dict[str, str]:
        """The type of each class, by class name."""
        types = reversed(self.facts["types"].items())
        return {facts["class"]: name for name, facts in types if "class" in facts}

    @cached_property
    def vocabulary(self) -> frozenset[str]:
        """The tag of every element and the name of every attribute."""
        types = self.facts["types"].values()
        tags = {self.tag(m["name"]) for t in types for m in t.get("members", ()) if "name" in m}
        names = {attribute["name"] for t in types for attribute in t.get("attributes", ())}
        return frozenset(tags | names | self.elements.keys())

    def type(self, name: str) -> Simple | Complex:
        if name not in self._types:
            self._types[name] = self._build(name)
        return self._types[name]

    def simple(self, name: str) -> Simple:
        found = self.type(name)
        assert isinstance(found, Simple)
        return found

    def complex(self, name: str) -> Complex:
        found = self.type(name)
        assert isinstance(found, Complex)
        return found

    def _build(self, name: str) -> Simple | Complex:
        if name.startswith("xs:"):
            return Simple.builtin(name[3:])
        facts = self.facts["types"][name]
        if "members" not in facts:
            return self._simple(name, facts)
        if "content" in facts and "class" not in facts:
            base = self.simple(facts["content"])
            lineage = (name, *base.lineage)
            return replace(base, lineage=lineage, any_attribute=facts.get("any_attribute"))
        return self._complex(name, facts)

    def _simple(self, name: str, facts: Facts) -> Simple:
        if "item" in facts:
            return Simple((name,), "list", item=self.simple(facts["item"]))
        if "union" in facts:
            union = tuple(self._simple(name, member) for member in facts["union"])
            return Simple((name,), union[0].kind, union=union)
        base = self.simple(facts["base"])
        changes: Facts = {k: facts[k] for k in ("min", "max", "max_length", "kind") if k in facts}
        if "pattern" in facts:
            changes["pattern"] = re.compile(facts["pattern"])
        if "values" in facts:
            changes["values"] = tuple(facts["values"])
        return replace(base, lineage=(name, *base.lineage), **changes)

    def _complex(self, name: str, facts: Facts) -> Complex:
        attributes = tuple(map(self._attribute, facts["attributes"]))
        members = tuple(map(self._member, facts["members"]))
        lineage: tuple[str, ...] = (name,)
        content = self.type(facts["content"]) if "content" in facts else None
        base = self.complex(facts["base"]) if "base" in facts else None
        order = re.compile(facts["order"]) if "order" in facts else None
        if base:
            lineage += base.lineage
            attributes = base.attributes + attributes
            if "restricts" not in facts:
                assert not (order and base.members) and not (base.order and members)
                members, order = base.members + members, order or base.order
        assert not isinstance(content, Complex)
        return Complex(
            lineage=lineage,
            cls=getattr(self.models, facts["class"]) if "class" in facts else None,
            attributes=attributes,
            members=members,
            content=content,
            any_attribute=facts.get("any_attribute") or (base.any_attribute if base else None),
            abstract="abstract" in facts,
            mixed="mixed" in facts,
            wraps="wraps" in facts,
            plain=facts.get("plain"),
            order=order,
        )

    def _attribute(self, facts: Facts) -> Attribute:
        name = facts["name"]
        tag = self.tag(name) if ":" in name else name
        type_ = self.simple(facts["type"])
        return Attribute(name, tag, type_, facts.get("field"), "required" in facts)

    def _member(self, facts: Facts) -> Member:
        place = facts.get("field"), facts["min"], facts["max"]
        if "any" in facts:
            return Member((), *place, wildcard=facts["any"], lax=facts["lax"])
        name, tag = facts["name"], self.tag(facts["name"])
        head = self.elements.get(tag)
        if head is None or head.type != facts["type"]:
            head = Element(
                name, tag, facts["type"], default=facts.get("default"), fixed=facts.get("fixed")
            )
        others = (self.elements[self.tag(other)] for other in facts.get("substitutes", ()))
        return Member((head, *others), *place, later=facts.get("later"))
