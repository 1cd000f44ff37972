"""The fleet's vocabulary from the device's side, over OpenADR."""

import contextlib
import hashlib
import logging
import math
from collections import defaultdict
from collections.abc import Awaitable, Callable, Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path

from msgspec.structs import replace

from gridcore.clock import Clock
from gridcore.identity import Identity
from gridcore.lifetime import Running
from gridcore.uplink import Answer, Follower, Order, deciding
from gridcore.vocabulary import (
    Action,
    Bill,
    Capability,
    Connect,
    Energize,
    ExportLimit,
    GenerationLimit,
    Grant,
    ImportLimit,
    Job,
    Level,
    Limits,
    LoadLimit,
    Message,
    Offer,
    Reading,
    Shed,
    steps_of,
)
from openadr.errors import ApplicationError
from openadr.events import Event
from openadr.mapping import statements, telemetry
from openadr.mapping.instructions import grant_of, orders_of
from openadr.reports import Offering, Report, Request, Sample
from openadr.ven.consuming import Consumer
from openadr.ven.settings import VenSettings
from openadr.ven.ven import Ven

log = logging.getLogger(__name__)

_DAY = timedelta(days=1)
_EVER = datetime.fromtimestamp(0, UTC)


def _allowance(action: Action) -> float:
    """The lower, the tighter, within one kind. Infinite for what is no restriction."""
    match action:
        case ExportLimit(watts) | ImportLimit(watts) | GenerationLimit(watts) | LoadLimit(watts):
            return watts
        case Connect(False) | Energize(False):
            return 0
        case Shed(watts):
            return -watts
        case Level(level):
            return -level
    return math.inf


