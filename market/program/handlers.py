"""Following a program's calls to their settlement. The operator makes them, in calling.py."""

from datetime import timedelta

from gridcore.bus import on
from gridcore.facts import DeviceRemoved, OptScheduleChanged, TimerFired
from gridcore.fleet import Fleet
from gridcore.vocabulary import Dispatch
from market.mechanism import Mechanism, forget, keep, key_of, show
from market.program import performance
from market.program.record import Absence, Call, Period
from market.program.settings import PaymentSettings, ProgramSettings

_COUNTED_FOR = timedelta(days=400)  # longer than any cap's season
_AGAIN = "again/"


class EventPayer(Mechanism[PaymentSettings]):
    """Pays for the calls that are on its books."""

    name = "events"
    rules = performance.RULES

    @property
    def _program(self) -> str:
        return self.name

    async def _follow_cancellation(self, fleet: Fleet, dispatch: Dispatch) -> None:
        """It waits on a timer, so that events which were cancelled together share one look."""
        if await fleet.state.get(key := key_of(dispatch.run or dispatch.id), Call):
            await fleet.set_timer(_AGAIN + key, fleet.now())

    @on(TimerFired)
    async def step(self, fact: TimerFired, fleet: Fleet) -> None:
        if (call := await fleet.state.get(fact.name.removeprefix(_AGAIN), Call)) is None:
            return
        await performance.catch_up(fleet, call)
        if not call.sent:
            await forget(fleet, call)
            await fleet.state.delete(f"call/{call.id}")
            await show(fleet, call.id, "cancelled", performance.result_of(call))
        elif fleet.now() < (due := self._settles(call.end)):
            await keep(fleet, call, due)
            await show(fleet, call.id, "committed", performance.result_of(call))
        else:
            await self._enter_in_ledger(fleet, call, call.start, call.end, self._program)


class Program(EventPayer):
    name = "program"

    @property
    def _program(self) -> str:
        return self.handler_name.partition(":")[2]

    @on(OptScheduleChanged)
    async def note_absence(self, fact: OptScheduleChanged, fleet: Fleet) -> None:
        """One that is only for some of a site's resources leaves the site available."""
        key = f"away/{fact.device}/its {fact.id[:100]}"
        if fact.cancelled or fact.available or fact.resources:
            await fleet.state.delete(key)
        else:
            await fleet.state.set(key, Absence(fact.device, fact.windows))

    @on(DeviceRemoved)
    async def note_removal(self, fact: DeviceRemoved, fleet: Fleet) -> None:
        await fleet.state.delete(f"enrolment/{fact.device}")
        for key, one in (await fleet.state.items(f"away/{fact.device}/", Absence)).items():
            if one.site == fact.device:
                await fleet.state.delete(key)

    @on(TimerFired)
    async def prune(self, fact: TimerFired, fleet: Fleet) -> None:
        if not fact.name.startswith(key_of("")):
            return
        for key, (_, end) in (await fleet.state.items("call/", Period)).items():
            if end < fleet.now() - _COUNTED_FOR:
                await fleet.state.delete(key)
        for key, one in (await fleet.state.items("away/", Absence)).items():
            if all(end and end < fleet.now() for _, end in one.windows):
                await fleet.state.delete(key)


def handler(settings: ProgramSettings) -> object:
    return Program(settings, settings.name)
