"""EXI's grammars (section 8), built state by state from the schema's facts."""

from dataclasses import dataclass
from enum import IntEnum, auto
from functools import cache, cached_property
from typing import NamedTuple

from gridcore.binding.schema import XSI, Attribute, Member
from gridcore.binding.values import Simple
from ieee2030_5.dialects import NAMESPACE, dialect
from ieee2030_5.exi.bits import fixed, width
from ieee2030_5.exi.datatypes import STRING, Datatype, datatype

QName = tuple[str, str]  # namespace, local name
XSI_TYPE = XSI, "type"


class Event(IntEnum):
    START = auto()
    END = auto()
    ATTRIBUTE = auto()
    TEXT = auto()
    XSI_TYPE = auto()
    XSI_NIL = auto()
    UNTYPED_ATTRIBUTE = auto()


@dataclass(frozen=True, slots=True)
class Production:
    """One thing that may come next. With no `name`, the stream spells the name out."""

    event: Event
    next: "State"
    name: QName | None = None
    type: str | None = None  # of an element
    datatype: Datatype = STRING  # of an attribute or text
    namespace: str | None = None  # of a wildcard that allows only one


class Leaf(NamedTuple):
    """A child that holds just a value: the codes around that value, and the state after it."""

    text: str
    opening: str  # the code of the element, then `text`
    datatype: Datatype
    end: str
    name: QName
    next: "State"


class State:
    """A point in an element. `usual` has first-level event codes; one more code leads to `rare`."""

    usual: list[Production]
    rare: list[Production]
    # Short cuts past the general way, for what comes most often. Declared states only.
    leaves: dict[str, Leaf]
    branches: dict[str, tuple[str, "State", "State"]]  # the code, the child's start, what follows
    attributes: dict[str, tuple[str, Production]]
    ending: str | None

    def code(self, event: Event, name: QName | None = None) -> tuple[str, Production]:
        """The bits that announce an event, and its production."""
        bits = width(len(self.usual) + 1)
        for wanted in (name, None):
            for index, production in enumerate(self.usual):
                if production.event is event and production.name == wanted:
                    return fixed(index, bits), production
        index = [production.event for production in self.rare].index(event)
        return fixed(len(self.usual), bits) + fixed(index, width(len(self.rare))), self.rare[index]

    def learn(self, production: Production, name: QName | None) -> None:
        """Only the grammars of undeclared elements change as they are used."""


class BuiltInState(State):
    """A state of an element that the schema does not declare, such as those of CSIP-AUS."""

    def __init__(self, content: "BuiltInState | None" = None) -> None:
        after = content or self
        self.leaves, self.branches, self.attributes, self.ending = {}, {}, {}, None
        self.usual = [] if content else [Production(Event.END, self)]
        self.rare = [Production(Event.END, self), Production(Event.ATTRIBUTE, self)] * bool(content)
        self.rare += [Production(Event.START, after), Production(Event.TEXT, after)]

    def learn(self, production: Production, name: QName | None) -> None:
        if production.name is not None or any(production is known for known in self.usual):
            return
        if name or not any(known.event is production.event for known in self.usual):
            self.usual.insert(0, Production(production.event, production.next, name))


class Place(NamedTuple):
    """Where in a type a state is."""

    type: str
    attribute: int | None = 0  # the next that may come; None once the start tag is over
    member: int = 0  # for a type that holds a value: 1 once it has come
    seen: int = 0  # how many of that member
    first: bool = False


