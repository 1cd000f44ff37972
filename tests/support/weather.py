"""A bad network between a client and its server, for either protocol.

    weather = Weather(clock)
    handler = weather.around(scripted.handle)             # in front of a scripted server, or
    async with weather.proxy(url, server_tls, client_tls) as url: ...   # of a real one
    weather.faults += draw(faults())                      # one for each request; None is calm

Nothing here waits on the simulated clock, which stands still while a request is under way.
"""

import asyncio
import contextlib
from dataclasses import dataclass
from email.utils import formatdate

import aiohttp
from aiohttp import web
from hypothesis import strategies as st

REFUSALS = ("404", "429", "429-date", "500", "502", "503")  # the server hears nothing of these
FAULTS = (
    "drop-request",
    "drop-answer",  # the server has acted, and the client does not learn of it
    "duplicate",  # the server gets the request twice, and the client the second answer
    "slow",  # the answer comes whole, a moment later
    "delay",  # the answer misses its request, and comes in place of the next one's
    "repeat",  # the last answer to this request comes again, with its old Date
    "truncate",
    "garbage",
    "mangle",  # by the test's own function, which knows the protocol
    *REFUSALS,
)
HANG = "hang"  # no answer until the client gives up, in real time: give it a short time limit
RETRY_AFTER = 20
_OF_ONE_HOP = {"host", "content-length", "transfer-encoding", "connection", "accept-encoding"}


def faults(kinds=FAULTS, most=8):
    """A strategy for the faults of the next few requests."""
    return st.lists(st.none() | st.sampled_from(kinds), max_size=most)


@dataclass
class Exchange:
    at: float
    method: str
    path: str
    request: bytes
    fault: str | None
    answer: web.Response | None = None  # as the client got it
    intact: bool = False  # the client got the server's own answer to this request


def _passed_on(headers):
    return {name: value for name, value in headers.items() if name.lower() not in _OF_ONE_HOP}


def _copy(answer, body=None):
    body = answer.body if body is None else body
    return web.Response(status=answer.status, body=body, headers=_passed_on(answer.headers))


class Weather:
    """`faults` are used up one to a request, and `log` has every exchange.

    `mangle(body)` returns a flawed body. `alike(request, body)` returns what two requests share
    if the answer to one can pass for the other's; by default, their method and URL.
    """

    def __init__(self, clock, mangle=None, alike=None):
        self.clock, self.faults, self.log = clock, [], []
        self._mangle = mangle or (lambda body: body.replace(b"</", b"</x", 1))
        self._alike = alike or (lambda request, _: (request.method, request.path_qs))
        self._last, self._delayed = {}, {}

    def calm(self):
        self.faults.clear()
        self._delayed.clear()

    def around(self, serve):
        """An aiohttp handler that stands before the async handler `serve`."""

        async def handle(request):
            fault = self.faults.pop(0) if self.faults else None
            body = await request.read()
            exchange = Exchange(self.clock.time(), request.method, request.path_qs, body, fault)
            self.log.append(exchange)
            exchange.answer = await self._answer(request, exchange, serve)
            if exchange.answer is None:
                if request.transport:
                    request.transport.abort()
                return web.Response(status=502)
            return _copy(exchange.answer)

        return handle

    def _date(self, later=0):
        return formatdate(self.clock.time() + later, usegmt=True)

    async def _answer(self, request, exchange, serve):
        fault, key = exchange.fault, self._alike(request, exchange.request)
        if fault in REFUSALS:
            waits = {"429": str(RETRY_AFTER), "429-date": self._date(RETRY_AFTER)}
            headers = {"Retry-After": waits[fault]} if fault in waits else {}
            return web.Response(status=int(fault[:3]), headers={"Date": self._date(), **headers})
        while fault == HANG and request.transport and not request.transport.is_closing():
            await asyncio.sleep(0.02)
        if fault in ("drop-request", HANG):
            return None
        if fault == "duplicate":
            await serve(request)
        real = await serve(request)
        real.headers.setdefault("Date", self._date())
        body = real.body or b""
        match fault:
            case "drop-answer":
                return None
            case "delay":
                self._delayed[key] = real
                return None
            case "repeat" if key in self._last:
                return self._last[key]
            case "truncate":
                return _copy(real, body[: len(body) // 2])
            case "garbage":
                return _copy(real, b"\xff\xfe<html>" + body[::-1])
            case "mangle" if (flawed := self._mangle(body)) != body:
                return _copy(real, flawed)
            case "slow":
                await asyncio.sleep(0.02)
        if key in self._delayed:
            return self._delayed.pop(key)
        self._last[key], exchange.intact = real, True
        return real

    @contextlib.asynccontextmanager
    async def proxy(self, url, server_tls, client_tls):
        """Listen on loopback before the server at `url`, and yield the URL to use in its place.

        `server_tls` is shown to the client, and `client_tls`, with the client's own certificate,
        to the server.
        """
        origin = "/".join(url.split("/")[:3])

        async def forward(request):
            async with session.request(
                request.method,
                origin + request.path_qs,
                data=await request.read() or None,
                headers=_passed_on(request.headers),
                skip_auto_headers=["Accept-Encoding", "Content-Type"],
                allow_redirects=False,
            ) as got:
                headers = _passed_on(got.headers) | {"Date": self._date()}
                return web.Response(status=got.status, body=await got.read(), headers=headers)

        server = web.Server(self.around(forward))
        loop = asyncio.get_running_loop()
        listening = await loop.create_server(server, "127.0.0.1", 0, ssl=server_tls)
        try:
            async with aiohttp.ClientSession(
                connector=aiohttp.TCPConnector(ssl=client_tls)
            ) as session:
                port = listening.sockets[0].getsockname()[1]
                yield f"https://127.0.0.1:{port}{url.removeprefix(origin)}"
        finally:
            listening.close()
            server.pre_shutdown()
            await server.shutdown(1)
