"""CoAP requests answered by HTTP servers (RFC 7252 §10.1)."""

import dataclasses
import re
import ssl
from collections import Counter
from urllib.parse import urljoin

import aiohttp
from aiocoap import Code, Message
from aiocoap.resource import Resource
from yarl import URL

from coap_proxy import mapping
from coap_proxy.errors import BadAnswer, BadTarget, Forbidden, SettingsError
from coap_proxy.policy import authorize
from coap_proxy.serving import failure
from coap_proxy.settings import HttpTargetSettings, ProxySettings
from coap_proxy.uri import Uri, parse_uri, relative


class CoapToHttp(Resource):  # type: ignore[misc]
    """The one resource on the proxy's CoAP port."""

    def __init__(self, settings: ProxySettings, session: aiohttp.ClientSession) -> None:
        super().__init__()
        self._settings = settings
        self._session = session
        self._trust = {target.name: _trust(target) for target in settings.http_targets}
        self._pending: Counter[str] = Counter()

    async def render(self, request: Message) -> Message:
        if not (request.opt.proxy_uri or request.opt.proxy_scheme):
            return failure(Code.NOT_FOUND, "this is a proxy; name the target in Proxy-Uri")
        try:
            uri = _target_uri(request)
            target = authorize(str(request.code), uri, self._settings.http_targets)
        except (BadTarget, Forbidden) as error:
            return failure(Code.PROXYING_NOT_SUPPORTED, str(error))
        if self._pending[target.name] >= self._settings.max_pending:
            return failure(Code.SERVICE_UNAVAILABLE, f"too many requests wait for {target.name}")
        self._pending[target.name] += 1
        try:
            return await self._forward(request, target, uri)
        except TimeoutError:
            return failure(Code.GATEWAY_TIMEOUT, f"{target.name} did not answer in time")
        except (aiohttp.ClientError, BadAnswer) as error:
            return failure(Code.BAD_GATEWAY, f"{target.name}: {error}")
        finally:
            self._pending[target.name] -= 1

    async def _forward(self, request: Message, target: HttpTargetSettings, uri: Uri) -> Message:
        options, headers = request.opt, {"Accept-Encoding": "identity"}
        if options.content_format is not None:
            headers["Content-Type"] = mapping.media_type(int(options.content_format))
        if options.accept is not None:
            headers["Accept"] = mapping.media_type(int(options.accept))
        if options.if_none_match:
            headers["If-None-Match"] = "*"
        if b"" in options.if_match:
            headers["If-Match"] = "*"
        elif options.if_match:
            # Our tags are digests, so ask the server for the tag that they stand for.
            async with self._call("HEAD", target, uri, {}, b"") as current:
                if _etag(current) not in options.if_match:
                    return failure(Code.PRECONDITION_FAILED, "the resource has changed")
                headers["If-Match"] = current.headers["ETag"]
        async with self._call(str(request.code), target, uri, headers, request.payload) as reply:
            body = bytearray()
            async for chunk in reply.content.iter_any():
                body += chunk
                if len(body) > self._settings.max_body:
                    raise BadAnswer(f"sent over {self._settings.max_body} bytes (max_body)")
            return _translate(request, uri, reply, bytes(body))

    def _call(
        self, verb: str, target: HttpTargetSettings, uri: Uri, headers: dict[str, str], body: bytes
    ) -> "aiohttp.client._RequestContextManager":
        return self._session.request(
            verb,
            URL(str(uri), encoded=True),
            data=body or None,
            headers=headers,
            allow_redirects=False,  # a redirect would lead past the policy
            ssl=self._trust[target.name],
            timeout=aiohttp.ClientTimeout(total=target.timeout),
        )


def _trust(target: HttpTargetSettings) -> ssl.SSLContext | bool:
    try:
        return ssl.create_default_context(cafile=target.ca) if target.ca else True
    except OSError as error:
        raise SettingsError(f"ca of {target.name}: cannot load {target.ca}: {error}") from None


def _target_uri(request: Message) -> Uri:
    options = request.opt
    if options.proxy_uri:
        return parse_uri(options.proxy_uri)
    # Without Uri-Host, the host is the address that the request was sent to (RFC 7252 §6.5).
    host = options.uri_host or parse_uri(f"coap://{request.remote.hostinfo_local}").host
    host = f"[{host}]" if ":" in host and not host.startswith("[") else host
    origin = parse_uri(f"{options.proxy_scheme}://{host}")
    origin = dataclasses.replace(origin, port=options.uri_port or origin.port)
    return dataclasses.replace(origin, path=options.uri_path, query=options.uri_query)


def _etag(reply: aiohttp.ClientResponse) -> bytes | None:
    tag = reply.headers.get("ETag", "")
    return mapping.digest_etag(tag.encode(errors="replace")) if tag.startswith('"') else None


def _freshness(reply: aiohttp.ClientResponse) -> int:
    control = reply.headers.get("Cache-Control", "").lower()
    lifetime = re.search(r"max-age=([0-9]{1,9})", control)
    if not lifetime or re.search("no-store|no-cache|private", control):
        return 0
    age = re.match("[0-9]{1,9}", reply.headers.get("Age", ""))
    return max(0, int(lifetime[1]) - (int(age[0]) if age else 0))


def _translate(request: Message, uri: Uri, reply: aiohttp.ClientResponse, body: bytes) -> Message:
    code = Code(mapping.coap_code(str(request.code), reply.status))
    if not code.is_successful():
        refusal = failure(code, f"HTTP {reply.status}")
        if wait := re.fullmatch("[0-9]{1,9}", reply.headers.get("Retry-After", "")):
            refusal.opt.max_age = int(wait[0])
        return refusal
    response = Message(code=code, etag=_etag(reply))
    if code == Code.CONTENT:
        response.opt.max_age = _freshness(reply)
        if response.opt.etag in request.opt.etags:
            response.code = Code.VALID
            return response
    if body and reply.status < 300:
        response.payload = body
        response.opt.content_format = mapping.content_format(reply.headers.get("Content-Type", ""))
    if code == Code.CONTENT and request.opt.accept not in (None, response.opt.content_format):
        return failure(Code.NOT_ACCEPTABLE, "the server answered in another format")
    if code == Code.CREATED and "Location" in reply.headers:
        try:
            created = parse_uri(urljoin(str(uri), reply.headers["Location"]))
        except (BadTarget, ValueError):
            raise BadAnswer(f"gave a bad Location for {relative(uri.path)}") from None
        response.opt.location_path, response.opt.location_query = created.path, created.query
    return response
