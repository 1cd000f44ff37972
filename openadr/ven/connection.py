"""The VEN's side of the wire: payloads out and in, by HTTP or XMPP, signed or not."""

import logging
import time
from collections.abc import Awaitable, Callable
from urllib.parse import urlsplit

from aiohttp import ClientConnectorError, ClientSSLError, web

from gridcore import binding
from gridcore.binding import MessageError, Model
from gridcore.clients.errors import TransportError
from gridcore.clients.hosts import hosts_of, is_among
from gridcore.clients.inbox import Inbox
from gridcore.clients.retry import http_date
from gridcore.clients.setup import server_url
from gridcore.errors import TielineError, import_extra
from gridcore.identity import Identity, parse_fingerprint
from gridcore.lifetime import Running
from gridcore.tls import OPENADR, Peer, ServerTls, explain, openadr_client_context
from openadr import codec
from openadr import model as m
from openadr.signatures import SignatureError, Verifier, sign
from openadr.transports import Link, http
from openadr.ven.clock import VtnClock
from openadr.ven.settings import VenSettings
from openadr.wire.payloads import name_of, service_of
from openadr.wire.salvage import Received, salvage

log = logging.getLogger(__name__)

_LARGEST_PUSH = 16 * 1024 * 1024
_MOST_REDIRECTS = 3


def _not_connected(url: str, error: ClientConnectorError) -> str:
    """aiohttp's own words show the SSLContext's address, and OpenSSL's codes."""
    cause = error.__cause__ if isinstance(error.__cause__, OSError) else error
    if isinstance(error, ClientSSLError):
        return f"{url}: {explain(cause, OPENADR, 'server')}"
    return f"{url} cannot be reached: {cause.strerror or 'it hung up'}"


class Connection(Running):
    def __init__(
        self,
        identity: Identity,
        url: str | None,
        settings: VenSettings,
        on_push: Callable[[Received], Awaitable[Model | None]],
    ) -> None:
        self._url = urlsplit(server_url(identity, url, ("https", "xmpp"), "https://host:8444"))
        self.by_xmpp = self._url.scheme == "xmpp"
        if self.by_xmpp and (settings.sign or not settings.jid or not self._url.path.strip("/")):
            raise TielineError(
                "XMPP needs a `jid` and xmpp://HOST:PORT/VTN-DOMAIN, and cannot sign"
            )
        self.address = ""  # where the VTN pushes to
        self.clock: VtnClock | None = None  # it is told each answer's Date
        self._identity = identity
        self._settings = settings
        self._on_push = on_push
        self._verifier = Verifier(settings.signature_window, self._wall_time)
        pin = settings.vtn_fingerprint
        # The certificates known to be the VTN's. Any VEN's would also pass under the roots.
        self._vtn = {parse_fingerprint(pin)} if pin else set()
        self._link: Link | None = None
        self._inbox = Inbox()

    async def start(self) -> None:
        settings = self._settings
        tls = openadr_client_context(self._identity, fingerprint=settings.vtn_fingerprint)
        if self.by_xmpp:
            import_extra("slixmpp", "xmpp")
            from openadr.transports.xmpp import XmppLink

            link = XmppLink(
                settings.jid or "", self._url, tls, self._receive, settings.timeout, settings.ping
            )
            self._link, self.address = link, link.jid
            return
        if settings.listen is not None:
            await self._listen(*settings.listen)
        url = http.base_url(self._url.geturl())
        session = http.new_session(settings.timeout)
        self._link = http.HttpLink(session, url, tls, settings.compress, _MOST_REDIRECTS)
        self._link.seen = self._vtn
        self._link.now = lambda: self.clock.time() if self.clock and self.clock.is_known else None

    async def close(self) -> None:
        await self._inbox.close()
        if self._link is not None:
            await self._link.close()

    def _wall_time(self) -> float:
        """Signatures go by the machine's clock, less what it is known to be wrong by."""
        return time.time() + (self.clock.skew if self.clock and self.clock.is_known else 0)

    def _seal(self, payload: Model) -> bytes:
        if self._settings.sign:
            return sign(payload, self._identity.credential, self._wall_time())
        return codec.write(payload)

    def _unseal(self, body: bytes) -> Received:
        root = binding.parse(body)
        try:
            received = Received(codec.read(root).model)
        except MessageError as fault:
            received = salvage(root, fault)
        if self._settings.sign:
            if root.find("{*}Signature") is None:
                raise SignatureError("it is unsigned, and this VEN requires signatures")
            self._verifier.verify(root, self._vtn)
        return received

    async def send(self, payload: Model) -> Received:
        """The answer, whose model is None if it was empty. Raises TransportError."""
        link, clock = self._link, self.clock
        assert link is not None
        began = clock.monotonic() if clock else 0
        try:
            body = await link.post(service_of(payload) or "", self._seal(payload))
        except TransportError as error:
            if not isinstance(cause := error.__cause__, ClientConnectorError):
                raise
            raise TransportError(_not_connected(self._url.geturl(), cause)) from cause
        try:
            received = self._unseal(body) if body.strip() else Received(None)
        except (MessageError, SignatureError) as error:
            raise TransportError(f"the answer to {name_of(payload)} is refused: {error}") from error
        if clock:
            date = http_date(link.date) if isinstance(link, http.HttpLink) else None
            received.is_old = clock.hear_date(date, clock.monotonic() - began)
        return received

    async def _receive(self, body: bytes) -> bytes:
        try:
            pushed = self._unseal(body)
        except MessageError as error:
            raise TransportError(str(error), 406) from error
        except SignatureError as error:
            raise TransportError(str(error), 403) from error
        if pushed.refusal:
            raise TransportError(str(pushed.refusal), 406)
        flawed, model = pushed.unreadable, pushed.model
        readable = isinstance(model, m.OadrDistributeEvent) and model.oadr_event
        if flawed and not (readable or any(each.cancelled for each in flawed)):
            raise TransportError(flawed[0].cause, 406)
        answer = await self._on_push(pushed)
        return b"" if answer is None else self._seal(answer)

    async def _listen(self, host: str, port: int) -> None:
        tls = ServerTls.openadr(self._identity.credential, self._identity.roots)

        async def handle(request: web.BaseRequest) -> web.StreamResponse:
            try:
                if http.service_called(request) in (None, "OadrPoll", "EiOpt"):
                    raise TransportError("a 2.0b VEN has no such service", 404)
                self._require_vtn(tls.peer(request.get_extra_info("ssl_object")))
                body = await request.clone(client_max_size=_LARGEST_PUSH).read()
                return http.xml_response(await self._receive(body))
            except TransportError as error:
                log.warning("a push is refused: %s", error)
                return http.refusal(error)

        origin = await self._inbox.open(handle, tls.context, host, port)
        self.address = self._settings.listen_url or f"{origin}/"

    def _require_vtn(self, peer: Peer | None) -> None:
        if peer is None or peer.problem:
            raise TransportError((peer and peer.problem) or "no certificate was presented", 403)
        if peer.fingerprint not in self._vtn:
            named = is_among(self._url.hostname or "", hosts_of(peer.der), wildcards=False)
            if self._settings.vtn_fingerprint or not named:
                raise TransportError(f"the certificate {peer.fingerprint} is not the VTN's", 403)
            self._vtn.add(peer.fingerprint)
