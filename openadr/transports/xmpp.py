"""XMPP: each request is an iq, and its answer the result. The VTN is a component of the server."""

import asyncio
import contextlib
import logging
import ssl
from collections.abc import Awaitable, Callable
from typing import Any
from urllib.parse import SplitResult
from xml.etree import ElementTree
from xml.sax.saxutils import escape, quoteattr

from slixmpp import JID, ClientXMPP, ComponentXMPP, InvalidJID
from slixmpp.exceptions import XMPPError
from slixmpp.xmlstream.handler import Callback
from slixmpp.xmlstream.matcher.base import MatcherBase

from gridcore.clients.errors import TransportError
from gridcore.errors import TielineError
from openadr.terms import new_id

log = logging.getLogger(__name__)

FEATURE = "http://openadr.org/openadr2"
_SERVICE = "http://openadr.org/OpenADR2/"
_LISTS = (FEATURE + "#services", "http://openadr.org/OpenADR2#services")
_SERVICES = ("EiRegisterParty", "EiEvent", "EiReport", "EiOpt")
_STANZAS = "urn:ietf:params:xml:ns:xmpp-stanzas"
_CONDITIONS = {403: "forbidden", 404: "feature-not-implemented", 406: "bad-request"}
_TIMEOUT = 10.0


class _Where(MatcherBase):
    def match(self, xml: Any) -> bool:
        return bool(self._criteria(xml))


def _payload(stanza: Any) -> ElementTree.Element | None:
    return next((part for part in stanza.xml if part.tag.startswith("{http://openadr.org/")), None)


class _Exchange:
    """Writes stanzas itself, as slixmpp would drop the qualified attribute schemaVersion."""

    def __init__(
        self, stream: Any, receive: Callable[[str, bytes], Awaitable[bytes]], timeout: float
    ) -> None:
        self.online = asyncio.Event()
        self._stream = stream
        self._receive = receive
        self._timeout = timeout
        self._waiting: dict[tuple[str, str], asyncio.Future[Any]] = {}
        self._serving: set[asyncio.Task[None]] = set()
        stream.register_plugin("xep_0030")
        stream.register_plugin("xep_0199")
        stream.add_event_handler("session_start", lambda _: self.online.set())
        stream.add_event_handler("disconnected", lambda _: self.online.clear())
        stream.register_handler(Callback("OpenADR answer", _Where(self._is_answer), self._answered))
        stream.register_handler(Callback("OpenADR request", _Where(self._is_request), self._asked))

    def _is_answer(self, stanza: Any) -> bool:
        key = stanza.xml.get("from"), stanza.xml.get("id")
        return key in self._waiting and stanza.xml.get("type") in ("result", "error")

    def _is_request(self, stanza: Any) -> bool:
        kind = stanza.xml.get("type")
        asks = kind == "set" or (stanza.name == "message" and kind != "error")
        return asks and _payload(stanza) is not None

    def _answered(self, stanza: Any) -> None:
        waiter = self._waiting.pop((stanza.xml.get("from"), stanza.xml.get("id")))
        if not waiter.done():
            waiter.set_result(stanza)

    def _asked(self, stanza: Any) -> None:
        task = asyncio.create_task(self._serve(stanza))
        self._serving.add(task)
        task.add_done_callback(self._serving.discard)

    def _write(self, kind: str, sender: str, to: str, name: str, content: bytes) -> None:
        text = content.decode()
        text = text.partition("?>")[2] if text.startswith("<?xml") else text
        addresses = f"from={quoteattr(sender)} to={quoteattr(to)} id={quoteattr(name)}"
        self._stream.send_raw(f'<iq type="{kind}" {addresses}>{text}</iq>')

    async def _serve(self, stanza: Any) -> None:
        sender, payload, kind = str(stanza["from"]), _payload(stanza), "result"
        assert payload is not None
        payload.tail = None
        try:
            content = await self._receive(sender, ElementTree.tostring(payload))
        except Exception as error:
            if not isinstance(error, TransportError):
                log.exception("a stanza from %s could not be served", sender)
                error = TransportError("the request could not be served", 500)
            log.info("a stanza from %s is refused: %s", sender, error)
            condition = _CONDITIONS.get(error.status or 500, "internal-server-error")
            then = {403: "auth", 404: "cancel", 406: "modify"}.get(error.status or 500, "wait")
            said = f'<text xmlns="{_STANZAS}">{escape(str(error))}</text>'
            fault = f'<error type="{then}"><{condition} xmlns="{_STANZAS}"/>{said}</error>'
            kind, content = "error", fault.encode()
        if stanza.name == "iq" and self.online.is_set():
            self._write(kind, str(stanza["to"]), sender, stanza["id"], content)

    async def send(self, to: str, body: bytes) -> bytes:
        if not self.online.is_set():
            raise TransportError("the XMPP server is not connected")
        try:
            key = str(JID(to)), new_id("iq")
        except InvalidJID as error:
            raise TransportError(f"{to!r} is no JID: {error}", 404) from error
        waiter = self._waiting[key] = asyncio.get_running_loop().create_future()
        try:
            self._write("set", str(self._stream.boundjid), *key, body)
            # Not wait_for, which in Python 3.11 drops a cancellation that meets the answer.
            async with asyncio.timeout(self._timeout):
                stanza = await waiter
        except TimeoutError:
            raise TransportError(f"{to} did not answer in time") from None
        finally:
            self._waiting.pop(key, None)
        if stanza.xml.get("type") == "error":
            faults = {
                part.tag.rpartition("}")[2]: part.text
                for part in stanza.xml.iterfind(f".//{{{_STANZAS}}}*")
            }
            status = next((code for code, name in _CONDITIONS.items() if name in faults), None)
            said = faults.pop("text", None) or ""
            raise TransportError(f"{to} answered {' '.join(faults)}: {said}", status)
        payload = _payload(stanza)
        return b"" if payload is None else ElementTree.tostring(payload)

    async def close(self) -> None:
        self._stream.cancel_connection_attempt()
        if self.online.is_set():
            await self._stream.disconnect(wait=1)
        self._stream.abort()
        # slixmpp leaves its sending task running.
        tasks = [*self._serving, *filter(None, [self._stream._run_out_filters])]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


