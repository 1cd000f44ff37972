"""One port: accepts connections, identifies their certificates, and keeps clients in bounds."""

import asyncio
import contextlib
import errno
import logging
import os
import socket
import ssl
import time
from collections import Counter
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

from aiohttp import web
from aiohttp.http_exceptions import BadHttpMethod

from gridcore.errors import TielineError
from gridcore.http.forwarded import ProxySettings
from gridcore.http.front import Front, PlainApplication, PlainConnection
from gridcore.http.gate import EXPECTED, Client, Gate, Observer, refusal
from gridcore.http.plain import Answer, text_answer
from gridcore.limits import ServerLimits
from gridcore.tls import Credential, Peer, Profile, ServerTls

log = logging.getLogger(__name__)

# `peer` is None when no certificate was presented. One that has a problem never gets this far.
Application = Callable[[web.BaseRequest, Peer | None], Awaitable[web.StreamResponse | Answer]]

_BACKLOG = 4096
_DRAIN_SECONDS = 10.0


@dataclass(frozen=True)
class Site:
    """Where a protocol server is reached, and how it proves itself when it calls a device."""

    url: str  # scheme, host and port, with no slash at the end
    host: str  # the address that it is bound to
    credentials: Sequence[Credential]
    roots: bytes
    shared: bool = False  # other workers listen on the same ports


def take_port(host: str, port: int, *, shared: bool = False, listen: bool = True) -> socket.socket:
    """`shared` lets other processes take it too, and the system spreads connections over them."""
    try:
        family, kind, _, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        with contextlib.ExitStack() as unless_taken:
            taken = unless_taken.enter_context(socket.socket(family, kind))
            if os.name == "posix":
                taken.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            if shared:
                taken.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
            if host == "::":
                taken.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
            taken.bind(address)
            if listen:
                taken.listen(_BACKLOG)
            unless_taken.pop_all()
    except OSError as error:
        in_use = error.errno == errno.EADDRINUSE
        cause = "it is in use; stop what holds it or choose another" if in_use else error.strerror
        raise TielineError(f"cannot listen on {host} port {port}: {cause}") from error
    return taken


class _Connection(web.RequestHandler):
    """Knows its client, and closes if a request's head takes too long to arrive."""

    __slots__ = ("client", "gate", "head_due", "head_timer", "serving")

    def __init__(self, gate: Gate, server: web.Server, client: Client | None = None) -> None:
        loop = asyncio.get_running_loop()
        options: dict[str, Any] = {"access_log": None}
        super().__init__(server, loop=loop, keepalive_timeout=gate.limits.idle_seconds, **options)
        self.gate, self.client = gate, client
        self.serving = False
        self.head_due: float | None = None  # while the head of a request is awaited
        self.head_timer: asyncio.TimerHandle | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.gate.open_connections += 1
        self.client = self.client or self.gate.client_on(transport)
        super().connection_made(transport)
        self._await_head()

    def connection_lost(self, exc: BaseException | None) -> None:
        self.gate.open_connections -= 1
        if self.head_timer is not None:
            self.head_timer.cancel()
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        if data and not self.serving and self.head_due is None:
            self._await_head()
        super().data_received(data)

    def _await_head(self) -> None:
        seconds = self.gate.limits.header_seconds
        self.head_due = time.monotonic() + seconds
        if self.head_timer is None:  # one timer serves many requests, which is cheaper
            self.head_timer = asyncio.get_running_loop().call_later(seconds, self._check_head)

    def _check_head(self) -> None:
        self.head_timer = None
        if self.head_due is None:
            return
        if (left := self.head_due - time.monotonic()) > 0:
            self.head_timer = asyncio.get_running_loop().call_later(left, self._check_head)
        else:
            self.force_close()

    def handle_error(
        self,
        request: web.BaseRequest,
        status: int = 500,
        exc: BaseException | None = None,
        message: str | None = None,
    ) -> web.StreamResponse:
        if status != 400:
            return super().handle_error(request, status, exc, message)
        cause = " ".join((message or "").split())[:200]
        log.info("malformed HTTP from %s: %r", request.remote, cause)
        status = 501 if isinstance(exc, BadHttpMethod) else 400
        return text_answer(status, f"bad request: {cause}", closes=True).for_aiohttp()


class Listener:
    """Serves one application on one port, over mutual TLS, one-way TLS or none.

    `plain` is the same application, if it can also take requests that aiohttp has not read.
    """

    def __init__(
        self,
        application: Application,
        tls: ServerTls | ssl.SSLContext | None,
        limits: ServerLimits,
        *,
        proxy: ProxySettings | None = None,
        profile: Profile | None = None,
        observer: Observer | None = None,
        plain: PlainApplication | None = None,
    ) -> None:
        self.tls = tls
        self.limits = limits
        self.port = 0
        self.answered: Counter[int] = Counter()  # by status
        self._gate = Gate(tls, limits, proxy or ProxySettings(), profile, observer)
        self._application, self._plain = application, plain
        self._front: Front | None = None
        self._http: web.Server | None = None
        self._socket: asyncio.Server | None = None

    @property
    def open_connections(self) -> int:
        return self._gate.open_connections

    async def bind(self, host: str, port: int, *, shared: bool = False) -> None:
        """Take the port, or a free one for 0. Requests are served after `serve`."""
        self._http = web.Server(self._handle)
        connection: Callable[..., asyncio.Protocol] = partial(_Connection, self._gate, self._http)
        if self._plain is not None:
            self._front = Front(self._plain, self._gate, self.answered, connection)
            connection = partial(PlainConnection, self._front)
        secure: dict[str, Any] = {}
        if self.tls is not None:
            context = self.tls.context if isinstance(self.tls, ServerTls) else self.tls
            secure = {"ssl": context, "ssl_handshake_timeout": self.limits.header_seconds}
        taken = take_port(host, port, shared=shared)
        self.port = taken.getsockname()[1]
        if self._front is not None:
            self._front.sweep()
        self._socket = await asyncio.get_running_loop().create_server(
            connection,
            sock=taken,
            backlog=_BACKLOG,
            start_serving=False,
            **secure,
        )

    async def serve(self) -> None:
        if self._socket is not None:
            await self._socket.start_serving()

    async def close(self) -> None:
        """Stop accepting, and let the requests under way finish."""
        if self._socket is not None:
            self._socket.close()
        if self._front is not None:
            await self._front.close(_DRAIN_SECONDS)
        if self._http is not None:
            self._http.pre_shutdown()
            await self._http.shutdown(_DRAIN_SECONDS)

    async def _handle(self, request: web.BaseRequest) -> web.StreamResponse:
        answer = await self._answer(request)
        response = answer.for_aiohttp() if isinstance(answer, Answer) else answer
        self.answered[response.status] += 1
        if not request.content.is_eof() and "Content-Encoding" in request.headers:
            # aiohttp would drain the body for ten seconds, decompressing all the while.
            response.force_close()
            with contextlib.suppress(ConnectionError):
                await response.prepare(request)
                await response.write_eof()
            request.protocol.force_close()
        return response

    async def _answer(self, request: web.BaseRequest) -> web.StreamResponse | Answer:
        connection, observer = cast(_Connection, request.protocol), self._gate.observer
        connection.serving, connection.head_due = True, None
        try:
            assert connection.client is not None
            if isinstance(peer := self._gate.admit(connection.client, request), Answer):
                return peer
            response = await self._application(request, peer)
            if peer is not None and observer is not None and observer.watched:
                await observer.exchanged(peer, request, response)
            return response
        except EXPECTED as error:
            return refusal(request, error)
        finally:
            connection.serving = False
