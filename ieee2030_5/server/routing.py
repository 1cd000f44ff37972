"""How a resource is declared, and how a path finds its declaration."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, Generic, NamedTuple, TypeVar

V = TypeVar("V")  # the view through which a resource is read and written

_PATH = re.compile(r"(/[0-9A-Za-z-]{1,48}){1,12}")


class Trust(IntEnum):
    """How well a caller is known. Each level may do what the lower ones may."""

    ANYONE = 0
    APPLICANT = 1  # under a trusted root but not enrolled, while in-band registration is open
    SELF_SIGNED = 2
    MEMBER = 3
    OPERATOR = 4


class WriteResult(NamedTuple):
    status: int = 204
    location: str | None = None


@dataclass(frozen=True, eq=False)
class Declaration(Generic[V]):
    """How one resource is served. A `*` in the path stands for an item of the list before it.

    Types are named, not imported, as loading every model would slow each command's start.
    """

    name: str  # as in the standard; the resource above it links to it by this name
    path: str
    type: str = ""  # the root element, where that is not the name
    trust: Trust = Trust.MEMBER
    shown: Callable[[V, ResolvedPath], bool] | None = None  # whether it is there for this caller

    # Reading. With no `load` it is what is stored, or its match in a list that has a `load`.
    load: Callable[[V, ResolvedPath], Any] | None = None
    finish: Callable[[V, ResolvedPath, Any], None] | None = None  # last touches before it is sent
    prepare: Callable[[V, list[Any]], None] | None = None  # reads at once what a page needs
    order: str = ""  # a list's sort keys, each with + or -
    keeps: Callable[[Any, Mapping[str, str]], bool] | None = None  # a list's own query parameters
    subscribable: int = 0
    polled: bool = False  # controls arrive through it, so it has their poll rate

    # Linking.
    link: str = "always"  # or "if present", or "2018" for one that 2023 no longer sends
    links: Mapping[str, str] = field(default_factory=dict)  # to other paths, by resource name

    # What a device may do. A method with no handler answers 405.
    put: Callable[[V, ResolvedPath, Any], WriteResult] | None = None
    post: Callable[[V, ResolvedPath, Any], WriteResult] | None = None
    delete: Callable[[V, ResolvedPath, Any], WriteResult] | None = None
    takes: tuple[str, ...] = ()  # what a POST may carry, where that is not the list's item
    identity: Callable[[Any], object] | None = None  # what makes two items the same, if no mRID
    stored: Callable[[V, ResolvedPath, Any], None] | None = (
        None  # runs after a device's write; the model is None after a DELETE
    )
    readable: bool = True

    # What the operator may do.
    published: bool = False
    implied: Callable[[V, ResolvedPath, str], Any] | None = None  # made when a child needs it
    verify: Callable[[V, ResolvedPath, Any], None] | None = (
        None  # runs once all of a publication is stored
    )

    @property
    def root(self) -> str:
        return self.type or self.name

    @property
    def is_list(self) -> bool:
        return self.name.endswith("List")

    @property
    def is_item(self) -> bool:
        return self.path[-1] == "*"

    @property
    def allow(self) -> list[str]:
        writes = {"PUT": self.put, "POST": self.post, "DELETE": self.delete}
        return ["GET", "HEAD"] * self.readable + [name for name, way in writes.items() if way]


@dataclass(frozen=True, slots=True)
class ResolvedPath:
    """A path, with its declaration and the path above it."""

    resource: Declaration[Any]
    href: str
    parent: ResolvedPath | None

    @property
    def token(self) -> str:
        return self.href.rpartition("/")[2]

    @property
    def above(self) -> ResolvedPath:
        assert self.parent is not None
        return self.parent

    @property
    def top(self) -> ResolvedPath:
        """The item of a top-level list that this is, or lies under."""
        return self.parent.top if self.parent and self.parent.parent else self

    @property
    def holder(self) -> str:
        """Where it is filed: in its list, or else under its own path."""
        return self.above.href if self.resource.is_item else self.href


class Router:
    def __init__(self, resources: Iterable[Declaration[Any]]) -> None:
        self.resources = {resource.path: resource for resource in resources}
        self.children: dict[str, list[Declaration[Any]]] = {}
        for pattern, resource in self.resources.items():
            self.children.setdefault(pattern.rpartition("/")[0], []).append(resource)

    def resolve(self, href: str) -> ResolvedPath | None:
        if not _PATH.fullmatch(href):
            return None
        path = None
        for token in href[1:].split("/"):
            if (path := self._step(path, token)) is None:
                break
        return path

    def below(self, path: ResolvedPath | None, token: str) -> ResolvedPath:
        child = self._step(path, token)
        assert child is not None
        return child

    def _step(self, path: ResolvedPath | None, token: str) -> ResolvedPath | None:
        pattern, href = (path.resource.path, path.href) if path else ("", "")
        found = self.resources.get(f"{pattern}/{token}") or self.resources.get(f"{pattern}/*")
        return ResolvedPath(found, f"{href}/{token}", path) if found else None
