"""Subscriptions, and which change keys each one watches. The notifier does the sending."""

from __future__ import annotations

import hashlib
import math
import re
from collections.abc import Collection
from functools import partial
from itertools import cycle
from typing import NamedTuple

from sqlalchemy import bindparam, delete, select, update

from gridcore import callback_targets as targets
from gridcore.control import audiences
from gridcore.store import Store, Transaction, batches
from ieee2030_5 import codec
from ieee2030_5 import model as m
from ieee2030_5.server import documents, media, rendering, tables, values
from ieee2030_5.server.errors import BAD_CONDITION, RequestError
from ieee2030_5.server.resources import Resource, open_to
from ieee2030_5.server.routing import ResolvedPath, Trust, WriteResult
from ieee2030_5.server.tables import CANCELLED_SUBSCRIPTION, subscribers, watches
from ieee2030_5.server.view import View
from ieee2030_5.server.writing import require_room, save, slot_for

CHANNEL, FAN_OUT = "sep2-notification", "sep2-fan-out"

_CONDITIONAL = 2
_ORIGIN = re.compile(r"^https?://[^/]*", re.IGNORECASE)
_WOKEN_AT_ONCE = 500
_WATCHES = select(watches.c.key, watches.c.href).limit(bindparam("most"))
_WATCHERS = _WATCHES.where(watches.c.key.in_(bindparam("keys", expanding=True)))
_NEXT_WATCHERS = _WATCHES.where(
    watches.c.key == bindparam("key"), watches.c.href > bindparam("after")
).order_by(watches.c.href)
_FEW = ("first", "second", "third", "fourth")
_FEW_WATCHERS = _WATCHES.where(watches.c.key.in_([bindparam(name) for name in _FEW]))
_WATCHED = select(watches.c.key).where(watches.c.href == bindparam("href"))


class ResourceSnapshot(NamedTuple):
    """How a subscribed resource stands, and what would change that."""

    digest: bytes
    keys: Collection[str]
    until: float
    meets_condition: bool


def path_of(asked: m.Subscription) -> str:
    return _ORIGIN.sub("", asked.subscribed_resource).removesuffix("/")


def subscribed_path(view: View, asked: m.Subscription) -> ResolvedPath | None:
    return view.context.router.resolve(path_of(asked))


def look(subscriber: View, asked: m.Subscription) -> ResourceSnapshot | None:
    view = subscriber.fresh_copy()
    view.counting = False  # a change in a linked list is no change of its parent
    path = subscribed_path(view, asked)
    if path is None or (found := view.find(path)) is None:
        return None
    if path.resource.is_list:
        model = rendering.page(view, path, found, slice(None))
    else:
        model = rendering.render(view, path, {})
    band, value = asked.condition, getattr(model, "value", None)
    outside = band is None or (
        value is not None and not band.lower_threshold <= value <= band.upper_threshold
    )
    if isinstance(model, m.DERControlList):  # as notifications.look_at_state, which has no model
        digest = hashlib.sha256(codec.write(model, view.edition, view.extension)).digest()
    else:
        digest = values.digest(documents.encode(model))
    return ResourceSnapshot(digest, view.depends, view.until, outside)


def digest_of(keys: Collection[str]) -> bytes:
    return values.digest(*sorted(keys))[:16]


def watch(tx: Transaction, href: str, keys: Collection[str]) -> bool:
    """Have a subscription watch just these keys. Returns whether any is new."""
    known = set(tx.execute(_WATCHED, {"href": href}).scalars())
    for some in batches([*known.difference(keys)]):
        tx.execute(delete(watches).where(watches.c.href == href, watches.c.key.in_(some)))
    added = [{"key": key, "href": href} for key in keys if key not in known]
    if added:  # or a write that is under way could miss the new watch, and be missed by the look
        tx.lock_all()
    tx.upsert(watches, added)
    tx.update_rows(subscribers, ("href", "watching"), [(href, digest_of(keys))])
    return bool(added)


def wake_watchers(tx: Transaction) -> None:
    """With every commit, the command line's too, owe a look to each one that it touched."""
    touched, most = list(tx.touched), {"most": _WOKEN_AT_ONCE + 1}
    if len(touched) <= len(_FEW):  # the usual write, for which no statement need be built
        found = tx.rows(_FEW_WATCHERS, dict(zip(_FEW, cycle(touched)), **most))
        if len(found) <= _WOKEN_AT_ONCE:
            tx.enqueue(CHANNEL, [href for _, href in found])
            return
    for some in batches(touched):
        keys = set(some)
        while len(found := tx.execute(_WATCHERS, {"keys": [*keys], **most}).all()) > _WOKEN_AT_ONCE:
            crowded = {key for key, _ in found}
            tx.enqueue(FAN_OUT, crowded)
            keys -= crowded
        tx.enqueue(CHANNEL, [href for _, href in found])


