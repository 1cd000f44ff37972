"""What has happened, as handlers hear of it."""

from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from typing import Any

from msgspec import Struct

from gridcore.columns import Packed, unpack
from gridcore.uplink import Order
from gridcore.vocabulary import QUALITIES, Alarm, Capability, Dispatch, Job, Offer, Reading, Reply

__all__ = [
    "AlarmCleared",
    "AlarmRaised",
    "CapabilityReported",
    "DeviceEnrolled",
    "DeviceRegistered",
    "DeviceRemoved",
    "DispatchChanged",
    "Fact",
    "IntervalClosed",
    "JobReceived",
    "OfferReceived",
    "OptScheduleChanged",
    "OrderReceived",
    "PricesLoaded",
    "ReadingReceived",
    "ReplyReceived",
    "RunChanged",
    "Started",
    "TimerFired",
]


class Fact(Struct, frozen=True):
    """The base of all facts. A fact is stored under its class name, so keep names unique."""


class DeviceEnrolled(Fact, frozen=True):
    """A client was admitted, by the operator or in band."""

    device: str


class DeviceRegistered(Fact, frozen=True):
    """An admitted client made itself known over the wire."""

    device: str


class DeviceRemoved(Fact, frozen=True):
    """The client with this name is no longer enrolled."""

    device: str


class ReadingReceived(Fact, frozen=True):
    """A device's reading was stored. There is one fact for each value."""

    reading: Reading


class Posted(Fact, frozen=True, array_like=True):
    """How the readings of one post are stored in the log. Readers get a ReadingReceived each."""

    device: str
    count: int
    series: list[tuple[str, str, str, str]]  # quantity, resource, channel and unit
    which: Packed
    starts: Packed
    durations: Packed
    values: Packed
    qualities: Packed

    def readings(self, skip: int = 0) -> Iterator[Reading]:
        packed = self.which, self.starts, self.durations, self.values, self.qualities
        columns = (unpack(column, self.count)[skip:] for column in packed)
        for which, start, seconds, value, quality in zip(*columns, strict=True):
            quantity, resource, channel, unit = self.series[which]
            yield Reading(
                device=self.device,
                quantity=quantity,
                resource=resource,
                channel=channel,
                unit=unit,
                start=datetime.fromtimestamp(start, UTC),
                duration=timedelta(0, seconds),
                value=float(value),
                quality=QUALITIES[quality],
            )


class CapabilityReported(Fact, frozen=True):
    """Holds all that is now known of the device, not only what changed."""

    capability: Capability


class AlarmRaised(Fact, frozen=True):
    """Something is wrong at a site. A repeat of an alarm that is active makes no fact."""

    alarm: Alarm


class AlarmCleared(Fact, frozen=True):
    """An alarm's cause has passed, or the operator has cleared it."""

    alarm: Alarm


class OfferReceived(Fact, frozen=True):
    """A device said how much load it could shed."""

    offer: Offer


class PricesLoaded(Fact, frozen=True):
    """The operator changed the dated prices of a `group` between `start` and `end`."""

    group: str
    start: datetime
    end: datetime


class JobReceived(Fact, frozen=True):
    """`claimed` means that an admission check took the job, so a handler owes it a Grant."""

    job: Job
    claimed: bool = False


class ReplyReceived(Fact, frozen=True):
    """A device answered a dispatch. A repeat of what it has said makes no fact."""

    reply: Reply


class DispatchChanged(Fact, frozen=True):
    """A dispatch was made, modified or cancelled."""

    dispatch: Dispatch


class OptScheduleChanged(Fact, frozen=True, kw_only=True):
    """A device said when it is available, or not, or took that back. An open end is None."""

    device: str
    id: str
    available: bool
    windows: tuple[tuple[datetime, datetime | None], ...]
    reason: str = ""
    resources: tuple[str, ...] = ()
    cancelled: bool = False


class OrderReceived(Fact, frozen=True):
    """The head-end above made, modified or cancelled an order.

    `claimed` means that a handler took it on, so it is not passed down as it is.
    """

    order: Order
    claimed: bool = False


class RunChanged(Fact, frozen=True):
    """A mechanism's negotiation, auction, activation or clearing moved on."""

    mechanism: str
    run: str
    status: str


class Started(Fact, frozen=True):
    """The handler has begun to run. It comes first, at every start of the head-end."""


class TimerFired(Fact, frozen=True):
    """A timer that this handler set is due."""

    name: str
    due: datetime
    data: Any = None


class IntervalClosed(Fact, frozen=True):
    """One of the intervals asked for with `@on(IntervalClosed, every=...)` is over."""

    start: datetime
    end: datetime
