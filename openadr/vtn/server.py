"""The VTN as the head-end sees it: one HTTP application, and perhaps an XMPP component."""

import logging
from collections.abc import Awaitable
from typing import TYPE_CHECKING

from sqlalchemy import select

from gridcore.binding import Model
from gridcore.clients.errors import TransportError
from gridcore.core import Core
from gridcore.devices.callers import ClientId
from gridcore.devices.registry import device_key, locks_of
from gridcore.devices.reports import record_warnings
from gridcore.devices.tables import devices
from gridcore.errors import import_extra
from gridcore.http import Answer, PlainRequest, Request, Site, read_body
from gridcore.http.plain import text_answer
from gridcore.store import StoreUnavailableError
from gridcore.tls import Peer
from gridcore.vocabulary import Device
from openadr import model as m
from openadr.errors import ApplicationError, Code
from openadr.transports import http
from openadr.vtn import records, registration, reports, statements
from openadr.vtn.adapter import VtnAdapter
from openadr.vtn.envelopes import LONGEST_POLL_KEPT, Envelopes
from openadr.vtn.mail import Mailboxes
from openadr.vtn.operator import VtnOperator
from openadr.vtn.push import Pusher
from openadr.vtn.services import Services
from openadr.vtn.settings import PROTOCOL, VtnSettings
from openadr.vtn.tables import jids
from openadr.wire.payloads import error_of, name_of, service_of

if TYPE_CHECKING:
    from openadr.transports.xmpp import Component

log = logging.getLogger(__name__)


def _locks_for(key: str) -> list[str]:
    """The keys of these senders begin with their VEN's id."""
    return [device_key(int(key.partition(" ")[0]))]


