"""A run's way from provisional to final.

It stores settlement/RUN, a Settlement, and `provisional`, the Pending runs by name. The timer
review/RUN is for the run's next review.
"""

import contextlib
import math
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any, Generic, TypeVar

import msgspec
from msgspec.structs import replace

from gridcore.columns import unpack
from gridcore.facts import Fact, Posted
from gridcore.fleet import Fleet, NotFoundError, UnreachableError
from gridcore.results import Result, Table, plain_number
from gridcore.vocabulary import Bill, Message, Reading
from market.settings import MechanismSettings
from market.settlement import once
from market.settlement.accounts import Account, Assessment, differences
from market.settlement.metering import RunMeters
from market.settlement.once import BilledElsewhere

S = TypeVar("S", bound=MechanismSettings)
R = TypeVar("R")

TIMER = "review/"
BASELINE_HISTORY = timedelta(days=46)
_KEY, _INDEX = "settlement/", "provisional"
_GATHER = timedelta(minutes=1)  # so that an upload of many posts gives one adjustment
_REGISTER_REACH = 2 * 86_400  # how far back a register's reading can close a gap
_MOST_NAMED = 20


class EnergyBilled(Fact, frozen=True):
    """A mechanism has billed sites' energy for a period, which another may have billed too."""

    mechanism: str
    start: datetime
    end: datetime


@dataclass(frozen=True)
class Evidence(Generic[S]):
    """What an assessment may go by. `terms` are the settings as they were at the first."""

    fleet: Fleet
    mechanism: str
    terms: S
    meters: RunMeters

    async def billed_elsewhere(self, start: datetime, end: datetime) -> BilledElsewhere:
        return await BilledElsewhere.read(self.fleet, self.mechanism, start, end)


@dataclass(frozen=True)
class Rules(Generic[S, R]):
    """How one mechanism's runs are assessed. `history` is how far back readings bear on one."""

    record: type[R]
    assess: Callable[[Evidence[S], R], Awaitable[Assessment]]
    history: timedelta = timedelta(hours=1)
    bills_energy: bool = False  # and so gives way to a mechanism that bills the same


class Settlement(msgspec.Struct, kw_only=True):
    record: msgspec.Raw
    terms: msgspec.Raw
    program: str
    start: datetime
    end: datetime
    final_at: datetime
    adjustments: int = 0
    accounts: dict[str, Account] = {}  # as the ledger now has them
    seen: dict[str, Any] = {}
    reported: list[Reading] = []


class Pending(msgspec.Struct):
    """Readings from `since` to `until` bear on the run."""

    since: float
    until: float
    missing: set[str]
    is_stale: bool = False


async def send_messages(fleet: Fleet, device: str, *messages: Message) -> None:
    with contextlib.suppress(NotFoundError, UnreachableError):  # it has been removed since
        for message in messages:
            await fleet.send(message, to=device)


def _raw(value: object) -> msgspec.Raw:
    return msgspec.Raw(msgspec.json.encode(value, enc_hook=plain_number))