class SchemaState(State):
    def __init__(self, grammar: "Grammar", place: Place) -> None:
        self._grammar = grammar
        self._place = place

    @cached_property
    def usual(self) -> list[Production]:  # type: ignore[override]
        grammar, place = self._grammar, self._place
        type_ = grammar.schema.type(place.type)
        attributes: list[Attribute] = []
        if not isinstance(type_, Simple):
            attributes = sorted(type_.attributes, key=lambda attribute: attribute.name)
        found, blocked = [], False
        if place.attribute is not None:
            for index, attribute in list(enumerate(attributes))[place.attribute :]:
                after = grammar.state(Place(place.type, index + 1))
                coded = grammar.datatype(attribute.type)
                found.append(Production(Event.ATTRIBUTE, after, ("", attribute.name), None, coded))
                if blocked := attribute.required:
                    break
            if type_.any_attribute:
                found.append(Production(Event.ATTRIBUTE, self))
        if blocked:
            return found
        value = type_ if isinstance(type_, Simple) else type_.content
        if value and place.member:
            return [Production(Event.END, self)]
        if value:
            after = grammar.state(Place(place.type, None, 1))
            return [*found, Production(Event.TEXT, after, datatype=grammar.datatype(value))]
        assert not isinstance(type_, Simple)
        return found + self._children(type_.members)

    def _children(self, members: tuple[Member, ...]) -> list[Production]:
        place = self._place
        named: list[Production] = []
        wild: list[Production] = []
        for index in range(place.member, len(members)):
            member = members[index]
            seen = place.seen if index == place.member else 0
            if seen + 1 == member.max:
                after = self._grammar.state(Place(place.type, None, index + 1))
            else:
                count = seen + 1 if member.max else min(seen + 1, member.min)
                after = self._grammar.state(Place(place.type, None, index, count))
            if member.wildcard:
                only = member.wildcard if member.wildcard == NAMESPACE else None
                wild.append(Production(Event.START, after, namespace=only))
            else:
                name = NAMESPACE, member.elements[0].name
                named.append(Production(Event.START, after, name, member.elements[0].type))
            if seen < member.min:
                return named + wild
        return [*named, *wild, Production(Event.END, self)]

    @cached_property
    def rare(self) -> list[Production]:  # type: ignore[override]
        place = self._place
        events = []
        if not any(production.event is Event.END for production in self.usual):
            events.append(Event.END)
        if place.first:
            events += [Event.XSI_TYPE, Event.XSI_NIL]
        if place.attribute is not None:
            events += [Event.ATTRIBUTE, Event.UNTYPED_ATTRIBUTE]
        content = self._grammar.state(place._replace(attribute=None, first=False))
        return [
            *(Production(event, self) for event in events),
            Production(Event.START, content),
            Production(Event.TEXT, content),
        ]

    @cached_property
    def leaves(self) -> dict[str, Leaf]:  # type: ignore[override]
        found = {}
        for production in self.usual:
            name, type_ = production.name, production.type
            if name and type_ and self._grammar.is_value(type_):
                text, value = self._grammar.start(type_).code(Event.TEXT)
                start, end = self.code(Event.START, name)[0], value.next.code(Event.END)[0]
                found[name[1]] = Leaf(
                    text, start + text, value.datatype, end, name, production.next
                )
        return found

    @cached_property
    def branches(self) -> dict[str, tuple[str, State, State]]:  # type: ignore[override]
        return {
            p.name[1]: (self.code(Event.START, p.name)[0], self._grammar.start(p.type), p.next)
            for p in self.usual
            if p.name and p.type and not self._grammar.is_value(p.type)
        }

    @cached_property
    def attributes(self) -> dict[str, tuple[str, Production]]:  # type: ignore[override]
        declared = (p.name for p in self.usual if p.event is Event.ATTRIBUTE and p.name)
        return {name[1]: self.code(Event.ATTRIBUTE, name) for name in declared}

    @cached_property
    def ending(self) -> str:  # type: ignore[override]
        return self.code(Event.END)[0]


class Grammar:
    """All schema-informed states of one edition."""

    def __init__(self, edition: str) -> None:
        self.schema = dialect(edition, None).schema
        elements: dict[str, dict[str, str]] = self.schema.facts["elements"]
        self.roots = {name: elements[name]["type"] for name in sorted(elements)}
        self.root_names = list(self.roots)
        self.datatype = cache(datatype)
        self._states: dict[Place, SchemaState] = {}

    def state(self, place: Place) -> SchemaState:
        if place not in self._states:
            self._states[place] = SchemaState(self, place)
        return self._states[place]

    def start(self, type_name: str) -> SchemaState:
        return self.state(Place(type_name, first=True))

    def is_value(self, type_name: str) -> bool:
        facts = self.schema.facts["types"].get(type_name, {})
        return "content" in facts or "members" not in facts

    @cached_property
    def local_names(self) -> tuple[list[str], list[str]]:
        """What the string table starts with: attribute names, then element and type names."""
        types = self.schema.facts["types"]
        attributes = {a["name"] for facts in types.values() for a in facts.get("attributes", ())}
        members = {m.get("name") for facts in types.values() for m in facts.get("members", ())}
        names = {name for name in {*self.roots, *types, *members} if name and name[-1] != "*"}
        return sorted(attributes), sorted(names)


@cache
def grammar_of(edition: str) -> Grammar:
    return Grammar(edition)
