"""One port: accepts connections, identifies their certificates, and keeps clients in bounds."""

import asyncio
import contextlib
import errno
import functools
import logging
import os
import socket
import ssl
import time
from collections import Counter
from collections.abc import Awaitable, Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, cast

from aiohttp import web
from aiohttp.http_exceptions import BadHttpMethod

from gridcore.errors import TielineError
from gridcore.http.body import BodyError
from gridcore.http.forwarded import ProxySettings, forwarded_certificate
from gridcore.limits import ServerLimits
from gridcore.store import StoreUnavailableError
from gridcore.tls import OPENADR, CertificateError, Credential, Peer, Profile, ServerTls

log = logging.getLogger(__name__)

# `peer` is None when no certificate was presented. One that has a problem never gets this far.
Application = Callable[[web.BaseRequest, Peer | None], Awaitable[web.StreamResponse]]

_BACKLOG = 4096
_DRAIN_SECONDS = 10.0
_BURST_SECONDS = 5.0


@dataclass(frozen=True)
class Site:
    """Where a protocol server is reached, and how it proves itself when it calls a device."""

    url: str  # scheme, host and port, with no slash at the end
    host: str  # the address that it is bound to
    credentials: Sequence[Credential]
    roots: bytes
    shared: bool = False  # other workers listen on the same ports


class Observer(Protocol):
    """Is shown every exchange while it has any client in `watched`."""

    @property
    def watched(self) -> Collection[object]: ...

    async def exchanged(
        self, peer: Peer, request: web.BaseRequest, response: web.StreamResponse
    ) -> None: ...


def _plain(status: int, text: str, retry_after: int | None = None) -> web.Response:
    headers = {"X-Content-Type-Options": "nosniff"}
    if retry_after is not None:
        headers["Retry-After"] = str(retry_after)
    return web.Response(status=status, text=text + "\n", headers=headers)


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

    __slots__ = (
        *("client", "expires", "from_proxy", "listener", "peer"),
        *("head_due", "head_timer", "serving"),
    )

    def __init__(self, listener: "Listener", server: web.Server) -> None:
        loop = asyncio.get_running_loop()
        options: dict[str, Any] = {"access_log": None}
        super().__init__(
            server, loop=loop, keepalive_timeout=listener.limits.idle_seconds, **options
        )
        self.listener = listener
        self.peer: Peer | None = None
        self.client: bytes | str = ""
        self.expires = float("inf")
        self.from_proxy = False
        self.serving = False
        self.head_due: float | None = None  # while the head of a request is awaited
        self.head_timer: asyncio.TimerHandle | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        listener = self.listener
        listener.open_connections += 1
        remote = (transport.get_extra_info("peername") or ("",))[0]
        self.from_proxy = listener.proxy.trusts(remote)
        if isinstance(listener.tls, ServerTls):
            self.peer = listener.tls.peer(transport.get_extra_info("ssl_object"))
        self.client = self.peer.lfdi if self.peer else remote
        if self.peer:
            self.expires = self.peer.not_after.timestamp()
        super().connection_made(transport)
        self._await_head()

    def connection_lost(self, exc: BaseException | None) -> None:
        self.listener.open_connections -= 1
        if self.head_timer is not None:
            self.head_timer.cancel()
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        if data and not self.serving and self.head_due is None:
            self._await_head()
        super().data_received(data)

    def _await_head(self) -> None:
        seconds = self.listener.limits.header_seconds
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
        response = _plain(501 if isinstance(exc, BadHttpMethod) else 400, f"bad request: {cause}")
        response.force_close()
        return response


