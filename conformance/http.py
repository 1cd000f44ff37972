"""HTTP in both directions, with every message kept as it was sent."""

import asyncio
import contextlib
import ipaddress
import logging
import re
import ssl
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from typing import Self
from urllib.parse import urlsplit

import aiohttp
from aiohttp import web
from yarl import URL

from conformance.exchange import Exchange, Message
from gridcore.errors import TielineError

Answer = tuple[int, Mapping[str, str], bytes]

_MOST_BYTES = 8 << 20


class ListenError(TielineError):
    """The runner's own trouble, for which no target is to blame."""

    def __init__(self, host: str, port: int, error: OSError) -> None:
        super().__init__(
            f"Cannot listen on {host} port {port}: {error.strerror}. Choose another with --listen."
        )


def address_of(url: str) -> tuple[str, int]:
    with contextlib.suppress(ValueError):
        parts = urlsplit(url)
        if parts.scheme in ("http", "https") and parts.hostname:
            return parts.hostname, parts.port or (443 if parts.scheme == "https" else 80)
    raise TielineError(f"{url!r} is not a URL such as https://headend.example.com:8443/dcap.")


async def is_loopback(host: str) -> bool:
    try:
        found = await asyncio.get_running_loop().getaddrinfo(host, None)
    except OSError:
        return False
    return all(ipaddress.ip_address(address[0]).is_loopback for *_, address in found)


class HttpClient:
    """Follows no redirect and raises nothing: what goes wrong is in the Exchange."""

    def __init__(self, context: ssl.SSLContext, timeout: float) -> None:
        self._context, self._timeout = context, timeout
        self._session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(ssl=context, limit=0),
            timeout=aiohttp.ClientTimeout(total=timeout),
            cookie_jar=aiohttp.DummyCookieJar(),
            skip_auto_headers=("Accept", "Accept-Encoding", "Content-Type", "User-Agent"),
        )

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._session.close()

    async def request(
        self, method: str, url: str, headers: Mapping[str, str] | None = None, body: bytes = b""
    ) -> Exchange:
        exchange = Exchange(Message(f"{method} {url}", list((headers or {}).items()), body))
        try:
            where = URL(url, encoded=True)
            exchange.request.start = f"{method} {where.raw_path_qs} HTTP/1.1"
            async with self._session.request(
                method, where, headers=headers, data=body or None, allow_redirects=False
            ) as answer:
                content = bytearray()
                async for chunk in answer.content.iter_any():
                    content += chunk
                    if len(content) > _MOST_BYTES:
                        raise ValueError(f"the body is over {_MOST_BYTES >> 20} MiB")
                version = answer.version or aiohttp.HttpVersion11
                start = f"HTTP/{version.major}.{version.minor} {answer.status} {answer.reason}"
                fields = [(k.decode("latin-1"), v.decode("latin-1")) for k, v in answer.raw_headers]
                exchange.response = Message(start, fields, bytes(content), from_target=True)
                exchange.status = answer.status
        except (aiohttp.ClientError, OSError, ValueError) as error:
            self._note(exchange, error)
        return exchange

    async def raw(self, url: str, head: str, body: bytes = b"") -> Exchange:
        """Send a request line and headers as written. Only the answer's head is read."""
        start, *fields = head.strip().splitlines()
        exchange = Exchange(Message(start, [_field(line) for line in fields], body))
        context = self._context if url.startswith("https") else None
        try:
            async with asyncio.timeout(self._timeout):
                reader, writer = await asyncio.open_connection(*address_of(url), ssl=context)
                try:
                    writer.write("\r\n".join([start, *fields, "", ""]).encode() + body)
                    answer = await reader.readuntil(b"\r\n\r\n")
                finally:
                    writer.transport.abort()
            start, *fields = answer.decode("latin-1").strip().split("\r\n")
            if not (status := re.match(r"HTTP/\d\.\d (\d{3})", start)):
                raise ValueError("the answer is not HTTP")
            exchange.response = Message(start, [_field(f) for f in fields], from_target=True)
            exchange.status = int(status[1])
        except (OSError, ValueError, EOFError, asyncio.LimitOverrunError) as error:
            self._note(exchange, error)
        return exchange

    def _note(self, exchange: Exchange, error: Exception) -> None:
        exchange.timed_out = isinstance(error, TimeoutError)
        cause = getattr(error, "os_error", None) or error
        said = str(cause) or type(cause).__name__
        exchange.error = f"silent for {self._timeout:g} s" if exchange.timed_out else said


def _field(line: str) -> tuple[str, str]:
    name, _, value = line.partition(":")
    return name, value.strip()


@contextlib.asynccontextmanager
async def listening(
    answer: Callable[[Exchange], Awaitable[Answer]],
    context: ssl.SSLContext | None,
    host: str,
    port: int = 0,
) -> AsyncIterator["HttpListener"]:
    """Serve the target. `answer` is given each Exchange before its response is filled in."""

    async def handle(request: web.BaseRequest) -> web.Response:
        fields = [(k.decode("latin-1"), v.decode("latin-1")) for k, v in request.raw_headers]
        start = f"{request.method} {request.raw_path} HTTP/1.1"
        exchange = Exchange(Message(start, fields, await request.read(), from_target=True))
        if secured := request.get_extra_info("ssl_object"):
            exchange.certificate = secured.getpeercert(binary_form=True)
        status, headers, body = await answer(exchange)
        response = web.Response(status=status, headers=headers, body=body or None)
        start = f"HTTP/1.1 {status} {response.reason}"
        exchange.response, exchange.status = Message(start, list(headers.items()), body), status
        return response

    server = web.Server(handle, access_log=None, logger=logging.getLogger(__name__))
    try:
        socket = await asyncio.get_running_loop().create_server(server, host, port, ssl=context)
    except OSError as error:
        raise ListenError(host, port, error) from error
    try:
        yield HttpListener(server, host, socket.sockets[0].getsockname()[1], context is not None)
    finally:
        socket.close()
        server.pre_shutdown()
        await server.shutdown(0.2)


class HttpListener:
    def __init__(self, server: web.Server, host: str, port: int, secure: bool) -> None:
        self._server, self.port = server, port
        self.url = f"http{'s' * secure}://{f'[{host}]' if ':' in host else host}:{port}"

    def hang_up(self) -> None:
        """Close the open connections, so that the target must shake hands again."""
        for connection in self._server.connections:
            connection.force_close()
