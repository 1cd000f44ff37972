"""Seeded random instances of any model type, drawn from a schema's facts, edges favoured."""

import random
from datetime import UTC, datetime, timedelta
from decimal import Decimal

from gridcore.binding import RawXml
from gridcore.binding.schema import ANY_TYPE, Simple

_TEXTS = [
    "",
    " ",
    "a",
    "0042",
    "same",
    "same",
    " x  y ",
    "<&>\"'",
    "]]>",
    "é中🔌",
    "a\r\n\tb",
    "&amp;",
]
_URIS = ["", "/a", "/edev/1/der?s=0&l=5", "https://example.org:8443/n", "urn:x:y", "/é", "/a"]
_PATTERNED = ["200", "x-private", "en-AU", "a@b.cd", "2.2", "00000000-0000-0000-0000-00000000000a"]
_FILLERS = [
    RawXml('<dsp:a xmlns:dsp="urn:example:other"></dsp:a>'),
    RawXml('<ei:venID xmlns:ei="http://docs.oasis-open.org/ns/energyinterop/201110">v</ei:venID>'),
]


class Instances:
    def __init__(self, schema, seed, fullness=0.5):
        self.schema = schema
        self.random = random.Random(seed)
        self.fullness = fullness

    def simple(self, type_):
        choice = self.random.choice
        if type_.item:
            return [self.simple(type_.item) for _ in range(self.random.randrange(3))]
        if type_.union:
            return self.simple(choice(type_.union))
        if type_.values:
            return type_.parse(choice(type_.values))
        if type_.kind == "datetime":
            seconds = self.random.randrange(4_000_000_000)
            return datetime.fromtimestamp(seconds, UTC).replace(microsecond=choice([0, 0, 1200]))
        if type_.kind == "duration":
            return timedelta(seconds=choice([0, 59, 900, -300, 86400, 604800, 90061]))
        if type_.lineage[0] == "xs:ID":
            return f"id{self.random.getrandbits(60)}"
        if type_.pattern:
            return choice([text for text in _PATTERNED if type_.pattern.fullmatch(text)])
        if type_.kind == "integer":
            least = -(10**20) if type_.min is None else type_.min
            most = 10**20 if type_.max is None else type_.max
            return choice([least, most, max(least, 0), 1, self.random.randint(least, most)])
        if type_.kind in ("hex", "base64"):
            return self.random.randbytes(choice([0, 1, *[type_.max_length or 20] * 3]))
        if type_.kind == "string":
            return choice([*_TEXTS, "w" * (type_.max_length or 200)])[: type_.max_length]
        return choice(
            {
                "token": ["a", "b c"],
                "uri": _URIS,
                "boolean": [True, False],
                "float": [0.0, -1.5, 1e-7, 3.25e20, float("inf")],
                "decimal": [Decimal("50"), Decimal("-0.125")],
            }[type_.kind]
        )

    def of(self, name, depth=0):
        type_ = self.schema.type(name)
        if isinstance(type_, Simple):
            return self.simple(type_)
        values = {
            attribute.field: self.simple(attribute.type)
            for attribute in type_.attributes
            if attribute.field and (attribute.required or self._present(0))
        }
        if type_.plain and not values.keys() & {"disabled", "bidirectional"}:
            return self.of(type_.plain, depth)
        if type_.content:
            values["value"] = self.simple(type_.content)
        if type_.mixed and self._present(0):
            values["text"] = "some <text>"
        for member, count in zip(type_.members, self._counts(type_, depth), strict=True):
            if member.field and count:
                items = [self._item(member, depth + 1) for _ in range(count)]
                values[member.field] = items if member.is_list else items[0]
        return values.popitem()[1] if type_.wraps else type_.cls(**values)

    def _present(self, depth):
        return self.random.random() < self.fullness * (1 if depth < 3 else 0.5 if depth < 7 else 0)

    def _counts(self, type_, depth):
        for attempt in range(1000):
            counts = [self._count(member, depth * (attempt < 5)) for member in type_.members]
            if attempt % 2:  # for a choice of one
                kept = self.random.choice(type_.members)
                counts = [member.min or int(member is kept) for member in type_.members]
            letters = "".join(chr(ord("a") + i) * count for i, count in enumerate(counts))
            if not type_.order or (
                type_.order.fullmatch(letters) and self._fillable(type_, counts)
            ):
                return counts
        raise AssertionError(f"no legal content for {type_.lineage[0]}")

    def _fillable(self, type_, counts):
        pairs = zip(type_.members, counts, strict=True)
        return not any(n and m.wildcard and "xhtml" in m.wildcard for m, n in pairs)

    def _count(self, member, depth):
        if not self._present(depth) or (member.wildcard and "xhtml" in member.wildcard):
            return member.min
        return self.random.choice([1, min(2, member.max or 2), member.max or 1])

    def _item(self, member, depth):
        if member.wildcard:
            if self.random.random() < 0.3:
                return self.of("espi:IntervalReading", depth + 6)
            return self.random.choice(_FILLERS[not member.lax :])
        if member.elements[0].type == ANY_TYPE:
            return RawXml(f'<{member.label} xmlns="http://naesb.org/espi">7</{member.label}>')
        names = [e.type for e in member.elements if not self._abstract(e)]
        if names == ["Resource"]:
            names = ["Resource", "DERControlList", "EndDevice", "Time", "DefaultDERControl"]
        if names == ["Response"]:
            names = ["Response", "DERControlResponse", "DrResponse"]
        element = member.elements[0]
        value = element.fixed or self.of(self.random.choice(names), depth)
        return b"\0" if value == b"" and element.default else value  # empty stands for the default

    def _abstract(self, element):
        return element.abstract or "abstract" in self.schema.facts["types"].get(element.type, {})


def messages(schema, seed, fullness=0.5):
    """One instance for each global element that has a class."""
    instances = Instances(schema, seed, fullness)
    for element in schema.roots.values():
        # ReplayProtect has an XSD of its own, which the 2.0b schema does not import.
        if "abstract" not in schema.facts["types"][element.type] and element.name[:4] != "dsp:":
            yield instances.of(element.type)
