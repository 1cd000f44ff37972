"""The usual ways to keep a resource: what a device writes, and the lists that hold it."""

from collections.abc import Callable
from typing import Any

from ieee2030_5.server import audiences, documents, values
from ieee2030_5.server.documents import Document
from ieee2030_5.server.errors import NO_ROOM, Refusal
from ieee2030_5.server.routing import Done, Place, Resource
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
        view.host.core.limits.objects_per_device,
        documents.count(view.db, parent, audience),
    )
    if for_all and held >= most:
        most *= 1 + view.count_managed()
    if held >= most:
        raise Refusal(f"{parent} holds its limit of {most} items; delete some", reason=NO_ROOM)


def slot_for(
    view: View, place: Place, audience: str, model: Any, counter: str = ""
) -> tuple[Place, Document | None]:
    """Where an item goes in the list at `place`, and the one that it replaces there."""
    table = view.host.table
    key = key_of(table.resources[f"{place.resource.path}/*"], model)
    if key is not None and (old := documents.twin(view.db, place.href, audience, key)):
        return view.host.place(old.href), old
    return table.below(
        place, str(documents.next_number(view.tx, counter or place.resource.name))
    ), None


def save(view: View, place: Place, audience: str, model: Any, until: float | None = None) -> None:
    key = key_of(place.resource, model)
    documents.put(view.tx, Document(place.href, place.holder, audience, model, key, until))


def keep(view: View, place: Place, model: Any) -> Done:
    save(view, place, audiences.own(view.owner(place).id), model)
    if place.resource.stored is not None:
        place.resource.stored(view, place, model)
    return Done()


def append(view: View, place: Place, model: Any) -> Done:
    audience = audiences.own(view.owner(place).id)
    slot, old = slot_for(view, place, audience, model)
    if old is None:
        require_room(view, place.href, audience)
    keep(view, slot, model)
    return Done(201, slot.href)


def discard(view: View, place: Place, _model: None = None) -> Done:
    documents.remove(view.tx, documents.subtree(place.href, audiences.own(view.owner(place).id)))
    if place.resource.stored is not None:
        place.resource.stored(view, place, None)
    return Done()


def device_list(name: str, path: str, order: str, **item: Any) -> tuple[Resource, Resource]:
    """A list that a device fills and changes as it likes, and its item."""
    listed = {key: item.pop(key) for key in ("shown", "keeps") if key in item}
    return (
        Resource(f"{name}List", path, order=order, post=append, **listed),
        Resource(name, f"{path}/*", put=keep, delete=discard, **item),
    )


def operator_list(
    name: str, path: str, order: str, subscribable: int = 0, **item: Any
) -> tuple[Resource, Resource]:
    """A list that the operator fills and devices read, and its item."""
    return (
        Resource(f"{name}List", path, order=order, subscribable=subscribable, polled=True),
        Resource(name, f"{path}/*", published=True, **item),
    )


def active_list(name: str, path: str, order: str, now: Callable[[View, Any], bool]) -> Resource:
    """Those items of the stored list at `path` that hold now."""
    parent, _, segment = path.rpartition("/")

    def load(view: View, place: Place) -> list[Any]:
        return [one for one in view.stored_in(f"{place.above.href}/{segment}") if now(view, one)]

    where = f"{parent}/act{segment}"
    return Resource(f"Active{name}List", where, f"{name}List", load=load, order=order, link="2018")
