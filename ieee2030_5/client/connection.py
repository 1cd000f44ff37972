"""Typed requests to one server, over a pool of connections that stay open."""

import contextlib
import dataclasses
import logging
from collections.abc import Callable, Mapping
from functools import cache, lru_cache
from typing import Any, NamedTuple, TypeVar
from urllib.parse import urljoin, urlsplit

import aiohttp

from gridcore.binding import MessageError, Model
from gridcore.clients.errors import TransportError
from gridcore.clients.retry import LONGEST_RETRY_AFTER, retry_after
from gridcore.clients.setup import server_url
from gridcore.errors import TielineError
from gridcore.identity import Identity
from gridcore.lifetime import Running
from gridcore.tls import SEP2, explain, sep2_client_context
from ieee2030_5 import codec
from ieee2030_5 import model as m
from ieee2030_5.client.settings import ClientSettings
from ieee2030_5.client.trust import check_host_names

log = logging.getLogger(__name__)

M = TypeVar("M", bound=Model)


class Fetched(NamedTuple):
    model: Any
    flawed: tuple[codec.FlawedItem, ...] = ()  # the items of a list that were left out
    error: TransportError | None = None  # why later pages of a list are missing


Pages = dict[str, tuple[bytes, Fetched]]  # by URL, the last answer's bytes and what they held


class UnreachableError(TransportError):
    """No connection to the server could be made, so every other request would fail too."""


class EmptyAnswerError(TransportError):
    """A success with no body, which some servers mean and which others send by mistake."""


_MEDIA = {"xml": "application/sep+xml", "exi": "application/sep-exi"}
_LARGEST_ANSWER = 16 * 1024 * 1024
_PAGE = 255  # the most that every server's `l` can hold
_MOST_PAGES = 10_000
_MOST_REDIRECTS = 5
_MOST_LOGGED = 10  # flawed items of one page
_KEEP_ALIVE = 950.0  # outlasts the default poll rate


@lru_cache(4096)
def resolve(base: str, href: str) -> str:
    return urljoin(base, href)


class Answer(NamedTuple):
    url: str
    status: int
    headers: Mapping[str, str]
    body: bytes


def item_field(cls: Any) -> str | None:
    """The field that holds the items of a list type; None for another type."""
    return _item_field(cls)


@cache
def _item_field(cls: Any) -> str | None:
    wanted = cls.__name__.removesuffix("List").lower()
    names = (field.name for field in dataclasses.fields(cls) if field.default_factory is list)
    found = (name for name in names if name.replace("_", "") == wanted)
    return next(found, None) if cls.__name__.endswith("List") else None


def items_of(listing: Any) -> list[Any]:
    """The items of any list resource; none for None."""
    field = listing and item_field(listing.__class__)
    return getattr(listing, field) if field else []


def _count(page: Fetched) -> int:
    return len(items_of(page.model)) + len(page.flawed)


def _with_query(url: str, query: str) -> str:
    return f"{url}{'&' if '?' in url else '?'}{query}"


