"""Writing and reading IEEE 2030.5 XML by element name."""

import secrets
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from lxml import etree

from conformance.exchange import Element, Exchange, Message
from conformance.sep2 import exi
from schemas.locate import find_xsd

NS = "urn:ieee:std:2030.5:ns"
AUS = "https://csipaus.org/ns"
STORAGE = f"{AUS}/v1.3-beta/storage"
XSI_TYPE = "{http://www.w3.org/2001/XMLSchema-instance}type"
XML = "application/sep+xml"
EXI = exi.EXI
PEN = 32473  # RFC 5612's number for examples

# Children in schema order. "@name" is an attribute, "aus:name" a CSIP-AUS element, a list
# repeats its element, and None leaves it out.
Fields = Mapping[str, Any]


def new_mrid() -> str:
    return f"{secrets.randbits(95) + 1:024X}{PEN:08X}"


def link(href: str, count: int | None = None) -> Fields:
    return {"@href": href, "@all": count}


def scaled(value: int, multiplier: int = 0) -> Fields:
    return {"multiplier": multiplier, "value": value}


def write(root: str, fields: Fields) -> bytes:
    element = etree.Element(f"{{{NS}}}{root}", nsmap={None: NS})
    _fill(element, fields)
    return etree.tostring(element)


def _fill(element: Element, content: object) -> None:
    if not isinstance(content, Mapping):
        element.text = text_of(content)
        return
    for name, value in content.items():
        if value is None:
            continue
        if name.startswith("@"):
            element.set(name[1:], text_of(value))
            continue
        extension = name.startswith("aus:")
        tag = f"{{{AUS}}}{name[4:]}" if extension else f"{{{NS}}}{name}"
        for one in value if isinstance(value, list) else [value]:
            _fill(etree.SubElement(element, tag, nsmap={"aus": AUS} if extension else None), one)


def text_of(value: object) -> str:
    return str(value).lower() if isinstance(value, bool) else str(value)


def validate(message: Message) -> None:
    """Judge a body by the schema that it says it follows. EXI reads as XML from then on."""
    grammar = exi.decode(message)
    media = (message.header("Content-Type") or "").lower()
    if not message.body or ("xml" not in media and message.xml is None):
        return
    root = message.xml
    extended = AUS.encode() in message.content
    if grammar == "2023" or (root is not None and root.get("schemaVer", "2.1") != "2.1"):
        message.validate(find_xsd("2023"))
    elif STORAGE.encode() in message.content:
        message.validate(find_xsd("csip-aus-storage"))
    elif f"{AUS}/v".encode() not in message.content:  # no schema of another version is at hand
        message.validate(find_xsd("csip-aus" if extended else "2018"))


@dataclass(frozen=True)
class Node:
    """An element that the target sent. Paths are dotted, and ignore namespaces."""

    element: Element
    exchange: Exchange

    @property
    def name(self) -> str:
        return etree.QName(self.element).localname

    @property
    def href(self) -> str:
        return self.element.get("href", "")

    @property
    def items(self) -> list["Node"]:
        return [Node(e, self.exchange) for e in self.element.iterchildren(etree.Element)]

    def every(self, path: str) -> list["Node"]:
        found = self.element.iterfind("/".join(f"{{*}}{step}" for step in path.split(".")))
        return [Node(element, self.exchange) for element in found]

    def below(self, name: str) -> list["Node"]:
        """Those of that name at any depth, itself included."""
        return [Node(element, self.exchange) for element in self.element.iter(f"{{*}}{name}")]

    def __getitem__(self, path: str) -> str | None:
        above, _, last = path.rpartition(".")
        if not last.startswith("@"):
            return next(((one.element.text or "").strip() for one in self.every(path)), None)
        holders = self.every(above) if above else [self]
        return holders[0].element.get(last[1:]) if holders else None

    def number(self, path: str, base: int = 10) -> int | None:
        try:
            return int(self[path] or "", base)
        except ValueError:
            return None

    def holds(self, path: str, hex_text: str) -> bool:
        """Hex is the same in either case and at any width."""
        return self.number(path, 16) == int(hex_text, 16)

    def link(self, name: str) -> str | None:
        return self[f"{name}Link.@href"]

    def links(self) -> Iterator[tuple[str, "Node"]]:
        for child in self.items:
            if child.name.endswith("Link") and child.href:
                yield child.name.removesuffix("Link"), child

    def mark(self, path: str = "") -> str:
        """Where a report highlights it."""
        at = next(iter(self.every(path)), self) if path and "@" not in path else self
        return self.element.getroottree().getpath(at.element)

    def differences(self, fields: Fields) -> Iterator[tuple["Node", str]]:
        """Where it does not hold what `fields` do. It may hold more."""
        for name, value in fields.items():
            if value is None or name.startswith("@"):
                continue
            name = name.removeprefix("aus:")
            wanted, found = value if isinstance(value, list) else [value], self.every(name)
            if len(found) != len(wanted):
                yield self, f"expected {len(wanted)} {name} in {self.name}, got {len(found)}"
            for one, node in zip(wanted, found, strict=False):
                if isinstance(one, Mapping):
                    yield from node.differences(one)
                elif not _same(one, text := (node.element.text or "").strip()):
                    yield node, f"expected {name} {text_of(one)}, got {text}"


def _same(value: object, text: str) -> bool:
    if isinstance(value, bool):
        return text in (text_of(value), str(int(value)))
    return str(value).lower().lstrip("+0") == text.lower().lstrip("+0")


def node_of(exchange: Exchange) -> Node | None:
    root = exchange.theirs.xml
    return None if root is None else Node(root, exchange)
