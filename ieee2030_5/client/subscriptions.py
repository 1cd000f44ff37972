"""Subscribing to what the client watches, and the listener that takes the notifications."""

from __future__ import annotations

import logging
import math
from urllib.parse import urlsplit

from aiohttp import web

from gridcore.binding import MessageError
from gridcore.clients.errors import TransportError
from gridcore.clients.inbox import Inbox
from gridcore.tls import ServerTls
from ieee2030_5 import model as m
from ieee2030_5.client.connection import items_of
from ieee2030_5.client.poller import Poller
from ieee2030_5.client.session import Session

log = logging.getLogger(__name__)

_RENEWAL = 86_400
_UNCONDITIONAL = (1, 3)
_LARGEST_NOTIFICATION = 4 * 1024 * 1024


class Subscriptions:
    """A notification only says what to read again, so a forged one can command nothing."""

    def __init__(self, session: Session, poller: Poller) -> None:
        self.address = ""
        self._session, self._poller = session, poller
        self._held: dict[str, str | None] = {}  # by resource, where its subscription is
        self._refused: set[str] = set()
        self._inbox = Inbox()
        self.due = math.inf

    async def listen(self, host: str, port: int) -> None:
        identity = self._session.identity
        self._tls = ServerTls.sep2(identity.credential, identity.roots)
        origin = await self._inbox.open(self._handle, self._tls.context, host, port)
        self.address = self._session.settings.listen_url or f"{origin}/notify"

    async def close(self) -> None:
        await self._inbox.close()

    def doubt(self) -> None:
        """Poll once and subscribe anew, as the server may have dropped them."""
        for url in self._held:
            if url in self._poller.watched:
                self._poller.watched[url].subscribed = False
                self._poller.expire(url)
        self._refused.clear()

    async def maintain(self, link: m.Link | None) -> None:
        """Subscribe to what allows it, and end what is no longer watched."""
        if link is None or not self.address:
            return
        now, connection = self._session.clock.time(), self._session.connection
        if self.due <= now:
            self.doubt()
        if not now < self.due < math.inf:
            self.due = now + _RENEWAL
        for url in [url for url in self._held if url not in self._poller.watched]:
            await self._end(self._held.pop(url))
        for url, one in list(self._poller.watched.items()):
            offered = getattr(one.model, "subscribable", None) in _UNCONDITIONAL
            if not offered or one.subscribed or url in self._refused:
                continue
            old = self._held.setdefault(url, None)  # a notification may outrun the answer
            try:
                self._held[url] = await connection.send("POST", link, self._subscription(url))
            except TransportError as error:
                if error.is_outage:
                    raise
                if error.status == 409 and await self._adopt(link, url):
                    continue
                log.warning("polling instead of subscribing: %s", error)
                self._refused.add(url)
                continue
            self._held[url] = self._held[url] or old
            if old != self._held[url]:
                await self._end(old)
            one.subscribed = True
            self._poller.expire(url)  # it may have changed before the subscription began

    async def _adopt(self, link: m.Link, url: str) -> bool:
        """Some servers refuse a repeat. It stands if it names this listener."""
        connection = self._session.connection
        for one in items_of(await connection.get(link, m.SubscriptionList)):
            if (connection.locate(one.subscribed_resource), one.notification_uri) == (
                url,
                self.address,
            ):
                self._held[url], self._poller.watched[url].subscribed = one.href, True
                return True
        return False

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
            message = self._session.connection.decode(body, request.headers, m.Notification)
            path = urlsplit(message.model.subscribed_resource).path
        except (MessageError, ValueError) as error:
            log.warning("a notification is refused: %s", error)
            self.doubt()  # the server ends a subscription that is answered with 400
            self._session.talk.set()
            return web.Response(status=400)
        urls = [url for url in self._held if urlsplit(url).path == path]
        if not urls:
            return web.Response(status=400)
        self._poller.expire(*urls)
        if message.model.status:  # the server has ended it, and the links may have changed
            for url in urls:
                self._held.pop(url)
                self._refused.add(url)
                if url in self._poller.watched:
                    self._poller.watched[url].subscribed = False
            self._poller.expire()
        self._session.talk.set()
        return web.Response(status=201)
