"""Simple HTTP: posting to a peer, and being posted to."""

import contextlib
import gzip
import re
import ssl
import zlib
from collections.abc import Callable, Mapping
from email.utils import formatdate
from functools import lru_cache
from typing import Any, Protocol

import aiohttp
from aiohttp import web
from aiohttp.abc import AbstractResolver

from gridcore.clients.errors import TransportError
from gridcore.clients.retry import retry_after
from gridcore.identity import fingerprint_of
from openadr.terms import normal_uri

PATH = "/OpenADR2/Simple/2.0b"
PATH_2_0A = "/OpenADR2/Simple"
XML = "application/xml"

_LARGEST_ANSWER = 16 * 1024 * 1024
_REDIRECTS = (301, 302, 303, 307, 308)
_ROUTE = re.compile(
    r"/OpenADR2/Simple/(?:2\.0b/(EiEvent|EiOpt|EiReport|EiRegisterParty|OadrPoll)|EiEvent)/?$"
)


def base_url(url: str, path: str = PATH) -> str:
    """Where the services are, whether or not `url` already ends in the standard's path."""
    return url.rstrip("/").removesuffix(path) + path


def new_session(timeout: float, resolver: AbstractResolver | None = None) -> aiohttp.ClientSession:
    return aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(resolver=resolver, limit=0, keepalive_timeout=120),
        timeout=aiohttp.ClientTimeout(total=timeout),
        cookie_jar=aiohttp.DummyCookieJar(),
        response_class=_Answer,
    )


class _Answer(aiohttp.ClientResponse):
    """Notes who answers, as the connection is given back before the answer is read."""

    certificate: bytes | None = None

    async def start(self, connection: Any) -> aiohttp.ClientResponse:
        if connection.transport and (tls := connection.transport.get_extra_info("ssl_object")):
            self.certificate = tls.getpeercert(True)
        return await super().start(connection)


def _same_origin(answer: aiohttp.ClientResponse) -> str | None:
    """Where an answer redirects to, unless that is another server."""
    with contextlib.suppress(KeyError, ValueError):
        target = answer.url.join(type(answer.url)(answer.headers["Location"]))
        if target.origin() == answer.url.origin():
            return str(target)
    return None


class HttpLink:
    """Posts to the services under one base URL. `seen` holds the fingerprints that answered.

    It follows so many `redirects`, within the origin. `date` is the last good answer's header.
    """

    def __init__(
        self,
        session: aiohttp.ClientSession,
        url: str,
        tls: ssl.SSLContext,
        compress: bool = False,
        redirects: int = 0,
    ) -> None:
        self.date: str | None = None
        self.now: Callable[[], float | None] = lambda: None  # for an answer that has no Date
        self._redirects = redirects
        self._session = session
        self._url = url
        self._tls = tls
        self._headers = {
            "Content-Type": XML,
            "Accept": XML,
            "Accept-Encoding": "gzip, deflate" if compress else "identity",
        }
        self.seen: set[str] = set()

    async def post(self, service: str, body: bytes) -> bytes:
        url, sent = f"{self._url}/{service}", body
        answer, received = await self._request(url, sent)
        for _ in range(self._redirects):
            if answer.status not in _REDIRECTS or not (moved := _same_origin(answer)):
                break
            # 303 says where the answer is; the others, where the request should go.
            url, sent = moved, b"" if answer.status == 303 else sent
            answer, received = await self._request(url, sent)
        if answer.status != 200:
            plain = answer.content_type == "text/plain"
            said = received[:400].decode(errors="replace").strip() if plain else answer.reason
            wait = retry_after(answer.headers, self.now())
            raise TransportError(
                f"{url} answered HTTP {answer.status}: {said}", answer.status, wait
            )
        if isinstance(answer, _Answer) and answer.certificate:
            self.seen.add(fingerprint_of(answer.certificate))
        self.date = answer.headers.get("Date")
        return received

    async def _request(self, url: str, body: bytes) -> tuple[aiohttp.ClientResponse, bytes]:
        try:
            async with self._session.request(
                "POST" if body else "GET",
                url,
                data=body or None,
                headers=self._headers,
                ssl=self._tls,
                allow_redirects=False,
            ) as answer:
                received = bytearray()
                async for chunk in answer.content.iter_any():
                    received += chunk
                    if len(received) > _LARGEST_ANSWER:
                        raise TransportError(f"{url} answered with over {_LARGEST_ANSWER} bytes")
        except (aiohttp.ClientError, OSError, TimeoutError) as error:
            raise TransportError(f"{url}: {str(error) or 'no answer in time'}") from error
        return answer, bytes(received)

    async def close(self) -> None:
        await self._session.close()


@lru_cache(64)
def _route(path: str) -> re.Match[str] | None:
    return _ROUTE.search(normal_uri(path.partition("?")[0]))


class _Request(Protocol):
    @property
    def method(self) -> str: ...
    @property
    def raw_path(self) -> str: ...
    @property
    def headers(self) -> Mapping[str, str]: ...


def is_poll(request: _Request) -> bool:
    try:
        return service_called(request) == "OadrPoll"
    except TransportError:
        return False


def service_called(request: _Request) -> str | None:
    """The 2.0b service of a well-formed request, or None for 2.0a's only one."""
    if request.method != "POST":
        raise TransportError(f"OpenADR uses POST, not {request.method}", 501)
    if (found := _route(request.raw_path)) is None:
        raise TransportError(f"there is no such service; they are under {PATH}/", 404)
    kind = request.headers.get("Content-Type", "")
    if kind != XML and kind.partition(";")[0].strip().lower() != XML:
        raise TransportError(f"the Content-Type must be {XML}, not {kind!r}", 406)
    service: str | None = found[1]
    return service


@lru_cache(64)
def coding_for(accepted: str) -> str | None:
    """The compression that an Accept-Encoding header obliges us to use."""
    weights = {}
    for part in accepted.lower().replace(" ", "").split(","):
        name, _, weight = part.partition(";q=")
        weights[name] = not re.fullmatch(r"0(\.0*)?", weight)
    return next((name for name in ("gzip", "deflate") if weights.get(name, weights.get("*"))), None)


@lru_cache(1)
def date_header(second: int) -> str:
    return formatdate(second, usegmt=True)


def compressed(body: bytes, coding: str | None) -> bytes:
    if coding is None:
        return body
    return gzip.compress(body, 3, mtime=0) if coding == "gzip" else zlib.compress(body, 3)


def xml_response(body: bytes) -> web.Response:
    return web.Response(body=body, headers={"Content-Type": XML})


def refusal(error: TransportError) -> web.Response:
    headers = {"X-Content-Type-Options": "nosniff"}
    return web.Response(status=error.status or 503, text=f"{error}\n", headers=headers)
