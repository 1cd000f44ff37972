"""Answers HTTP for every resource of the table: identity, negotiation, caching and errors."""

import asyncio
import contextlib
import logging
import re
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any, cast
from urllib.parse import parse_qsl

from aiohttp import hdrs, web
from sqlalchemy import bindparam, select

from gridcore.devices import registry, reports
from gridcore.devices.callers import Caller, ClientId
from gridcore.facts import DeviceRegistered
from gridcore.http import Answer, PlainRequest, Request, read_body
from gridcore.store import Snapshot, StoreUnavailableError, Transaction
from gridcore.store.cache import Cache, Cached
from gridcore.tls import Peer
from gridcore.vocabulary import Device, InvalidValueError
from ieee2030_5 import codec
from ieee2030_5 import model as m
from ieee2030_5.server import dispatch_events, download, media, rendering
from ieee2030_5.server.errors import BAD_FORMAT, RequestError, not_found
from ieee2030_5.server.media import Media
from ieee2030_5.server.posts import Post, Posts
from ieee2030_5.server.routing import ResolvedPath, Trust, WriteResult
from ieee2030_5.server.settings import PROTOCOL
from ieee2030_5.server.site_states import SiteStates
from ieee2030_5.server.tables import arrivals
from ieee2030_5.server.view import ServerContext, View, is_withdrawn, trust_in
from ieee2030_5.server.walk import Walks, is_of_the_walk

log = logging.getLogger(__name__)

_READS = ("GET", "HEAD")
_METHODS = (*_READS, "PUT", "POST", "DELETE")
# What no device writes, and may therefore be a moment behind another worker.
_OF_THE_OPERATOR = re.compile(r"/(derp|dr|tp|msg|tm|edev/\d+/fsa)\b")
_OF_ONE_DEVICE = ("edev", "mup", "rsps")  # the trees in which a write concerns no other device
_NOBODY = Caller(None, False)
_LONG_BODY = 64 * 1024  # is read off the event loop
_ENTRY_BYTES, _DEPENDENCY_BYTES = 500, 40  # what a cached answer costs besides its body
_ARRIVED = select(arrivals).where(arrivals.c.device_id == bindparam("device"))


