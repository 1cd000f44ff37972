"""A VTN for one VEN: it answers by itself, and sends what a case gives it."""

import asyncio
import contextlib
import ssl
from collections import deque
from collections.abc import Callable

from conformance import tls
from conformance.exchange import Exchange
from conformance.http import Answer, ListenError, listening
from conformance.openadr import payloads as p
from conformance.openadr import xmpp
from conformance.openadr.certificates import Issuer
from conformance.openadr.documents import Doc, theirs
from conformance.openadr.party import ECC_SUITE, PATH, PATH_A, PROFILE_A, RSA_SUITE, signed
from conformance.suite import Run

VTN_ID = "Runner-VTN"


class MockVtn:
    def __init__(
        self, run: Run, issuer: Issuer, roots: bytes, ven_id: str, mode: tuple[str, bool]
    ) -> None:
        self._run, self.issuer, self.roots = run, issuer, roots
        self.mode, (self.transport, self.signs) = mode, mode
        self.ven_id, self.registration_id = ven_id, p.unique("reg")
        self.poll_seconds = max(1, round(5 * run.options.pace))
        self.record: Callable[[Exchange], Exchange] = lambda exchange: exchange
        self.heard: list[Doc] = []
        self.mail: deque[bytes] = deque()
        self.fetched: dict[bytes, int] = {}  # how much had been heard when a poll took each
        self.events: list[p.Event] = []
        self.embedded: dict[str, Callable[[Doc], str]] = {}  # more for the answer to a payload
        self.stream: xmpp.Stream | None = None
        self.spent = False  # the VEN must be started again
        self.stack = contextlib.AsyncExitStack()
        self._listener = self.stack
        self.url, self.port = "", 0

    def context(self, suites: str = f"{ECC_SUITE}:{RSA_SUITE}:{tls.ANY_SUITE}") -> ssl.SSLContext:
        return tls.server_context(self.issuer.vtn, self.roots, suites)

    async def open(self, port: int) -> None:
        self.port, host = port, self._run.options.host
        if self.transport != "xmpp":
            self._listener = await self.stack.enter_async_context(contextlib.AsyncExitStack())
            await self.listen(self.context())
            return
        try:
            server = await asyncio.start_server(self._connected, host, port)
        except OSError as error:
            raise ListenError(host, port, error) from error
        self.stack.callback(server.close)
        self.port = server.sockets[0].getsockname()[1]
        self.url = f"xmpp://{host}:{self.port}/{host}"

    async def listen(self, context: ssl.SSLContext) -> None:
        """From now on, shake hands like this."""
        await self._listener.aclose()
        listener = listening(self._posted, context, self._run.options.host, self.port)
        opened = await self._listener.enter_async_context(listener)
        path = PATH_A if self.transport == PROFILE_A else PATH
        self.url, self.port = opened.url + path, opened.port

    async def _connected(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        stream = xmpp.Stream(reader, writer, self._respond)
        self.stack.callback(stream.close)
        with contextlib.suppress(*xmpp.BROKEN):
            await stream.admit(self.context(), self.ven_id, self._run.options.host)
            self.stream = stream
            await stream.serve()
        stream.close()

    async def _posted(self, exchange: Exchange) -> Answer:
        return 200, dict(p.XML), await self._respond(exchange)

    def sealed(self, body: bytes) -> bytes:
        return signed(body, self.issuer.vtn[0]) if self.signs and body else body

    async def _respond(self, exchange: Exchange) -> bytes:
        self.heard.append(asked := theirs(self.record(exchange)))
        if asked.name == "oadrPoll" and self.mail:
            self.fetched[body := self.mail.popleft()] = len(self.heard)
            return body
        if self.transport == PROFILE_A:
            return self._answer_a(asked)
        return self.sealed(self._answer(asked))

    def _answer_a(self, asked: Doc) -> bytes:
        echo, now = asked["requestID"], self._run.options.clock.time()
        if asked.name == "oadrRequestEvent":
            return p.distribution(self.events, now, VTN_ID, p.unique("req"), echo, p.payload_a)
        return p.payload_a("oadrResponse", p.outcome(echo))

    def _answer(self, asked: Doc) -> bytes:
        echo = asked["requestID"]
        match asked.name:
            case "oadrQueryRegistration":
                return self._registration(echo, "")
            case "oadrCreatePartyRegistration":
                ids = p.leaf("ei:registrationID", self.registration_id) + p.ven(self.ven_id)
                return self._registration(echo, ids)
            case "oadrRequestEvent":
                now = self._run.options.clock.time()
                return p.distribution(self.events, now, VTN_ID, p.unique("req"), echo)
            case "oadrResponse":
                return b""
        more = self.embedded.pop(asked.name, lambda _: "")(asked)
        plain = p.payload("oadrResponse", p.outcome(echo), p.ven(self.ven_id))
        return p.acknowledgement(asked, self.ven_id, more) or plain

    def _registration(self, echo: str, ids: str) -> bytes:
        ways = (
            p.tag("o:oadrTransport", p.leaf("o:oadrTransportName", n))
            for n in ("simpleHttp", "xmpp")
        )
        profile = p.leaf("o:oadrProfileName", "2.0b"), p.tag("o:oadrTransports", *ways)
        return p.payload(
            "oadrCreatedPartyRegistration",
            p.outcome(echo) + ids + p.leaf("ei:vtnID", VTN_ID),
            p.tag("o:oadrProfiles", p.tag("o:oadrProfile", *profile)),
            p.span("o:oadrRequestedOadrPollFreq", self.poll_seconds),
        )

    def named(self, name: str, since: int = 0) -> list[Doc]:
        return [doc for doc in self.heard[since:] if doc.name == name]

    @property
    def registration(self) -> Doc:
        return [Doc(None), *self.named("oadrCreatePartyRegistration")][-1]

    @property
    def metadata(self) -> Doc:
        return [Doc(None), *self.named("oadrRegisterReport")][-1]
