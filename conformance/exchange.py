"""The record of what went over the wire, and the official schemas' verdict on it."""

import functools
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from lxml import etree

from gridcore.binding import MessageError, parse
from gridcore.errors import import_extra

Element = etree._Element

_MOST_PROBLEMS = 5


def path_of(element: Element) -> str:
    """A line number would not do, as a whole document may stand on one line."""
    return element.getroottree().getpath(element)


@dataclass(frozen=True)
class Problem:
    path: str | None
    text: str


@dataclass(eq=False)
class Message:
    """One direction. `start` is the request or status line, or a word on an XMPP stanza."""

    start: str
    headers: list[tuple[str, str]] = field(default_factory=list)
    body: bytes = b""
    from_target: bool = False
    problems: list[Problem] | None = None  # None: not validated
    decoded: bytes | None = None  # the XML that an EXI body stands for

    def header(self, name: str) -> str | None:
        return next((v for k, v in self.headers if k.lower() == name.lower()), None)

    @property
    def content(self) -> bytes:
        return self.body if self.decoded is None else self.decoded

    def stands_for(self, xml: bytes) -> None:
        self.decoded = xml
        vars(self).pop("xml", None)

    @functools.cached_property
    def xml(self) -> Element | None:
        """The body's root, if it is XML."""
        try:
            return parse(self.content) if self.body else None
        except MessageError:
            return None

    def validate(self, xsd: Path) -> None:
        """Have xmlschema judge the body. It shares no code with our own reader."""
        self.problems = list(_problems(xsd, self.content))


@dataclass(eq=False)
class Exchange:
    """A request and its answer, or the reason why there was none."""

    request: Message
    response: Message | None = None
    status: int = 0
    error: str = ""
    timed_out: bool = False
    time: float = 0.0  # on the run's clock
    certificate: bytes | None = None  # of a target that called us, as DER

    @property
    def method(self) -> str:
        return self.request.start.partition(" ")[0]

    @property
    def target(self) -> str:
        """The path and query."""
        return self.request.start.partition(" ")[2].removesuffix(" HTTP/1.1")

    @property
    def path(self) -> str:
        return self.target.partition("?")[0]

    @property
    def theirs(self) -> Message:
        """The message that the target sent, which is empty if it sent none."""
        if self.request.from_target:
            return self.request
        return self.response or Message("", from_target=True)

    @property
    def outcome(self) -> str:
        return str(self.status) if self.response else f"no answer ({self.error})"

    def __str__(self) -> str:
        return f"{self.method} {self.target}"


@functools.cache
def load_schema(xsd: Path) -> Any:
    return import_extra("xmlschema", "conformance").XMLSchema(str(xsd), allow="local")


@functools.lru_cache(maxsize=4096)  # polls repeat themselves
def _problems(xsd: Path, body: bytes) -> tuple[Problem, ...]:
    try:
        root = parse(body)
    except MessageError as error:
        return (Problem(None, str(error)),)
    schema = load_schema(xsd)
    if root.tag not in schema.maps.elements:
        return (Problem(path_of(root), f"the schema has no root element {root.tag!s}"),)
    found = []
    for fault in schema.iter_errors(root):
        at = getattr(fault, "invalid_child", None)
        at = fault.elem if at is None else at
        name = etree.QName(at).localname if isinstance(getattr(at, "tag", None), str) else ""
        found.append(Problem(path_of(at) if name else None, f"<{name}>: {fault.reason}"))
        if len(found) == _MOST_PROBLEMS:
            break
    return tuple(found)