class Connection(Running):
    """`edition` and `profile` are those that were set, or else those that the server uses."""

    def __init__(
        self, identity: Identity, url: str | None = None, settings: ClientSettings | None = None
    ) -> None:
        self.url = server_url(identity, url, ("https", "http"), "https://host:8443/dcap")
        self.settings = settings = settings or ClientSettings()
        self.edition: str = settings.edition or "2018"
        self.profile = settings.profile
        self.moves = 0  # counts answers of 301, after which links must be read again
        self.named_hosts: set[str] = set()
        self.now: Callable[[], float | None] = lambda: None  # the server's time, if it is known
        self._identity = identity
        self._session: aiohttp.ClientSession | None = None

    async def start(self) -> None:
        settings = self.settings
        tls = sep2_client_context(
            self._identity.credential,
            b"" if settings.server_lfdi else self._identity.roots,  # a pin alone is trusted
            lfdi=settings.server_lfdi,
            legacy_renegotiation=settings.legacy_renegotiation,
        )
        if settings.server_lfdi is None:
            check_host_names(tls, self.named_hosts)
        self._session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(
                ssl=tls, limit=settings.connections, keepalive_timeout=_KEEP_ALIVE
            ),
            timeout=aiohttp.ClientTimeout(
                total=settings.timeout, sock_connect=settings.timeout * 0.9
            ),
            cookie_jar=aiohttp.DummyCookieJar(),
            headers={"Accept": self._media(settings.edition), "Accept-Encoding": "identity"},
        )

    async def close(self) -> None:
        if self._session is not None:
            await self._session.close()

    def _media(self, edition: str | None) -> str:
        level = f"; level=+S{codec.EDITIONS.index(edition) + 1}" if edition else ""
        return _MEDIA[self.settings.encoding] + level

    def locate(self, target: m.Link | str, base: str | None = None) -> str:
        href = target if isinstance(target, str) else target.href
        try:
            return resolve(base or self.url, href)
        except ValueError:
            raise TransportError(f"{href!r} is not a URL", 400) from None

    async def request(
        self,
        method: str,
        url: str,
        body: bytes | None = None,
        headers: Mapping[str, str] | None = None,
        *,
        public: bool = False,
    ) -> Answer:
        """Follows redirects, and raises TransportError unless the answer is a success.

        Only what is `public` may leave TLS.
        """
        for _ in range(_MOST_REDIRECTS):
            if not (public or url.startswith("https:") or self.url.startswith("http:")):
                raise TransportError(f"{url} is not followed, as it leads out of TLS", 400)
            answer = await self._exchange(method, url, body, headers)
            if answer.status < 300:
                return answer
            if answer.status not in (301, 302, 303, 307, 308) or "Location" not in answer.headers:
                raise self._refusal(method, answer)
            self.moves += answer.status in (301, 308)
            url = self.locate(answer.headers["Location"], url)
            if answer.status == 303 and method != "GET":  # it was done, and is not to be repeated
                with contextlib.suppress(TransportError):
                    await self.request("GET", url)
                return answer
        raise TransportError(f"{method} {url} is redirected without end", answer.status)

    async def _exchange(
        self, method: str, url: str, body: bytes | None, headers: Mapping[str, str] | None
    ) -> Answer:
        if self._session is None:
            raise TielineError("the client is not started; use it in `async with`")
        is_ours = urlsplit(url)[:2] == urlsplit(self.url)[:2]
        unreachable = UnreachableError if is_ours else TransportError
        try:
            async with self._session.request(
                method, url, data=body, headers=headers, allow_redirects=False
            ) as answer:
                received = bytearray()
                while chunk := await answer.content.readany():
                    received += chunk
                    if len(received) > _LARGEST_ANSWER:
                        raise TransportError(f"{url} sent over {_LARGEST_ANSWER} bytes", 413)
        except (aiohttp.ClientSSLError, aiohttp.ClientConnectorCertificateError) as error:
            cause = error.__cause__ if isinstance(error.__cause__, OSError) else error
            raise unreachable(f"{url}: {explain(cause, SEP2, 'server')}") from error
        except (aiohttp.InvalidURL, aiohttp.NonHttpUrlClientError) as error:
            raise TransportError(f"{url!r} is not a URL that can be called", 400) from error
        except (aiohttp.ClientError, OSError, TimeoutError) as error:
            why = getattr(error, "strerror", None) or str(error) or "no answer in time"
            is_down = isinstance(
                error, aiohttp.ClientConnectorError | aiohttp.ConnectionTimeoutError
            )
            kind = unreachable if is_down else TransportError
            raise kind(f"{url} cannot be reached: {why}") from error
        return Answer(url, answer.status, answer.headers, bytes(received))

    def _refusal(self, method: str, answer: Answer) -> TransportError:
        seconds, said = (
            retry_after(answer.headers, self.now()),
            answer.headers.get("Tieline-Reason"),
        )
        try:
            error = self.decode(answer.body, answer.headers, m.Error)[0].model
            seconds = seconds or min(error.max_retry_duration or 0, LONGEST_RETRY_AFTER)
            said = said or f"reasonCode {error.reason_code}"
        except MessageError:
            pass  # the status says enough
        text = f"{method} {answer.url} got {answer.status}" + (f": {said}" if said else "")
        return TransportError(text, answer.status, seconds)

    def decode(
        self, body: bytes, headers: Mapping[str, str], expect: type[M]
    ) -> tuple[codec.Message[M], tuple[codec.FlawedItem, ...]]:
        is_exi = "sep-exi" in headers.get("Content-Type", "").lower()
        encoding: codec.Encoding = "exi" if is_exi else "xml"
        edition = self.settings.edition
        return codec.read_by_item(body, expect=expect, edition=edition, encoding=encoding)

    async def _page(self, url: str, expect: type[Model], known: Pages, seen: Pages) -> Fetched:
        answer = await self.request("GET", url)
        if not answer.body.strip():
            if answer.status != 204:
                raise EmptyAnswerError(f"{url} is empty", answer.status)
            return Fetched(None)
        if url not in known or known[url][0] != answer.body:
            seen[url] = answer.body, self._parse(url, answer, expect)
        else:
            seen[url] = known[url]
        return seen[url][1]

    def _parse(self, url: str, answer: Answer, expect: type[Model]) -> Fetched:
        try:
            message, flawed = self.decode(answer.body, answer.headers, expect)
        except MessageError as error:
            raise TransportError(f"{url} is refused: {error}", answer.status) from error
        for warning in message.warnings:
            log.warning("%s: %s", url, warning)
        for item in flawed[:_MOST_LOGGED]:
            name = f"{item.name} {item.key.hex().upper()}" if item.key else f"a {item.name}"
            log.warning("%s: %s is left out: %s", url, name, item.problem)
        if isinstance(message.model, m.DeviceCapability):
            self.edition = self.settings.edition or message.edition
        self.profile = self.settings.profile or message.profile or self.profile
        if urlsplit(answer.url)[:2] != urlsplit(self.url)[:2]:
            _anchor(message.model, answer.url)
            flawed = tuple(_anchored(item, answer.url) for item in flawed)
        return Fetched(message.model, flawed)

    async def fetch(self, url: str, expect: type[Model], known: Pages) -> Fetched:
        """A resource, or as much of a list as can be read. Raises TransportError if nothing can.

        `known` remembers the answers, so that bytes that are as before are not parsed again.
        """
        seen = Pages()
        if item_field(expect) is None:
            found = await self._page(url, expect, known, seen)
        else:
            found = await self._page(_with_query(url, f"l={_PAGE}"), expect, known, seen)
            if found.model is not None and _count(found) < found.model.all:
                found = await self._rest_of_list(url, found, known, seen)
        known.clear()
        known.update(seen)
        return found

    async def _rest_of_list(self, url: str, first: Fetched, known: Pages, seen: Pages) -> Fetched:
        kind, total, last = type(first.model), first.model.all, first
        items, flawed, error = [*items_of(first.model)], [*first.flawed], None
        try:
            # Its `all` may count items that we cannot see, so an empty page ends it too.
            while _count(last) and len(items) + len(flawed) < total and len(seen) < _MOST_PAGES:
                query = _with_query(url, f"s={len(items) + len(flawed)}&l={_PAGE}")
                page = await self._page(query, kind, known, seen)
                repeats = (items_of(page.model), page.flawed) == (items_of(last.model), last.flawed)
                if page.model is not None and (page.model.all != total or repeats):
                    raise TransportError(f"{url} does not page steadily; read it again", 409)
                items += items_of(page.model)
                flawed += page.flawed
                last = page
        except TransportError as failure:
            error = failure
        whole = {"results": len(items), str(item_field(kind)): items}
        return Fetched(dataclasses.replace(first.model, **whole), tuple(flawed), error)

    async def get(self, target: m.Link | str, expect: type[M]) -> M | None:
        """A resource, or None if the answer is empty. A list comes whole, less its flawed items."""
        try:
            found = await self.fetch(self.locate(target), expect, {})
        except EmptyAnswerError:
            return None
        if found.error is not None and not isinstance(found.error, EmptyAnswerError):
            raise found.error
        model: M | None = found.model
        return model

    async def read(self, target: m.Link | str) -> Model | None:
        """Whatever is there. A list comes whole, unless the URL has a query of its own."""
        found = await self.get(url := self.locate(target), Model)
        is_list = isinstance(found, m.List | m.SubscribableList)
        return await self.get(url, type(found)) if found and is_list and "?" not in url else found

    async def send(self, method: str, target: m.Link | str, model: Model) -> str | None:
        """PUT or POST, and return the Location, if the server names one."""
        encoding = self.settings.encoding
        body = codec.write(model, self.edition, self.profile, encoding=encoding)
        media = self._media(self.edition if encoding == "exi" else self.settings.edition)
        answer = await self.request(method, self.locate(target), body, {"Content-Type": media})
        location = answer.headers.get("Location")
        return self.locate(location, answer.url) if location else None

    async def delete(self, target: m.Link | str) -> None:
        await self.request("DELETE", self.locate(target))


def _anchored(item: codec.FlawedItem, base: str) -> codec.FlawedItem:
    try:
        return dataclasses.replace(item, reply_to=item.reply_to and resolve(base, item.reply_to))
    except ValueError:
        return dataclasses.replace(item, reply_to=None)


def _anchor(model: Any, base: str) -> None:
    """Make the links of a resource from another server absolute, so that they lead there."""
    for field in dataclasses.fields(model):
        value = getattr(model, field.name)
        if field.name in ("href", "reply_to", "file_uri") and value and "//" not in value:
            setattr(model, field.name, resolve(base, value))
        for part in value if isinstance(value, list) else [value]:
            if isinstance(part, Model):
                _anchor(part, base)
