"""Serves a connection for as long as its requests are plain, and then hands it to aiohttp.

That halves the cost of a request, and the memory of an idle connection.
"""

import asyncio
import contextlib
import logging
import math
import socket
import time
from collections import Counter
from collections.abc import Awaitable, Callable
from typing import Protocol, cast

from gridcore.http import plain
from gridcore.http.gate import EXPECTED, Client, Gate, refusal
from gridcore.http.plain import Answer, PlainRequest, text_answer
from gridcore.tls import Peer

log = logging.getLogger(__name__)

_FAILED = text_answer(500, "the server failed; its log says why", closes=True)


class PlainApplication(Protocol):
    """An application that needs no more of a request than a PlainRequest has."""

    def takes(self, request: PlainRequest) -> bool:
        """False for one whose answer is a stream."""

    def answer(self, request: PlainRequest, peer: Peer | None) -> Answer | Awaitable[Answer]:
        """At once, if the answer is in memory."""


class Front:
    """What the plain connections of one port share."""

    def __init__(
        self,
        application: PlainApplication,
        gate: Gate,
        answered: Counter[int],
        successor: Callable[[Client], asyncio.Protocol],
    ) -> None:
        self.application, self.gate, self.answered = application, gate, answered
        self.successor = successor
        self.longest_body = min(plain.LONGEST_BODY, gate.limits.body_bytes)
        self.connections: set[PlainConnection] = set()
        self.serving: set[asyncio.Task[None]] = set()
        self.is_closing = False
        self._sweeping: asyncio.TimerHandle | None = None

    def sweep(self) -> None:
        """One timer for all connections, which is cheaper than one for each."""
        now, limits = time.monotonic(), self.gate.limits
        for connection in [one for one in self.connections if one.due <= now]:
            connection.time_out()
        pause = min(limits.header_seconds, limits.body_seconds, limits.idle_seconds, 20) / 10
        self._sweeping = asyncio.get_running_loop().call_later(pause, self.sweep)

    async def close(self, patience: float) -> None:
        self.is_closing = True
        if self._sweeping:
            self._sweeping.cancel()
        for connection in [one for one in self.connections if not one.is_serving]:
            connection.transport.close()
        if self.serving:
            _, late = await asyncio.wait(self.serving, timeout=patience)
            for task in late:
                task.cancel()
        for connection in list(self.connections):
            connection.transport.close()


class PlainConnection(asyncio.Protocol):
    __slots__ = (
        *("_client", "_front", "_is_full", "_is_paused", "_successor", "_unread"),
        *("due", "is_serving", "transport"),
    )

    transport: asyncio.Transport
    _client: Client

    def __init__(self, front: Front) -> None:
        self._front = front
        self._successor: asyncio.Protocol | None = None
        self._unread = b""
        self._is_full = self._is_paused = self.is_serving = False
        self.due = time.monotonic() + front.gate.limits.header_seconds

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        front, self.transport = self._front, cast(asyncio.Transport, transport)
        front.gate.open_connections += 1
        front.connections.add(self)
        self._client = front.gate.client_on(transport)
        with contextlib.suppress(OSError, AttributeError):
            transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        if front.is_closing:
            self.transport.close()

    def connection_lost(self, exc: Exception | None) -> None:
        if self._successor is not None:
            self._successor.connection_lost(exc)
        else:
            self._front.gate.open_connections -= 1
            self._front.connections.discard(self)

    def pause_writing(self) -> None:
        self._is_full = True
        if self._successor is not None:
            self._successor.pause_writing()

    def resume_writing(self) -> None:
        self._is_full = False
        if self._successor is not None:
            self._successor.resume_writing()
        else:
            asyncio.get_running_loop().call_soon(self._go_on)

    def data_received(self, data: bytes) -> None:
        if self._successor is not None:
            self._successor.data_received(data)
        elif self.is_serving or self._is_full:
            self._unread += data
            self._pause()
        elif self._unread:
            data, self._unread = self._unread + data, b""
            self._take(data, is_new=False)
        elif data:
            self._take(data, is_new=True)

    def time_out(self) -> None:
        self.due = math.inf
        if self._is_full:
            self.transport.abort()
        elif self._unread:
            seconds = self._front.gate.limits.body_seconds
            late = f"the body did not arrive within {seconds:g} s"
            self._send(text_answer(408, late), closes=True)
        else:
            self.transport.close()

    def _pause(self) -> None:
        """A client that sends ahead of its answers waits in its own buffers."""
        if not (self._is_paused or self.transport.is_closing()):
            self._is_paused = True
            self.transport.pause_reading()

    def _go_on(self) -> None:
        if self.is_serving or self._is_full or self._successor or self.transport.is_closing():
            return
        data, self._unread = self._unread, b""
        if self._is_paused:
            self._is_paused = False
            self.transport.resume_reading()
        if data:
            self._take(data, is_new=True)

    def _take(self, data: bytes, is_new: bool) -> None:
        front, request = self._front, plain.parse(data)
        if (
            request is None
            or request.head.length > front.longest_body
            or len(data) > request.size  # the client does not wait for its answers
            or not front.application.takes(request)
        ):
            self._hand_over(data)
            return
        if len(data) < request.size:
            self._unread = data
            if is_new:
                self.due = time.monotonic() + front.gate.limits.body_seconds
            return
        request.transport = self.transport
        peer = front.gate.admit(self._client, request)
        if isinstance(peer, Answer):
            self._send(peer, request.head.closes)
            return
        try:
            answer = front.application.answer(request, peer)
        except Exception as error:
            answer = _failure(request, error)
        observer = front.gate.observer
        if isinstance(answer, Answer) and not (observer and observer.watched):
            self._send(answer, request.head.closes)
            return
        self.is_serving, self.due = True, math.inf
        task = asyncio.create_task(self._serve(request, peer, answer))
        front.serving.add(task)

    async def _serve(
        self, request: PlainRequest, peer: Peer | None, coming: Answer | Awaitable[Answer]
    ) -> None:
        front = self._front
        try:
            answer = coming if isinstance(coming, Answer) else await coming
            if peer is not None and front.gate.observer and front.gate.observer.watched:
                await front.gate.observer.exchanged(peer, request, answer)
        except Exception as error:
            answer = _failure(request, error)
        except asyncio.CancelledError:
            self.transport.close()
            raise
        finally:
            front.serving.discard(cast("asyncio.Task[None]", asyncio.current_task()))
        self.is_serving = False
        self._send(answer, request.head.closes)
        if self._is_paused:
            self._go_on()

    def _send(self, answer: Answer, closes: bool) -> None:
        front, transport = self._front, self.transport
        closes = closes or answer.closes or front.is_closing
        try:
            data = plain.serialize(answer, closes)
        except ValueError:
            log.exception("an answer cannot be sent")
            answer, closes, data = _FAILED, True, plain.serialize(_FAILED, True)
        front.answered[answer.status] += 1
        self.due = time.monotonic() + front.gate.limits.idle_seconds
        if not transport.is_closing():
            transport.write(data)
            if closes:
                self._unread = b""
                transport.close()

    def _hand_over(self, data: bytes) -> None:
        front = self._front
        front.connections.discard(self)
        front.gate.open_connections -= 1
        self._successor = front.successor(self._client)
        self._successor.connection_made(self.transport)
        self._successor.data_received(data)


def _failure(request: PlainRequest, error: Exception) -> Answer:
    if isinstance(error, EXPECTED):
        return refusal(request, error)
    log.error("%s %r failed", request.method, request.path, exc_info=error)
    return _FAILED
