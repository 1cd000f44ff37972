"""The writes that every site makes every few minutes, stored for many sites at once.

One that is in any way unusual is declined, and the careful path then takes or refuses it.
"""

import logging
import re
from binascii import unhexlify
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from gridcore.control import audiences
from gridcore.devices import registry
from gridcore.http import PlainRequest
from gridcore.store import StoreUnavailableError, Transaction
from gridcore.store.batching import PATIENCE, Batcher
from gridcore.vocabulary import Device
from ieee2030_5 import codec
from ieee2030_5 import model as m
from ieee2030_5.server import answers, documents, envelope_responses, issued, media
from ieee2030_5.server.routing import Trust, WriteResult
from ieee2030_5.server.sets import der, metering
from ieee2030_5.server.settings import PROTOCOL
from ieee2030_5.server.site_states import SiteStates
from ieee2030_5.server.view import ServerContext, View, is_withdrawn

log = logging.getLogger(__name__)

_AT_ONCE = 128
_VOUCHES_FOR = 86_400  # well within the days for which an event takes responses
_LONGEST_BODY = 16 * 1024
_MIRROR = re.compile(r"/mup/([1-9][0-9]{0,17})").fullmatch
_RESPONSE = re.compile(
    rb'(?:<\?xml version="1\.0"(?: encoding="(?:UTF|utf)-8")?\?>)?~'
    rb'<((?:DERControl)?Response) xmlns="urn:ieee:std:2030\.5:ns">~'
    rb"<createdDateTime>([0-9]{1,10})</createdDateTime>~"
    rb"<endDeviceLFDI>([0-9A-Fa-f]{40})</endDeviceLFDI>~<status>([0-9]{1,2})</status>~"
    rb"<subject>([0-9A-Fa-f]{32})</subject>~</\1>~".replace(b"~", rb"[ \t\r\n]*")
).fullmatch
_STATUS = re.compile(r"/edev/([1-9][0-9]{0,17})/der/1/ders").fullmatch


@dataclass(slots=True)
class Post:
    caller: Device
    href: str
    model: Any
    edition: str | None  # if the message says so itself
    site_id: int | None = None  # a mirror's is known once that is read
    site: Device | None = None
    result: WriteResult | None = None


class Posts:
    def __init__(self, context: ServerContext, states: SiteStates) -> None:
        self._context, self._states = context, states
        self._batches = Batcher(self._write, _AT_ONCE)
        self.submit = self._batches.submit

    def read(self, request: PlainRequest, caller: Device) -> Post | None:
        """`caller` is a member in good standing."""
        if request.method == "POST" and _MIRROR(request.raw_path):
            kinds: tuple[type, ...] = (m.MirrorMeterReading, m.MirrorMeterReadingList)
            site_id = None
        elif request.method == "PUT" and (found := _STATUS(request.raw_path)):
            kinds, site_id = (m.DERStatus,), int(found[1])
        elif request.method == "POST" and request.raw_path == documents.RESPONSES:
            kinds, site_id = (m.Response,), None
        else:
            return None
        settings = self._context.settings
        given = media.received(request.headers.get("Content-Type", media.XML))
        if given is None or settings.strict or len(request.body) > _LONGEST_BODY:
            return None
        if kinds == (m.Response,) and given.encoding == "xml" and (plain := _plain(request.body)):
            return self._response(caller, plain)
        try:
            message = self._context.read(request.body, given, caller)
        except codec.MessageError:
            return None
        if message.warnings or not isinstance(message.model, kinds):
            return None
        edition = given.edition or ("2023" if message.edition == "2023" else None)
        if isinstance(message.model, m.Response):
            return self._response(caller, message.model)
        return Post(caller, request.raw_path, message.model, edition, site_id)

    def _response(self, caller: Device, response: m.Response) -> Post | None:
        """An event stays issued, so a state that is out of date can still vouch for it."""
        record = envelope_responses.packed(response, self._context.settings.pen)
        state = self._states.last_known(issued.device_named_by(response.subject))
        if record is None or state is None or state.of_envelopes.find(record[:8]) % 8:
            return None
        is_recent = self._context.core.clock.time() < state.planned + _VOUCHES_FOR
        if not (is_recent and answers.is_defined(response.status or 0, "2018")):
            return None
        sent = record, response.end_device_lfdi
        return Post(caller, documents.RESPONSES, sent, None, state.device.id)

    async def _write(self, posts: list[Post]) -> Sequence[Post]:
        """Each gets its result, unless it is declined."""
        known = (post.site_id or post.caller.id for post in posts)
        try:
            await self._context.core.store.write(
                partial(self._store, posts), map(registry.device_key, known), patience=PATIENCE
            )
        except Exception as error:  # if one of them is at fault, the careful path tells which
            if type(error) is StoreUnavailableError:
                raise
            log.debug("a batch of posts is taken one by one", exc_info=error)
            for post in posts:
                post.result = None
        return posts

    def _store(self, posts: list[Post], tx: Transaction) -> None:
        mirrors = documents.get_all(tx, {p.href for p in posts if p.href.startswith("/mup/")})
        for post in posts:
            post.result = None
            if (mirror := mirrors.get(post.href)) is not None:
                post.site_id = audiences.device_in(mirror.audience)
        allowed = _with_sites(tx, posts)
        readings, statuses, responses = [], [], []
        for post, site in allowed:
            if post.href in mirrors:
                view = View(self._context, tx, Trust.MEMBER, post.caller, edition=post.edition)
                view.act_for(site)
                mirror = mirrors[post.href].model
                if posted := metering.to_known_meters(view, post.href, site, mirror, post.model):
                    readings.append(posted)
                    post.result = posted.result
            elif post.href == documents.RESPONSES:
                record, lfdi = post.model
                if lfdi == site.lfdi:
                    responses.append((site.id, record))
                    post.result = WriteResult(201, envelope_responses.href_of(site.id, record))
            elif site.kind == "device":
                statuses.append((site, post.model))
                post.result = WriteResult()
        envelope_responses.add(tx, responses, self._context.core.limits.objects_per_device)
        metering.record(readings)
        der.keep_statuses(self._context, tx, statuses)


def _plain(body: bytes) -> m.Response | None:
    """A response that has only its four usual elements, read without the XML parser."""
    if (found := _RESPONSE(body)) is None:
        return None
    root, created, lfdi, status, subject = found.groups()
    return (m.Response if root == b"Response" else m.DERControlResponse)(
        created_date_time=int(created),
        end_device_lfdi=unhexlify(lfdi),
        status=int(status),
        subject=unhexlify(subject),
    )


def _with_sites(tx: Transaction, posts: Sequence[Post]) -> list[tuple[Post, Device]]:
    """Those whose caller may act for their site, as `View.device` has it."""
    others = {
        post.site_id
        for post in posts
        if post.site_id and post.site_id != post.caller.id and post.caller.kind == "aggregator"
    }
    found = registry.by_ids(tx, list(others))
    revoked = registry.revoked_among(tx, found)
    managed = {
        (site.aggregator_id, site.id): site
        for site in found
        if site.protocol == PROTOCOL and site.id not in revoked and not is_withdrawn(site)
    }
    allowed = []
    for post in posts:
        is_own = post.site_id == post.caller.id
        post.site = post.caller if is_own else managed.get((post.caller.id, post.site_id or 0))
        if post.site is not None:
            allowed.append((post, post.site))
    tx.lock(*{registry.device_key(site.id) for _, site in allowed})
    return allowed
