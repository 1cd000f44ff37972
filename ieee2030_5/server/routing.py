"""How a resource is declared, and how a path finds its declaration."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from ieee2030_5.server.view import View

_PATH = re.compile(r"(/[0-9A-Za-z-]{1,48}){1,12}")


class Trust(IntEnum):
    """How well a caller is known. Each level may do what the lower ones may."""

    ANYONE = 0
    APPLICANT = 1  # under a trusted root but not enrolled, while in-band registration is open
    SELF_SIGNED = 2
    MEMBER = 3
    OPERATOR = 4


class Done(NamedTuple):
    status: int = 204
    location: str | None = None


Handler = Callable[["View", "Place", Any], Done]
Hook = Callable[["View", "Place", Any], None]


@dataclass(frozen=True, eq=False)
class Resource:
    """One row of the server's table. A `*` in the path stands for an item of the list before it.

    Types are named, not imported, as loading every model would slow each command's start.
    """

    name: str  # as in the standard; the resource above it links to it by this name
    path: str
    type: str = ""  # the root element, where that is not the name
    trust: Trust = Trust.MEMBER
    shown: Callable[[View, Place], bool] | None = None  # whether it is there for this caller

    # Reading. With no `load` it is what is stored, or its match in a list that has a `load`.
    load: Callable[[View, Place], Any] | None = None
    finish: Hook | None = None  # last touches before it is sent
    order: str = ""  # a list's sort keys, each with + or -
    keeps: Callable[[Any, Mapping[str, str]], bool] | None = None  # a list's own query parameters
    subscribable: int = 0
    polled: bool = False  # controls arrive through it, so it has their poll rate

    # Linking.
    link: str = "always"  # or "if present", or "2018" for one that 2023 no longer sends
    links: Mapping[str, str] = field(default_factory=dict)  # to other paths, by resource name

    # What a device may do. A method with no handler answers 405.
    put: Handler | None = None
    post: Handler | None = None
    delete: Handler | None = None
    takes: tuple[str, ...] = ()  # what a POST may carry, where that is not the list's item
    identity: Callable[[Any], object] | None = None  # what makes two items the same, if no mRID
    stored: Hook | None = None  # runs after a device's write; the model is None after a DELETE
    readable: bool = True

    # What the operator may do.
    published: bool = False
    implied: Callable[[View, Place, str], Any] | None = None  # made when a child needs it
    verify: Hook | None = None  # runs once all of a publication is stored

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


def open_to(trust: Trust, *resources: Resource) -> tuple[Resource, ...]:
    return tuple(replace(resource, trust=trust) for resource in resources)


@dataclass(frozen=True, slots=True)
class Place:
    """A path, with its declaration and the place above it."""

    resource: Resource
    href: str
    parent: Place | None

    @property
    def token(self) -> str:
        return self.href.rpartition("/")[2]

    @property
    def above(self) -> Place:
        assert self.parent is not None
        return self.parent

    @property
    def top(self) -> Place:
        """The item of a top-level list that this is, or lies under."""
        return self.parent.top if self.parent and self.parent.parent else self

    @property
    def holder(self) -> str:
        """Where it is filed: in its list, or else under its own path."""
        return self.above.href if self.resource.is_item else self.href


class Table:
    def __init__(self, resources: Iterable[Resource]) -> None:
        self.resources = {resource.path: resource for resource in resources}
        self.children: dict[str, list[Resource]] = {}
        for path, resource in self.resources.items():
            self.children.setdefault(path.rpartition("/")[0], []).append(resource)

    def place(self, href: str) -> Place | None:
        if not _PATH.fullmatch(href):
            return None
        place = None
        for token in href[1:].split("/"):
            if (place := self._step(place, token)) is None:
                break
        return place

    def below(self, place: Place | None, token: str) -> Place:
        child = self._step(place, token)
        assert child is not None
        return child

    def _step(self, place: Place | None, token: str) -> Place | None:
        path, href = (place.resource.path, place.href) if place else ("", "")
        found = self.resources.get(f"{path}/{token}") or self.resources.get(f"{path}/*")
        return Place(found, f"{href}/{token}", place) if found else None