class Settler(Generic[S, R]):
    def __init__(self, mechanism: str, settings: S, rules: Rules[S, R]) -> None:
        self._mechanism, self._settings, self._rules = mechanism, settings, rules
        self._until = math.inf  # no provisional run ends later; it spares most posts a query

    def forget_bound(self) -> None:
        """Another process may have settled runs meanwhile."""
        self._until = math.inf

    async def settle(
        self, fleet: Fleet, run: str, record: R, program: str, start: datetime, end: datetime
    ) -> None:
        """Enter what the readings so far come to. `program` is that of the bills."""
        settlement = Settlement(
            record=_raw(record),
            terms=_raw(self._settings),
            program=program,
            start=start,
            end=end,
            final_at=fleet.now() + timedelta(days=self._settings.final_days),
        )
        if earlier := await fleet.state.get(_KEY + run, Settlement):  # as a day cleared anew
            settlement.accounts, settlement.adjustments = earlier.accounts, earlier.adjustments
        await self._enter(fleet, run, settlement, is_first=earlier is None)

    async def review(self, fleet: Fleet, timer: str) -> None:
        run = timer.removeprefix(TIMER)
        if settlement := await fleet.state.get(_KEY + run, Settlement):
            await self._enter(fleet, run, settlement, is_first=False)

    async def note_post(self, fleet: Fleet, post: Posted) -> None:
        starts, lengths = (unpack(column, post.count) for column in (post.starts, post.durations))
        first, last = int(min(starts)), int(max(starts) + max(lengths))
        has_register = any(quantity == "energy_total" for quantity, *_ in post.series)
        reach = first - _REGISTER_REACH * has_register

        def is_touched(one: Pending) -> bool:
            since = reach if post.device in one.missing else first
            return one.since <= last and since <= one.until - (not has_register)

        if reach <= self._until:
            await self._review_soon(fleet, is_touched)

    async def note_billing(self, fleet: Fleet, fact: EnergyBilled) -> None:
        since, until = fact.start.timestamp(), fact.end.timestamp()
        if fact.mechanism != self._mechanism and self._rules.bills_energy:
            await self._review_soon(fleet, lambda one: one.since < until and since < one.until)

    async def _review_soon(self, fleet: Fleet, is_touched: Callable[[Pending], bool]) -> None:
        index = await fleet.state.get(_INDEX, dict[str, Pending]) or {}
        self._until = max((one.until for one in index.values()), default=-math.inf)
        touched = [run for run, one in index.items() if not one.is_stale and is_touched(one)]
        for run in touched:
            index[run].is_stale = True
            await fleet.set_timer(TIMER + run, fleet.now() + _GATHER)
        if touched:
            await fleet.state.set(_INDEX, index)

    async def _enter(self, fleet: Fleet, run: str, one: Settlement, is_first: bool) -> None:
        terms = msgspec.json.decode(
            one.terms, type=type(self._settings), dec_hook=lambda kind, text: kind(text)
        )
        evidence = Evidence(fleet, self._mechanism, terms, RunMeters(fleet, one.end, one.seen))
        found = await self._rules.assess(
            evidence, msgspec.json.decode(one.record, type=self._rules.record)
        )
        await self._post(fleet, run, one, found.accounts, is_first)
        if is_first and found.claims:
            await once.claim(fleet, found.claims)
            await fleet.write(
                lambda tx: tx.publish(EnergyBilled(self._mechanism, one.start, one.end))
            )
        if found.for_upstream != one.reported:
            await fleet.upstream.report(found.for_upstream)
            one.reported = found.for_upstream
        is_final = fleet.now() >= one.final_at
        result = _with_standing(found, one)
        for name in (run, *found.aliases):
            await fleet.books.show_settled(name, result, final=is_final, is_new=is_first)
        await self._keep(fleet, run, None if is_final else one, set(found.missing))

    async def _post(
        self, fleet: Fleet, run: str, one: Settlement, accounts: dict[str, Account], is_first: bool
    ) -> None:
        entries = list(differences(one.accounts, accounts))
        one.adjustments += bool(entries) and not is_first
        for party, kind, amount, wh in entries:
            name = kind if is_first else f"{kind} adjustment {one.adjustments}"
            await fleet.books.post(run, party, name, amount, wh, period=(one.start, one.end))
        for party in {**one.accounts, **accounts}:
            account = accounts.get(party)
            if account != one.accounts.get(party) and not party.startswith("("):
                account = account or Account()
                bill = Bill(
                    program=one.program,
                    start=one.start,
                    end=one.end,
                    energy_wh=account.energy_wh,
                    charges=tuple(line.charge for line in account.lines),
                )
                await send_messages(fleet, party, bill)
        one.accounts = accounts

    async def _keep(
        self, fleet: Fleet, run: str, one: Settlement | None, missing: set[str]
    ) -> None:
        index = await fleet.state.get(_INDEX, dict[str, Pending]) or {}
        if one is None:
            index.pop(run, None)
            await fleet.state.delete(_KEY + run)
        else:
            since, until = (one.start - self._rules.history).timestamp(), one.end.timestamp()
            index[run], self._until = Pending(since, until, missing), max(self._until, until)
            await fleet.state.set(_KEY + run, one)
            await fleet.set_timer(TIMER + run, one.final_at)
        await fleet.state.set(_INDEX, index)


def _with_standing(found: Assessment, one: Settlement) -> Result:
    notes, names = list(found.result.notes), sorted(found.missing)
    if names:
        more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
        notes.append(f"Data is missing for {', '.join(names[:_MOST_NAMED])}{more}.")
    if one.adjustments:
        notes.append(f"It has been adjusted {one.adjustments} time(s).")
    missing = Table("missing", ["site", "why"], [[name, found.missing[name]] for name in names])
    return replace(found.result, notes=notes, tables=[*found.result.tables, missing])
