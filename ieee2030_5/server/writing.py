"""The usual ways to keep a resource: what a device writes, and the lists that hold it."""

from collections.abc import Callable
from typing import Any

from gridcore.control import audiences
from ieee2030_5.server import documents, values
from ieee2030_5.server.documents import Document
from ieee2030_5.server.errors import NO_ROOM, RequestError
from ieee2030_5.server.resources import Resource
from ieee2030_5.server.routing import ResolvedPath, WriteResult
from ieee2030_5.server.view import View

_LONGEST_KEY = 255  # it is indexed, and a client chooses it


def key_of(resource: Resource, model: Any) -> str | None:
    if resource.identity is not None:
        key = str(resource.identity(model))
        return key if len(key) < _LONGEST_KEY else values.token(key)
    mrid: bytes | None = getattr(model, "mrid", None)
    return None if mrid is None else mrid.hex()


def require_room(view: View, parent: str, audience: str, for_all: bool = False) -> None:
    """Refuse one item too many. `for_all` is for a list that serves all the caller's devices."""
    most, held = (
        view.context.core.limits.objects_per_device,
        documents.count(view.db, parent, audience),
    )
    if for_all and held >= most:
        most *= 1 + view.count_managed()
    if held >= most:
        raise RequestError(f"{parent} holds its limit of {most} items; delete some", reason=NO_ROOM)


def slot_for(
    view: View, path: ResolvedPath, audience: str, model: Any, counter: str = ""
) -> tuple[ResolvedPath, Document | None]:
    """Where an item goes in the list at `path`, and the one that it replaces there."""
    table = view.context.router
    key = key_of(table.resources[f"{path.resource.path}/*"], model)
    if key is not None and (old := documents.find_by_key(view.db, path.href, audience, key)):
        return view.context.resolve(old.href), old
    return table.below(
        path, str(documents.next_number(view.tx, counter or path.resource.name))
    ), None


def save(
    view: View, path: ResolvedPath, audience: str, model: Any, until: float | None = None
) -> None:
    key = key_of(path.resource, model)
    documents.put(view.tx, Document(path.href, path.holder, audience, model, key, until))


def keep(view: View, path: ResolvedPath, model: Any) -> WriteResult:
    save(view, path, audiences.own(view.owner(path).id), model)
    if path.resource.stored is not None:
        path.resource.stored(view, path, model)
    return WriteResult()


def append(view: View, path: ResolvedPath, model: Any) -> WriteResult:
    audience = audiences.own(view.owner(path).id)
    slot, old = slot_for(view, path, audience, model)
    if old is None:
        require_room(view, path.href, audience)
    keep(view, slot, model)
    return WriteResult(201, slot.href)


def discard(view: View, path: ResolvedPath, _model: None = None) -> WriteResult:
    documents.remove(view.tx, documents.subtree(path.href, audiences.own(view.owner(path).id)))
    if path.resource.stored is not None:
        path.resource.stored(view, path, None)
    return WriteResult()


def device_list(name: str, pattern: str, order: str, **item: Any) -> tuple[Resource, Resource]:
    """A list that a device fills and changes as it likes, and its item."""
    listed = {key: item.pop(key) for key in ("shown", "keeps") if key in item}
    return (
        Resource(f"{name}List", pattern, order=order, post=append, **listed),
        Resource(name, f"{pattern}/*", put=keep, delete=discard, **item),
    )


def operator_list(
    name: str, pattern: str, order: str, subscribable: int = 0, **item: Any
) -> tuple[Resource, Resource]:
    """A list that the operator fills and devices read, and its item."""
    return (
        Resource(f"{name}List", pattern, order=order, subscribable=subscribable, polled=True),
        Resource(name, f"{pattern}/*", published=True, **item),
    )


def active_list(name: str, pattern: str, order: str, now: Callable[[View, Any], bool]) -> Resource:
    """Those items of the stored list at `pattern` that hold now."""
    parent, _, segment = pattern.rpartition("/")

    def load(view: View, path: ResolvedPath) -> list[Any]:
        return [one for one in view.stored_in(f"{path.above.href}/{segment}") if now(view, one)]

    where = f"{parent}/act{segment}"
    return Resource(f"Active{name}List", where, f"{name}List", load=load, order=order, link="2018")