class Listener:
    """Serves one application on one port, over mutual TLS, one-way TLS or none."""

    def __init__(
        self,
        application: Application,
        tls: ServerTls | ssl.SSLContext | None,
        limits: ServerLimits,
        *,
        proxy: ProxySettings | None = None,
        profile: Profile | None = None,
        observer: Observer | None = None,
    ) -> None:
        self.tls = tls
        self.limits = limits
        self.proxy = proxy or ProxySettings()
        self.open_connections = 0
        self.port = 0
        self.answered: Counter[int] = Counter()  # by status
        self._observer = observer
        self._application = application
        self._busy_status = 503 if profile is OPENADR else 429  # OpenADR knows no 429
        self._spacing = 1 / limits.requests_per_second if limits.requests_per_second else 0.0
        self._next_turn: dict[bytes | str, float] = {}
        self._swept = 0.0
        self._forwarded = functools.lru_cache(limits.connections)(
            lambda header: Peer.from_certificate(forwarded_certificate(header), profile)
        )
        self._http: web.Server | None = None
        self._socket: asyncio.Server | None = None

    async def bind(self, host: str, port: int, *, shared: bool = False) -> None:
        """Take the port, or a free one for 0. Requests are served after `serve`."""
        http = self._http = web.Server(self._handle)
        secure: dict[str, Any] = {}
        if self.tls is not None:
            context = self.tls.context if isinstance(self.tls, ServerTls) else self.tls
            secure = {"ssl": context, "ssl_handshake_timeout": self.limits.header_seconds}
        taken = take_port(host, port, shared=shared)
        self.port = taken.getsockname()[1]
        self._socket = await asyncio.get_running_loop().create_server(
            lambda: _Connection(self, http),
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
        if self._http is not None:
            self._http.pre_shutdown()
            await self._http.shutdown(_DRAIN_SECONDS)

    async def _handle(self, request: web.BaseRequest) -> web.StreamResponse:
        response = await self._answer(request)
        self.answered[response.status] += 1
        if not request.content.is_eof() and "Content-Encoding" in request.headers:
            # aiohttp would drain the body for ten seconds, decompressing all the while.
            response.force_close()
            with contextlib.suppress(ConnectionError):
                await response.prepare(request)
                await response.write_eof()
            request.protocol.force_close()
        return response

    async def _answer(self, request: web.BaseRequest) -> web.StreamResponse:
        connection = cast(_Connection, request.protocol)
        connection.serving, connection.head_due = True, None
        try:
            if self.open_connections > self.limits.connections:
                full = _plain(503, "the server has all the connections that it allows", 5)
                full.force_close()
                return full
            peer, client, expires = connection.peer, connection.client, connection.expires
            if connection.from_proxy:
                header = request.headers.getall(self.proxy.header, [""])[-1]
                peer, client, expires = None, "", float("inf")
                if header:
                    peer = self._forwarded(header)
                    client, expires = peer.lfdi, peer.not_after.timestamp()
            now = time.time()
            if peer is not None and (peer.problem or now > expires):
                return _plain(403, f"your certificate is refused: {peer.problem or 'it expired'}")
            if self._spacing and not self._has_turn(client):
                rate = self.limits.requests_per_second
                return _plain(self._busy_status, f"over {rate:g} requests a second; slow down", 1)
            response = await self._application(request, peer)
            if peer is not None and self._observer is not None and self._observer.watched:
                await self._observer.exchanged(peer, request, response)
            return response
        except StoreUnavailableError as error:
            log.error("%s", error)
            return _plain(503, "the server cannot reach its database; try again", 5)
        except BodyError as error:
            log.info("%s %r: %s", request.method, request.path, error)
            refusal = _plain(error.status, str(error))
            refusal.force_close()
            return refusal
        except CertificateError as error:
            return _plain(403, str(error))
        finally:
            connection.serving = False

    def _has_turn(self, client: bytes | str) -> bool:
        """The generic cell rate algorithm: a steady rate, with some seconds' worth as a burst."""
        now = time.monotonic()
        if now - self._swept > 60:
            self._swept = now
            self._next_turn = {key: turn for key, turn in self._next_turn.items() if turn > now}
        turn = max(self._next_turn.get(client, now), now)
        if turn - now >= _BURST_SECONDS:
            return False
        self._next_turn[client] = turn + self._spacing
        return True
