"""Subscribing to what the client watches, and the listener that takes the notifications."""

from __future__ import annotations

import logging
import math
from collections import defaultdict
from functools import partial
from urllib.parse import urlsplit

from aiohttp import web

from gridcore.binding import MessageError
from gridcore.binding.errors import shown
from gridcore.clients.errors import TransportError
from gridcore.clients.inbox import Inbox
from gridcore.errors import TielineError
from gridcore.tls import ServerTls
from ieee2030_5 import model as m
from ieee2030_5.client.connection import items_of
from ieee2030_5.client.pacing import Pacer, Part
from ieee2030_5.client.poller import Poller, Watched
from ieee2030_5.client.session import Session

log = logging.getLogger(__name__)

_RENEWAL = 86_400
_BURST, _SPACING = 10, 30  # a server should notify of a resource at most every 30 s
_ALL, _LOST = "all", "lost"
_UNCONDITIONAL = (1, 3)
_LARGEST_NOTIFICATION = 4 * 1024 * 1024


class Subscriptions:
    """A notification only says what to read again, so a forged one can command nothing."""

    def __init__(self, session: Session, pacer: Pacer, poller: Poller) -> None:
        self.address = ""
        self._session, self._pacer, self._poller = session, pacer, poller
        self._held: dict[str, str | None] = {}  # by resource, where its subscription is
        self._refused: set[str] = set()
        self._parts: dict[str, Part] = defaultdict(Part)
        self._inbox = Inbox()
        self._renewal = self._retry = math.inf
        self._notified: dict[str, float] = {}  # by resource or _ALL or _LOST, when to act on it
        self._allowance_full: dict[str, float] = {}

    @property
    def due(self) -> float:
        return min(self._renewal, self._retry, *self._notified.values())

    async def listen(self, host: str, port: int) -> None:
        identity = self._session.identity
        if not identity.roots:
            raise TielineError(
                f"{identity.folder} has no ca.pem, so it cannot tell who sends a notification; "
                "add the server's root, or poll instead of listening"
            )
        self._tls = ServerTls.sep2(identity.credential, identity.roots)
        origin = await self._inbox.open(self._handle, self._tls.context, host, port)
        self.address = self._session.settings.listen_url or f"{origin}/notify"

    async def close(self) -> None:
        await self._inbox.close()

    def doubt(self) -> None:
        """Poll once and subscribe anew, as the server may have dropped them."""
        for url in self._held:
            if (one := self._poller.watched.get(url)) and one.subscribed:
                one.subscribed = False
                self._poller.expire(url)
        self._refused.clear()

    def take_notifications(self) -> None:
        """Have the poller read what was notified, as far as the allowance goes."""
        for key in [key for key, at in self._notified.items() if self._pacer.is_due(at)]:
            del self._notified[key]
            if key == _LOST:
                self.doubt()
            elif key == _ALL:
                self._poller.expire()
            else:
                self._poller.expire(key)

    def _notify(self, *keys: str) -> None:
        """A burst is acted on at once, and a flood only at intervals."""
        now = self._session.clock.monotonic()
        for key in keys:
            if key not in self._notified:
                full = max(now, self._allowance_full.get(key, now)) + _SPACING
                self._allowance_full[key], self._notified[key] = full, full - _BURST * _SPACING
        self._pacer.heard_from_server()
        self._session.wake_sync.set()

    async def maintain(self, link: m.Link | None) -> None:
        """Subscribe to what allows it, and end what is no longer watched."""
        pacer, watched, self._retry = self._pacer, self._poller.watched, math.inf
        if link is None or not self.address:
            self._renewal = math.inf
            return
        if pacer.is_due(self._renewal):
            self.doubt()
        if pacer.is_due(self._renewal) or self._renewal == math.inf:
            self._renewal = self._session.clock.monotonic() + _RENEWAL
        for url in [url for url in self._held if url not in watched]:
            if pacer.may_try(self._parts[url]):
                self._allowance_full.pop(url, None)
                await pacer.attempt(self._parts.pop(url), partial(self._end, self._held.pop(url)))
        # CSIP-AUS's test procedures expect a program's controls before its default.
        for url, one in sorted(watched.items(), key=lambda w: w[1].kind is m.DefaultDERControl):
            offered = getattr(one.model, "subscribable", None) in _UNCONDITIONAL
            if not offered or one.subscribed or url in self._refused:
                continue
            if pacer.may_try(part := self._parts[url]):
                await pacer.attempt(part, partial(self._subscribe, link, url, one))
            if not (one.subscribed or part.task or url in self._refused):
                self._retry = min(self._retry, part.not_before)

    async def _subscribe(self, link: m.Link, url: str, one: Watched) -> None:
        part = self._parts[url]
        old = self._held.setdefault(url, None)  # a notification may outrun the answer
        try:
            new = await self._post(link, url) or old
        except TransportError as error:
            if not self._pacer.failed(part, error):
                if not part.backoff.failures:
                    log.warning("polling instead of subscribing: %s", error)
                self._pacer.hold_back(part)
                if error.is_final or not (error.is_outage or (error.status or 0) >= 500):
                    self._refused.add(url)
            return
        self._pacer.succeeded(part)
        part.backoff.reset()
        self._held[url], one.subscribed = new, True
        self._poller.expire(url)  # it may have changed before the subscription began
        if old != new:
            await self._end(old)

    async def _post(self, link: m.Link, url: str) -> str | None:
        connection = self._session.connection
        try:
            return await connection.send("POST", link, self._subscription(url))
        except TransportError as error:
            if error.status != 409:
                raise
            # Some servers refuse a repeat. It stands if it names this listener.
            for one in items_of(await connection.get(link, m.SubscriptionList)):
                about = connection.locate(one.subscribed_resource)
                if (about, one.notification_uri) == (url, self.address):
                    return connection.locate(one.href) if one.href else None
            raise

    async def _end(self, subscription: str | None) -> None:
        try:
            if subscription:
                await self._session.connection.delete(subscription)
        except TransportError as error:
            log.info("%s", error)  # its next notification gets 400, which ends it too

    def _subscription(self, url: str) -> m.Subscription:
        connection, parts = self._session.connection, urlsplit(url)
        is_local = parts[:2] == urlsplit(connection.url)[:2]
        return m.Subscription(
            subscribed_resource=parts.path if is_local else url.partition("?")[0],
            encoding=int(connection.settings.encoding == "exi"),
            level="+S1" if connection.edition == "2018" else "+S2",
            limit=1,
            notification_uri=self.address,
        )

    async def _handle(self, request: web.BaseRequest) -> web.Response:
        peer = self._tls.peer(request.get_extra_info("ssl_object"))
        if (
            peer is None
            or peer.problem
            or self._session.settings.server_lfdi not in (None, peer.lfdi)
        ):
            return web.Response(status=403)
        if request.method != "POST":
            return web.Response(status=405, headers={"Allow": "POST"})
        try:
            body = await request.clone(client_max_size=_LARGEST_NOTIFICATION).read()
            notice = self._session.connection.decode(body, request.headers, m.Notification)[0].model
            urls = self._concerned(notice)
        except (MessageError, ValueError) as error:
            log.warning("a notification is refused: %s", error)
            self._notify(_LOST)  # the server ends a subscription that is answered with 400
            return web.Response(status=400)
        self._notify(*urls)
        if notice.status:  # the server has ended it, and the links may have changed
            # It is polled, but stays held: envoy says 4 of one deleted item, and goes on notifying.
            for url in urls:
                self._refused.add(url)
                if url in self._poller.watched:
                    self._poller.watched[url].subscribed = False
            self._notify(_ALL)
        return web.Response(status=201)

    def _concerned(self, notice: m.Notification) -> list[str]:
        """The resources to read again. Raises ValueError if it is about none that is wanted."""
        path = urlsplit(notice.subscribed_resource).path
        if exact := [url for url in self._held if urlsplit(url).path == path]:
            return exact
        # Some servers name the resource by another of its addresses, so any of ours may be meant.
        names = {urlsplit(url).path.rpartition("/")[2] for url in self._held}
        kinds = {one.kind for url, one in self._poller.watched.items() if url in self._held}
        ours = {urlsplit(location).path for location in self._held.values() if location}
        is_renamed = urlsplit(notice.subscription_uri).path not in ours
        if path.rpartition("/")[2] in names or (is_renamed and type(notice.resource) in kinds):
            return list(self._held)
        raise ValueError(f"nothing like {shown(path)} is subscribed to")
