"""What the protocol servers of one head-end share."""

from collections.abc import Sequence
from datetime import UTC, tzinfo

from msgspec.structs import replace
from sqlalchemy import URL

from gridcore.bus.bus import Bus
from gridcore.calendar import Calendar
from gridcore.clock import Clock
from gridcore.control import audiences
from gridcore.control.adapter import Adapters
from gridcore.control.envelopes import folding
from gridcore.devices import reports
from gridcore.devices.callers import Callers
from gridcore.facts import JobReceived
from gridcore.fleet import Fleet
from gridcore.limits import ServerLimits
from gridcore.store import Store, Transaction
from gridcore.store.leadership import Leadership
from gridcore.store.outbox import Outbox
from gridcore.vocabulary import Capability, Device, Job


class Core:
    """The store and what stands on it. A protocol server adds itself to `adapters` and `outbox`."""

    def __init__(
        self,
        database: str | URL,
        clock: Clock,
        *,
        limits: ServerLimits | None = None,
        zone: tzinfo = UTC,
        currency: str = "USD",
        callback_targets: Sequence[str] = ("loopback",),
        has_upstream: bool = False,
        envelope_horizon: float = 3600,
        holidays: str | None = None,
    ) -> None:
        self.envelope_horizon = envelope_horizon
        self.clock = clock
        self.limits = limits or ServerLimits()
        self.zone = zone
        self.calendar = Calendar(zone, holidays)
        self.currency = currency
        self.callback_targets = callback_targets
        self.store = Store(database, clock)
        self.adapters = Adapters()
        self.callers = Callers(self.store)
        self.outbox = Outbox(self.store)
        self.outbox.register(folding.CHANNEL, lambda _key, _failing: folding.tidy(self.store))
        self.fleet = Fleet(
            self.store, self.adapters, has_upstream=has_upstream, calendar=self.calendar
        )
        self.bus = Bus(self.store, self.handler_fleet, self.limits.handler_seconds)
        self.leadership = Leadership(self.store)
        self.shared_outbox = Outbox(self.store, self.leadership.token)  # for any worker to send
        self.leadership.while_leading(self.outbox.start, self.outbox.close)
        self.leadership.while_leading(self.bus.start, self.bus.close)

    def handler_fleet(self, name: str) -> Fleet:
        has_upstream = self.fleet.upstream.exists
        return Fleet(
            self.store,
            self.adapters,
            name,
            deferred=True,
            has_upstream=has_upstream,
            calendar=self.calendar,
        )

    async def start(self) -> None:
        """Run the senders and, if no other process does, the handlers. No command does this."""
        self.callers.start()
        await self.leadership.start()
        await self.shared_outbox.start()

    async def stop(self) -> None:
        await self.shared_outbox.close()
        await self.leadership.close()
        await self.callers.close()

    def record_job(self, tx: Transaction, device: Device, job: Job) -> bool:
        """Publish a job. Returns whether a handler claims it; if none does, answer it yourself.

        Raises RefusedError, whose message is for the device, if an admission check turns it away.
        """
        job = replace(job, device=device.name)
        claimed = self.bus.claims(job, device, tx.now)
        tx.publish(JobReceived(job, claimed))
        return claimed

    def record_capability(self, tx: Transaction, device: Device, reported: Capability) -> None:
        """Store what a device reports, and send it anew what is a share of its ratings."""
        known = reports.capabilities_of(tx, [device]).get(device.id, Capability())
        reports.record_capability(tx, device, reported)
        ratings = ("max_watts", "max_charge_watts")
        if any(getattr(reported, name) not in (None, getattr(known, name)) for name in ratings):
            self.adapters.audience_changed(tx, audiences.own(device.id))
