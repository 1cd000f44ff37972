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
from ieee2030_5.server import documents, media, rendering
from ieee2030_5.server.sets import subscription
from ieee2030_5.server.sets.subscription import Sight
from ieee2030_5.server.tables import subscribers
from ieee2030_5.server.view import Host, View, is_withdrawn, trust_in

_CHANGED, _CANCELLED, _DELETED = 0, 1, 4
_TIMEOUT = aiohttp.ClientTimeout(total=20)


@dataclass
class _Errand:
    """What one look at a subscription found to do."""

    href: str
    device: Device
    sight: Sight | None = None  # None ends the subscription
    uri: str = ""
    body: bytes | None = None
    content_type: str = ""
    pinned: bytes | None = None  # the subscriber's certificate, if it is self-signed
    again: float | None = None


class Notifier:
    def __init__(self, host: Host) -> None:
        self._host = host
        self._site: Site | None = None
        self._session: aiohttp.ClientSession | None = None
        self._contexts: dict[bytes | None, ssl.SSLContext] = {}

    def renew(self, site: Site) -> None:
        self._site = site
        self._contexts.clear()

    def start(self, site: Site) -> None:
        self.renew(site)
        resolver = targets.GuardedResolver(self._host.core.callback_targets)
        self._session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(resolver=resolver, limit=0),
            cookie_jar=aiohttp.DummyCookieJar(),
            timeout=_TIMEOUT,
        )

    async def close(self) -> None:
        if self._session is not None:
            await self._session.close()

    async def send(self, href: str, failing_for: float) -> float | None:
        store = self._host.core.store
        errand = await store.read(partial(self._look, href))
        if not isinstance(errand, _Errand):
            return errand
        dropped = None
        if errand.body is not None:
            try:
                if not await self._post(errand):
                    dropped = "its listener answered 400"
            except DeliveryError as error:
                if failing_for < self._host.settings.notification_patience:
                    raise
                dropped = str(error)
        return await store.write(partial(_conclude, errand, dropped))

    def _look(self, href: str, db: Snapshot) -> _Errand | float | None:
        """What to do, or else when to look again."""
        settings = self._host.settings
        query = select(subscribers, devices.c.pinned, devices.c.certificate).join(devices)
        row = db.execute(query.where(subscribers.c.href == href)).first()
        device = row and registry.find_one(db, id=row.device_id)
        if not (row and device):
            return None
        if is_withdrawn(device) or registry.is_revoked(
            db, registry.credential_of(device.lfdi, None)
        ):
            return None  # it watches the device's own key, so it wakes if access returns
        stored = documents.get(db, href)
        asked = stored.model if stored else documents.decode("Subscription", row.farewell)
        view = View(self._host, db, trust_in(device, row.pinned), device)
        view = view.afresh(media.edition_of(asked.level))
        errand = _Errand(href, device, uri=asked.notification_uri)
        errand.pinned = row.certificate if row.pinned else None
        lapses = row.renewed + (settings.subscription_seconds or float("inf"))
        if stored is None or lapses <= db.time:
            return self._with_body(errand, view, asked, _CANCELLED)
        errand.sight = subscription.look(view, asked)
        if errand.sight is None:
            return self._with_body(errand, view, asked, _DELETED)
        if (again := min(errand.sight.until, lapses)) < float("inf"):
            errand.again = again
        if errand.sight.digest == row.digest or not errand.sight.meets_condition:
            return errand
        if row.notified is not None and db.time < row.notified + settings.notification_spacing:
            return float(row.notified + settings.notification_spacing)
        return self._with_body(errand, view, asked, _CHANGED)

    def _with_body(self, errand: _Errand, view: View, asked: Any, status: int) -> _Errand:
        notification = m.Notification(
            subscribed_resource=asked.subscribed_resource,
            status=status,
            subscription_uri=self._host.url + errand.href,
            created_date_time=view.now,
        )
        place = subscription.subscribed_place(view, asked)
        if status == _CHANGED and place and (asked.limit or place.resource.is_list):
            notification.resource = rendering.present(view, place, {"l": str(asked.limit)})
        encoding: codec.Encoding = "exi" if asked.encoding else "xml"
        errand.body = codec.write(notification, view.edition, view.extension, encoding=encoding)
        errand.content_type = media.content_type(encoding, view.edition)
        return errand

    def _context(self, pinned: bytes | None) -> ssl.SSLContext:
        if pinned not in self._contexts:
            assert self._site is not None
            self._contexts[pinned] = sep2_client_context(
                self._site.credentials[0],
                ssl.DER_cert_to_PEM_cert(pinned).encode() if pinned else self._site.roots,
                lfdi=lfdi_of(pinned) if pinned else None,
            )
        return self._contexts[pinned]

    async def _post(self, errand: _Errand) -> bool:
        """Whether the subscriber wants it. Raises DeliveryError if it cannot be asked."""
        assert self._session is not None
        if problem := targets.refusal(errand.uri, self._host.core.callback_targets):
            raise DeliveryError(problem)
        try:
            async with self._session.post(
                errand.uri,
                data=errand.body,
                headers={"Content-Type": errand.content_type},
                ssl=self._context(errand.pinned),
                allow_redirects=False,
            ) as response:
                status = response.status
        except (aiohttp.ClientError, OSError, ValueError) as error:
            cause = str(error) or type(error).__name__
            raise DeliveryError(f"cannot notify {errand.uri}: {cause}") from error
        if status != 400 and not 200 <= status < 300:
            raise DeliveryError(f"{errand.uri} answered {status}")
        return status != 400


def _conclude(errand: _Errand, dropped: str | None, tx: Transaction) -> float | None:
    known = {"digest": errand.sight.digest} if errand.sight else {}
    sent = {} if errand.body is None else {"notified": tx.time}
    this = update(subscribers).where(subscribers.c.href == errand.href)
    if not tx.execute(this.values(href=errand.href, **known, **sent)).rowcount:
        return None
    if errand.sight is None or dropped:
        subscription.forget(tx, errand.href)
        if dropped:
            message = f"the subscription {errand.href} was dropped: {dropped}"
            reports.record_warnings(tx, errand.device, [message])
        return None
    # What it has only now begun to watch may have changed since the look, so look again.
    return tx.time if subscription.watch(tx, errand.href, errand.sight.keys) else errand.again
