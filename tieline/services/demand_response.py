"""Demand response programs, and what the operator's own events delivered."""

import difflib
import math
from collections.abc import Callable, Iterable, Sequence
from datetime import date, datetime, timedelta
from decimal import Decimal
from typing import Any

from msgspec import Struct
from msgspec.structs import replace
from sqlalchemy import select

from gridcore.control import dispatches
from gridcore.core import Core
from gridcore.devices import registry, sites
from gridcore.errors import TielineError
from gridcore.fleet import ConflictError, Fleet, NotFoundError, books
from gridcore.fleet.state import handler_state
from gridcore.store import Snapshot, Transaction
from gridcore.vocabulary import InvalidValueError, Level
from ieee2030_5.server import Sep2Operator
from market.program.record import Absence, Call, Enrolment, Period
from market.program.results import Performance
from market.program.settings import PaymentSettings, ProgramSettings
from tieline.config.markets import MarketSettings

__all__ = ["CallView", "DemandResponse", "Enrolment", "ProgramView"]

_DAY = timedelta(days=1)
_RECENT = 1000  # dispatches, whose program names count as known


class ProgramView(Struct, frozen=True, kw_only=True):
    """A program with its enrolments. `events` counts those of the present season of its cap."""

    name: str
    terms: ProgramSettings
    events: int
    enrolments: list[Enrolment]


class CallView(Struct, frozen=True, kw_only=True):
    """`id` names the run. `sent` has each site's event, and `left_out` why a site has none."""

    id: str
    mechanism: str
    start: datetime
    end: datetime
    sent: dict[str, str]
    left_out: dict[str, str]


def _view(mechanism: str, call: Call) -> CallView:
    fields = ("id", "start", "end", "sent", "left_out")
    return CallView(mechanism=mechanism, **{name: getattr(call, name) for name in fields})


def _hint(name: str, known: Iterable[str]) -> str:
    by_case = {one.casefold(): one for one in known}
    close = difflib.get_close_matches(name.casefold()[:100], by_case, 1)
    return f"; did you mean {by_case[close[0]]!r}?" if close else ""


def _check_days(first: date, last: date | None) -> None:
    if not date(1970, 1, 1) <= first <= (last or first) < date(9000, 1, 1):
        raise InvalidValueError("give days from 1970 to 8999, the last not before the first")


