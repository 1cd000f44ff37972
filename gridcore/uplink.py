"""The device's side of the vocabulary: one interface over either protocol's client."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import Protocol

from msgspec import Struct

from gridcore.vocabulary import (
    Action,
    Capability,
    Connect,
    Energize,
    ExportLimit,
    GenerationLimit,
    ImportLimit,
    Instruction,
    Job,
    Limits,
    LoadLimit,
    Message,
    Offer,
    Ramp,
    Reading,
    Schedule,
    steps_of,
)

__all__ = ["Answer", "Follower", "Order", "Uplink"]


def restricts(instruction: Instruction) -> bool:
    """Whether it is a limit, or switches off."""
    match instruction:
        case Schedule(steps):
            return any(restricts(step.action) for step in steps)
        case Connect(on) | Energize(on):
            return not on
    return isinstance(instruction, ExportLimit | ImportLimit | GenerationLimit | LoadLimit)


def is_incidental(instruction: Instruction) -> bool:
    """Whether the rest of an event can be followed without it."""
    return isinstance(instruction, Ramp) or instruction in (Connect(True), Energize(True))


class Order(Struct, frozen=True, kw_only=True):
    """A dispatch as its target sees it.

    IEEE 2030.5 carries a shed as a level to stay below, so there it arrives as an ImportLimit.
    A schedule arrives there as one order a step, and a modification as a cancellation and a new
    order. An event that asks for several things arrives as one order for each, and
    these are not `alone`. A `ceiling` is a limit or a switching off that nothing further down may
    loosen: one in a DERControl, or in a mandatory OpenADR event.

    The times are the effective ones, after randomisation, on the follower's own clock. When that
    clock is stepped, the order is told again with its times shifted.

    `resource` names the part of the site that is meant, and is None for all of it. An order for
    `device_classes` has them as its resource too, unless it names another or the whole site is of
    such a class. A `test` is to be answered, and is never in force.
    """

    id: str
    instruction: Instruction
    start: datetime
    duration: timedelta | None  # None: until cancelled
    revision: int = 0
    cancelled: bool = False
    mandatory: bool = False
    program: str | None = None
    resource: str | None = None
    test: bool = False
    device_classes: tuple[str, ...] = ()
    ceiling: bool = False
    alone: bool = True

    def action_at(self, moment: datetime) -> Action | None:
        """What is to be done at that moment: None outside the order, and for a test."""
        if self.cancelled or self.test or moment < self.start:
            return None
        length = timedelta.max if self.duration is None else self.duration
        for start, duration, action in steps_of(self.instruction, self.start, length):
            if moment - start < duration:
                return action
        return None

    def action_near(self, moment: datetime) -> Action | None:
        """As `action_at`, but outside the order its action nearest to `moment`.

        It is for an order in force: after a step of the clock, its times have yet to be shifted.
        """
        last = self.start + self.duration - timedelta.resolution if self.duration else moment
        return self.action_at(max(self.start, min(moment, last)))


class Answer(Struct, frozen=True, kw_only=True):
    """Whether the device takes part. `limit_watts` counters with a level that it can keep to.

    Only IEEE 2030.5 can carry a counter-offer; OpenADR sends the yes or no alone.
    """

    accept: bool = True
    limit_watts: float | None = None


def deciding(orders: Sequence[Order]) -> list[Order]:
    """The orders of one event whose answers count for it."""
    return [order for order in orders if not is_incidental(order.instruction)] or [*orders]


class Follower:
    """What an uplink tells its device. Override what matters; calls never overlap."""

    async def on_order(self, order: Order) -> Answer:
        """An order is new, modified or cancelled, or is known from before a restart.

        Decline what will not be carried out. That declines the other orders of its event too,
        unless it is a Ramp or an order to stay connected or energized.
        """
        return Answer()

    async def on_change(self, in_force: Sequence[Order], defaults: Limits) -> None:
        """What is in force changed: an order or one of its steps began or ended.

        `in_force` has the highest priority first, and no tests or what the device declined.
        `defaults` are the limits that hold where no order sets one.
        """

    async def on_message(self, message: Message) -> None:
        """A grant, a bill or a notice arrived."""


class Uplink(Protocol):
    """A connection to the head-end above, made from an identity folder, a Follower and a Clock.

    It runs in loops that the clock spawned, and rides out outages. Whatever it is given to send
    is stored before the call returns and delivered when it can be.
    """

    async def start(self) -> None:
        """Begin to connect and follow. It does not wait for the head-end."""

    async def close(self) -> None:
        """Stop and disconnect. What is unsent stays in the state file for the next start."""

    @property
    def connected(self) -> bool:
        """Whether the device is registered and its last exchange succeeded."""

    async def report(self, readings: Sequence[Reading]) -> None:
        """Send `readings`, each with its own time. Consumption is positive."""

    async def describe(self, capability: Capability) -> None:
        """Send the device's ratings and state. A field that is None is not reported."""

    async def offer(self, offer: Offer) -> None:
        """Say how much load could be shed now."""

    async def request(self, job: Job) -> None:
        """Ask for energy within a window. The answer comes to `on_message` as a Grant."""

    async def answer(self, order_id: str, answer: Answer) -> None:
        """Change the answer to the order `order_id`, as when the household opts out later.

        Raises TielineError if the device does not know that order.
        """