async def fan_out(store: Store, key: str, _failing_for: float) -> None:
    """Wake the watchers of a key that has too many for one write, in steps."""

    def wake_next(after: str, tx: Transaction) -> str | None:
        page = {"key": key, "after": after, "most": _WOKEN_AT_ONCE + 1}
        hrefs = [href for _, href in tx.rows(_NEXT_WATCHERS, page)]
        tx.enqueue(CHANNEL, hrefs)
        return hrefs[-1] if len(hrefs) > _WOKEN_AT_ONCE else None

    after: str | None = ""
    while after is not None:
        after = await store.write(partial(wake_next, after), locks=())


def forget(tx: Transaction, href: str) -> None:
    documents.remove(tx, tables.documents.c.href == href)
    tx.execute(delete(subscribers).where(subscribers.c.href == href))


def cancel(tx: Transaction, href: str, asked: m.Subscription) -> None:
    """End a subscription from the server's side. The subscriber is told."""
    documents.remove(tx, tables.documents.c.href == href)
    this = update(subscribers).where(subscribers.c.href == href)
    tx.execute(this.values({CANCELLED_SUBSCRIPTION: documents.encode(asked)}))
    tx.enqueue(CHANNEL, [href])


def _checked(view: View, asked: m.Subscription) -> ResourceSnapshot:
    asked.subscribed_resource = asked.subscribed_resource.partition("?")[0]
    if problem := targets.refusal(asked.notification_uri, view.context.core.callback_targets):
        raise RequestError(f"notificationURI: {problem}")
    if asked.encoding not in (0, 1):
        raise RequestError("encoding is 0 for XML or 1 for EXI")
    path = subscribed_path(view, asked)
    if path is None or view.find(path) is None:
        raise RequestError("subscribedResource names nothing that this certificate can read")
    if not path.resource.subscribable:
        raise RequestError(f"{path.resource.name} is not subscribable; poll it")
    if asked.condition and (
        asked.condition.attribute_identifier or not path.resource.subscribable & _CONDITIONAL
    ):
        raise RequestError(
            "a Condition can be only on the value of a Reading", reason=BAD_CONDITION
        )
    snapshot = look(view.fresh_copy(media.edition_of(asked.level)), asked)
    assert snapshot is not None
    return snapshot


def _store(
    view: View, path: ResolvedPath, asked: m.Subscription, snapshot: ResourceSnapshot, renewal: bool
) -> None:
    tx, device = view.tx, view.owner(path)
    save(view, path, audiences.own(device.id), asked)
    # A renewal keeps the digest, so that a notification that is still owed goes out.
    known = {} if renewal else {"digest": snapshot.digest}
    tx.upsert(subscribers, {"href": path.href, "device_id": device.id, "renewed": tx.time, **known})
    watch(tx, path.href, snapshot.keys)
    due = min(snapshot.until, tx.time + (view.settings.subscription_seconds or math.inf))
    if renewal or due < math.inf:
        tx.enqueue(CHANNEL, [path.href], None if renewal else due)


def _subscribe(view: View, path: ResolvedPath, asked: m.Subscription) -> WriteResult:
    snapshot, audience = _checked(view, asked), audiences.own(view.owner(path).id)
    slot, old = slot_for(view, path, audience, asked)
    if old is None:
        require_room(view, path.href, audience, for_all=True)
    _store(view, slot, asked, snapshot, renewal=old is not None)
    return WriteResult(204 if old else 201, slot.href)


def _change(view: View, path: ResolvedPath, asked: m.Subscription) -> WriteResult:
    snapshot, audience = _checked(view, asked), audiences.own(view.owner(path).id)
    find_by_key = documents.find_by_key(view.db, path.holder, audience, path_of(asked))
    if find_by_key is not None and find_by_key.href != path.href:
        raise RequestError(f"{find_by_key.href} is a subscription to that resource already")
    _store(view, path, asked, snapshot, renewal=find_by_key is not None)
    return WriteResult()


def _unsubscribe(view: View, path: ResolvedPath, _model: None) -> WriteResult:
    forget(view.tx, path.href)
    return WriteResult()


def _unwanted(_view: View, _place: ResolvedPath, _model: m.Notification) -> WriteResult:
    raise RequestError("this server has subscribed to nothing")


RESOURCES = open_to(
    Trust.SELF_SIGNED,
    Resource(
        "SubscriptionList",
        "/edev/*/sub",
        shown=lambda view, path: view.trust is Trust.OPERATOR or view.owner(path) is view.caller,
        order="href+",
        post=_subscribe,
    ),
    Resource("Subscription", "/edev/*/sub/*", identity=path_of, put=_change, delete=_unsubscribe),
    Resource("NotificationList", "/ntfy", readable=False, post=_unwanted),
    Resource("Notification", "/ntfy/*", readable=False),
)
