"""HTTP requests answered by CoAP servers (RFC 8075)."""

import asyncio
import base64
import contextlib
import dataclasses
import hashlib
import hmac
import re
from collections import Counter
from collections.abc import Mapping
from urllib.parse import urljoin

from aiocoap import Code, Message
from aiohttp import web

from coap_proxy import mapping
from coap_proxy.cache import Cache
from coap_proxy.connection import Connection, max_age
from coap_proxy.discovery import parse_links
from coap_proxy.errors import BadTarget, CoapError, Forbidden, NoAnswer, SenmlError
from coap_proxy.policy import authorize
from coap_proxy.senml import decode_senml, encode_senml
from coap_proxy.settings import ProxySettings
from coap_proxy.uri import WELL_KNOWN_CORE, Uri, parse_uri, relative
from gridcore.clock import Clock


class HttpToCoap:
    """The handler of the proxy's HTTP port."""

    def __init__(
        self,
        settings: ProxySettings,
        token: str | None,
        connections: Mapping[str, Connection],
        cache: Cache,
        clock: Clock,
    ) -> None:
        self._settings = settings
        self._token = token
        self._connections = connections
        self._cache = cache
        self._clock = clock
        self._pending: Counter[str] = Counter()
        self._streams = 0

    async def handle(self, request: web.BaseRequest) -> web.StreamResponse:
        if not self._authenticated(request):
            return _refusal(
                401,
                "send the header Authorization: Bearer TOKEN, or a listed client certificate",
                {"WWW-Authenticate": 'Bearer realm="tieline"'},
            )
        method = "GET" if request.method == "HEAD" else request.method
        if method not in ("GET", "PUT", "POST", "DELETE"):
            return _refusal(501, f"CoAP has no {method}; use GET, HEAD, PUT, POST or DELETE")
        if method == "GET" and request.path == "/.well-known/core":
            return web.Response(body=b'</hc/>;rt="core.hc"', content_type="application/link-format")
        if method == "GET" and request.path in ("/targets", "/targets/"):
            return web.json_response(
                [{"name": t.name, "uri": t.uri} for t in self._settings.targets]
            )
        if not request.raw_path.startswith(("/hc/", "/targets/")):
            return _refusal(404, "use /hc/coap://HOST:PORT/PATH or /targets/NAME/PATH")
        try:
            uri = self._target_uri(request.raw_path)
            connection = self._connections[authorize(method, uri, self._settings.targets).name]
            if request.method == "GET" and "text/event-stream" in request.headers.get("Accept", ""):
                return await self._stream(request, connection, uri)
            name = connection.target.name
            if self._pending[name] >= self._settings.max_pending:
                return _refusal(503, f"too many requests wait for {name}", {"Retry-After": "1"})
            self._pending[name] += 1
            try:
                if method == "GET":
                    return await self._read(request, connection, uri)
                return await self._write(request, connection, uri)
            finally:
                self._pending[name] -= 1
        except CoapError as error:
            status = {BadTarget: 400, Forbidden: 403, NoAnswer: 504}.get(type(error), 502)
            return _refusal(status, str(error))

    def _authenticated(self, request: web.BaseRequest) -> bool:
        if self._token is None:
            return True
        tls, session = self._settings.tls, request.get_extra_info("ssl_object")
        certificate = session.getpeercert(binary_form=True) if session else None
        if tls and certificate and hashlib.sha256(certificate).hexdigest() in tls.fingerprints:
            return True
        scheme, _, offered = request.headers.get("Authorization", "").partition(" ")
        return scheme.lower() == "bearer" and hmac.compare_digest(
            offered.strip().encode(errors="replace"), self._token.encode()
        )

    def _target_uri(self, raw_path: str) -> Uri:
        if match := re.fullmatch(r"/targets/([^/?]*)(.*)", raw_path):
            if match[1] not in self._connections:
                raise Forbidden(f"{match[1]!r} is not a configured target; GET /targets lists them")
            return parse_uri(self._connections[match[1]].target.uri.rstrip("/") + match[2])
        target = raw_path.removeprefix("/hc/")
        return parse_uri(re.sub(r"(?i)^(\w+://)%5B([^/]*)%5D", r"\1[\2]", target))

    async def _read(
        self, request: web.BaseRequest, connection: Connection, uri: Uri
    ) -> web.Response:
        accept = mapping.accepted_format(request.headers.get("Accept", ""))
        revalidate = re.search("no-cache|max-age=0", request.headers.get("Cache-Control", ""))
        response, fresh = await self._cache.get(connection, uri, accept, bool(revalidate))
        reply = self._translate(response, uri, fresh)
        known = request.headers.get("If-None-Match", "").replace("W/", "")
        if reply.status == 200 and (known == "*" or response.opt.etag in mapping.coap_etags(known)):
            return web.Response(status=304, headers=reply.headers)
        return reply

    async def _write(
        self, request: web.BaseRequest, connection: Connection, uri: Uri
    ) -> web.Response:
        headers, limit, body = request.headers, self._settings.max_body, bytearray()
        if headers.get("Content-Encoding", "identity").lower() != "identity":
            return _refusal(415, "CoAP has no content coding; send the body uncompressed")
        try:
            async with asyncio.timeout(30):
                async for chunk in request.content.iter_any():
                    body += chunk
                    if len(body) > limit:
                        return _refusal(413, f"a body may have {limit} bytes (max_body)")
        except TimeoutError:
            return _refusal(408, "the body did not arrive in time")
        message = Message(
            code=Code[request.method],
            payload=bytes(body),
            uri_path=uri.path,
            uri_query=uri.query,
            accept=mapping.accepted_format(headers.get("Accept", "")),
            if_none_match=headers.get("If-None-Match") == "*",
        )
        if body and "Content-Type" in headers:
            if (number := mapping.content_format(headers["Content-Type"])) is None:
                return _refusal(415, "CoAP has no such Content-Type; try text/plain or SenML")
            message.opt.content_format = number
        if (condition := headers.get("If-Match")) is not None:
            if not (tags := [b""] if condition == "*" else mapping.coap_etags(condition)):
                return _refusal(412, "If-Match names no entity tag that this proxy gave out")
            message.opt.if_match = tags
        response = await connection.request(message)
        reply = self._translate(response, uri, None)
        if response.code == Code.BAD_OPTION and (condition or message.opt.if_none_match):
            reply.set_status(400)
        return reply

    def _translate(self, response: Message, uri: Uri, fresh: int | None) -> web.Response:
        options, body = response.opt, self._visible(response, uri)
        status = mapping.http_status(response.code, bool(body))
        # An appliance's payload must never run as a page of the proxy's origin.
        headers = {"X-Content-Type-Options": "nosniff", "Content-Security-Policy": "sandbox"}
        if options.content_format is not None:
            headers["Content-Type"] = mapping.media_type(int(options.content_format))
        elif status >= 400:
            headers["Content-Type"] = mapping.media_type(mapping.TEXT)
        if options.etag:
            headers["ETag"] = mapping.http_etag(options.etag)
        if fresh is not None and status == 200:
            headers |= {"Cache-Control": f"private, max-age={fresh}", "Vary": "Accept"}
        if status in (429, 503):
            headers["Retry-After"] = str(max_age(response))
        if options.location_path or options.location_query:
            path, query = options.location_path or uri.path, options.location_query
            created = str(dataclasses.replace(uri, path=path, query=query))
            headers["Location"] = "/hc/" + created.replace("[", "%5B").replace("]", "%5D")
        reason = "CoAP server returned 4.05" if response.code == Code.METHOD_NOT_ALLOWED else None
        return web.Response(status=status, reason=reason, body=body, headers=headers)

    def _visible(self, response: Message, uri: Uri) -> bytes:
        """The payload; of a resource list, only the links that the policy lets one follow."""
        if uri.path != WELL_KNOWN_CORE or response.code != Code.CONTENT:
            return bytes(response.payload)
        origin = str(dataclasses.replace(uri, path=(), query=())).removeprefix("coap")
        target, links = authorize("GET", uri, self._settings.targets), []
        for link in parse_links(response.payload):
            with contextlib.suppress(BadTarget, Forbidden, ValueError):
                # urljoin resolves references only for the schemes that it knows.
                absolute = re.sub("^http:", "coap:", urljoin("http" + origin, link.path))
                authorize(next(iter(target.methods), "GET"), parse_uri(absolute), [target])
                links.append(link.text)
        return ",".join(links).encode()

    async def _stream(
        self, request: web.BaseRequest, connection: Connection, uri: Uri
    ) -> web.StreamResponse:
        if self._streams >= self._settings.max_streams:
            return _refusal(503, "too many open streams (max_streams)", {"Retry-After": "5"})
        accept = mapping.accepted_format(request.headers["Accept"])
        message = Message(code=Code.GET, uri_path=uri.path, uri_query=uri.query, accept=accept)
        self._streams += 1
        try:
            async with contextlib.aclosing(connection.observe(message)) as notifications:
                first = await anext(notifications)
                if first.code != Code.CONTENT:
                    return self._translate(first, uri, None)
                opening = self._event(first, uri)
                stream = web.StreamResponse(
                    headers={"Content-Type": "text/event-stream", "Cache-Control": "no-store"}
                )
                with contextlib.suppress(ConnectionError):
                    await stream.prepare(request)
                    await stream.write(opening)
                    try:
                        async for notification in notifications:
                            await stream.write(self._event(notification, uri))
                    except CoapError as error:
                        await stream.write(_server_sent("error", str(error)))
                return stream
        finally:
            self._streams -= 1

    def _event(self, notification: Message, uri: Uri) -> bytes:
        if not notification.code.is_successful():
            return _server_sent("error", f"{relative(uri.path)}: {notification.code}")
        payload = self._visible(notification, uri)
        if notification.opt.content_format == mapping.SENML_CBOR:
            with contextlib.suppress(SenmlError):
                payload = encode_senml(
                    decode_senml(payload, mapping.SENML_CBOR, self._clock.time())
                )
        try:
            return _server_sent("message", payload.decode())
        except UnicodeDecodeError:
            return _server_sent("base64", base64.b64encode(payload).decode())


def _server_sent(event: str, text: str) -> bytes:
    data = "".join(f"data: {line}\n" for line in re.split(r"\r\n|\r|\n", text))
    return f"event: {event}\n{data}\n".encode()


def _refusal(status: int, reason: str, headers: Mapping[str, str] | None = None) -> web.Response:
    body = f"{reason}\n".encode(errors="replace")
    return web.Response(
        status=status, body=body, content_type="text/plain", charset="utf-8", headers=headers
    )
