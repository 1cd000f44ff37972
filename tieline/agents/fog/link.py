"""Joins a head-end's store to its client towards the utility."""

import logging
from collections.abc import Sequence
from datetime import timedelta
from pathlib import Path

import msgspec
from sqlalchemy import Column, ColumnElement, Double, LargeBinary, Table, Text, delete, select

from gridcore.core import Core
from gridcore.errors import TielineError
from gridcore.facts import OrderReceived
from gridcore.fleet import NotFoundError, UnreachableError
from gridcore.fleet.upstream import CHANNEL, Upward, upward_queue
from gridcore.identity import Identity
from gridcore.store import Snapshot, StoreUnavailableError, Transaction, metadata
from gridcore.uplink import Answer, Follower, Order, Uplink
from gridcore.vocabulary import InvalidValueError, Limits
from tieline.agents.fog import relay
from tieline.agents.fog.settings import UpstreamSettings
from tieline.agents.uplinks import open_uplink

log = logging.getLogger(__name__)

_PAGE = 200
_KEPT_SECONDS = 30 * 86_400

upstream_orders = Table(
    "upstream_orders",
    metadata,
    Column("id", Text, primary_key=True),
    Column("until", Double, index=True),
    Column("body", LargeBinary, nullable=False),
)


class _UpstreamOrder(msgspec.Struct, frozen=True):
    order: Order
    claimed: bool
    answer: Answer


def long_over(now: float) -> ColumnElement[bool]:
    """The orders that may be forgotten."""
    return upstream_orders.c.until < now - _KEPT_SECONDS


def _known(db: Snapshot, order_id: str) -> _UpstreamOrder | None:
    body = db.execute(
        select(upstream_orders.c.body).where(upstream_orders.c.id == order_id)
    ).scalar()
    return None if body is None else msgspec.json.decode(body, type=_UpstreamOrder)


def _is_for_a_class(order: Order) -> bool:
    """A dispatch cannot name a device class, so the homes would take it for their whole site."""
    return bool(order.device_classes) and order.resource is not None


def _is_passed_on(order: Order) -> bool:
    """Handlers hear only of what may move power."""
    return not (order.test or _is_for_a_class(order))


def _keep(tx: Transaction, known: _UpstreamOrder) -> None:
    order = known.order
    until = None if order.duration is None else (order.start + order.duration).timestamp()
    row = {"id": order.id, "until": tx.time if order.cancelled else until}
    tx.upsert(upstream_orders, {**row, "body": msgspec.json.encode(known)})


class UpstreamLink(Follower):
    """Orders from above become facts; what handlers say to `fleet.upstream` goes up."""

    def __init__(self, core: Core, settings: UpstreamSettings, folder: Path) -> None:
        self._core = core
        self._settings = settings
        self._folder = folder
        self._uplink: Uplink | None = None
        self._defaults: Limits | None = None
        core.outbox.register(CHANNEL, self._send_queued)

    @property
    def running(self) -> bool:
        """Of several workers, only the one that runs the handlers holds the link."""
        return self._uplink is not None

    @property
    def connected(self) -> bool:
        return self._uplink is not None and self._uplink.connected

    async def start(self) -> None:
        settings = self._settings
        uplink = open_uplink(
            Identity.load(self._folder / settings.identity),
            self,
            self._core.clock,
            protocol=settings.protocol,
            url=settings.url,
            sampling=timedelta(seconds=settings.interval),
            currency=self._core.currency,
        )
        await uplink.start()
        self._uplink = uplink
        await self._core.store.write(lambda tx: tx.enqueue(CHANNEL, ["queue"]))

    async def close(self) -> None:
        uplink, self._uplink = self._uplink, None
        if uplink is not None:
            await uplink.close()

    async def on_order(self, order: Order) -> Answer:
        store = self._core.store
        known = await store.read(lambda db: _known(db, order.id))
        if known is not None and known.order == order:
            return known.answer
        # A mechanism acts for the whole neighbourhood, so it is given no order for a part.
        bus, is_new = self._core.bus, known is None or not _is_passed_on(known.order)
        claimed = known.claimed if known and not is_new else bus.claims_order(order)
        claimed = claimed and order.resource is None
        answer = Answer(accept=claimed or order.cancelled or await self._can_relay(order))

        def take(tx: Transaction) -> None:
            _keep(tx, _UpstreamOrder(order, claimed, answer))
            if known and not is_new and (claimed != known.claimed or not _is_passed_on(order)):
                ended = msgspec.structs.replace(known.order, cancelled=True)
                tx.publish(OrderReceived(ended, known.claimed))
            if _is_passed_on(order):
                tx.publish(OrderReceived(order, claimed))

        await store.write(take)
        return answer

    async def _can_relay(self, order: Order) -> bool:
        if _is_for_a_class(order):
            return False
        try:
            await relay.share_of(self._core.fleet, order, self._settings.group)
        except (UnreachableError, NotFoundError, InvalidValueError):
            # To decline one limit of several would lift those that the homes can keep.
            return order.ceiling and not order.alone
        return True

    async def on_change(self, in_force: Sequence[Order], defaults: Limits) -> None:
        if defaults != self._defaults:
            core, group = self._core, self._settings.group
            await core.store.write(
                lambda tx: relay.share_defaults(tx, core.adapters, group, defaults)
            )
            self._defaults = defaults

    async def _send_queued(self, _key: str, _failing_for: float) -> None:
        store, page = (
            self._core.store,
            select(upward_queue).order_by(upward_queue.c.id).limit(_PAGE),
        )
        while rows := await store.read(lambda db: db.execute(page).all()):
            if self._uplink is None:
                return  # `start` asks again
            for row in rows:
                await self._say(self._uplink, msgspec.json.decode(row.body, type=Upward))
            sent = delete(upward_queue).where(upward_queue.c.id <= rows[-1].id)
            await store.write(lambda tx, sent=sent: tx.execute(sent))  # type: ignore[misc]

    async def _say(self, uplink: Uplink, what: Upward) -> None:
        try:
            if what.readings:
                await uplink.report(what.readings)
            if what.capability:
                await uplink.describe(what.capability)
            if what.offer:
                await uplink.offer(what.offer)
            if what.job:
                await uplink.request(what.job)
            if what.answer:
                await self._answer(uplink, *what.answer)
        except StoreUnavailableError:
            raise
        except TielineError as error:
            # The client stores whatever it can express, so trying again would only block the rest.
            log.warning("not sent upstream: %s", error)

    async def _answer(self, uplink: Uplink, order_id: str, answer: Answer) -> None:
        def note(tx: Transaction) -> None:
            if known := _known(tx, order_id):
                _keep(tx, msgspec.structs.replace(known, answer=answer))

        await self._core.store.write(note)
        await uplink.answer(order_id, answer)
