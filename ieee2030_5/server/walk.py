"""The GETs with which every site follows its controls, answered on the event loop.

Control lists are written from the site's state. The answers on the way to them are rendered once
by the careful path, without the events, and kept deflated against one sample of their kind. That
leaves about a hundred bytes of each, which new limits do not void.
"""

import re
import sys
import zlib
from collections.abc import Awaitable, Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple
from urllib.parse import parse_qsl

import msgspec

from gridcore.devices import registry
from gridcore.http import Answer, PlainRequest
from gridcore.store import Snapshot
from gridcore.vocabulary import Device
from ieee2030_5 import codec
from ieee2030_5.server import control_lists, dispatch_events, documents, media, rendering
from ieee2030_5.server.errors import RequestError
from ieee2030_5.server.routing import Trust
from ieee2030_5.server.sets import capability
from ieee2030_5.server.site_states import KeptAnswers, SiteState, SiteStates
from ieee2030_5.server.view import ServerContext, View

_ID = "([1-9][0-9]{0,17})"
_PATH = re.compile(
    rf"/derp/{_ID}-([a-z0-9-]+)/(dderc|derc)|/edev/{_ID}(?:/fsa(/[a-z0-9]+/derp)?)?|/dcap|/edev|/tm"
).fullmatch
_COUNT = re.compile(rb'(href="/derp/([0-9]+)-([a-z0-9-]+)/(act)?derc" all=")0"')
_OUTLINE = msgspec.msgpack.Decoder(dispatch_events.Outline)
_ASSIGNMENTS = {"FunctionSetAssignmentsList": "function_set_assignments_list_link"}
_FOLLOWED = {
    "DeviceCapability": {"Time": "time_link", "EndDeviceList": "end_device_list_link"},
    "EndDeviceList": _ASSIGNMENTS,
    "EndDevice": _ASSIGNMENTS,
    "FunctionSetAssignmentsList": {"DERProgramList": "der_program_list_link"},
    "DERProgramList": {"DefaultDERControl": "default_der_control_link"},
}
_XML = media.Media()
_MOST_ANSWERS = 64  # of one site
_WINDOW = -12  # raw deflate, with a window of 4 KB

Answering = Answer | Awaitable[Answer | None] | None


class _Rendered(NamedTuple):
    bodies: dict[str, tuple[str, bytes]]  # by path and query, each with its resource's name
    depends: set[str]
    until: float


