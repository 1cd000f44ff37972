"""The cross proxy: its ports, its connections and their lifetime."""

import contextlib
import secrets
import ssl
from typing import Self

import aiohttp
from aiohttp import web

from coap_proxy.appliances.client import ApplianceClient
from coap_proxy.cache import Cache
from coap_proxy.coap_to_http import CoapToHttp
from coap_proxy.connection import Connection
from coap_proxy.errors import Forbidden, SettingsError
from coap_proxy.http_to_coap import HttpToCoap
from coap_proxy.serving import RequestGuard, listen
from coap_proxy.settings import ProxySettings, TlsSettings
from coap_proxy.uri import authority
from gridcore.clock import Clock, SystemClock


class Proxy:
    """Serves inside `async with`, where `port`, `coap_port` and `url` say what was bound.

    `token` is the configured one, or else a new random one; None with `allow_anonymous`.
    """

    def __init__(self, settings: ProxySettings, clock: Clock | None = None) -> None:
        self.settings = settings
        self.token = None if settings.allow_anonymous else settings.token or secrets.token_hex(24)
        self.port = settings.port
        self.coap_port: int | None = None
        self._clock = clock or SystemClock()
        self._connections: dict[str, Connection] = {}
        self._stack = contextlib.AsyncExitStack()

    @property
    def url(self) -> str:
        scheme = "https" if self.settings.tls else "http"
        return f"{scheme}://{authority(self.settings.host, self.port)}"

    def appliance(self, name: str) -> ApplianceClient:
        """A client for the target `name`, which shares the proxy's connection and keys.

        Its commands outdate the cache. Raises CoapError unless the proxy runs and has that target.
        """
        if name not in self._connections:
            raise Forbidden(f"{name!r} is not a target of a running proxy")
        connection = self._connections[name]
        return ApplianceClient(connection.target, self._clock, _shared=connection)

    async def __aenter__(self) -> Self:
        async with contextlib.AsyncExitStack() as stack:
            for target in self.settings.targets:
                self._connections[target.name] = Connection(target, self.settings.max_body)
                stack.push_async_callback(self._connections[target.name].close)
            await self._serve_http(stack)
            if self.settings.http_targets:
                await self._serve_coap(stack)
            self._stack = stack.pop_all()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._stack.aclose()
        self._connections.clear()

    async def _serve_http(self, stack: contextlib.AsyncExitStack) -> None:
        settings = self.settings
        cache = Cache(self._clock, settings.cache_entries)
        stack.push_async_callback(cache.close)
        handler = HttpToCoap(settings, self.token, self._connections, cache, self._clock)
        server = web.Server(
            handler.handle, handler_cancellation=True, access_log=None, auto_decompress=False
        )
        runner = web.ServerRunner(server, shutdown_timeout=0.1)
        await runner.setup()
        stack.push_async_callback(runner.cleanup)
        tls = _tls_context(settings.tls) if settings.tls else None
        try:
            await web.TCPSite(runner, settings.host, settings.port, ssl_context=tls).start()
        except OSError as error:
            raise SettingsError(
                f"cannot serve {self.url} ({error.strerror}); choose another host or port"
            ) from None
        self.port = runner.addresses[0][1]

    async def _serve_coap(self, stack: contextlib.AsyncExitStack) -> None:
        settings = self.settings
        session = await stack.enter_async_context(
            aiohttp.ClientSession(
                cookie_jar=aiohttp.DummyCookieJar(), connector=aiohttp.TCPConnector(limit=0)
            )
        )
        site = RequestGuard(CoapToHttp(settings, session), settings.max_body)
        context, self.coap_port = await listen(site, settings.coap_host, settings.coap_port)
        stack.push_async_callback(context.shutdown)


def _tls_context(tls: TlsSettings) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        context.load_cert_chain(tls.cert, tls.key)
        if tls.client_ca:
            context.load_verify_locations(tls.client_ca)
            context.verify_mode = ssl.CERT_OPTIONAL
    except OSError as error:
        raise SettingsError(f"tls: cert, key and client_ca must be PEM files: {error}") from None
    return context
