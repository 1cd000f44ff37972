"""Reads XSD files into the plain facts that `gridcore.binding.Schema` loads.

It knows the part of XML Schema that the two standards use. Names are `prefix:local`.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lxml import etree

Facts = dict[str, Any]
Node = etree._Element

_XS = "{http://www.w3.org/2001/XMLSchema}"
_FACETS = {"minInclusive": "min", "maxInclusive": "max", "maxLength": "max_length"}
_GROUPS = (_XS + "sequence", _XS + "choice")


def _occurs(node: Node) -> tuple[int, int | None]:
    most = node.get("maxOccurs", "1")
    return int(node.get("minOccurs", "1")), None if most == "unbounded" else int(most)


def _namespace(node: Node) -> str:
    return node.getroottree().getroot().get("targetNamespace", "")


def _present(**facts: Any) -> Facts:
    return {key: value for key, value in facts.items() if value is not None and value is not False}


class XsdReader:
    """The facts of one schema and all that it imports, except the namespaces in `skip`."""

    def __init__(self, entry: Path, prefixes: Mapping[str, str], skip: str = "") -> None:
        self._prefixes = {uri: prefix for prefix, uri in prefixes.items()}
        self._prefixes[_XS[1:-1]] = "xs"
        self._globals: dict[tuple[str, str], Node] = {}
        self._redefined: list[Node] = []
        self._load(entry, set(), skip)
        self.facts: Facts = {"prefixes": dict(prefixes), "elements": {}, "types": {}}
        for (kind, name), node in self._globals.items():
            if kind in ("simpleType", "complexType"):
                self._define(name, node)
            elif kind == "element":
                self.facts["elements"][name] = _present(
                    type=self._type_of(node),
                    abstract=node.get("abstract") == "true",
                    nillable=node.get("nillable") == "true",
                )
        if self._redefined:
            self.facts["additions"] = {
                node.get("name"): self._complex(node)["members"] for node in self._redefined
            }

    def _load(self, path: Path, seen: set[Path], skip: str) -> None:
        if path in seen:
            return
        seen.add(path)
        root = etree.parse(path, etree.XMLParser(remove_comments=True)).getroot()
        etree.strip_elements(root, _XS + "annotation")
        for node in root:
            kind = etree.QName(node).localname
            if kind == "redefine":
                self._redefined.extend(node)
            elif kind != "import":
                self._globals[kind, self._name(node)] = node
            elif node.get("namespace") != skip:
                self._load(path.with_name(node.attrib["schemaLocation"]), seen, skip)

    def _join(self, namespace: str, local: str) -> str:
        prefix = self._prefixes[namespace]
        return f"{prefix}:{local}" if prefix else local

    def _name(self, node: Node) -> str:
        return self._join(_namespace(node), node.attrib["name"])

    def _resolve(self, node: Node, reference: str) -> str:
        prefix, _, local = reference.rpartition(":")
        return reference if prefix == "xml" else self._join(node.nsmap[prefix or None], local)

    def _type_of(self, node: Node) -> str:
        if "type" in node.attrib:
            return self._resolve(node, node.attrib["type"])
        if len(node):  # an anonymous type is named after its owner, with a mark that no name has
            return self._define(self._name(node) + "*", node[0])
        if head := node.get("substitutionGroup"):
            return self._type_of(self._globals["element", self._resolve(node, head)])
        return "xs:anyType"

    def _define(self, name: str, node: Node) -> str:
        facts = self._simple(node) if node.tag == _XS + "simpleType" else self._complex(node)
        if self.facts["types"].setdefault(name, facts) != facts:
            raise ValueError(f"two different types would be called {name}")
        return name

    def _simple(self, node: Node) -> Facts:
        rule = node[0]
        if rule.tag == _XS + "list":
            return {"item": self._resolve(rule, rule.attrib["itemType"])}
        if rule.tag == _XS + "union":
            named = [{"base": self._resolve(rule, n)} for n in rule.get("memberTypes", "").split()]
            return {"union": named + [self._simple(inner) for inner in rule]}
        facts: Facts = {"base": self._resolve(rule, rule.attrib["base"])}
        for facet in rule:
            kind, value = etree.QName(facet).localname, facet.attrib["value"]
            if kind == "enumeration":
                facts.setdefault("values", []).append(value)
            elif kind == "pattern":
                facts["pattern"] = value
            else:
                facts[_FACETS[kind]] = int(value)
        return facts

    def _complex(self, node: Node) -> Facts:
        facts = _present(abstract=node.get("abstract") == "true", mixed=node.get("mixed") == "true")
        body = node
        if len(node) and node[0].tag in (_XS + "complexContent", _XS + "simpleContent"):
            body = node[0][0]
            key = "base" if node[0].tag == _XS + "complexContent" else "content"
            facts[key] = self._resolve(body, body.attrib["base"])
            facts |= _present(restricts=body.tag == _XS + "restriction")
        facts["attributes"] = []
        self._attributes(body, facts)
        facts["members"] = []
        for group in body.iterchildren(*_GROUPS):
            order = self._particle(group, facts["members"], 1, 1)
            nested = any(True for _ in group.iterdescendants(*_GROUPS))
            choice = group.tag == _XS + "choice" and len(group) > 1
            if nested or choice or _occurs(group) != (1, 1):
                facts["order"] = order
        return facts

    def _attributes(self, body: Node, facts: Facts) -> None:
        for node in body:
            if node.tag == _XS + "anyAttribute":
                facts["any_attribute"] = node.get("processContents", "strict")
            elif node.tag == _XS + "attributeGroup":
                group = self._globals["attributeGroup", self._resolve(node, node.attrib["ref"])]
                self._attributes(group, facts)
            elif node.tag == _XS + "attribute":
                name, declaration = node.get("name", ""), node
                if reference := node.get("ref"):
                    name = self._resolve(node, reference)
                    declaration = self._globals["attribute", name]
                elif node.getroottree().getroot().get("attributeFormDefault") == "qualified":
                    name = self._name(node)
                facts["attributes"].append(
                    _present(
                        name=name,
                        type=self._type_of(declaration),
                        required=node.get("use") == "required",
                        default=node.get("default"),
                    )
                )

    def _particle(self, node: Node, members: list[Facts], least: int, most: int | None) -> str:
        """Add a particle's members; return its order as a pattern, one letter per member."""
        own_least, own_most = _occurs(node)
        repeated = most is None
        least *= own_least
        most = None if most is None or own_most is None else most * own_most
        if node.tag in _GROUPS:
            choice = node.tag == _XS + "choice" and len(node) > 1
            parts = [self._particle(part, members, 0 if choice else least, most) for part in node]
            pattern = f"(?:{('|' if choice else '').join(parts)})"
        else:
            member = self._member(node) | {"min": least, "max": most}
            if member not in members:
                members.append(member)
            pattern = chr(ord("a") + members.index(member))
            if repeated:  # the group repeats already, and nested repeats backtrack
                own_most = 1
        if (own_least, own_most) == (1, 1):
            return pattern
        return f"{pattern}{{{own_least},{own_most or ''}}}"

    def _member(self, node: Node) -> Facts:
        if node.tag == _XS + "any":
            admits = node.get("namespace", "##any").replace("##targetNamespace", _namespace(node))
            return {
                "any": f"not {_namespace(node)}" if admits == "##other" else admits,
                "lax": node.get("processContents") == "lax",
            }
        if reference := node.get("ref"):
            name = self._resolve(node, reference)
            head = self._globals["element", name]
            return _present(
                name=name, type=self._type_of(head), substitutes=self._substitutes(name) or None
            )
        return _present(
            name=self._name(node),
            type=self._type_of(node),
            default=node.get("default"),
            fixed=node.get("fixed"),
        )

    def _substitutes(self, head: str) -> list[str]:
        found = []
        for (_, name), node in self._globals.items():
            group = node.get("substitutionGroup")
            if group and self._resolve(node, group) == head:
                found += [name, *self._substitutes(name)]
        return found