class Sep2Application:
    def __init__(self, context: ServerContext, states: SiteStates) -> None:
        self._context = context
        self._store = context.core.store
        self._callers = context.core.callers
        self._cache: Cache[tuple[bytes | None, str, str], Answer] = Cache(
            self._store, context.core.limits.cache_bytes
        )
        self._posts = Posts(context, states)
        self._walks = Walks(context, states)
        self._arrived: set[int] = set()

    def takes(self, request: PlainRequest) -> bool:
        return not request.path.startswith("/file/")

    def answer(self, request: PlainRequest, peer: Peer | None) -> Answer | Awaitable[Answer]:
        """By the short ways where they can. `handle` is the careful path, which takes all."""
        if peer is None:
            return self._carefully(request, peer)
        if (caller := self._member(peer)) is None:
            return self._when_identified(request, peer)
        return self._to_member(request, peer, caller)

    async def _when_identified(self, request: PlainRequest, peer: Peer) -> Answer:
        """A first request is served as later ones are, if it is to a path that they all ask for."""
        if request.method == "GET" and is_of_the_walk(request.path):
            if self._store.is_shared:
                await self._store.see_other_servers()
            device = await self._callers.enrolled(ClientId.of_lfdi(peer.lfdi), PROTOCOL)
            if device and self._trust(peer, Caller(device, False)) is Trust.MEMBER:
                await self._note_first_contact(device)
            if (caller := self._member(peer)) is not None:
                answer = self._get(request, peer, caller)
                return answer if isinstance(answer, Answer) else await answer
        return await self._carefully(request, peer)

    def _to_member(
        self, request: PlainRequest, peer: Peer, caller: Device
    ) -> Answer | Awaitable[Answer]:
        if request.method != "GET":
            post = self._posts.read(request, caller)
            return self._post(request, peer, post) if post else self._carefully(request, peer)
        if self._may_be_behind(request):
            return self._when_caught_up(request, peer)
        return self._get(request, peer, caller)

    def _get(self, request: PlainRequest, peer: Peer, caller: Device) -> Answer | Awaitable[Answer]:
        answer = self._walks.answer(request, caller)
        if isinstance(answer, Answer):
            return answer
        if answer is not None:
            return self._or_carefully(answer, request, peer)
        hit = self._cache.peek((peer.lfdi, request.raw_path, request.head.accept))
        return self._carefully(request, peer) if hit is None else hit.value

    async def _or_carefully(
        self, answer: Awaitable[Answer | None], request: PlainRequest, peer: Peer
    ) -> Answer:
        return await answer or await self._carefully(request, peer)

    async def _when_caught_up(self, request: PlainRequest, peer: Peer) -> Answer:
        await self._store.see_other_servers()
        if (caller := self._member(peer)) is None:
            return await self._carefully(request, peer)
        answer = self._get(request, peer, caller)
        return answer if isinstance(answer, Answer) else await answer

    def _member(self, peer: Peer) -> Device | None:
        """The caller, if it is known from memory to be in good standing."""
        caller = self._callers.known(("lfdi", peer.lfdi.hex().upper()))
        if caller is None or caller.id not in self._arrived or is_withdrawn(caller):
            return None
        return caller if trust_in(caller, peer.self_signed) is Trust.MEMBER else None

    def _carefully(self, request: PlainRequest, peer: Peer | None) -> Awaitable[Answer]:
        return cast(Awaitable[Answer], self.handle(request, peer))

    async def _post(self, request: PlainRequest, peer: Peer, post: Post) -> Answer:
        if (await self._posts.submit(post)).result is None:
            return await self._carefully(request, peer)
        assert post.result is not None
        return await self._written(post.result, None if post.site is post.caller else post.site)

    async def _written(self, done: WriteResult, managed: Device | None) -> Answer:
        if managed is not None:  # it has been heard from, if only through its aggregator
            self._callers.heard_from(managed)
            if managed.id not in self._arrived:
                await self._note_first_contact(managed)
        return Answer(done.status, headers={"Location": done.location} if done.location else None)

    def _may_be_behind(self, request: Request) -> bool:
        return self._store.is_shared and not _OF_THE_OPERATOR.match(request.raw_path)

    async def handle(self, request: Request, peer: Peer | None) -> web.StreamResponse | Answer:
        lfdi = peer.lfdi if peer else None
        if self._may_be_behind(request):
            await self._see_own_writes(request, lfdi)
        caller = await self._identify(lfdi) if lfdi else _NOBODY
        headers = request.headers
        key = (lfdi, request.raw_path, headers.get(hdrs.ACCEPT, ""))
        # Whatever changes a caller's rights drops its answers, so a hit needs no further check.
        if request.method in _READS and (hit := self._cache.peek(key)) and hdrs.HOST in headers:
            return hit.value
        try:
            return await self._answer(request, peer, caller, key)
        except RequestError as error:
            return await self._refuse(request, peer, caller.device, error)
        except InvalidValueError as error:
            return await self._refuse(request, peer, caller.device, RequestError(str(error)))

    async def _see_own_writes(self, request: Request, lfdi: bytes | None) -> None:
        """A write reads the database itself, so only a newcomer's depends on what is cached."""
        if lfdi and (request.method in _READS or self._callers.is_unknown(ClientId.of_lfdi(lfdi))):
            await self._store.see_other_servers()

    def _identify(self, lfdi: bytes) -> Awaitable[Caller]:
        return self._callers.identify(ClientId.of_lfdi(lfdi), PROTOCOL)

    def _trust(self, peer: Peer | None, caller: Caller) -> Trust:
        if peer is None or caller.revoked:
            return Trust.ANYONE
        if caller.device is not None:
            withdrawn = is_withdrawn(caller.device)
            return Trust.ANYONE if withdrawn else trust_in(caller.device, peer.self_signed)
        welcome = self._context.settings.in_band == "open" and not peer.self_signed
        return Trust.APPLICANT if welcome else Trust.ANYONE

    def _view(self, db: Snapshot, peer: Peer | None, caller: Caller, edition: str | None) -> View:
        trust = self._trust(peer, caller)
        device = caller.device if trust > Trust.APPLICANT else None
        return View(
            self._context, db, trust, device, lfdi=peer.lfdi if peer else None, edition=edition
        )

    async def _answer(
        self,
        request: Request,
        peer: Peer | None,
        caller: Caller,
        key: tuple[bytes | None, str, str],
    ) -> web.StreamResponse | Answer:
        path = self._route(request, peer, caller)
        if caller.device is not None:
            await self._note_first_contact(caller.device)
        if request.method not in _READS:
            return await self._write(request, peer, caller, path)
        if path.resource.name == download.CONTENT:
            assert isinstance(request, web.BaseRequest)
            return await download.serve(
                request, self._store, path, lambda db: self._view(db, peer, caller, None)
            )
        wanted = media.accepted(key[2])
        if wanted is None:
            raise RequestError(f"accept {media.XML} or {media.EXI}", 406)
        query = dict(reversed(parse_qsl(request.raw_path.partition("?")[2], True)))

        def render(outdated: set[int], db: Snapshot) -> Cached[Answer]:
            # The answer is kept, so the caller must be as this very snapshot has it.
            view = self._view(db, peer, _look_up(db, peer), wanted.edition)
            view.outdated = outdated
            model = rendering.render(view, path, query)
            body = codec.write(model, view.edition, view.extension, encoding=wanted.encoding)
            answer = Answer(200, body, media.content_type(wanted.encoding, view.edition))
            size = len(body) + len(key[1]) + len(key[2]) + _ENTRY_BYTES
            size += _DEPENDENCY_BYTES * len(view.depends)
            return Cached(answer, tuple(view.depends), 0 if outdated else view.until, size)

        return await dispatch_events.when_issued(
            self._context, lambda outdated: self._cache.get(key, partial(render, outdated))
        )

    def _route(self, request: Request, peer: Peer | None, caller: Caller) -> ResolvedPath:
        if hdrs.HOST not in request.headers:
            raise RequestError("the request has no Host header", reason=BAD_FORMAT)
        href = request.raw_path.partition("?")[0]
        if not href.startswith("/"):
            href = request.path
        path = self._context.router.resolve(href.removesuffix("/"))
        known = request.method in _METHODS
        if path is None or self._trust(peer, caller) < path.resource.trust:
            if not known:
                raise RequestError("IEEE 2030.5 has no such method", 501)
            if caller.revoked:
                raise RequestError("this certificate is revoked", 403)
            if caller.device is not None and is_withdrawn(caller.device):
                raise RequestError("the operator has withdrawn this client's access", 403)
            if path is not None and caller.device is None:
                raise RequestError("this needs the certificate of an enrolled client", 404)
            raise not_found()
        if request.method not in (allow := path.resource.allow):
            message = f"{path.resource.name} allows {', '.join(allow) or 'no method'}"
            raise RequestError(message, 405 if known else 501, headers={"Allow": ", ".join(allow)})
        return path

    async def _note_first_contact(self, device: Device) -> None:
        def is_new(db: Snapshot) -> bool:
            return not db.rows(_ARRIVED, {"device": device.id})

        def note(tx: Transaction) -> None:
            if is_new(tx) and registry.find_one(tx, id=device.id):
                tx.upsert(arrivals, {"device_id": device.id})
                tx.publish(DeviceRegistered(device.name))

        if device.id in self._arrived:
            return
        with contextlib.suppress(StoreUnavailableError):  # a full disk must not stop reads
            if await self._store.read(is_new):
                await self._store.write(note, registry.locks_of(device))
            self._arrived.add(device.id)

    async def _write(
        self, request: Request, peer: Peer | None, caller: Caller, path: ResolvedPath
    ) -> Answer:
        resource, fault = path.resource, None
        unused: list[codec.Message[Any]] = []
        parse: Callable[[], codec.Message[Any]] | None = None
        handler = getattr(resource, request.method.lower())
        if request.method != "DELETE":
            try:
                first, parse = await self._receive(request, path, caller.device)
                unused.append(first)
            except RequestError as error:
                fault = error

        def change(tx: Transaction) -> tuple[WriteResult, Device | None]:
            # A handler may change its message, so a second attempt reads it anew.
            message = unused.pop() if unused else parse() if parse else None
            view = self._view(tx, peer, caller, _edition_of(request, message))
            needs_one = resource.is_item or request.method == "DELETE"
            if view.find(path) is None if needs_one else not view.reaches(path):
                raise not_found()
            if fault is not None:
                raise fault
            if message is not None and view.settings.strict:
                _refuse_server_parts(view, path, message.model)
            done: WriteResult = handler(view, path, message.model if message else None)
            notices = message.warnings if message else []
            if notices and (sender := view.caller or registry.find_one(tx, lfdi=view.lfdi)):
                reports.record_warnings(tx, sender, map(str, notices))
            return done, view.managed_device

        return await self._written(
            *await self._store.write(change, _locks_for(caller.device, path))
        )

    async def _receive(
        self, request: Request, path: ResolvedPath, sender: Device | None
    ) -> tuple[codec.Message[Any], Callable[[], codec.Message[Any]]]:
        resource, body = path.resource, await read_body(request, self._context.core.limits)
        given = media.received(request.headers.get(hdrs.CONTENT_TYPE, media.XML))
        if given is None:
            raise RequestError(f"send {media.XML} or {media.EXI}", 415)

        parse = partial(self._context.read, body, given, sender)
        try:
            message = parse() if len(body) < _LONG_BODY else await asyncio.to_thread(parse)
        except codec.MessageError as error:
            raise RequestError(str(error), reason=BAD_FORMAT) from error
        names: tuple[str, ...] = (resource.root.removesuffix("List"),)
        if request.method == "POST":
            names = resource.takes or names
        if not isinstance(message.model, tuple(getattr(m, name) for name in names)):
            sent = type(message.model).__name__
            raise RequestError(f"this takes {' or '.join(names)}, not {sent}", reason=BAD_FORMAT)
        return message, parse

    async def _refuse(
        self,
        request: Request,
        peer: Peer | None,
        device: Device | None,
        error: RequestError,
    ) -> Answer:
        who = device.name if device else f"LFDI {peer.lfdi.hex().upper()}" if peer else "anonymous"
        what = f"{request.method} {_printable(request.raw_path[:200])}"
        routine = device is not None and error.status == 404
        level = logging.DEBUG if routine else logging.INFO
        log.log(level, "%s from %s: %d, %s", what, who, error.status, error)
        if device is not None and error.status == 400:
            with contextlib.suppress(StoreUnavailableError):
                await self._store.write(
                    lambda tx: _warn(tx, device, f"refused {what}: {error}"),
                    registry.locks_of(device),
                )
        # An Error has no place for words, so they go into a header and an XML comment.
        words = re.sub(r"-(?=-)", "- ", _printable(str(error)[:500]))
        headers = {**error.headers, "Tieline-Reason": words}
        if error.status != 400:
            return Answer(error.status, headers=headers)
        wanted = media.accepted(request.headers.get(hdrs.ACCEPT, "")) or Media()
        edition = wanted.edition or (device and device.edition) or self._context.settings.edition
        body = codec.write(m.Error(reason_code=error.reason), edition, encoding=wanted.encoding)
        if wanted.encoding == "xml":
            body = body.replace(b"</Error>", f"<!-- {words} --></Error>".encode())
        return Answer(400, body, media.content_type(wanted.encoding, edition), headers)