class Component:
    """The VTN's domain on an XMPP server. All services share its one address."""

    def __init__(
        self,
        domain: str,
        secret: str,
        host: str,
        port: int,
        receive: Callable[[str, bytes], Awaitable[bytes]],
    ) -> None:
        stream: Any = ComponentXMPP
        self._stream = stream = stream(domain, secret, host, port)
        stream.enable_direct_tls = False
        self._exchange = _Exchange(stream, receive, _TIMEOUT)
        self._staying: asyncio.Task[None] | None = None
        self.send = self._exchange.send
        stream.add_event_handler("stream_error", self._refused)

    def _refused(self, error: Any) -> None:
        log.error("the XMPP server refuses the VTN (%s); check [openadr.xmpp]", error["condition"])

    def start(self) -> None:
        self._staying = asyncio.create_task(self._stay(), name="xmpp")

    async def _stay(self) -> None:
        stream = self._stream
        discovery, domain = stream.plugin["xep_0030"], stream.boundjid
        await discovery.add_feature(FEATURE, jid=domain)
        for node in _LISTS:
            for name in _SERVICES:
                await discovery.add_item(domain.full, name, node, _SERVICE + name, domain)
        while True:
            lost = stream.disconnected
            stream.connect()  # it backs off by itself until the server answers
            await asyncio.shield(lost)
            await asyncio.sleep(2)

    async def close(self) -> None:
        if self._staying is not None:
            self._staying.cancel()
            await asyncio.wait([self._staying])
        await self._exchange.close()


class XmppLink:
    """A VEN's way to its VTN: it logs in by its certificate, and discovers the services."""

    def __init__(
        self,
        jid: str,
        url: SplitResult,
        tls: ssl.SSLContext,
        receive: Callable[[bytes], Awaitable[bytes]],
        timeout: float,
        ping: float,
    ) -> None:
        self.jid = jid if "/" in jid else f"{jid}/ven"
        self._server = url.hostname, url.port or 5222
        self._vtn = url.path.strip("/").lower()
        self._receive = receive
        self._timeout = timeout
        self._ping = ping
        self._services: dict[str, str] = {}
        self._problem = "no answer in time"
        self._staying: asyncio.Task[None] | None = None
        try:
            stream: Any = ClientXMPP(self.jid, "", sasl_mech="EXTERNAL")
        except InvalidJID as error:
            raise TielineError(f"{jid!r} is no JID, such as ven-1@xmpp.example") from error
        self._stream = stream
        stream.ssl_context, stream.enable_direct_tls = tls, False
        self._exchange = _Exchange(stream, self._from_vtn, timeout)
        for event in ("connection_failed", "failed_all_auth", "ssl_invalid_chain"):
            stream.add_event_handler(event, lambda why, event=event: self._note(event, why))

    def _note(self, event: str, why: object) -> None:
        self._problem = f"{event.replace('_', ' ')} {why or ''}".strip()

    async def _from_vtn(self, sender: str, body: bytes) -> bytes:
        if JID(sender).bare != self._vtn and sender not in self._services.values():
            raise TransportError("only the VTN may send to this VEN", 403)
        return await self._receive(body)

    async def _log_in(self) -> None:
        stream, discovery = self._stream, self._stream.plugin["xep_0030"]
        if not self._exchange.online.is_set():
            stream.abort()
            stream.connect(*self._server)
            try:
                async with asyncio.timeout(self._timeout):
                    await self._exchange.online.wait()
            except TimeoutError:
                stream.cancel_connection_attempt()
                raise TransportError(f"cannot log in as {self.jid}: {self._problem}") from None
            await discovery.add_feature(FEATURE)
            stream.send_presence()
        try:
            about = await discovery.get_info(JID(self._vtn), timeout=self._timeout)
            listed = await discovery.get_items(JID(self._vtn), _LISTS[0], timeout=self._timeout)
        except XMPPError as error:
            raise TransportError(f"{self._vtn} cannot be discovered: {error.condition}") from None
        if FEATURE not in about["disco_info"]["features"]:
            raise TransportError(f"{self._vtn} does not offer OpenADR")
        items = listed["disco_items"]["items"]
        self._services = {(node or "").rpartition("/")[2]: str(jid) for jid, node, _ in items}

    async def _stay(self) -> None:
        """Pushes need a connection even while the VEN has nothing to say."""
        stream = self._stream
        while True:
            await asyncio.sleep(self._ping)
            try:
                if self._exchange.online.is_set():
                    await stream.plugin["xep_0199"].ping(timeout=self._timeout)
                else:
                    await self._log_in()
            except (XMPPError, TransportError) as error:
                log.warning("%s has lost its XMPP server: %s", self.jid, error)
                stream.abort()

    async def post(self, service: str, body: bytes) -> bytes:
        self._staying = self._staying or asyncio.create_task(self._stay(), name="xmpp")
        if not (self._services and self._exchange.online.is_set()):
            await self._log_in()
        if service not in self._services:
            raise TransportError(f"{self._vtn} lists no {service}", 404)
        return await self._exchange.send(self._services[service], body)

    async def close(self) -> None:
        if self._staying is not None:
            self._staying.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await self._staying
        if self._exchange.online.is_set():
            self._stream.send_presence(ptype="unavailable")
        await self._exchange.close()