class Vtn:
    def __init__(self, core: Core, settings: VtnSettings) -> None:
        self._core = core
        self._settings = settings
        self._mail = Mailboxes(core, settings)
        self._services = Services(core, settings, self._mail)
        self._envelopes = Envelopes(settings, core.limits.xml_depth)
        self._pusher = Pusher(core, settings, self._mail, self._services, self._envelopes)
        self._component: Component | None = None
        self.plain = self
        self.operator = VtnOperator(core, settings)
        core.adapters.add(VtnAdapter(core, settings))
        # An XMPP server takes one connection for a component.
        core.leadership.while_leading(self._join_xmpp, self._leave_xmpp)
        # The leader alone pushes: it holds the XMPP link, and remembers what it has sent.
        core.outbox.register(records.PUSH, self._pusher.send)
        core.shared_outbox.register(statements.REPEAT, self._repeat_metadata)
        core.shared_outbox.register(reports.FOLLOW_UP, self._follow_up)

    async def start(self, site: Site) -> None:
        self._envelopes.credentials = site.credentials
        self._pusher.start(site)

    async def _join_xmpp(self) -> None:
        if xmpp := self._settings.xmpp:
            import_extra("slixmpp", "xmpp")
            from openadr.transports.xmpp import Component

            self._component = Component(
                xmpp.domain, xmpp.secret, xmpp.host, xmpp.port, self._handle_stanza
            )
            self._component.start()
            self._pusher.by_xmpp = self._component.send

    async def _leave_xmpp(self) -> None:
        component, self._component = self._component, None
        if component is not None:
            await component.close()

    def renew(self, site: Site) -> None:
        """Sign and push with other certificates, and trust other roots, from now on."""
        self._envelopes.credentials = site.credentials
        self._pusher.renew(site)

    async def close(self) -> None:
        await self._pusher.close()

    async def _repeat_metadata(self, key: str, _failing_for: float) -> float | None:
        return await self._core.store.write(
            lambda tx: statements.repeat_metadata(tx, self._core, key), _locks_for(key)
        )

    async def _follow_up(self, key: str, _failing_for: float) -> None:
        await self._core.store.write(lambda tx: reports.follow_up(tx, key), _locks_for(key))

    async def _open(self, body: bytes, device: Device | None, as_2_0a: bool) -> tuple[Model, bool]:
        """A refusal goes on the VEN's page, as the VEN itself may tell nobody of it."""
        try:
            return self._envelopes.open(body, device, as_2_0a)
        except TransportError as error:
            if device is not None:
                warning = f"a message was refused with HTTP {error.status}: {error}"
                await self._core.store.write(
                    lambda tx: record_warnings(tx, device, [warning]), locks_of(device)
                )
            raise

    def takes(self, request: PlainRequest) -> bool:
        return True

    def answer(self, request: PlainRequest, peer: Peer | None) -> Answer | Awaitable[Answer]:
        device = peer and self._core.callers.known(("fingerprint", peer.fingerprint))
        if device and http.is_poll(request):
            coding = http.coding_for(request.headers.get("Accept-Encoding", ""))
            if (data := self._empty_answer(device, request.body, coding)) is not None:
                return self._xml(data, coding)
        return self.handle(request, peer)

    def _empty_answer(self, device: Device, body: bytes, coding: str | None) -> bytes | None:
        """To the very poll that last found nothing, while there is still nothing."""
        box = self._mail.peek(device)
        if box is None or body != box.empty_poll or self._core.clock.time() >= box.quiet_until:
            return None
        return box.empty_answers.get(coding)

    def _date(self) -> dict[str, str]:
        """A VEN may keep its time by this, so it is the time that the events run on."""
        return {"Date": http.date_header(int(self._core.clock.time()))}

    def _xml(self, data: bytes, coding: str | None = None) -> Answer:
        headers = self._date()
        if coding is not None:
            headers["Content-Encoding"] = coding
        return Answer(200, data, http.XML, headers)

    async def handle(self, request: Request, peer: Peer | None) -> Answer:
        try:
            service = http.service_called(request)
            if peer is None:
                raise TransportError(
                    "no client certificate was presented, and a VEN needs one", 403
                )
            device, revoked = await self._core.callers.identify(
                ClientId("fingerprint", peer.fingerprint), PROTOCOL
            )
            if revoked:
                raise TransportError("this certificate is revoked", 403)
            body = await read_body(request, self._core.limits)
            coding = http.coding_for(request.headers.get("Accept-Encoding", ""))
            is_poll = service == "OadrPoll"
            if device and is_poll and (data := self._empty_answer(device, body, coding)):
                return self._xml(data, coding)
            await self._core.store.see_other_servers()
            return await self._answer(request, peer, device, service, body, coding)
        except TransportError as error:
            who = peer.fingerprint if peer else request.remote
            log.info("%s from %s: HTTP %s %s", request.path, who, error.status, error)
            refusal = text_answer(error.status or 503, str(error))
            return refusal._replace(headers={**(refusal.headers or {}), **self._date()})

    async def _answer(
        self,
        request: Request,
        peer: Peer,
        device: Device | None,
        service: str | None,
        body: bytes,
        coding: str | None,
    ) -> Answer:
        as_2_0a = service is None
        payload, signed = await self._open(body, device, as_2_0a)
        if service_of(payload) != (service or "EiEvent") and not isinstance(
            payload, m.OadrResponse
        ):
            raise TransportError(f"{service} does not take {name_of(payload)}", 404)
        answer: Model | None
        if device is None or (device.edition == "2.0a") != as_2_0a:
            reason = f"the certificate {peer.fingerprint} is not enrolled"
            if device is not None:
                reason = f"this VEN is enrolled as {device.edition or '2.0b'}; use that path"
            refusal = ApplicationError(Code.NOT_REGISTERED, reason)
            answer = self._services.refuse(payload, refusal, peer.fingerprint)
            box = None
        else:
            box = await self._mail.box(device)
            answer = await self._services.serve(device, payload)
        if answer is None:
            return self._xml(b"")
        signer = None
        if signed or (box and self._envelopes.owes_signature(box)):
            # The certificate that this connection showed, which is the one that a VEN knows.
            suite = (request.get_extra_info("cipher") or ("ECDSA",))[0]
            signer = self._envelopes.credential(prefer_rsa="ECDSA" not in suite)
        data = http.compressed(self._envelopes.seal(answer, as_2_0a, signer), coding)
        empty = isinstance(payload, m.OadrPoll) and isinstance(answer, m.OadrResponse)
        if box and empty and not (signer or error_of(answer)) and len(body) < LONGEST_POLL_KEPT:
            box.empty_poll, box.empty_answers[coding] = body, data
        return self._xml(data, coding)

    async def _handle_stanza(self, sender: str, body: bytes) -> bytes:
        """The XMPP server vouches for `sender`."""
        query = select(devices.c.fingerprint).join(jids)
        query = query.where(jids.c.jid == registration.bare(sender))
        try:
            fingerprint = await self._core.store.read(lambda db: db.execute(query).scalar())
            device, revoked = await self._core.callers.identify(
                ClientId("fingerprint", fingerprint or ""), PROTOCOL
            )
            if revoked:
                raise TransportError("this VEN's certificate is revoked", 403)
            payload, _ = await self._open(body, device, as_2_0a=False)
            if isinstance(payload, m.OadrPoll) or service_of(payload) is None:
                raise TransportError(f"{name_of(payload)} is not taken over XMPP", 404)
            answer: Model | None
            if device is None:
                refusal = ApplicationError(Code.NOT_REGISTERED, "no VEN is enrolled with this JID")
                answer = self._services.refuse(payload, refusal, sender)
            else:
                answer = await self._services.serve(device, payload)
        except StoreUnavailableError as error:
            raise TransportError("the VTN cannot reach its database; try again", 503) from error
        return b"" if answer is None else self._envelopes.seal(answer, as_2_0a=False)
