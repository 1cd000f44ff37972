"""Takes a request on the operator's port to its route: authentication, input, and errors."""

import contextlib
import hmac
import ssl
from collections.abc import Iterator
from datetime import datetime
from http import HTTPStatus
from typing import Any, cast
from urllib.parse import parse_qsl, quote

import msgspec
from aiohttp import web

from gridcore.errors import TielineError
from gridcore.fleet import ConflictError, NotFoundError
from gridcore.fleet.enrolment import ApplicantError
from gridcore.http import BodyError, read_body
from gridcore.store import StoreUnavailableError
from gridcore.tls import Peer
from gridcore.tls.contexts import load_credential
from tieline import api
from tieline import console as pages
from tieline.api.routing import Call, HttpError, Route
from tieline.config import is_loopback
from tieline.console.rendering import cookie_name, csrf_token, error_page, redirect
from tieline.services import access, audit
from tieline.services.context import Services
from tieline.storage.folder import DataFolder

ROUTES = (*api.ROUTES, *pages.ROUTES)

_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; base-uri 'none'; "
    "form-action 'self'; frame-ancestors 'none'",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


def console_tls(folder: DataFolder) -> ssl.SSLContext | None:
    """None where plain HTTP is safe: on loopback, or with a proxy in front."""
    settings = folder.settings
    sheltered = is_loopback(settings.server.console_host) or settings.proxy.addresses
    if sheltered and settings.tls.console is None:
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    load_credential(context, folder.console_credential())
    return context


