"""Who is on a connection, and whether its request may go on to the application."""

import asyncio
import functools
import logging
import math
import time
from collections.abc import Collection
from typing import Protocol

from aiohttp import web

from gridcore.errors import TielineError
from gridcore.http.body import BodyError
from gridcore.http.forwarded import ProxySettings, forwarded_certificate
from gridcore.http.plain import Answer, Request, text_answer
from gridcore.limits import ServerLimits
from gridcore.store import StoreUnavailableError
from gridcore.tls import OPENADR, CertificateError, Peer, Profile, ServerTls

log = logging.getLogger(__name__)

_BURST_SECONDS = 5.0

EXPECTED = (StoreUnavailableError, BodyError, CertificateError)  # which `refusal` puts in words


class Observer(Protocol):
    """Is shown every exchange while it has any client in `watched`."""

    @property
    def watched(self) -> Collection[object]: ...

    async def exchanged(
        self, peer: Peer, request: Request, response: web.StreamResponse | Answer
    ) -> None: ...


class Client:
    """The other end of one connection. `key` is what its rate is counted under."""

    __slots__ = ("expires", "from_proxy", "key", "peer")

    def __init__(self, peer: Peer | None, remote: str, from_proxy: bool = False) -> None:
        self.peer, self.from_proxy = peer, from_proxy
        self.key: bytes | str = peer.lfdi if peer else remote
        self.expires = peer.not_after.timestamp() if peer else math.inf


class Gate:
    def __init__(
        self,
        tls: object,
        limits: ServerLimits,
        proxy: ProxySettings,
        profile: Profile | None,
        observer: Observer | None,
    ) -> None:
        self.limits, self.observer = limits, observer
        self.open_connections = 0
        self._tls, self._proxy = tls, proxy
        self._busy_status = 503 if profile is OPENADR else 429  # OpenADR knows no 429
        self._spacing = 1 / limits.requests_per_second if limits.requests_per_second else 0.0
        self._next_turn: dict[bytes | str, float] = {}
        self._swept = 0.0
        self._forwarded = functools.lru_cache(limits.connections)(
            lambda header: Client(Peer.from_certificate(forwarded_certificate(header), profile), "")
        )

    def client_on(self, transport: asyncio.BaseTransport) -> Client:
        remote, peer = (transport.get_extra_info("peername") or ("",))[0], None
        if isinstance(self._tls, ServerTls):
            peer = self._tls.peer(transport.get_extra_info("ssl_object"))
        return Client(peer, remote, self._proxy.trusts(remote))

    def admit(self, client: Client, request: Request) -> Peer | Answer | None:
        """The caller's certificate, if it has one, or else a refusal."""
        if self.open_connections > self.limits.connections:
            full = "the server has all the connections that it allows"
            return text_answer(503, full, 5, closes=True)
        if client.from_proxy:
            header = request.headers.getall(self._proxy.header, [""])[-1]
            try:
                client = self._forwarded(header) if header else Client(None, "")
            except CertificateError as error:
                return refusal(request, error)
        peer = client.peer
        if peer is not None and (peer.problem or time.time() > client.expires):
            return text_answer(403, f"your certificate is refused: {peer.problem or 'it expired'}")
        if self._spacing and not self._has_turn(client.key):
            rate = self.limits.requests_per_second
            return text_answer(self._busy_status, f"over {rate:g} requests a second; slow down", 1)
        return peer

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


def refusal(request: Request, error: TielineError) -> Answer:
    if isinstance(error, StoreUnavailableError):
        log.error("%s", error)
        return text_answer(503, "the server cannot reach its database; try again", 5)
    if isinstance(error, BodyError):
        log.info("%s %r: %s", request.method, request.path, error)
        return text_answer(error.status, str(error), closes=True)
    return text_answer(403, str(error))
