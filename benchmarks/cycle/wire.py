"""Bare HTTP over mutual TLS. Nothing here comes from Tieline."""

import asyncio
import re
import ssl
import time
from collections.abc import Callable
from pathlib import Path
from typing import cast

CIPHER = "ECDHE-ECDSA-AES128-CCM8:@SECLEVEL=0"

_LENGTH = re.compile(rb"\r\nContent-Length: (\d+)", re.IGNORECASE).search
_LOCATION = re.compile(rb"\r\nLocation: (\S+)", re.IGNORECASE).search
_GET = b"GET %b HTTP/1.1\r\nHost: localhost\r\nAccept: application/sep+xml\r\n\r\n"
_SEND = (
    b"%b %b HTTP/1.1\r\nHost: localhost\r\nAccept: application/sep+xml\r\n"
    b"Content-Type: application/sep+xml\r\nContent-Length: %d\r\n\r\n%b"
)


def tls_for(identity: Path, *, server: bool = False) -> ssl.SSLContext:
    """A client does not verify the server: that would only slow the load down."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if server else ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    context.maximum_version = ssl.TLSVersion.TLSv1_2
    context.set_ciphers(CIPHER)
    context.load_cert_chain(identity / "cert.pem", identity / "key.pem")
    return context


class _Messages(asyncio.Protocol):
    transport: asyncio.Transport
    _unread = b""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        data = self._unread = self._unread + data
        if (end := data.find(b"\r\n\r\n")) < 0:
            return
        length = _LENGTH(data, 0, end)
        if len(data) >= end + 4 + (int(length[1]) if length else 0):
            self._unread = b""
            self.received(data[:end], data[end + 4 :])

    def received(self, head: bytes, body: bytes) -> None:
        raise NotImplementedError


class Tally:
    def __init__(self) -> None:
        self.requests = 0
        self.slowest = 0.0


class Connection(_Messages):
    """One request at a time. An answer that is no success fails the benchmark."""

    _answer: asyncio.Future[bytes] | None = None
    head = b""

    def __init__(self, tally: Tally) -> None:
        self._tally, self._sent, self._began = tally, b"", 0.0

    @classmethod
    async def open(cls, port: int, tls: ssl.SSLContext, tally: Tally) -> "Connection":
        loop = asyncio.get_running_loop()
        return (await loop.create_connection(lambda: cls(tally), "127.0.0.1", port, ssl=tls))[1]

    def get(self, path: bytes) -> asyncio.Future[bytes]:
        return self._ask(_GET % path)

    def send(self, method: bytes, path: bytes, body: bytes) -> asyncio.Future[bytes]:
        return self._ask(_SEND % (method, path, len(body), body))

    @property
    def location(self) -> bytes:
        found = _LOCATION(self.head)
        assert found, self.head
        return found[1]

    def _ask(self, request: bytes) -> asyncio.Future[bytes]:
        self._answer = answer = asyncio.get_running_loop().create_future()
        self._sent, self._began = request, time.perf_counter()
        self.transport.write(request)
        return answer

    def received(self, head: bytes, body: bytes) -> None:
        answer, self._answer, self.head, tally = self._answer, None, head, self._tally
        tally.requests += 1
        tally.slowest = max(tally.slowest, time.perf_counter() - self._began)
        if answer is None or answer.cancelled():
            return
        if head[9:10] == b"2":
            answer.set_result(body)
        else:
            answer.set_exception(AssertionError(f"{self._sent!r} gave {head + body!r}"))

    def connection_lost(self, exc: Exception | None) -> None:
        if self._answer is not None and not self._answer.done():
            self._answer.set_exception(ConnectionError("the server closed the connection"))


class Inbox(_Messages):
    """Takes notifications, and gives each one's path and body to `notified`."""

    def __init__(self, notified: Callable[[bytes, bytes], None]) -> None:
        self._notified = notified

    def received(self, head: bytes, body: bytes) -> None:
        self._notified(head.split(b" ", 2)[1], body)
        self.transport.write(b"HTTP/1.1 201 Created\r\nContent-Length: 0\r\n\r\n")
