"""The VEN's side of the wire: payloads out and in, by HTTP or XMPP, signed or not."""

import asyncio
import ipaddress
import logging
from collections.abc import Awaitable, Callable
from urllib.parse import urlsplit

from aiohttp import web
from cryptography import x509

from gridcore import binding
from gridcore.binding import MessageError, Model
from gridcore.errors import TielineError, import_extra
from gridcore.identity import Identity, parse_fingerprint
from gridcore.tls import Peer, ServerTls, openadr_client_context
from openadr import codec
from openadr.errors import TransportError
from openadr.signatures import SignatureError, Verifier, sign
from openadr.transports import Link, http
from openadr.ven.settings import VenSettings
from openadr.wire.payloads import name_of, service_of

log = logging.getLogger(__name__)

_LARGEST_PUSH = 16 * 1024 * 1024


def _names(certificate: bytes, host: str) -> bool:
    try:
        extensions = x509.load_der_x509_certificate(certificate).extensions
        names = extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except (ValueError, x509.ExtensionNotFound):
        return False
    try:
        return ipaddress.ip_address(host) in names.get_values_for_type(x509.IPAddress)
    except ValueError:
        return host in (name.lower() for name in names.get_values_for_type(x509.DNSName))


class Connection:
    def __init__(
        self,
        identity: Identity,
        url: str,
        settings: VenSettings,
        on_push: Callable[[Model], Awaitable[Model | None]],
    ) -> None:
        try:
            self._url = urlsplit(url)
            valid = self._url.scheme in ("https", "xmpp") and self._url.port != 0
            valid = valid and bool(self._url.hostname)
        except ValueError:
            valid = False
        if not valid:
            raise TielineError(f"{url!r} is not a VTN's URL, such as https://vtn.example:8444")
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
        self._server: tuple[asyncio.Server, web.Server] | None = None

    async def open(self) -> None:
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
        if self._server is not None:
            self._server[0].close()
            self._server[1].pre_shutdown()
            await self._server[1].shutdown(1)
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
        body = await self._link.post(service_of(payload) or "", self._seal(payload))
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

        server = web.Server(handle, access_log=None)
        try:
            loop = asyncio.get_running_loop()
            self._server = await loop.create_server(server, host, port, ssl=tls.context), server
        except OSError as error:
            raise TielineError(f"cannot listen on {host} port {port}: {error.strerror}") from error
        port = self._server[0].sockets[0].getsockname()[1]
        named = f"[{host}]" if ":" in host else host
        self.address = self._settings.push_url or f"https://{named}:{port}/"

    def _require_vtn(self, peer: Peer | None) -> None:
        if peer is None or peer.problem:
            raise TransportError((peer and peer.problem) or "no certificate was presented", 403)
        if peer.fingerprint not in self._vtn:
            if self._settings.vtn_fingerprint or not _names(peer.der, self._url.hostname or ""):
                raise TransportError(f"the certificate {peer.fingerprint} is not the VTN's", 403)
            self._vtn.add(peer.fingerprint)
