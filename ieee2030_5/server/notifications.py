"""What a subscriber is owed: a look at how its resource stands, and the message that says so."""

import hashlib
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from sqlalchemy import case, select

from gridcore.control import sites
from gridcore.devices import registry
from gridcore.devices.lookups import Lookup
from gridcore.devices.tables import devices
from gridcore.store import Snapshot
from gridcore.vocabulary import Device
from ieee2030_5 import codec
from ieee2030_5 import model as m
from ieee2030_5.server import control_lists, documents, issued, media, rendering
from ieee2030_5.server.routing import Trust
from ieee2030_5.server.sets import subscription
from ieee2030_5.server.sets.subscription import ResourceSnapshot
from ieee2030_5.server.site_states import SiteState
from ieee2030_5.server.tables import CANCELLED_SUBSCRIPTION, subscribers
from ieee2030_5.server.view import ServerContext, View, is_withdrawn, trust_in

_CHANGED, _CANCELLED, _DELETED = 0, 1, 4
_CONTROL_LIST = re.compile(r"/derp/([1-9][0-9]{0,17})-([a-z0-9-]+)/derc").fullmatch
_XSI = ' xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance"'
_SUBSCRIBERS = Lookup(
    select(
        subscribers,
        CANCELLED_SUBSCRIPTION.label("cancelled"),
        case((devices.c.pinned, devices.c.certificate)).label("pinned"),
    ).join(devices),
    subscribers.c.href,
)


class Subscriber(NamedTuple):
    row: Any
    device: Device
    asked: m.Subscription
    lapses: float  # 0 once the operator has cancelled it

    @property
    def trust(self) -> Trust:
        return trust_in(self.device, self.row.pinned is not None)


@dataclass
class PendingNotification:
    """What one look at a subscription found to do."""

    subscriber: Subscriber
    snapshot: ResourceSnapshot | None = None  # None ends the subscription
    body: bytes | None = None
    content_type: str = ""

    @property
    def again(self) -> float | None:
        due = min(self.snapshot.until, self.subscriber.lapses) if self.snapshot else math.inf
        return due if due < math.inf else None


Outcome = PendingNotification | float | None  # or else when to look again


def subscribers_at(
    context: ServerContext, hrefs: Sequence[str], db: Snapshot
) -> list[Subscriber | None]:
    """None for one that is shut out. It watches its device's key, so it wakes if access returns."""
    rows, stored = {row.href: row for row in _SUBSCRIBERS(db, hrefs)}, documents.get_all(db, hrefs)
    enrolled = registry.by_ids(db, list({row.device_id for row in rows.values()}))
    revoked = registry.revoked_among(db, enrolled)
    allowed = {one.id: one for one in enrolled if not (one.id in revoked or is_withdrawn(one))}
    lasts = context.settings.subscription_seconds or math.inf

    def subscriber(href: str) -> Subscriber | None:
        if (row := rows.get(href)) is None or (device := allowed.get(row.device_id)) is None:
            return None
        if href in stored:
            return Subscriber(row, device, stored[href].model, row.renewed + lasts)
        return Subscriber(row, device, documents.decode("Subscription", row.cancelled), 0)

    return [subscriber(href) for href in hrefs]


def _unsent(context: ServerContext, pending: PendingNotification, now: float) -> Outcome:
    """What to do in place of telling of a change; None if it is to be told now."""
    row, snapshot = pending.subscriber.row, pending.snapshot
    assert snapshot is not None
    if snapshot.digest == row.digest or not snapshot.meets_condition:
        return pending
    spacing = context.settings.notification_spacing
    return float(row.notified + spacing) if row.notified and now < row.notified + spacing else None


def _notification(context: ServerContext, to: Subscriber, status: int, now: int) -> m.Notification:
    return m.Notification(
        subscribed_resource=to.asked.subscribed_resource,
        status=status,
        subscription_uri=context.url + to.row.href,
        created_date_time=now,
    )


def look(context: ServerContext, href: str, outdated: set[int], db: Snapshot) -> Outcome:
    """The careful path, for any resource."""
    if (subscriber := subscribers_at(context, [href], db)[0]) is None:
        return None
    asked, pending = subscriber.asked, PendingNotification(subscriber)
    edition = media.edition_of(asked.level)
    view = View(
        context, db, subscriber.trust, subscriber.device, edition=edition, outdated=outdated
    )
    status = _CANCELLED
    if db.time < subscriber.lapses:
        pending.snapshot = subscription.look(view, asked)
        status = _CHANGED if pending.snapshot else _DELETED
    if pending.snapshot and (instead := _unsent(context, pending, db.time)) is not None:
        return instead
    notification = _notification(context, subscriber, status, view.now)
    path = subscription.subscribed_path(view, asked)
    if status == _CHANGED and path and (asked.limit or path.resource.is_list):
        notification.resource = rendering.render(view, path, {"l": str(asked.limit)})
    encoding: codec.Encoding = "exi" if asked.encoding else "xml"
    pending.body = codec.write(notification, view.edition, view.extension, encoding=encoding)
    pending.content_type = media.content_type(encoding, view.edition)
    return pending


def control_list_of(subscriber: Subscriber, now: float) -> tuple[int, str] | None:
    """The site's id and the rest of the program's token, if a site's state can give the list."""
    found = _CONTROL_LIST(subscription.path_of(subscriber.asked))
    if found is None or subscriber.asked.encoding or subscriber.lapses <= now:
        return None
    is_own_client = subscriber.trust is Trust.MEMBER and subscriber.device.aggregator_id is None
    return (int(found[1]), found[2]) if is_own_client else None


def look_at_state(
    context: ServerContext, subscriber: Subscriber, state: SiteState, program: str, time: float
) -> Outcome:
    """As `look`, for a list that the state has."""
    asked, client, site, now = subscriber.asked, subscriber.device, state.device, int(time)
    dialect = state.dialect._replace(edition=media.edition_of(asked.level) or state.dialect.edition)
    packed, href = (state.controls or {}).get(program, b""), subscription.path_of(asked)

    def listing(most: int | None) -> control_lists.Listing:
        pen = context.settings.pen
        return control_lists.listing(packed, href, site.id, pen, now, dialect, slice(most))

    whole = listing(None)
    keys = {*sites.change_keys(site), issued.change_key(site.id), *registry.group_keys(client)}
    keys.add(registry.credential_key(registry.credential_of(client.lfdi, None)))
    digest = hashlib.sha256(control_lists.document(whole, dialect)).digest()
    snapshot = ResourceSnapshot(digest, keys, min(whole.until, state.until), True)
    pending = PendingNotification(subscriber, snapshot, content_type=media.XML)
    if (instead := _unsent(context, pending, time)) is not None:
        return instead
    most = min(asked.limit, context.core.limits.list_page)
    sent = whole if most >= whole.length else listing(most)
    resource = control_lists.element(
        "Resource", f'xsi:type="DERControlList" {sent.attributes}', sent.content
    )
    shell = codec.write(_notification(context, subscriber, _CHANGED, now), dialect.edition).decode()
    content = shell.partition(">")[2].replace("<status>", f"{resource}<status>", 1)
    root = control_lists.root_attributes(dialect, sent.content, _XSI)
    pending.body = f"<Notification {root}>{content}".encode()
    return pending
