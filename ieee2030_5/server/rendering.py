"""From what a view finds to what is sent: order, pages, links and rates."""

import dataclasses
import re
from collections.abc import Iterator, Mapping
from functools import cache
from typing import Any

from ieee2030_5 import model as m
from ieee2030_5.server.errors import BAD_FORMAT, RequestError, not_found
from ieee2030_5.server.resources import Resource
from ieee2030_5.server.routing import ResolvedPath
from ieee2030_5.server.view import View

_USUAL_POLL_RATE = 900
_TIME_KEY = re.compile(r"time$|\.start$")
_WHOLE = re.compile(r"\+?[0-9]{1,20}")


@cache
def _field_for(cls: Any, name: str) -> str | None:
    """The attribute of a model class that holds the element of this name."""
    wanted = name.lower()
    return next(
        (f.name for f in dataclasses.fields(cls) if f.name.replace("_", "") == wanted), None
    )


def items_of(listing: Any) -> list[Any]:
    field = _field_for(listing.__class__, type(listing).__name__.removesuffix("List"))
    items: list[Any] = getattr(listing, field or "")
    return items


def render(view: View, path: ResolvedPath, query: Mapping[str, str]) -> Any:
    """The answer to a GET."""
    found = view.find(path)
    if found is None:
        raise not_found()
    if not path.resource.is_list:
        return _completed(view, path, found)
    wanted = page_of(query, view.context.core.limits.list_page)
    return page(view, path, _filtered(path.resource, found, query), wanted)


def page_of(query: Mapping[str, str], most: int) -> slice:
    start = _number(query, "s", 0)
    return slice(start, start + min(_number(query, "l", 1), most))


def page(view: View, path: ResolvedPath, items: list[Any], wanted: slice) -> Any:
    chosen = _ordered(path.resource, items)[wanted]
    listing = getattr(m, path.resource.root)(all=len(view.find(path)), results=len(chosen))
    if path.resource.prepare is not None:
        path.resource.prepare(view, chosen)
    for item in chosen:
        own = view.context.resolve(item.href)
        view.remember(own, item)
        items_of(listing).append(_completed(view, own, item))
    return _completed(view, path, listing)


def _number(query: Mapping[str, str], name: str, default: int) -> int:
    if name not in query:
        return default
    given = query[name].strip()
    if not _WHOLE.fullmatch(given.removeprefix("-") if name == "a" else given):
        kind = "a time in seconds" if name == "a" else "a whole number, 0 or more"
        raise RequestError(f"the parameter {name} must be {kind}", reason=BAD_FORMAT)
    return int(given.replace("+", ""))


def _key(item: Any, path: str) -> Any:
    for name in path.split("."):
        item = getattr(item, name, None)
    if item is None:
        return (0,)
    return 1, int.from_bytes(item) if isinstance(item, bytes) else item


def _ordered(resource: Resource, items: list[Any]) -> list[Any]:
    items = list(items)
    for key in reversed(resource.order.split()):
        items.sort(key=lambda item: _key(item, key[:-1]), reverse=key[-1] == "-")
    return items


def _filtered(resource: Resource, items: list[Any], query: Mapping[str, str]) -> list[Any]:
    first = resource.order.partition(" ")[0][:-1]
    if "a" in query and _TIME_KEY.search(first):
        after = 1, _number(query, "a", 0)
        items = [item for item in items if _key(item, first) > after]
    keeps = resource.keeps
    return [item for item in items if keeps(item, query)] if keeps else items


def _linked(view: View, path: ResolvedPath) -> Iterator[tuple[str, ResolvedPath]]:
    table, resource = view.context.router, path.resource
    root = resource.name == "DeviceCapability"
    for child in table.children.get("" if root else resource.path, ()):
        if not child.is_item:
            yield child.name, table.below(None if root else path, child.path.rpartition("/")[2])
    for name, href in resource.links.items():
        yield name, view.context.resolve(href)


def link_to(view: View, name: str, target: ResolvedPath) -> Any:
    """A link that the caller can follow, or None."""
    policy = target.resource.link
    if (policy == "2018" and view.edition != "2018") or not view.reaches(target):
        return None
    cls: Any = getattr(m, f"{name}Link", m.Link)
    if target.resource.is_list:
        return cls(href=target.href, all=view.count(target) if view.counting else None)
    return cls(href=target.href) if policy == "always" or view.find(target) is not None else None


def _link_fields(
    view: View, path: ResolvedPath, model: Any
) -> Iterator[tuple[str, str, ResolvedPath]]:
    for name, target in _linked(view, path):
        if field := _field_for(model.__class__, f"{name}Link"):
            yield field, name, target


def server_owned(view: View, path: ResolvedPath, model: Any) -> list[str]:
    """The parts of a received model that only the server should set."""
    fields = ["href", "subscribable", "poll_rate"]
    fields += [field for field, _, _ in _link_fields(view, path, model)]
    return [field for field in fields if getattr(model, field, None) is not None]


def _completed(view: View, path: ResolvedPath, model: Any) -> Any:
    resource = path.resource
    # An associated resource stands for another, whose links it has.
    home = view.context.resolve(model.href) if model.href not in (None, path.href) else path
    for field, name, target in _link_fields(view, home, model):
        setattr(model, field, link_to(view, name, target))
    model.href = path.href
    if hasattr(model, "subscribable"):
        model.subscribable = resource.subscribable or None
    if hasattr(model, "poll_rate"):
        model.poll_rate = _poll_rate(view, path)
    if resource.finish is not None:
        resource.finish(view, path, model)
    return model


def _poll_rate(view: View, path: ResolvedPath) -> int:
    resource = path.resource
    device = view.owner(path) if path.href.startswith("/edev/") else view.caller
    if resource.polled:
        return view.rate(device, resource.root, "poll") or view.settings.poll_rate
    return view.rate(device, resource.root) or _USUAL_POLL_RATE