class Walks:
    def __init__(self, context: ServerContext, states: SiteStates) -> None:
        self._context, self._states = context, states
        self._refresh = states.refresher()
        self._kinds: dict[str, int] = {}
        self._queries: dict[str, str] = {}  # by resource, the last that was asked with
        self._samples: list[bytes] = []
        self._time = (0, b"")

    def answer(self, request: PlainRequest, caller: Device) -> Answering:
        """None leaves it to the careful path. `caller` is a member in good standing."""
        found = _PATH(request.path)
        if found is None or media.accepted(request.head.accept) != _XML:
            return None
        site_id = int(found[1] or found[4] or caller.id)
        if (site_id == caller.id) != (caller.kind == "device") or caller.aggregator_id:
            return None
        now = self._states.leases.now()
        if (state := self._states.current(site_id, now)) is None:
            return self._after_refresh(request, caller, found, site_id)
        return self._from_state(request, caller, found, state, now)

    async def _after_refresh(
        self, request: PlainRequest, caller: Device, found: re.Match[str], site_id: int
    ) -> Answer | None:
        if (state := await self._refresh(site_id, caller.id)) is None:
            return None
        answer = self._from_state(request, caller, found, state, self._states.leases.now())
        return answer if answer is None or isinstance(answer, Answer) else await answer

    def _from_state(
        self,
        request: PlainRequest,
        caller: Device,
        found: re.Match[str],
        state: SiteState,
        now: float,
    ) -> Answering:
        if state.client_id != caller.id or state.controls is None:
            return None
        if found[3] == "derc":
            return self._controls(request, state, found[2], int(now))
        kept = state.answers
        if kept is not None and not (now < kept.until and all(kept.lease)):
            kept = state.answers = None
        if kept is None or (packed := kept.bodies.get(_key(request.raw_path, state))) is None:
            return self._render(request, caller, found, state)
        body = zlib.decompressobj(_WINDOW, self._samples[packed[0]]).decompress(packed[1:])
        return self._completed(body, found, state, int(now))

    def _controls(
        self, request: PlainRequest, state: SiteState, program: str, now: int
    ) -> Answer | None:
        context, packed = self._context, (state.controls or {}).get(program, b"")
        page = _page(request.raw_path[len(request.path) + 1 :], context.core.limits.list_page)
        if not (page and state.has_list(program)):
            return None
        listed = control_lists.listing(
            packed, request.path, state.device.id, context.settings.pen, now, state.dialect, page
        )
        return Answer(200, control_lists.document(listed, state.dialect), media.XML)

    def _completed(self, body: bytes, found: re.Match[str], state: SiteState, now: int) -> Answer:
        """With what changes too often to be kept: the time, and the lengths of control lists."""
        if found[0] == "/tm":
            body += self._time_at(now)
        elif found[5] and state.controls:
            body = _COUNT.sub(_counter(state, now), body)
        return Answer(200, body, media.XML)

    def _time_at(self, now: int) -> bytes:
        """A Time's content, which is the same for all."""
        if self._time[0] != now:
            whole = codec.write(capability.time_at(self._context, now))
            self._time = now, whole[whole.index(b">") + 1 :]
        return self._time[1]

    async def _render(
        self, request: PlainRequest, caller: Device, found: re.Match[str], state: SiteState
    ) -> Answer | None:
        leases, store = self._states.leases, self._context.core.store
        begun = leases.begin()
        try:
            rendered = await store.read(partial(self._read, request.raw_path, caller, state))
            if rendered is None:
                return None
            lease = leases.grant(begun, rendered.depends)
        finally:
            leases.end(begun)
        kept = state.answers
        if kept is None or len(kept.bodies) > _MOST_ANSWERS or not all(kept.lease):
            kept = state.answers = KeptAnswers({}, (), rendered.until)
        kept.lease = tuple({id(token): token for token in kept.lease + lease}.values())
        kept.until = min(kept.until, rendered.until)
        for target, (name, body) in rendered.bodies.items():
            kept.bodies[sys.intern(_key(target, state))] = self._deflated(name, body)
        return self._completed(
            rendered.bodies[request.raw_path][1], found, state, int(leases.now())
        )

    def _deflated(self, name: str, body: bytes) -> bytes:
        if (kind := self._kinds.setdefault(name, len(self._samples))) == len(self._samples):
            self._samples.append(body)
        deflater = zlib.compressobj(6, zlib.DEFLATED, _WINDOW, 4, zdict=self._samples[kind])
        return bytes([kind]) + deflater.compress(body) + deflater.flush()

    def _read(
        self, target: str, caller: Device, state: SiteState, db: Snapshot
    ) -> _Rendered | None:
        """The answer, and those that a site asks for next, which then share one view."""
        # The answers are kept, so the caller must be as this very snapshot has it.
        if registry.find_one(db, id=caller.id) != caller or registry.revoked_among(db, [caller]):
            return None
        view = View(self._context, db, Trust.MEMBER, caller)
        dispatch_events.show_outline(view, state.device.id, _OUTLINE.decode(state.outline))
        targets, bodies = [target], {}
        for one in targets:
            href, mark, query = one.partition("?")
            path, until = self._context.resolve(href), view.until
            try:
                model = rendering.render(view, path, dict(reversed(parse_qsl(query, True))))
            except RequestError:
                return None
            body = codec.write(model, view.edition, view.extension)
            if href == "/tm":
                body, view.until = body[: body.index(b">") + 1], until
            bodies[one] = path.resource.name, body
            name = path.resource.name
            self._queries[name] = mark + query
            for following, link in _links_on(name, model):
                usual = self._queries.get(following, None if following.endswith("List") else "")
                if usual is not None and is_of_the_walk(link.href):
                    targets.append(link.href + usual)
        return _Rendered(bodies, set(map(documents.coarse_key, view.depends)), view.until)


def is_of_the_walk(target: str) -> bool:
    return _PATH(target.partition("?")[0]) is not None


def _links_on(name: str, model: Any) -> list[tuple[str, Any]]:
    """Those that a site follows from a resource, each with the name of what it leads to."""
    items = rendering.items_of(model) if name.endswith("List") else [model]
    return [
        (target, link)
        for target, field in _FOLLOWED.get(name, {}).items()
        for item in items
        if (link := getattr(item, field)) is not None
    ]


def _key(target: str, state: SiteState) -> str:
    """One that many sites share. A plain request has no star."""
    return target.replace(str(state.device.id), "*")


@lru_cache(256)
def _page(query: str, most: int) -> slice | None:
    given = dict(reversed(parse_qsl(query, True)))
    try:
        return None if "a" in given else rendering.page_of(given, most)
    except RequestError:
        return None


def _counter(state: SiteState, now: int) -> Callable[[re.Match[bytes]], bytes]:
    def counted(link: re.Match[bytes]) -> bytes:
        packed = (state.controls or {}).get(link[3].decode())
        if packed is None or int(link[2]) != state.device.id:
            return link[0]
        return b'%b%d"' % (link[1], control_lists.counts(packed, now, state.dialect)[bool(link[4])])

    return counted
