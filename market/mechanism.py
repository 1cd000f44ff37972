"""What every mechanism's handler does alike."""

import contextlib
from collections.abc import Iterable
from datetime import datetime, timedelta
from typing import ClassVar, Generic, Literal, Protocol, TypeVar

from gridcore.fleet import Fleet, NotFoundError, UnreachableError
from gridcore.results import Result
from gridcore.vocabulary import Bill, Device, Message, Reading
from market.settings import MechanismSettings

Status = Literal[
    "waiting",
    "open",  # for bids, or in talks
    "committed",
    "settled",
    "cancelled",
    "declined",
    "infeasible",
    "not_converged",
    "not_needed",
    "missed",
]
DECLINES = ("opted_out", "rejected")
METERED_SHARE = 0.9  # of a period, for its readings to count

_RUN = "run/"


class Record(Protocol):
    @property
    def id(self) -> str: ...


S = TypeVar("S", bound=MechanismSettings)
R = TypeVar("R", bound=Record)


class Mechanism(Generic[S]):
    """`name` is its table's, and the program of its prices and bills."""

    name: ClassVar[str]

    def __init__(self, settings: S) -> None:
        self.handler_name = f"{self.name}:{settings.group}"
        self._settings = settings
        self._group = settings.group

    def _settles(self, end: datetime) -> datetime:
        return end + timedelta(seconds=self._settings.settle_seconds)


def key_of(run: str) -> str:
    """Where a run is kept until it is over. It also names the timer for the run's next step."""
    return _RUN + run


async def keep(fleet: Fleet, record: Record, due: datetime | None = None) -> None:
    """With no `due`, its timer stays as it is."""
    await fleet.state.set(key_of(record.id), record)
    if due is not None:
        await fleet.set_timer(key_of(record.id), due)


async def forget(fleet: Fleet, record: Record) -> None:
    await fleet.state.delete(key_of(record.id))
    await fleet.cancel_timer(key_of(record.id))


async def running(fleet: Fleet, kind: type[R]) -> list[R]:
    return list((await fleet.state.items(_RUN, kind)).values())


async def show(fleet: Fleet, run: str, status: Status, result: Result) -> None:
    await fleet.books.show(run, status, result)


async def members_of(fleet: Fleet, group: str) -> list[Device]:
    """In order of enrolment."""
    try:
        devices = await fleet.devices(group)
    except NotFoundError:  # nobody is enrolled in the group yet
        return []
    return sorted((d for d in devices if d.kind != "aggregator"), key=lambda d: d.id)


async def readings_of(
    fleet: Fleet, group: str, start: datetime, end: datetime, *, forecast: bool = False
) -> list[Reading]:
    try:
        return await fleet.readings(group, start, end, forecast=forecast)
    except NotFoundError:
        return []


async def send_messages(fleet: Fleet, device: str, *messages: Message) -> None:
    with contextlib.suppress(NotFoundError, UnreachableError):  # it has been removed since
        for message in messages:
            await fleet.send(message, to=device)


async def charge(fleet: Fleet, run: str, device: str, bill: Bill, wh: Iterable[float]) -> None:
    """Enter each of the bill's lines in the ledger, with its energy, and send the bill."""
    for line, energy in zip(bill.charges, wh, strict=True):
        await fleet.books.post(run, device, line.description, line.amount, energy)
    await send_messages(fleet, device, bill)
