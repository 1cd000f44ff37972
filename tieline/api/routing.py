"""Routes as declarations: a path, who may call it, and a typed function."""

import inspect
import re
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Annotated, Any, Generic, Literal, TypeVar, get_type_hints

import msgspec
from aiohttp import web

from gridcore.errors import TielineError
from tieline.services.access import Token
from tieline.services.context import Services
from tieline.services.operator import Operator

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Awaitable[Any]])

# `any` is whoever holds a token of any role.
Needs = Literal["nothing", "any", "household", "read", "operator"]


class HttpError(TielineError):
    def __init__(self, status: int, message: str, **headers: str) -> None:
        super().__init__(message)
        self.status = status
        self.headers = {name.replace("_", "-"): value for name, value in headers.items()}


class Page(msgspec.Struct, Generic[T], frozen=True):
    """Give `next` as `after` to get the following page. It is null on the last."""

    items: list[T]
    next: str | None


class Paging(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    after: str = ""
    limit: Annotated[int, msgspec.Meta(ge=1, le=1000)] = 100


@dataclass
class Call:
    """One request. `form` holds what a page's form posted."""

    services: Services
    request: web.BaseRequest
    token: Token | None = None
    session: str = ""
    form: dict[str, str] = field(default_factory=dict)

    @property
    def operator(self) -> Operator:
        return self.services.operator


@dataclass(frozen=True)
class Route:
    """The function takes a Call, the path's parameters, and perhaps a typed `query` or `body`."""

    method: str
    path: str
    needs: Needs
    function: Callable[..., Awaitable[Any]]
    is_page: bool
    status: int = 200
    media_type: str = "application/json"
    request_headers: tuple[str, ...] = ()
    uploads: tuple[str, ...] = ()  # the media types of a body that the function reads itself

    @property
    def parameters(self) -> list[str]:
        """The names in its path."""
        return re.findall(r"{(\w+)}", self.path)

    @cached_property
    def types(self) -> dict[str, Any]:
        return get_type_hints(self.function, include_extras=True)

    @property
    def summary(self) -> str:
        return inspect.getdoc(self.function) or ""

    def admits(self, token: Token) -> bool:
        return self.needs in ("any", token.role) or (self.needs, token.role) == ("read", "operator")


class Routes(list[Route]):
    """A module's routes. By default GET needs the role `read`, and the others `operator`."""

    def __init__(self, prefix: str = "", *, pages: bool = False) -> None:
        super().__init__()
        self._prefix = prefix
        self._pages = pages

    def __call__(self, line: str, needs: Needs | None = None, **more: Any) -> Callable[[F], F]:
        method, path = line.split()
        needs = needs or ("read" if method == "GET" else "operator")

        def declare(function: F) -> F:
            self.append(Route(method, self._prefix + path, needs, function, self._pages, **more))
            return function

        return declare