class VenUplink(Running):
    """An Uplink. `sampling` is the rate at which its readings are offered; each is sent at once.

    An event becomes an Order for each signal, and is accepted only if the `follower` accepts all.
    One that the vocabulary cannot express is refused with the reason. All times, given and told,
    are on `clock`, and are translated to the VTN's. Bids are in `currency`, unless `settings` name
    one. A job that the VTN refuses comes back as a Grant of nothing. `ven` is the VEN beneath, and
    `identity`, `url`, `state` and the errors are its own.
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
        self._sampling = max(telemetry.whole_seconds(sampling), timedelta(seconds=1))
        self._currency = (settings and settings.currency) or currency
        self._series: dict[str, Offering] = {}
        self._orders: dict[str, list[Order]] = {}  # as the follower knows them, by event
        self._declined: set[str] = set()  # orders, by `answer`
        self._in_force: object = [], []  # the orders, and the step that each has reached
        self.ven = Ven(
            identity,
            self._on_event,
            url=url,
            state=state,
            settings=settings or VenSettings(compress=False),
            clock=clock,
            on_change=self._on_change,
            consumer=_Statements(lambda: self.ven.now(), self._tell),
        )
        self._clock, self._following = self.ven._clock, self.ven._following
        self._following.context = lambda: (self._clock.skew, self._held())

    async def start(self) -> None:
        """Begin to connect and follow. Raises TielineError if a port for pushes is taken."""
        await self.ven.start()

    async def close(self) -> None:
        """Stop. What is unsent stays in the state file."""
        await self.ven.close()

    @property
    def connected(self) -> bool:
        """Whether it is registered, and its last exchange succeeded."""
        return self.ven.connected

    def _offering(self, described: telemetry.Points) -> Offering:
        name, points = described
        rate = {"min_period": self._sampling, "max_period": self._sampling, "on_change": True}
        key = f"{name}-{hashlib.sha256(points[0].id.encode()).hexdigest()[:12]}"
        offered = tuple(replace(point, **rate) for point in points)
        return Offering(key, name, offered, max(_DAY, self._sampling))

    def _reporting_skew(self) -> timedelta:
        return timedelta(seconds=self._clock.skew if self._clock.is_known else 0)

    async def report(self, readings: Sequence[Reading]) -> None:
        """Store readings to be sent. Raises MessageError for a name that XML cannot carry."""
        # A report for each series, as one must hold every point that was requested (rule 300).
        samples: dict[str, list[Sample]] = defaultdict(list)
        skew = self._reporting_skew()
        for reading in readings:
            sample = telemetry.reading_sample(replace(reading, start=reading.start + skew))
            if sample.point not in self._series:
                self._series[sample.point] = self._offering(telemetry.reading_points(reading))
            samples[sample.point].append(sample)
        for series, own in samples.items():
            self.ven.record(self._series[series], own)

    async def describe(self, capability: Capability) -> None:
        """Store the fields that are not None, to be sent as the report x-CAPABILITY."""
        if samples := telemetry.capability_samples(capability, self._clock.now()):
            self.ven.record(self._offering(telemetry.capability_points()), samples)

    async def offer(self, offer: Offer) -> None:
        """Store what could be shed now, to be sent as the report x-AVAILABILITY."""
        sample = telemetry.offer_sample(offer, self._clock.now())
        self.ven.record(self._offering(telemetry.offer_points()), [sample])

    async def request(self, job: Job) -> None:
        """Store a job or a bid to be sent. Its Grant comes to the follower's `on_message`."""
        skew = self._reporting_skew()
        job = replace(job, start=job.start + skew, end=job.end + skew)
        offering = self._offering(telemetry.job_points(job, self._currency))
        self.ven.record(offering, telemetry.job_samples(job, offering.points), singly=True)

    async def answer(self, order_id: str, answer: Answer) -> None:
        """Change the answer to the order `order_id`. Raises TielineError if it is over.

        An event is declined while any of its orders is.
        """
        events = (name for name, own in self._orders.items() if order_id in {o.id for o in own})
        event_id = next(events, order_id)
        (self._declined.discard if answer.accept else self._declined.add)(order_id)
        others = deciding(self._orders.get(event_id, ()))
        self.ven.answer(event_id, answer.accept and not self._declined & {o.id for o in others})

    def _orders_of(self, event: Event) -> list[Order]:
        registration, skew = self.ven.registration, timedelta(seconds=self._clock.skew)
        context = registration.market_context if registration else None
        orders = orders_of(event, context, self.ven.settings.member_of)
        return [replace(order, start=order.start - skew) for order in orders]

    def _real_orders(self, events: Sequence[Event]) -> list[Order]:
        orders = []
        for event in events:
            with contextlib.suppress(ApplicationError):  # a grant, or one that has been refused
                orders += [] if event.test else self._orders_of(event)
        return orders

    async def _on_event(self, event: Event) -> bool:
        try:
            if (grant := grant_of(event)) is None:
                return await self._propose(event, self._orders_of(event))
            if not (event.cancelled or event.test):
                await self._follower.on_message(self._on_own_clock(grant))
            return True
        except ApplicationError:
            self._opt_out_if_known(event)
            raise

    def _opt_out_if_known(self, event: Event) -> None:
        """What was accepted before a restart or a step of the clock may not be any more."""
        known = self._following.book.known.get(event.id)
        is_same = known and known.accepted and known.event.modification == event.modification
        if is_same and not event.cancelled:
            self.ven.answer(event.id, False)

    async def _propose(self, event: Event, orders: list[Order]) -> bool:
        """Tell the follower an event's orders, and take back all if it declines one."""
        names, taken = {order.id for order in orders}, []
        await self._take_back([o for o in self._orders.get(event.id, ()) if o.id not in names])
        self._orders[event.id] = orders
        self._declined -= names
        try:
            for order in orders:
                if (await self._follower.on_order(order)).accept:
                    taken.append(order)
        except Exception:
            await self._take_back(taken)
            raise
        declined = {order.id for order in deciding(orders) if order not in taken}
        if declined and not event.cancelled:
            self._declined |= declined
            await self._take_back(taken)
            self._opt_out_if_known(event)
        return not declined

    async def _take_back(self, orders: Sequence[Order]) -> None:
        for order in orders:
            await self._follower.on_order(replace(order, cancelled=True))

    def _held(self) -> list[Order] | None:
        """While time is unknown, any restriction that is not surely over holds, at its tightest."""
        if self._clock.is_known:
            return None
        accepted = (k.effective for k in self._following.book.known.values() if k.accepted)
        now, held = self._clock.now() - timedelta(seconds=self._clock.skew), []
        for order in self._real_orders([*accepted]):
            steps = steps_of(order.instruction, order.start, order.duration or timedelta.max)
            to_come = [action for start, length, action in steps if now - start < length]
            if (
                to_come
                and (least := _allowance(tightest := min(to_come, key=_allowance))) < math.inf
            ):
                held.append(
                    (least, replace(order, instruction=tightest, start=_EVER, duration=None))
                )
        return [order for _, order in sorted(held, key=lambda each: each[0])]

    async def _on_change(self, in_force: Sequence[Event]) -> None:
        known = {event.id: event for event in self.ven.events if event.status != "completed"}
        self._orders = {name: own for name, own in self._orders.items() if name in known}
        self._declined &= {order.id for own in self._orders.values() for order in own}
        for name, own in list(self._orders.items()):
            is_shifted = own[0].start != known[name].start - timedelta(seconds=self._clock.skew)
            if is_shifted and self._following.book.known[name].accepted:
                await self._propose(known[name], self._orders_of(known[name]))
        held = self._held()
        orders = self._real_orders(in_force) if held is None else held
        news = orders, [event.signals for event in in_force if event.id in {o.id for o in orders}]
        if news != self._in_force:
            self._in_force = None
            await self._follower.on_change(orders, Limits())
            self._in_force = news

    def _on_own_clock(self, message: Message) -> Message:
        if isinstance(message, Bill):  # its period is the utility's
            return message
        skew = timedelta(seconds=self._clock.skew)
        return replace(message, start=message.start - skew, end=message.end - skew)

    async def _tell(self, message: Message) -> None:
        async with self._following.calling:
            try:
                await self._follower.on_message(self._on_own_clock(message))
            except Exception:
                log.exception("on_message failed")


class _Statements(Consumer):
    """Asks for the VTN's bills and notices, and tells of them and of refused jobs."""

    def __init__(
        self, now: Callable[[], datetime], tell: Callable[[Message], Awaitable[None]]
    ) -> None:
        self._now, self._tell = now, tell

    def choose(self, offerings: Sequence[Offering]) -> list[Request]:
        return [
            Request(
                offering=offering.id,
                points=tuple(point.id for point in offering.points),
                report_back=offering.history or _DAY,
                start=self._now(),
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
