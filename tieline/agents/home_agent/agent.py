"""A home that answers requests with the fuzzy controller, and sheds what it has agreed to."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

from gridcore.clock import Clock
from gridcore.uplink import Answer, Follower, Order, Uplink
from gridcore.vocabulary import (
    Bill,
    Connect,
    Energize,
    ExportLimit,
    GenerationLimit,
    ImportLimit,
    Limits,
    Message,
    Offer,
    Reading,
    Shed,
)
from market.tdr.fuzzy import Controller
from tieline.agents.home_agent.appliances import Appliance

_HOUR = timedelta(hours=1)
_FOR_GENERATORS = (ExportLimit, GenerationLimit, Connect, Energize)


@dataclass
class _Negotiation:
    basis: float  # the demand that the head-end knew when it first asked
    promised: float = 0.0


class HomeAgent(Follower):
    """Set `uplink`, then call `meter` at the end of each metering interval.

    `horizon` is how long its offers hold.
    """

    uplink: Uplink

    def __init__(
        self,
        appliances: Sequence[Appliance],
        controller: Controller,
        clock: Clock,
        horizon: timedelta = 3 * _HOUR,
    ) -> None:
        self.appliances = appliances
        self.bills: list[Bill] = []
        self._controller = controller
        self._clock = clock
        self._horizon = horizon
        self._deals: dict[datetime, _Negotiation] = {}  # by the event's end
        self._counter: tuple[str, float] | None = None  # an order, and the offer that answers it
        self._cut = self._demand = self._used_wh = 0.0
        self._ran_to = self._metered_to = clock.now().replace(microsecond=0)
        self._offset = clock.time() - clock.monotonic()

    def _follow_clock(self) -> None:
        """A step of the clock is no time in which the appliances ran."""
        if abs(step := self._clock.time() - self._clock.monotonic() - self._offset) > 1:
            self._offset += step
            shift = timedelta(seconds=round(step))
            self._ran_to, self._metered_to = self._ran_to + shift, self._metered_to + shift
            self._deals = {end + shift: deal for end, deal in self._deals.items()}

    def available(self, span: timedelta) -> float:
        return math.floor(sum(one.sheddable(span / _HOUR) for one in self.appliances) + 1e-6)

    def _asked(self, order: Order) -> tuple[float, _Negotiation] | None:
        cut = order.instruction
        if not isinstance(cut, Shed | ImportLimit) or not order.duration or order.resource:
            return None
        if order.test:  # it is weighed like any other, and leaves no trace
            deal = _Negotiation(self._demand)
        else:
            deal = self._deals.setdefault(order.start + order.duration, _Negotiation(self._demand))
        return cut.watts if isinstance(cut, Shed) else max(0.0, deal.basis - cut.watts), deal

    async def on_order(self, order: Order) -> Answer:
        self._follow_clock()
        if order.cancelled:
            if self._counter and self._counter[0] == order.id:
                self._counter = None
                await self._offer()
            return Answer()
        if not order.alone and isinstance(order.instruction, _FOR_GENERATORS):
            return Answer()  # it generates nothing, and to decline would decline the rest too
        if not (found := self._asked(order)) or not order.duration:
            return Answer(accept=False)
        asked, deal = found
        if order.mandatory:
            deal.promised = asked
            return Answer()
        capacity = sum(one.rated for one in self.appliances)
        given = float(self._controller.answer(asked, self.available(order.duration), capacity)[0])
        deal.promised = max(deal.promised, given)
        # OpenADR's yes has no amount, but an offer has.
        if isinstance(order.instruction, Shed) and not order.test:
            self._counter = order.id, given
            await self._offer()
        return Answer(accept=given > 0, limit_watts=max(0.0, deal.basis - given))

    async def on_change(self, in_force: Sequence[Order], defaults: Limits) -> None:
        self._run()
        agreed = filter(None, map(self._asked, in_force))
        self._cut = max((min(asked, deal.promised) for asked, deal in agreed), default=0.0)
        now = self._clock.now()
        self._deals = {end: deal for end, deal in self._deals.items() if end > now}
        if not self._deals:
            self._counter = None

    async def on_message(self, message: Message) -> None:
        if isinstance(message, Bill):
            self.bills.append(message)

    def _run(self) -> None:
        self._follow_clock()
        now = self._clock.now().replace(microsecond=0)
        hours, self._ran_to = (now - self._ran_to) / _HOUR, now
        if hours <= 0:
            return
        # Shared by what each can bear for long, so that none meets its limit halfway.
        room = [one.sheddable(self._left(now) / _HOUR + hours) for one in self.appliances]
        for one, own in zip(self.appliances, room, strict=True):
            self._used_wh += one.run(self._cut * own / (sum(room) or 1), hours) * hours

    def _left(self, now: datetime) -> timedelta:
        return max([now, *self._deals]) - now

    async def _offer(self) -> None:
        watts = self._counter[1] if self._counter else self.available(self._horizon)
        await self.uplink.offer(Offer(watts=watts, duration=self._horizon))

    async def meter(self, other_watts: float) -> None:
        """Report the mean demand since the last call, given that of the home's other loads."""
        self._run()
        start, span = self._metered_to, self._ran_to - self._metered_to
        if not span:
            return
        self._demand = round(other_watts + self._used_wh / (span / _HOUR))
        self._metered_to, self._used_wh = self._ran_to, 0.0
        reading = Reading(quantity="power", value=self._demand, start=start, duration=span)
        await self.uplink.report([reading])
        await self._offer()
