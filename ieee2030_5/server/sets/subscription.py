"""Subscriptions, and which change keys each one watches. The notifier does the sending."""

from __future__ import annotations

import math
import re
from collections.abc import Collection
from itertools import cycle
from typing import NamedTuple

from sqlalchemy import bindparam, delete, select, update

from gridcore import callback_targets as targets
from gridcore.store import Transaction, batches
from ieee2030_5 import model as m
from ieee2030_5.server import audiences, documents, media, rendering, tables, values
from ieee2030_5.server.errors import BAD_CONDITION, Refusal
from ieee2030_5.server.routing import Done, Place, Resource, Trust, open_to
from ieee2030_5.server.tables import subscribers, watches
from ieee2030_5.server.view import View
from ieee2030_5.server.writing import require_room, save, slot_for

CHANNEL = "sep2-notification"

_CONDITIONAL = 2
_ORIGIN = re.compile(r"^https?://[^/]*", re.IGNORECASE)
_WATCHERS = select(watches.c.href).where(watches.c.key.in_(bindparam("keys", expanding=True)))
_FEW = ("first", "second", "third", "fourth")
_FEW_WATCHERS = select(watches.c.href).where(watches.c.key.in_([bindparam(name) for name in _FEW]))
_WATCHED = select(watches.c.key).where(watches.c.href == bindparam("href"))


class Sight(NamedTuple):
    """How a subscribed resource stands, and what would change that."""

    digest: bytes
    keys: Collection[str]
    until: float
    meets_condition: bool


def _path(asked: m.Subscription) -> str:
    return _ORIGIN.sub("", asked.subscribed_resource).removesuffix("/")


def subscribed_place(view: View, asked: m.Subscription) -> Place | None:
    return view.host.table.place(_path(asked))


def look(subscriber: View, asked: m.Subscription) -> Sight | None:
    view = subscriber.afresh()
    view.counting = False  # a change in a linked list is no change of its parent
    place = subscribed_place(view, asked)
    if place is None or (found := view.find(place)) is None:
        return None
    if place.resource.is_list:
        model = rendering.page(view, place, found, 0, len(found))
    else:
        model = rendering.present(view, place, {})
    band, value = asked.condition, getattr(model, "value", None)
    outside = band is None or (
        value is not None and not band.lower_threshold <= value <= band.upper_threshold
    )
    return Sight(values.digest(documents.encode(model)), view.depends, view.until, outside)


def watch(tx: Transaction, href: str, keys: Collection[str]) -> bool:
    """Have a subscription watch just these keys. Returns whether any is new."""
    known = set(tx.execute(_WATCHED, {"href": href}).scalars())
    for some in batches([*known.difference(keys)]):
        tx.execute(delete(watches).where(watches.c.href == href, watches.c.key.in_(some)))
    added = [{"key": key, "href": href} for key in keys if key not in known]
    tx.upsert(watches, added)
    return bool(added)


def wake_watchers(tx: Transaction) -> None:
    """At the end of every write, the command line's too, owe a look to each one that it touched."""
    touched = list(tx.touched)
    if len(touched) <= len(_FEW):  # the usual write, for which no statement need be built
        few = dict(zip(_FEW, cycle(touched)))
        tx.enqueue(CHANNEL, [row[0] for row in tx.rows(_FEW_WATCHERS, few)])
        return
    for keys in batches(touched):
        tx.enqueue(CHANNEL, tx.execute(_WATCHERS, {"keys": keys}).scalars())


def forget(tx: Transaction, href: str) -> None:
    documents.remove(tx, tables.documents.c.href == href)
    tx.execute(delete(subscribers).where(subscribers.c.href == href))


def cancel(tx: Transaction, href: str, asked: m.Subscription) -> None:
    """End a subscription from the server's side. The subscriber is told."""
    documents.remove(tx, tables.documents.c.href == href)
    this = update(subscribers).where(subscribers.c.href == href)
    tx.execute(this.values(farewell=documents.encode(asked)))
    tx.enqueue(CHANNEL, [href])


def _vetted(view: View, asked: m.Subscription) -> Sight:
    asked.subscribed_resource = asked.subscribed_resource.partition("?")[0]
    if problem := targets.refusal(asked.notification_uri, view.host.core.callback_targets):
        raise Refusal(f"notificationURI: {problem}")
    if asked.encoding not in (0, 1):
        raise Refusal("encoding is 0 for XML or 1 for EXI")
    place = subscribed_place(view, asked)
    if place is None or view.find(place) is None:
        raise Refusal("subscribedResource names nothing that this certificate can read")
    if not place.resource.subscribable:
        raise Refusal(f"{place.resource.name} is not subscribable; poll it")
    if asked.condition and (
        asked.condition.attribute_identifier or not place.resource.subscribable & _CONDITIONAL
    ):
        raise Refusal("a Condition can be only on the value of a Reading", reason=BAD_CONDITION)
    sight = look(view.afresh(media.edition_of(asked.level)), asked)
    assert sight is not None
    return sight


def _store(view: View, place: Place, asked: m.Subscription, sight: Sight, renewal: bool) -> None:
    tx, device = view.tx, view.owner(place)
    save(view, place, audiences.own(device.id), asked)
    # A renewal keeps the digest, so that a notification that is still owed goes out.
    known = {} if renewal else {"digest": sight.digest}
    tx.upsert(
        subscribers, {"href": place.href, "device_id": device.id, "renewed": tx.time, **known}
    )
    watch(tx, place.href, sight.keys)
    due = min(sight.until, tx.time + (view.settings.subscription_seconds or math.inf))
    if renewal or due < math.inf:
        tx.enqueue(CHANNEL, [place.href], None if renewal else due)


def _subscribe(view: View, place: Place, asked: m.Subscription) -> Done:
    sight, audience = _vetted(view, asked), audiences.own(view.owner(place).id)
    slot, old = slot_for(view, place, audience, asked)
    if old is None:
        require_room(view, place.href, audience, for_all=True)
    _store(view, slot, asked, sight, renewal=old is not None)
    return Done(204 if old else 201, slot.href)


def _change(view: View, place: Place, asked: m.Subscription) -> Done:
    sight, audience = _vetted(view, asked), audiences.own(view.owner(place).id)
    twin = documents.twin(view.db, place.holder, audience, _path(asked))
    if twin is not None and twin.href != place.href:
        raise Refusal(f"{twin.href} is a subscription to that resource already")
    _store(view, place, asked, sight, renewal=twin is not None)
    return Done()


def _unsubscribe(view: View, place: Place, _model: None) -> Done:
    forget(view.tx, place.href)
    return Done()


def _unwanted(_view: View, _place: Place, _model: m.Notification) -> Done:
    raise Refusal("this server has subscribed to nothing")


RESOURCES = open_to(
    Trust.SELF_SIGNED,
    Resource(
        "SubscriptionList",
        "/edev/*/sub",
        shown=lambda view, place: view.trust is Trust.OPERATOR or view.owner(place) is view.caller,
        order="href+",
        post=_subscribe,
    ),
    Resource("Subscription", "/edev/*/sub/*", identity=_path, put=_change, delete=_unsubscribe),
    Resource("NotificationList", "/ntfy", readable=False, post=_unwanted),
    Resource("Notification", "/ntfy/*", readable=False),
)
