"""What every mechanism's handler does alike."""

from datetime import datetime, timedelta
from typing import Any, ClassVar, Generic, Literal, Protocol, TypeVar

from gridcore.bus import on
from gridcore.facts import DispatchChanged, Posted, Started, TimerFired
from gridcore.fleet import Fleet, NotFoundError
from gridcore.results import Result
from gridcore.vocabulary import Device, Dispatch, Reading
from market.settings import MechanismSettings
from market.settlement.settler import TIMER, EnergyBilled, Rules, Settler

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

_RUN = "run/"


class Record(Protocol):
    @property
    def id(self) -> str: ...


S = TypeVar("S", bound=MechanismSettings)
R = TypeVar("R", bound=Record)


class Mechanism(Generic[S]):
    """`name` is its table's, and the program of its prices and bills."""

    name: ClassVar[str]
    rules: ClassVar[Rules[Any, Any]]

    def __init__(self, settings: S, label: str | None = None) -> None:
        self.handler_name = f"{self.name}:{label or settings.group}"
        self._settings = settings
        self._group = settings.group
        self._settler = Settler(self.handler_name, settings, self.rules)

    def _settles(self, end: datetime) -> datetime:
        return end + timedelta(seconds=self._settings.settle_seconds)

    async def _enter_in_ledger(
        self, fleet: Fleet, record: Record, start: datetime, end: datetime, program: str = ""
    ) -> None:
        """The run is over. From here on it is the settler's."""
        await forget(fleet, record)
        await self._settler.settle(fleet, record.id, record, program or self.name, start, end)

    async def _follow_cancellation(self, fleet: Fleet, dispatch: Dispatch) -> None:
        """One of its events was cancelled. If it still counts on that, the operator did it."""
        raise NotImplementedError

    @on(DispatchChanged)
    async def note_cancellation(self, fact: DispatchChanged, fleet: Fleet) -> None:
        # An event from release 1.0.0 names no mechanism.
        if fact.dispatch.cancelled and fact.dispatch.mechanism in (None, self.handler_name):
            await self._follow_cancellation(fleet, fact.dispatch)

    @on(Started)
    async def resume_settling(self, _: Started, fleet: Fleet) -> None:
        self._settler.forget_bound()

    @on(TimerFired)
    async def review(self, fact: TimerFired, fleet: Fleet) -> None:
        if fact.name.startswith(TIMER):
            await self._settler.review(fleet, fact.name)

    @on(Posted)
    async def note_post(self, fact: Posted, fleet: Fleet) -> None:
        await self._settler.note_post(fleet, fact)

    @on(EnergyBilled)
    async def note_billing(self, fact: EnergyBilled, fleet: Fleet) -> None:
        await self._settler.note_billing(fleet, fact)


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