def _locks_for(caller: Device | None, path: ResolvedPath) -> tuple[str, ...] | None:
    """An aggregator's write comes upon the device that it is for, and takes that one's lock."""
    if caller is None or path.href.split("/")[1] not in _OF_ONE_DEVICE:
        return None
    is_own = caller.kind != "aggregator" or path.top.href == f"/edev/{caller.id}"
    return registry.locks_of(caller) if is_own else ()


def _edition_of(request: Request, message: codec.Message[Any] | None) -> str | None:
    """What a write itself says of its edition: by its `level`, or by being of 2023."""
    given = media.received(request.headers.get(hdrs.CONTENT_TYPE, media.XML))
    if given and given.edition:
        return given.edition
    return "2023" if message is not None and message.edition == "2023" else None


def _printable(text: str) -> str:
    return re.sub(r"[^ -~]", "?", text)


def _warn(tx: Transaction, device: Device, message: str) -> None:
    if registry.find_one(tx, id=device.id):
        reports.record_warnings(tx, device, [message])


def _look_up(db: Snapshot, peer: Peer | None) -> Caller:
    if peer is None:
        return _NOBODY
    revoked = registry.is_revoked(db, registry.credential_of(peer.lfdi, None))
    device = None if revoked else registry.find_one(db, lfdi=peer.lfdi)
    return Caller(device if device and device.protocol == PROTOCOL else None, revoked)


def _refuse_server_parts(view: View, path: ResolvedPath, model: Any) -> None:
    if path.resource.is_list and f"{path.resource.path}/*" in view.context.router.resources:
        path = view.context.router.below(path, "new")
    if owned := rendering.server_owned(view, path, model):
        raise RequestError(f"only the server sets {', '.join(owned)}; leave that out")
