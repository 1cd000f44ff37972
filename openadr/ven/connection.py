"""The VEN's side of the wire: payloads out and in, by HTTP or XMPP, signed or not."""

import logging
from collections.abc import Awaitable, Callable
from urllib.parse import urlsplit

from aiohttp import ClientConnectorError, ClientSSLError, web

from gridcore import binding
from gridcore.binding import MessageError, Model
from gridcore.clients.errors import TransportError
from gridcore.clients.hosts import hosts_of, is_among
from gridcore.clients.inbox import Inbox
from gridcore.clients.setup import server_url
from gridcore.errors import TielineError, import_extra
from gridcore.identity import Identity, parse_fingerprint
from gridcore.lifetime import Running
from gridcore.tls import OPENADR, Peer, ServerTls, explain, openadr_client_context
from openadr import codec
from openadr.signatures import SignatureError, Verifier, sign
from openadr.transports import Link, http
from openadr.ven.settings import VenSettings
from openadr.wire.payloads import name_of, service_of

log = logging.getLogger(__name__)

_LARGEST_PUSH = 16 * 1024 * 1024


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
        on_push: Callable[[Model], Awaitable[Model | None]],
    ) -> None:
        self._url = urlsplit(server_url(identity, url, ("https", "xmpp"), "https://host:8444"))
        self.by_xmpp = self._url.scheme == "xmpp"
        if self.by_xmpp and (settings.sign or not settings.jid or not self._url.path.strip("/")):
            raise TielineError(
                "XMPP needs a `jid` and xmpp://HOST:PORT/VTN-DOMAIN, and cannot sign"
            )
        self.address = ""  # where the VTN pushes to
        self._identity = identity
        self._settings = settings
        self._on_push = on_push
        self._verifier = Verifier(settings.signature_window)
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
        self._link = http.HttpLink(http.new_session(settings.timeout), url, tls, settings.compress)
        self._link.seen = self._vtn

    async def close(self) -> None:
        await self._inbox.close()
        if self._link is not None:
            await self._link.close()

    def _seal(self, payload: Model) -> bytes:
        credential = self._identity.credential
        return sign(payload, credential) if self._settings.sign else codec.write(payload)

    def _unseal(self, body: bytes) -> Model:
        root = binding.parse(body)
        message = codec.read(root)
        if self._settings.sign:
            if not message.signed:
                raise SignatureError("it is unsigned, and this VEN requires signatures")
            self._verifier.verify(root, self._vtn)
        return message.model

    async def send(self, payload: Model) -> Model | None:
        """Raises TransportError."""
        assert self._link is not None
        try:
            body = await self._link.post(service_of(payload) or "", self._seal(payload))
        except TransportError as error:
            if not isinstance(cause := error.__cause__, ClientConnectorError):
                raise
            raise TransportError(_not_connected(self._url.geturl(), cause)) from cause
        try:
            return self._unseal(body) if body.strip() else None
        except (MessageError, SignatureError) as error:
            raise TransportError(f"the answer to {name_of(payload)} is refused: {error}") from error

    async def _receive(self, body: bytes) -> bytes:
        try:
            payload = self._unseal(body)
        except MessageError as error:
            raise TransportError(str(error), 406) from error
        except SignatureError as error:
            raise TransportError(str(error), 403) from error
        answer = await self._on_push(payload)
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
