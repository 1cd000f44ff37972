"""Tells subscribers of changes. It sends the present state, so retries need no queue."""

import ssl
from dataclasses import dataclass
from functools import partial
from typing import Any

import aiohttp
from sqlalchemy import select, update

from gridcore import callback_targets as targets
from gridcore.devices import registry, reports
from gridcore.devices.tables import devices
from gridcore.http import Site
from gridcore.identity import lfdi_of
from gridcore.store import Snapshot, Transaction
from gridcore.store.outbox import DeliveryError
from gridcore.tls import sep2_client_context
from gridcore.vocabulary import Device
from ieee2030_5 import codec
from ieee2030_5 import model as m
from ieee2030_5.server import dispatch_events, documents, media, rendering
from ieee2030_5.server.sets import subscription
from ieee2030_5.server.sets.subscription import ResourceSnapshot
from ieee2030_5.server.tables import CANCELLED_SUBSCRIPTION, subscribers
from ieee2030_5.server.view import ServerContext, View, is_withdrawn, trust_in

_CHANGED, _CANCELLED, _DELETED = 0, 1, 4
_TIMEOUT = aiohttp.ClientTimeout(total=20)


@dataclass
class PendingNotification:
    """What one look at a subscription found to do."""

    href: str
    device: Device
    snapshot: ResourceSnapshot | None = None  # None ends the subscription
    uri: str = ""
    body: bytes | None = None
    content_type: str = ""
    pinned: bytes | None = None  # the subscriber's certificate, if it is self-signed
    again: float | None = None


class Notifier:
    def __init__(self, context: ServerContext) -> None:
        self._context = context
        self._site: Site | None = None
        self._session: aiohttp.ClientSession | None = None
        self._contexts: dict[bytes | None, ssl.SSLContext] = {}

    def renew(self, site: Site) -> None:
        self._site = site
        self._contexts.clear()

    def start(self, site: Site) -> None:
        self.renew(site)
        resolver = targets.GuardedResolver(self._context.core.callback_targets)
        self._session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(resolver=resolver, limit=0),
            cookie_jar=aiohttp.DummyCookieJar(),
            timeout=_TIMEOUT,
        )

    async def close(self) -> None:
        if self._session is not None:
            await self._session.close()

    async def send(self, href: str, failing_for: float) -> float | None:
        store = self._context.core.store
        pending = await dispatch_events.when_issued(
            self._context, lambda outdated: store.read(partial(self._look, href, outdated))
        )
        if not isinstance(pending, PendingNotification):
            return pending
        dropped = None
        if pending.body is not None:
            try:
                if not await self._post(pending):
                    dropped = "its listener answered 400"
            except DeliveryError as error:
                if failing_for < self._context.settings.notification_patience:
                    raise
                dropped = str(error)
        return await store.write(
            partial(_record_outcome, pending, dropped), registry.locks_of(pending.device)
        )

    def _look(
        self, href: str, outdated: set[int], db: Snapshot
    ) -> PendingNotification | float | None:
        """What to do, or else when to look again."""
        settings = self._context.settings
        cancelled = CANCELLED_SUBSCRIPTION.label("cancelled")
        query = select(subscribers, cancelled, devices.c.pinned, devices.c.certificate).join(
            devices
        )
        row = db.execute(query.where(subscribers.c.href == href)).first()
        device = row and registry.find_one(db, id=row.device_id)
        if not (row and device):
            return None
        if is_withdrawn(device) or registry.is_revoked(
            db, registry.credential_of(device.lfdi, None)
        ):
            return None  # it watches the device's own key, so it wakes if access returns
        stored = documents.get(db, href)
        asked = stored.model if stored else documents.decode("Subscription", row.cancelled)
        view = View(self._context, db, trust_in(device, row.pinned), device, outdated=outdated)
        view = view.fresh_copy(media.edition_of(asked.level))
        pending = PendingNotification(href, device, uri=asked.notification_uri)
        pending.pinned = row.certificate if row.pinned else None
        lapses = row.renewed + (settings.subscription_seconds or float("inf"))
        if stored is None or lapses <= db.time:
            return self._with_body(pending, view, asked, _CANCELLED)
        pending.snapshot = subscription.look(view, asked)
        if pending.snapshot is None:
            return self._with_body(pending, view, asked, _DELETED)
        if (again := min(pending.snapshot.until, lapses)) < float("inf"):
            pending.again = again
        if pending.snapshot.digest == row.digest or not pending.snapshot.meets_condition:
            return pending
        if row.notified is not None and db.time < row.notified + settings.notification_spacing:
            return float(row.notified + settings.notification_spacing)
        return self._with_body(pending, view, asked, _CHANGED)

    def _with_body(
        self, pending: PendingNotification, view: View, asked: Any, status: int
    ) -> PendingNotification:
        notification = m.Notification(
            subscribed_resource=asked.subscribed_resource,
            status=status,
            subscription_uri=self._context.url + pending.href,
            created_date_time=view.now,
        )
        path = subscription.subscribed_path(view, asked)
        if status == _CHANGED and path and (asked.limit or path.resource.is_list):
            notification.resource = rendering.render(view, path, {"l": str(asked.limit)})
        encoding: codec.Encoding = "exi" if asked.encoding else "xml"
        pending.body = codec.write(notification, view.edition, view.extension, encoding=encoding)
        pending.content_type = media.content_type(encoding, view.edition)
        return pending

    def _tls_context(self, pinned: bytes | None) -> ssl.SSLContext:
        if pinned not in self._contexts:
            assert self._site is not None
            self._contexts[pinned] = sep2_client_context(
                self._site.credentials[0],
                ssl.DER_cert_to_PEM_cert(pinned).encode() if pinned else self._site.roots,
                lfdi=lfdi_of(pinned) if pinned else None,
            )
        return self._contexts[pinned]

    async def _post(self, pending: PendingNotification) -> bool:
        """Whether the subscriber wants it. Raises DeliveryError if it cannot be asked."""
        assert self._session is not None
        if problem := targets.refusal(pending.uri, self._context.core.callback_targets):
            raise DeliveryError(problem)
        try:
            async with self._session.post(
                pending.uri,
                data=pending.body,
                headers={"Content-Type": pending.content_type},
                ssl=self._tls_context(pending.pinned),
                allow_redirects=False,
            ) as response:
                status = response.status
        except (aiohttp.ClientError, OSError, ValueError) as error:
            cause = str(error) or type(error).__name__
            raise DeliveryError(f"cannot notify {pending.uri}: {cause}") from error
        if status != 400 and not 200 <= status < 300:
            raise DeliveryError(f"{pending.uri} answered {status}")
        return status != 400


def _record_outcome(
    pending: PendingNotification, dropped: str | None, tx: Transaction
) -> float | None:
    known = {"digest": pending.snapshot.digest} if pending.snapshot else {}
    sent = {} if pending.body is None else {"notified": tx.time}
    this = update(subscribers).where(subscribers.c.href == pending.href)
    if not tx.execute(this.values(href=pending.href, **known, **sent)).rowcount:
        return None
    if pending.snapshot is None or dropped:
        subscription.forget(tx, pending.href)
        if dropped:
            message = f"the subscription {pending.href} was dropped: {dropped}"
            reports.record_warnings(tx, pending.device, [message])
        return None
    # What it has only now begun to watch may have changed since the look, so look again.
    return tx.time if subscription.watch(tx, pending.href, pending.snapshot.keys) else pending.again