class OperatorPort:
    def __init__(self, services: Services) -> None:
        self._services = services
        self._store = services.core.store
        self._settings = services.config.settings
        self._router = web.UrlDispatcher()
        self._routes: dict[web.AbstractRoute, Route] = {}
        for route in ROUTES:
            path = route.path.replace("}", ":[^/]+}")  # a name may hold braces
            for method in (route.method, *["HEAD"] * (route.method == "GET")):
                self._routes[self._router.add_route(method, path, route.function)] = route

    async def handle(self, request: web.BaseRequest, _peer: Peer | None) -> web.StreamResponse:
        call = Call(self._services, request)
        try:
            response = await self._serve(call)
        except TielineError as error:
            response = self._refusal(call, error)
        if not response.prepared:
            for name, value in _HEADERS.items():
                response.headers.setdefault(name, value)
        return response

    async def _serve(self, call: Call) -> web.StreamResponse:
        request = call.request
        remote = request.remote or ""
        if not (request.secure or is_loopback(remote) or self._settings.proxy.trusts(remote)):
            raise HttpError(403, "this port is plain HTTP, so it answers only its configured proxy")
        route, arguments = await self._find(request)
        await self._identify(call, route)
        if route.needs != "nothing":
            if call.token is None:
                raise HttpError(
                    401,
                    "send a valid token as `Authorization: Bearer TOKEN`",
                    WWW_Authenticate="Bearer",
                )
            if not route.admits(call.token):
                raise HttpError(403, f"a token with the role `{call.token.role}` may not do this")
        details: dict[str, Any] = {}
        if "query" in route.types:
            arguments["query"] = _query(request, route)
            details = msgspec.structs.asdict(arguments["query"])
        if "body" in route.types:
            arguments["body"] = await self._json_body(request, route.types["body"])
            details = msgspec.structs.asdict(arguments["body"])
        elif route.is_page and route.method == "POST":
            details = call.form = await self._form(call, route)
        with self._audited(call, route, details):
            result = await route.function(call, **arguments)
        if isinstance(result, web.StreamResponse):
            return result
        if result is None:
            return web.Response(status=204)
        body = msgspec.json.encode(result)
        return web.Response(status=route.status, body=body, content_type="application/json")

    async def _find(self, request: web.BaseRequest) -> tuple[Route, dict[str, Any]]:
        if "%00" in request.raw_path or not request.raw_path.isascii():
            raise HttpError(400, "the URL holds a NUL, or a character that is not percent-encoded")
        found = await self._router.resolve(cast(web.Request, request))
        if isinstance(found.http_exception, web.HTTPMethodNotAllowed):
            allowed = ", ".join(sorted(found.http_exception.allowed_methods - {"HEAD"}))
            raise HttpError(405, f"this path takes {allowed}", Allow=allowed)
        if found.http_exception is not None:
            raise HttpError(404, "there is nothing at this address")
        return self._routes[found.route], dict(found)

    async def _identify(self, call: Call, route: Route) -> None:
        """Pages take the session's cookie, and the API a bearer token, which no browser sends."""
        if route.is_page:
            if session := call.request.cookies.get(cookie_name(call)):
                call.token = await self._store.read(lambda db: access.session_holder(db, session))
                call.session = session
            return
        scheme, _, secret = call.request.headers.get("Authorization", "").partition(" ")
        if scheme.lower() == "bearer":
            call.token = await self._store.read(lambda db: access.holder(db, secret.strip()))

    @contextlib.contextmanager
    def _audited(self, call: Call, route: Route, details: dict[str, Any]) -> Iterator[None]:
        if route.needs != "operator" or call.token is None:
            yield
            return
        action = f"{route.method} {call.request.path}"
        with audit.acting(self._store, f"token {call.token.name}", action, details):
            yield

    async def _json_body(self, request: web.BaseRequest, kind: type) -> Any:
        body = await read_body(request, self._settings.limits)
        if b"\\u0000" in body:
            raise HttpError(400, "text may not hold a NUL character")
        try:
            return msgspec.json.decode(body, type=kind)
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
            raise HttpError(400, f"the JSON body does not fit: {error}") from error

    async def _form(self, call: Call, route: Route) -> dict[str, str]:
        body = await read_body(call.request, self._settings.limits)
        form = {k: v.replace("\0", "") for k, v in parse_qsl(body.decode(errors="replace"))}
        from_here = call.request.headers.get("Sec-Fetch-Site", "none") in ("same-origin", "none")
        proven = hmac.compare_digest(form.get("csrf", "").encode(), csrf_token(call).encode())
        if not (from_here and (proven or route.needs == "nothing")):
            raise HttpError(
                403, "this form did not come from this console; reload it and try again"
            )
        return form

    def _refusal(self, call: Call, error: TielineError) -> web.StreamResponse:
        status, detail = _status_of(error), str(error)
        headers = error.headers if isinstance(error, HttpError) else {}
        if status == 503:
            detail, headers = "the database is unavailable; try again", {"Retry-After": "5"}
        path = call.request.path
        if not path.startswith(("/api/", "/metrics", "/healthz")):
            if status == 401:
                wanted = call.request.raw_path if call.request.method == "GET" else "/"
                return redirect(
                    "/sign-in" + ("" if wanted == "/" else f"?next={quote(wanted, safe='')}")
                )
            page = error_page(call, status, detail)
            page.headers.update(headers)
            return page
        problem = api.Problem(title=HTTPStatus(status).phrase, status=status, detail=detail)
        return web.Response(
            status=status,
            headers=headers,
            body=msgspec.json.encode(problem),
            content_type="application/problem+json",
        )


def _status_of(error: BaseException | None) -> int:
    match error:
        case HttpError() | BodyError():
            return error.status
        case StoreUnavailableError():
            return 503
        case NotFoundError():
            return 404
        case ConflictError():
            return 409
        case ApplicantError():
            return _status_of(error.__cause__)
        case _:
            return 422


def _query(request: web.BaseRequest, route: Route) -> Any:
    given = {name: value for name, value in request.query.items() if value or not route.is_page}
    if len(given) < len(request.query) and not route.is_page:
        raise HttpError(400, "a query parameter is given twice")
    try:
        query = msgspec.convert(given, route.types["query"], strict=False)
    except (msgspec.ValidationError, UnicodeError) as error:
        raise HttpError(400, f"the query does not fit: {error}") from error
    if empty := next((name for name in given if getattr(query, name) is None), None):
        raise HttpError(400, f"`{empty}` cannot be null; leave it out instead")
    for name, text in given.items():  # a bare number would be taken as seconds since 1970
        if isinstance(getattr(query, name), datetime) and ":" not in text:
            raise HttpError(400, f"`{name}` is a time, such as 2030-06-03T12:00:00Z")
    return query
