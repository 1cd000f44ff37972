"""As much XMPP as the profile uses: a client for a VTN's server, and a server for a VEN."""

import asyncio
import base64
import contextlib
import ssl
from collections.abc import Awaitable, Callable
from xml.sax.saxutils import escape, quoteattr

from lxml import etree

from conformance.exchange import Exchange, Message
from conformance.openadr.documents import Doc
from conformance.openadr.payloads import unique

FEATURE = "http://openadr.org/openadr2"
SERVICES = ("EiRegisterParty", "EiEvent", "EiReport", "EiOpt")
DISCO = "http://jabber.org/protocol/disco"
BROKEN = (OSError, EOFError, ValueError, etree.XMLSyntaxError)

_NS = "urn:ietf:params:xml:ns:xmpp"
_STATUS = {"bad-request": 406, "forbidden": 403}  # as HTTP would say it
_MOST_BYTES = 8 << 20

Responder = Callable[[Exchange], Awaitable[bytes]]


def attribute(doc: Doc, name: str) -> str:
    return "" if doc.element is None else doc.element.get(name, "")


def _content(stanza: Doc) -> bytes:
    inner = stanza.one("./*").element
    return b"" if inner is None else etree.tostring(inner, with_tail=False)


class Stream:
    """One connection. `respond` is given each OpenADR request, and returns its answer."""

    def __init__(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, respond: Responder
    ) -> None:
        self._reader, self._writer, self._respond = reader, writer, respond
        self._waiting: dict[str, asyncio.Future[Doc]] = {}
        self.others: list[Doc] = []  # stanzas that hold no payload
        self.jid = self.user = self.domain = ""
        self.certificate: bytes | None = None
        self._restart()

    def _restart(self) -> None:
        self._parser = etree.XMLPullParser(("start", "end"), resolve_entities=False)
        self._depth = 0

    def _write(self, text: str) -> None:
        self._writer.write(text.encode())

    async def _next(self, header: bool = False) -> Doc:
        size = 0
        while size < _MOST_BYTES:
            for event, element in self._parser.read_events():
                self._depth += 1 if event == "start" else -1
                if self._depth == 1 and (event == "end" or header):
                    assert isinstance(element, etree._Element)
                    return Doc(element)
                if self._depth == 0:
                    raise EOFError("the XMPP stream was closed")
            if not (chunk := await self._reader.read(65536)):
                raise EOFError("the XMPP connection was closed")
            size += len(chunk)
            self._parser.feed(chunk)
        raise ValueError("a stanza is too large")

    async def _expect(self, name: str) -> Doc:
        if (found := await self._next()).name != name:
            raise ValueError(f"expected <{name}>, got <{found.name}> {found.one('./*').name}")
        return found

    def _header(self, addresses: str) -> None:
        spaces = "xmlns='jabber:client' xmlns:stream='http://etherx.jabber.org/streams'"
        self._write(f"<?xml version='1.0'?><stream:stream {addresses} version='1.0' {spaces}>")

    async def log_in(self, domain: str, context: ssl.SSLContext) -> None:
        """As a client, by its certificate."""

        async def begin(then: str, answer: str) -> Doc:
            self._restart()
            self._header(f"to={quoteattr(domain)}")
            await self._expect("features")
            self._write(then)
            return await self._expect(answer)

        await begin(f"<starttls xmlns='{_NS}-tls'/>", "proceed")
        await self._writer.start_tls(context, server_hostname=domain)
        await begin(f"<auth xmlns='{_NS}-sasl' mechanism='EXTERNAL'>=</auth>", "success")
        bind = f"<bind xmlns='{_NS}-bind'><resource>{unique('runner')}</resource></bind>"
        self.jid = (await begin(f"<iq type='set' id='bind'>{bind}</iq>", "iq"))["jid"]
        self._write("<presence/>")

    async def admit(self, context: ssl.SSLContext, user: str, domain: str) -> None:
        """As the server of `domain`, let in the client whose certificate names `user`."""

        async def offer(feature: str, wanted: str) -> Doc:
            self._restart()
            await self._next(header=True)
            self._header(f"from={quoteattr(domain)} id='{unique('stream')}'")
            self._write(f"<stream:features>{feature}</stream:features>")
            return await self._expect(wanted)

        await offer(f"<starttls xmlns='{_NS}-tls'><required/></starttls>", "starttls")
        self._write(f"<proceed xmlns='{_NS}-tls'/>")
        await self._writer.start_tls(context)
        self.certificate = self._writer.get_extra_info("ssl_object").getpeercert(True)
        external = f"<mechanisms xmlns='{_NS}-sasl'><mechanism>EXTERNAL</mechanism></mechanisms>"
        claimed = base64.b64decode((await offer(external, "auth")).text.strip("=") + "==").decode()
        self.user, self.domain = claimed.partition("@")[0] or user, domain
        self._write(f"<success xmlns='{_NS}-sasl'/>")
        asked = await offer(f"<bind xmlns='{_NS}-bind'/>", "iq")
        self.jid = f"{user}@{domain}/{asked['resource'] or 'ven'}"
        self._result(asked, f"<bind xmlns='{_NS}-bind'><jid>{escape(self.jid)}</jid></bind>")

    def _iq(self, kind: str, name: str, to: str, sender: str, content: str) -> None:
        pairs = {"type": kind, "id": name, "to": to, "from": sender}
        fields = " ".join(f"{key}={quoteattr(value)}" for key, value in pairs.items() if value)
        content = content.partition("?>")[2] if content.startswith("<?xml") else content
        self._write(f"<iq {fields}>{content}</iq>")

    def _result(self, asked: Doc, content: str) -> None:
        to, sender = (self.jid, attribute(asked, "to")) if self.domain else ("", "")
        self._iq("result", attribute(asked, "id"), to or attribute(asked, "from"), sender, content)

    def _discovery(self, stanza: Doc) -> str:
        query = stanza.one("./query")
        space = query.namespace
        if space == f"{DISCO}#info":
            who = "<identity category='server' type='im'/>"
            return f"<query xmlns='{space}'>{who}<feature var='{FEATURE}'/></query>"
        if space != f"{DISCO}#items" or not self.domain:
            return ""
        items = "".join(
            f"<item jid='{name.lower()}.{self.domain}' node='http://openadr.org/OpenADR2/{name}'/>"
            for name in SERVICES
        )
        return f"<query xmlns='{space}' node={quoteattr(attribute(query, 'node'))}>{items}</query>"

    async def serve(self) -> None:
        """Until the connection ends."""
        with contextlib.suppress(*BROKEN):
            while True:
                stanza = await self._next()
                kind = attribute(stanza, "type")
                if kind in ("result", "error"):
                    waiter = self._waiting.pop(attribute(stanza, "id"), None)
                    if waiter and not waiter.done():
                        waiter.set_result(stanza)
                elif stanza.one("./*").name.startswith("oadr"):
                    start = f"IQ {attribute(stanza, 'to')}"
                    exchange = Exchange(Message(start, [], _content(stanza), from_target=True))
                    exchange.certificate = self.certificate
                    answer = await self._respond(exchange)
                    exchange.response, exchange.status = Message("iq result", [], answer), 200
                    if stanza.name == "iq":
                        self._result(stanza, answer.decode())
                else:
                    self.others.append(stanza)
                    if stanza.name == "iq":
                        self._result(stanza, self._discovery(stanza))

    async def ask(self, to: str, body: bytes, timeout: float, kind: str = "set") -> Exchange:
        exchange, name = Exchange(Message(f"IQ {to}", [], body)), unique("iq")
        waiter = self._waiting[name] = asyncio.get_running_loop().create_future()
        service = f"eievent.{self.domain}" if self.domain else ""
        self._iq(kind, name, to, service, body.decode())
        try:
            async with asyncio.timeout(timeout):
                stanza = await waiter
        except TimeoutError:
            exchange.error, exchange.timed_out = f"silent for {timeout:g} s", True
            return exchange
        fault = stanza.one("./error/*").name
        start = f"iq {attribute(stanza, 'type')} {fault}".strip()
        exchange.response = Message(start, [], _content(stanza), from_target=True)
        exchange.status = _STATUS.get(fault, 500) if attribute(stanza, "type") == "error" else 200
        return exchange

    def close(self) -> None:
        self._writer.transport.abort()
