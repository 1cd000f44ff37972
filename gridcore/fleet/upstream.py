"""The fleet's vocabulary towards the head-end above, where there is one."""

from collections.abc import Awaitable, Callable, Sequence

import msgspec
from msgspec import Struct
from sqlalchemy import Column, LargeBinary, Table, insert

from gridcore.store import Id, Transaction, metadata
from gridcore.uplink import Answer
from gridcore.vocabulary import Capability, Job, Offer, Reading

CHANNEL = "upstream"

upward_queue = Table(
    "upward_queue",
    metadata,
    Column("id", Id, primary_key=True),
    Column("body", LargeBinary, nullable=False),
    sqlite_autoincrement=True,
)


class Upward(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """One thing to say upstream."""

    readings: tuple[Reading, ...] = ()
    capability: Capability | None = None
    offer: Offer | None = None
    job: Job | None = None
    answer: tuple[str, Answer] | None = None


class Upstream:
    """Each call is stored with the handler's other writes, and sent when the link allows.

    Without an upstream nothing is sent, so a mechanism need not ask whether there is one.

    Internal: `__init__`.
    """

    def __init__(
        self, write: Callable[[Callable[[Transaction], object]], Awaitable[None]], exists: bool
    ) -> None:
        self._write = write
        self.exists = exists

    async def report(self, readings: Sequence[Reading]) -> None:
        """Send `readings` upstream as this head-end's own. Consumption is positive."""
        await self._send(Upward(readings=tuple(readings)))

    async def describe(self, capability: Capability) -> None:
        """Tell the head-end above what this one can do, as if it were one device."""
        await self._send(Upward(capability=capability))

    async def offer(self, offer: Offer) -> None:
        """Tell the head-end above how much load could be shed now."""
        await self._send(Upward(offer=offer))

    async def request(self, job: Job) -> None:
        """Ask the head-end above for energy within a window, or withdraw that `job`."""
        await self._send(Upward(job=job))

    async def answer(self, order_id: str, answer: Answer) -> None:
        """Accept or decline the order `order_id`, which came as an OrderReceived."""
        await self._send(Upward(answer=(order_id, answer)))

    async def _send(self, what: Upward) -> None:
        def queue(tx: Transaction) -> None:
            tx.execute(insert(upward_queue), {"body": msgspec.json.encode(what)})
            tx.enqueue(CHANNEL, ["queue"])

        if self.exists:
            await self._write(queue)
