"""The fleet's vocabulary from the device's side, over OpenADR."""

import hashlib
import logging
from collections import defaultdict
from collections.abc import Awaitable, Callable, Sequence
from datetime import timedelta
from pathlib import Path

from msgspec.structs import replace

from gridcore.clock import Clock, SystemClock
from gridcore.identity import Identity
from gridcore.lifetime import Running
from gridcore.uplink import Answer, Follower, Order
from gridcore.vocabulary import Capability, Grant, Job, Limits, Message, Offer, Reading
from openadr.errors import ApplicationError
from openadr.events import Event
from openadr.mapping import statements, telemetry
from openadr.mapping.instructions import grant_of, order_of
from openadr.reports import Offering, Report, Request, Sample
from openadr.ven.consuming import Consumer
from openadr.ven.settings import VenSettings
from openadr.ven.ven import Ven

log = logging.getLogger(__name__)

_DAY = timedelta(days=1)


class VenUplink(Running):
    """An Uplink. `sampling` is the rate at which its readings are offered; each is sent at once.

    A job that the VTN refuses comes back as a Grant of nothing. `ven` is the VEN beneath.
    """

    def __init__(
        self,
        identity: Identity | Path | str,
        follower: Follower,
        clock: Clock | None = None,
        *,
        url: str | None = None,
        state: Path | str | None = None,
        settings: VenSettings | None = None,
        sampling: timedelta = timedelta(minutes=1),
        currency: str = "USD",
    ) -> None:
        self._follower = follower
        self._clock = clock = clock or SystemClock()
        self._sampling = max(telemetry.whole_seconds(sampling), timedelta(seconds=1))
        self._currency = currency
        self._series: dict[str, Offering] = {}
        self._in_force: object = []
        self.ven = Ven(
            identity,
            self._on_event,
            url=url,
            state=state,
            settings=settings or VenSettings(compress=False),
            clock=clock,
            on_change=self._on_change,
            consumer=_Statements(clock, self._tell),
        )

    async def start(self) -> None:
        await self.ven.start()

    async def close(self) -> None:
        await self.ven.close()

    @property
    def connected(self) -> bool:
        return self.ven.connected

    def _offering(self, described: telemetry.Points) -> Offering:
        name, points = described
        rate = {"min_period": self._sampling, "max_period": self._sampling, "on_change": True}
        key = f"{name}-{hashlib.sha256(points[0].id.encode()).hexdigest()[:12]}"
        offered = tuple(replace(point, **rate) for point in points)
        return Offering(key, name, offered, max(_DAY, self._sampling))

    async def report(self, readings: Sequence[Reading]) -> None:
        # A report for each series, as one must hold every point that was requested (rule 300).
        samples: dict[str, list[Sample]] = defaultdict(list)
        for reading in readings:
            sample = telemetry.reading_sample(reading)
            if sample.point not in self._series:
                self._series[sample.point] = self._offering(telemetry.reading_points(reading))
            samples[sample.point].append(sample)
        for series, own in samples.items():
            self.ven.record(self._series[series], own)

    async def describe(self, capability: Capability) -> None:
        if samples := telemetry.capability_samples(capability, self._clock.now()):
            self.ven.record(self._offering(telemetry.capability_points()), samples)

    async def offer(self, offer: Offer) -> None:
        sample = telemetry.offer_sample(offer, self._clock.now())
        self.ven.record(self._offering(telemetry.offer_points()), [sample])

    async def request(self, job: Job) -> None:
        offering = self._offering(telemetry.job_points(job, self._currency))
        self.ven.record(offering, telemetry.job_samples(job, offering.points), singly=True)

    async def answer(self, order_id: str, answer: Answer) -> None:
        self.ven.answer(order_id, answer.accept)

    def _order(self, event: Event) -> Order:
        registration = self.ven.registration
        return order_of(event, registration.market_context if registration else None)

    async def _on_event(self, event: Event) -> bool:
        if (grant := grant_of(event)) is None:
            return (await self._follower.on_order(self._order(event))).accept
        if not event.cancelled:
            await self._follower.on_message(grant)
        return True

    async def _on_change(self, in_force: Sequence[Event]) -> None:
        events = [event for event in in_force if grant_of(event) is None]
        if events != self._in_force:
            self._in_force = events
            await self._follower.on_change([self._order(event) for event in events], Limits())

    async def _tell(self, message: Message) -> None:
        async with self.ven._following.calling:
            try:
                await self._follower.on_message(message)
            except Exception:
                log.exception("on_message failed")


class _Statements(Consumer):
    """Asks for the VTN's bills and notices, and tells of them and of refused jobs."""

    def __init__(self, clock: Clock, tell: Callable[[Message], Awaitable[None]]) -> None:
        self._clock, self._tell = clock, tell

    def choose(self, offerings: Sequence[Offering]) -> list[Request]:
        return [
            Request(
                offering=offering.id,
                points=tuple(point.id for point in offering.points),
                report_back=offering.history or _DAY,
                start=self._clock.now(),
            )
            for offering in offerings
            if offering.name in (statements.BILL, statements.NOTICE) and offering.points
        ]

    async def on_report(self, report: Report) -> None:
        if message := statements.message_of(report):
            await self._tell(message)

    async def on_refused(self, report: Report, error: ApplicationError) -> None:
        start = report.samples[0].start
        if (job := telemetry.job_id_of(report.samples[0].label)) is not None:
            await self._tell(Grant(job=job, energy_wh=0, watts=0, start=start, end=start))