class DemandResponse:
    """The programs of [[market.program]], and the performance of any event.

    Internal: `__init__`, `program_warnings`.
    """

    def __init__(self, core: Core, settings: MarketSettings) -> None:
        self._core, self._tables = core, list(settings.tables())
        self._programs = {s.name: s for _, s in self._tables if isinstance(s, ProgramSettings)}
        self._events = settings.events

    def _acting_as(self, mechanism: str) -> Fleet:
        """Its writes wait for `_commit`, so that a command happens whole or not at all."""
        return self._core.handler_fleet(mechanism)

    async def _commit(self, fleet: Fleet, check: Callable[[Snapshot], None] | None = None) -> None:
        writes = fleet.take_writes()

        def commit(tx: Transaction) -> None:
            for write in [*filter(None, [check]), *writes]:
                write(tx)

        await self._core.store.write(commit)

    def _program(self, name: str) -> tuple[ProgramSettings, Fleet]:
        if name not in self._programs:
            hint = _hint(name, self._programs) or "; add a [[market.program]] to tieline.toml"
            raise NotFoundError(f"there is no program {name[:64]!r}{hint}")
        return self._programs[name], self._acting_as(f"program:{name}")

    async def _sites(self, names: Sequence[str], within: str = registry.ALL) -> list[str]:
        def look_up(db: Snapshot) -> list[str]:
            known, found = sites.resolve(db, names), set()
            for name in names:
                if isinstance(number := known.get(name), str):
                    raise InvalidValueError(number)
                own = (
                    registry.audience_of(db, name)
                    if number is None
                    else registry.by_ids(db, [number])
                )
                for device in own:
                    if not device.belongs_to(within):
                        raise InvalidValueError(
                            f"{device.name} is not in the program's group, {within}"
                        )
                found |= {device.name for device in own if device.kind != "aggregator"}
            return sorted(found)

        if not (found := await self._core.store.read_long(look_up)):
            raise InvalidValueError("name at least one site, or a group that has one")
        return found

    async def programs(self) -> list[ProgramView]:
        """Every program, with its terms and enrolments."""
        return [await self.program(name) for name in self._programs]

    async def program(self, name: str) -> ProgramView:
        """The program called `name`. Raises NotFoundError."""
        from market.program import calling

        terms, fleet = self._program(name)
        starts = [start for start, _ in (await fleet.state.items("call/", Period)).values()]
        now, *seasons = (
            calling.season_of(terms, fleet.calendar.day_of(at)) for at in (fleet.now(), *starts)
        )
        enrolments = await calling.enrolments(fleet)
        return ProgramView(name=name, terms=terms, events=seasons.count(now), enrolments=enrolments)

    async def enroll(
        self,
        program: str,
        sites: Sequence[str],
        watts: float,
        first: date | None = None,
        last: date | None = None,
    ) -> list[Enrolment]:
        """Enrol `sites`, which are devices, NMIs or groups, in `program`, each nominating `watts`.

        It holds from the local day `first`, by default today, to `last`, by default for good, in
        place of what held on those days. Returns the sites' enrolments. Raises NotFoundError for an
        unknown name, and InvalidValueError for a site outside the program's group.
        """
        if not (math.isfinite(watts) and 0 < watts <= 1e9):
            raise InvalidValueError("a nominated load is above 0 W, and at most 1000 MW")
        return await self._set_days(program, sites, watts, first, last)

    async def leave(
        self, program: str, sites: Sequence[str], first: date | None = None
    ) -> list[Enrolment]:
        """Take `sites` out of `program` from the day `first`, by default today.

        Calls that were made stand. Returns what is left of their enrolments. Raises NotFoundError.
        """
        return await self._set_days(program, sites, None, first, None)

    async def _set_days(
        self,
        program: str,
        names: Sequence[str],
        watts: float | None,
        first: date | None,
        last: date | None,
    ) -> list[Enrolment]:
        from market.program import calling

        terms, fleet = self._program(program)
        first, result = first or fleet.calendar.day_of(fleet.now()), []
        _check_days(first, last)
        known = await fleet.state.items("enrolment/", list[Enrolment])
        for site in await self._sites(names, terms.group if watts else registry.ALL):
            own = calling.without(known.get(key := f"enrolment/{site}", []), first, last)
            own += [Enrolment(site=site, watts=watts, first=first, last=last)] if watts else []
            own.sort(key=lambda one: one.first)
            await (fleet.state.set(key, own) if own else fleet.state.delete(key))
            result += own
        await self._commit(fleet)
        return result

    async def opt_out(
        self, program: str, sites: Sequence[str], first: date, last: date | None = None
    ) -> list[str]:
        """Leave `sites` out of the calls of `program` from the day `first` to `last`, or on it.

        Their events of calls that were made for those days are cancelled. Returns the sites' names.
        Raises NotFoundError for an unknown name.
        """
        _, fleet = self._program(program)
        _check_days(first, last)
        since, until = fleet.calendar.at(first), fleet.calendar.at((last or first) + _DAY)
        names, calls = await self._sites(sites), await fleet.state.items("run/", Call)
        for site in names:
            await fleet.state.set(
                f"away/{site}/{first} to {last or first}", Absence(site, ((since, until),))
            )
            for call in calls.values():
                if site in call.sent and call.start < until and since < call.end:
                    await fleet.cancel(call.sent[site])
        await self._commit(fleet)
        return names

    async def call(self, program: str, start: datetime, duration: timedelta) -> CallView:
        """Call `program` for `duration` from `start`: each enrolled site is sent its own event.

        Sites that have opted out, or that another program has called, are left out and named.
        Raises InvalidValueError outside the program's hours or notice, and ConflictError if its cap
        is reached, it is called for that time already, or no site can be called.
        """
        from market.program import calling

        terms, fleet = self._program(program)
        start, duration = dispatches.timing(Level(0), start, duration, fleet.now())
        end, busy = start + duration, dict[str, str]()
        columns = handler_state.c
        calls = select(columns.handler, columns.key).where(
            columns.handler.startswith("program:"), columns.key.startswith("call/")
        )
        before = await fleet.read(lambda db: set(db.execute(calls)))
        earlier = await fleet.state.items("call/", Period)
        calling.check(terms, fleet.calendar, fleet.now(), Period(start, end), earlier.values())
        for other in self._programs.keys() - {program}:  # or one cut would be paid for twice
            for one in (await self._program(other)[1].state.items("run/", Call)).values():
                if one.start < end and start < one.end:
                    busy |= dict.fromkeys(one.sent, f"{other} has called it for that time")

        def check(db: Snapshot) -> None:
            if set(db.execute(calls)) - before:
                raise ConflictError("another call was made meanwhile; try again")

        made = await calling.call(fleet, terms, Period(start, end), busy)
        await self._commit(fleet, check)
        return _view(f"program:{program}", made)

    async def cancel(self, call_id: str) -> None:
        """Cancel every event of the call `call_id`. What was delivered until then is still paid.

        Raises NotFoundError unless it is a call that has not ended.
        """
        from market.mechanism import key_of

        for name in self._programs:
            fleet = self._program(name)[1]
            call = await fleet.state.get(key_of(call_id), Call) if call_id.isalnum() else None
            if call and fleet.now() < call.end:
                for dispatch in call.sent.values():
                    await fleet.cancel(dispatch)
                if fleet.now() <= call.start:
                    await fleet.state.delete(f"call/{call_id}")
                await fleet.set_timer(key_of(call_id), fleet.now())
                await self._commit(fleet)
                return
        raise NotFoundError(f"no call {call_id[:64]!r} is still to end; see `tieline market runs`")

    async def performance(
        self,
        event_id: str,
        *,
        method: str | None = None,
        adjust: float | None = None,
        net: bool | None = None,
        rate: Decimal | None = None,
    ) -> Performance:
        """What the sites of the dispatch `event_id` used, beside their baselines. Nothing is paid.

        `method` and `adjust` are as in `Fleet.baseline`. `net` credits the sites with no more than
        they cut together, and `rate` prices the credit, by the kWh. Each defaults to that of the
        event's program, or of [market.events]. Raises NotFoundError, and InvalidValueError for an
        event that never began or lasts over a week.
        """
        from market.program import performance
        from market.settlement.metering import RunMeters

        fleet = self._core.fleet
        event = await fleet.read(lambda db: dispatches.get(db, event_id))
        usual = self._programs.get(event.program or "") or self._events or PaymentSettings()
        terms = _changed(usual, baseline=method, adjust=adjust, net=net, rate=rate)
        call = await performance.call_of(fleet, event_id)
        await performance.catch_up(fleet, call)
        return await performance.measure(RunMeters(fleet, call.end, {}), call, terms)

    async def settle(self, event_id: str, rate: Decimal | None = None) -> CallView:
        """Have the operator's own dispatch `event_id` paid, as a run of [market.events].

        `rate`, for each kWh, replaces that table's. The serving head-end settles it once it is
        over. Raises TielineError if there is no such table or no rate, ConflictError if a run pays
        for it already, and otherwise as `performance` does.
        """
        from market.mechanism import keep, show
        from market.program import performance

        if self._events is None:
            raise TielineError(
                "add a [market.events] table to tieline.toml, and restart the server"
            )
        if not _changed(self._events, rate=rate).rate:
            raise InvalidValueError("give a rate for each kWh, here or in [market.events]")
        fleet = self._acting_as(mechanism := f"events:{self._events.group}")
        event = await fleet.read(lambda db: dispatches.get(db, event_id))
        if event.run:
            raise ConflictError(f"the run {event.run} of {event.mechanism} pays for that event")

        def check(db: Snapshot) -> None:
            if books.find_runs(db, run=event_id, last=1) or books.entries(
                db, (None, None), run=event_id, last=1
            ):
                raise ConflictError(
                    f"it is on the books already; see `tieline market runs {event_id}`"
                )

        call = replace(await performance.call_of(fleet, event_id), rate=rate)
        group = {device.name for device in await fleet.devices(self._events.group)}
        call.left_out |= dict.fromkeys(
            call.sent.keys() - group, f"it is not in {self._events.group}"
        )
        call.sent = {site: sent for site, sent in call.sent.items() if site in group}
        await keep(fleet, call, fleet.now())
        await show(fleet, call.id, "committed", performance.result_of(call))
        await self._commit(fleet, check)
        return _view(mechanism, call)

    async def program_warnings(self, name: str | None, sep2: Sep2Operator) -> list[str]:
        """For a dispatch that is about to be sent. Any name is taken, so a slip makes a program."""
        if not name:
            return []
        if name in self._programs:
            return [
                f"This is no call of {name}, so it is not counted or paid; see `tieline dr call`."
            ]
        recent = await self._core.store.read(lambda db: dispatches.recent(db, _RECENT))
        known = {getattr(settings, "name", kind) for kind, settings in self._tables}
        known |= {one.program for one in recent if one.program}
        known |= {one.name for one in await sep2.programs() if one.name}
        if name in known or not known:
            return []
        return [f"No program is called {name!r} yet, so this makes one{_hint(name, known) or '.'}"]


def _changed(terms: PaymentSettings, **changes: Any) -> PaymentSettings:
    fields = {name: getattr(terms, name) for name in PaymentSettings.__struct_fields__}
    try:
        return PaymentSettings(**fields | {k: v for k, v in changes.items() if v is not None})
    except ValueError as error:
        raise InvalidValueError(str(error)) from None
