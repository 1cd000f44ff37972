"""Taking its mail to a VEN that does not poll, over HTTP or XMPP."""

import math
import ssl
from collections.abc import Awaitable, Callable
from functools import lru_cache

import aiohttp
from sqlalchemy import select

from gridcore import callback_targets as targets
from gridcore.binding import Model
from gridcore.clients.errors import TransportError
from gridcore.core import Core
from gridcore.devices import registry, reports
from gridcore.devices.callers import ClientId
from gridcore.devices.tables import devices
from gridcore.http import Site
from gridcore.store import Transaction
from gridcore.tls import openadr_client_context
from gridcore.vocabulary import Device
from openadr import model as m
from openadr.transports import http
from openadr.vtn import records
from openadr.vtn.envelopes import Envelopes
from openadr.vtn.mail import Mailbox, Mailboxes
from openadr.vtn.services import Services
from openadr.vtn.settings import PROTOCOL, VtnSettings
from openadr.wire.payloads import error_of, name_of, request_id_of, service_of

_CONTEXTS_KEPT = 2000


class Pusher:
    def __init__(
        self,
        core: Core,
        settings: VtnSettings,
        mail: Mailboxes,
        services: Services,
        envelopes: Envelopes,
    ) -> None:
        self._core = core
        self._settings = settings
        self._mail = mail
        self._services = services
        self._envelopes = envelopes
        self._session: aiohttp.ClientSession | None = None
        self._roots = b""
        self._context = lru_cache(_CONTEXTS_KEPT)(self._new_context)
        self.by_xmpp: Callable[[str, bytes], Awaitable[bytes]] | None = None

    def renew(self, site: Site) -> None:
        self._roots = site.roots
        self._context.cache_clear()

    def start(self, site: Site) -> None:
        self.renew(site)
        resolver = targets.GuardedResolver(self._core.callback_targets)
        self._session = http.new_session(self._settings.push_timeout, resolver)

    async def close(self) -> None:
        if self._session is not None:
            await self._session.close()

    def _new_context(self, fingerprint: str | None, pinned: bytes | None) -> ssl.SSLContext:
        """Only the enrolled certificate may answer, whatever address the VEN gave."""
        roots = self._roots + (ssl.DER_cert_to_PEM_cert(pinned).encode() if pinned else b"")
        return openadr_client_context(self._envelopes.credential(), roots, fingerprint=fingerprint)

    async def send(self, key: str, _failing_for: float) -> float | None:
        known = await self._core.store.read(lambda db: registry.find_one(db, id=int(key)))
        device = (
            (
                await self._core.callers.identify(
                    ClientId("fingerprint", known.fingerprint or ""), PROTOCOL
                )
            ).device
            if known
            else None
        )
        while device is not None:
            box = await self._mail.box(device)
            if box.registration is None or box.registration.transport == "pull":
                break
            if (message := self._mail.next(box)) is None:
                return None if math.isinf(box.quiet_until) else box.quiet_until
            await self._push(box, box.registration, message.payload)
            self._mail.sent(box, message)
        return None

    async def _push(self, box: Mailbox, route: records.Registration, payload: Model) -> None:
        device, as_2_0a = box.device, box.device.edition == "2.0a"
        signer = self._envelopes.credential() if self._envelopes.owes_signature(box) else None
        answer = None
        try:
            if route.transport == "push":
                body = self._envelopes.seal(payload, as_2_0a, signer)
                answered = await self._post(device, route.address, payload, body)
            elif self.by_xmpp is not None:
                answered = await self.by_xmpp(route.address, self._envelopes.seal(payload, False))
            else:
                raise TransportError("XMPP is not set up; see [openadr.xmpp] in tieline.toml")
            if answered.strip():
                answer, _ = self._envelopes.open(answered, device, as_2_0a)
        except TransportError as error:
            await self._warn(device, f"{name_of(payload)} was not delivered: {error}")
            if not error.is_final:
                raise
        if answer is not None and not isinstance(answer, m.OadrResponse):
            await self._services.serve(device, answer)
        elif refusal := error_of(answer):
            await self._warn(device, f"it refused {name_of(payload)}: {refusal.code} {refusal}")

        def settle(tx: Transaction) -> None:
            records.unqueue(tx, device, name_of(payload), request_id_of(payload))

        if not isinstance(payload, m.OadrDistributeEvent):
            await self._core.store.write(settle, registry.locks_of(device))

    async def _warn(self, device: Device, message: str) -> None:
        def warn(tx: Transaction) -> None:
            if registry.find_one(tx, id=device.id):  # it may have been removed during the push
                reports.record_warnings(tx, device, [message])

        await self._core.store.write(warn, registry.locks_of(device))

    async def _post(self, device: Device, address: str, payload: Model, body: bytes) -> bytes:
        if reason := targets.refusal(address, self._core.callback_targets):
            raise TransportError(reason)
        assert self._session
        query = select(devices.c.certificate).where(devices.c.id == device.id, devices.c.pinned)
        pinned = await self._core.store.read(lambda db: db.execute(query).scalar())
        url = http.base_url(address, http.PATH_2_0A if device.edition == "2.0a" else http.PATH)
        link = http.HttpLink(self._session, url, self._context(device.fingerprint, pinned))
        return await link.post(service_of(payload) or "", body)
