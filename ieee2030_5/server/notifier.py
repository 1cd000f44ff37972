"""Tells subscribers of changes. It sends the present state, so retries need no queue."""

import ssl
from collections.abc import Sequence
from functools import partial

import aiohttp
from sqlalchemy import select

from gridcore import callback_targets as targets
from gridcore.devices import registry, reports
from gridcore.http import Site
from gridcore.identity import lfdi_of
from gridcore.store import Transaction
from gridcore.store.batching import Batcher
from gridcore.store.outbox import DeliveryError
from gridcore.tls import sep2_client_context
from ieee2030_5.server import dispatch_events, notifications
from ieee2030_5.server.notifications import Outcome, PendingNotification, Subscriber
from ieee2030_5.server.sets import subscription
from ieee2030_5.server.site_states import SiteStates
from ieee2030_5.server.tables import subscribers
from ieee2030_5.server.view import ServerContext

_TIMEOUT = aiohttp.ClientTimeout(total=20)
_AT_ONCE = 128
_CONNECTIONS_TO_ONE = 32


class Notifier:
    def __init__(self, context: ServerContext, states: SiteStates) -> None:
        self._context, self._states, self._store = context, states, context.core.store
        self._site: Site | None = None
        self._session: aiohttp.ClientSession | None = None
        self._contexts: dict[bytes | None, ssl.SSLContext] = {}
        self._refresh = states.refresher()
        self._subscribers = Batcher(self._read_subscribers, _AT_ONCE)
        self._outcomes = Batcher(self._write_outcomes, _AT_ONCE)

    def renew(self, site: Site) -> None:
        self._site = site
        self._contexts.clear()

    def start(self, site: Site) -> None:
        self.renew(site)
        resolver = targets.GuardedResolver(self._context.core.callback_targets)
        self._session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(
                resolver=resolver, limit=0, limit_per_host=_CONNECTIONS_TO_ONE
            ),
            cookie_jar=aiohttp.DummyCookieJar(),
            timeout=_TIMEOUT,
        )

    async def close(self) -> None:
        if self._session is not None:
            await self._session.close()

    async def send(self, href: str, failing_for: float) -> float | None:
        pending = await self._look(href)
        if not isinstance(pending, PendingNotification):
            return pending
        dropped = None
        if pending.body is not None:
            try:
                if not await self._post(pending):
                    dropped = "its listener answered 400"
            except DeliveryError as error:
                if failing_for < self._context.settings.notification_patience:
                    raise
                dropped = str(error)
        subscriber, snapshot = pending.subscriber, pending.snapshot
        if (
            dropped
            or not snapshot
            or subscriber.row.watching != subscription.digest_of(snapshot.keys)
        ):
            locks = registry.locks_of(subscriber.device)
            return await self._store.write(partial(_record_outcome, pending, dropped), locks)
        if snapshot.digest != subscriber.row.digest:
            await self._outcomes.submit(pending)
        return pending.again

    async def _look(self, href: str) -> Outcome:
        context, states = self._context, self._states
        if (subscriber := await self._subscribers.submit(href)) is None:
            return None
        if wanted := notifications.control_list_of(subscriber, now := states.leases.now()):
            site_id, program = wanted
            state = states.current(site_id, now) or await self._refresh(
                site_id, subscriber.device.id
            )
            if (
                state is not None
                and state.client_id == subscriber.device.id
                and state.has_list(program)
            ):
                now = states.leases.now()
                return notifications.look_at_state(context, subscriber, state, program, now)
        careful = partial(notifications.look, context, href)
        return await dispatch_events.when_issued(
            context, lambda outdated: self._store.read(partial(careful, outdated))
        )

    async def _read_subscribers(self, hrefs: list[str]) -> list[Subscriber | None]:
        return await self._store.read(partial(notifications.subscribers_at, self._context, hrefs))

    async def _write_outcomes(self, some: list[PendingNotification]) -> list[None]:
        locks = {registry.device_key(one.subscriber.device.id) for one in some}
        await self._store.write(partial(_note_told, some), locks)
        return [None] * len(some)

    def _tls_context(self, pinned: bytes | None) -> ssl.SSLContext:
        if pinned not in self._contexts:
            assert self._site is not None
            self._contexts[pinned] = sep2_client_context(
                self._site.credentials[0],
                ssl.DER_cert_to_PEM_cert(pinned).encode() if pinned else self._site.roots,
                lfdi=lfdi_of(pinned) if pinned else None,
            )
        return self._contexts[pinned]

    async def _post(self, pending: PendingNotification) -> bool:
        """Whether the subscriber wants it. Raises DeliveryError if it cannot be asked."""
        assert self._session is not None
        uri = pending.subscriber.asked.notification_uri
        if problem := targets.refusal(uri, self._context.core.callback_targets):
            raise DeliveryError(problem)
        try:
            async with self._session.post(
                uri,
                data=pending.body,
                headers={"Content-Type": pending.content_type},
                ssl=self._tls_context(pending.subscriber.row.pinned),
                allow_redirects=False,
            ) as response:
                status = response.status
        except (aiohttp.ClientError, OSError, ValueError) as error:
            cause = str(error) or type(error).__name__
            raise DeliveryError(f"cannot notify {uri}: {cause}") from error
        if status != 400 and not 200 <= status < 300:
            raise DeliveryError(f"{uri} answered {status}")
        return status != 400


def _note_told(some: Sequence[PendingNotification], tx: Transaction) -> None:
    rows = [
        (
            one.subscriber.row.href,
            one.snapshot.digest,
            tx.time if one.body else one.subscriber.row.notified,
        )
        for one in some
        if one.snapshot
    ]
    tx.update_rows(subscribers, ("href", "digest", "notified"), rows)


def _record_outcome(
    pending: PendingNotification, dropped: str | None, tx: Transaction
) -> float | None:
    href = pending.subscriber.row.href
    if tx.execute(select(subscribers.c.href).where(subscribers.c.href == href)).first() is None:
        return None
    if pending.snapshot is None or dropped:
        subscription.forget(tx, href)
        if dropped:
            message = f"the subscription {href} was dropped: {dropped}"
            reports.record_warnings(tx, pending.subscriber.device, [message])
        return None
    _note_told([pending], tx)
    # What it has only now begun to watch may have changed since the look, so look again.
    return tx.time if subscription.watch(tx, href, pending.snapshot.keys) else pending.again
