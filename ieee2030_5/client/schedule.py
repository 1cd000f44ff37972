"""Which events a device runs at each moment, and the responses that it owes. No I/O."""

from __future__ import annotations

import copy
import random
from collections.abc import Callable, Collection, Hashable
from dataclasses import replace

from ieee2030_5 import model as m
from ieee2030_5.client.entries import (
    Claims,
    Entry,
    Outcome,
    Owed,
    Status,
    claims_of,
    closing_status,
    is_asked_for,
)
from ieee2030_5.client.programs import Listed, Program, ProgramSnapshot

_ACTIVE, _CANCELLED, _CANCELLED_RANDOMLY, _SUPERSEDED = 1, 2, 3, 4
_CLOCK_LAG = 5  # seconds by which our idea of the server's time may be behind
_REMEMBERED = 3600  # after its end, so that an event that is listed again is not new
_REMEMBERED_UNREAD = 86_400  # while its list cannot be read


def _draw(bound: int) -> int:
    return random.randint(min(0, bound), max(0, bound))


def _spreads(event: object) -> tuple[int, int]:
    start, duration = (getattr(event, f"randomize_{name}", 0) for name in ("start", "duration"))
    return start or 0, duration or 0


def _nominal(listed: Listed) -> tuple[int, int]:
    start = listed.event.interval.start - listed.program.skew
    return start, start + listed.event.interval.duration


class Scheduler:
    """Feed it with `update`, step it with `advance`, and take what it owes from `owed`.

    Times are whole seconds on the server's clock. `draw` gives a random offset between 0 and a
    signed bound. Events conflict only within one `scope`, for a device made of separate parts.
    With `confirming`, a control is reported started only on `confirm`.
    """

    def __init__(
        self,
        edition: str = "2018",
        *,
        category: int | None = None,
        other_program_status: int = 7,
        draw: Callable[[int], int] = _draw,
        scope: Callable[[Listed], Hashable] = lambda _: None,
        unsupported: frozenset[str] = frozenset(),
        confirming: bool = False,
    ) -> None:
        self.edition = edition
        self.disabled: frozenset[str] = frozenset()  # DER modes that are not to be executed
        self.unsupported = unsupported  # those that the device lacks, which is reported
        self.programs: dict[str, Program] = {}
        self.entries: dict[bytes, Entry] = {}
        self.owed: list[Owed] = []
        self.changed: set[bytes] = set()  # entries to store again, or to forget
        self.scope = scope
        self.now = 0
        self._category = category
        self._other_program = Status(other_program_status)
        self._draw = draw
        self.confirming = confirming

    def running(self) -> list[Entry]:
        """The events in force, the best first."""
        return sorted((e for e in self.entries.values() if e.held), key=lambda e: e.rank)

    def live(self) -> list[Entry]:
        return [entry for entry in self.entries.values() if entry.outcome is None]

    def next_change(self) -> int | None:
        return min((e.end if e.begun else e.start for e in self.live()), default=None)

    def update(self, now: int, snapshot: ProgramSnapshot) -> list[Entry]:
        """Take in what the server lists, and return the new events. They start on `advance`."""
        self._catch_up(now)
        self.adopt_programs(snapshot)
        listed: dict[bytes, Listed] = {}
        events = (
            replace(one, program=self.programs.get(one.program.key, one.program))
            for one in snapshot.events
        )
        for one in sorted(events, key=lambda one: (_nominal(one)[0], one.program.primacy)):
            listed.setdefault(one.event.mrid, one)
        running = self.running()
        for mrid, entry in list(self.entries.items()):
            self._revise(entry, listed.get(mrid), snapshot)
        fresh = [self._admit(one) for mrid, one in listed.items() if mrid not in self.entries]
        for entry in filter(None, fresh):
            if any(old.outcome and self._replaces(entry, old) for old in running):
                entry.start = min(entry.start, now)
        return [entry for entry in fresh if entry]

    def _replaces(self, new: Entry, old: Entry) -> bool:
        """It has begun by the server's clock, so to wait for ours would leave a gap."""
        has_begun = new.event.event_status.current_status == _ACTIVE
        is_due = new.start <= self.now + _CLOCK_LAG and not _spreads(new.event)[0]
        return has_begun and is_due and self._rivals(old, new)

    def adopt_programs(self, snapshot: ProgramSnapshot) -> None:
        """Take in the programs and their defaults. What could not be read stays as it was."""
        before = self.programs
        self.programs = {key: one for key, one in before.items() if snapshot.may_lack(key)}
        for key, program in snapshot.programs.items():
            old = before.get(key, program)
            default = old.default if key in snapshot.no_default else program.default
            curves = old.curves | program.curves if default == old.default else program.curves
            skew = old.skew if key in snapshot.no_time else program.skew
            self.programs[key] = replace(program, default=default, curves=curves, skew=skew)

    def trial_copy(self) -> Scheduler:
        """One to try a time on, which draws no random offsets and whose responses go nowhere."""
        trial = copy.copy(self)
        trial.entries = {
            mrid: replace(entry, unconfirmed=dict(entry.unconfirmed))
            for mrid, entry in self.entries.items()
        }
        trial.owed, trial.changed, trial._draw = [], set(), lambda _: 0
        return trial

    def advance(self, now: int) -> None:
        self._catch_up(now)
        self._settle()

    def opt(self, mrid: bytes, *, accept: bool, again: bool = False) -> None:
        """The user's choice. It acts on the next `advance`, with no random delay."""
        entry = self.entries[mrid]
        if entry.outcome is None and (again or entry.opted_out == accept):
            entry.joined_late |= accept and entry.opted_out and entry.begun and not entry.ran
            entry.opted_out = not accept
            self.owe(entry, Status.OPTED_IN if accept else Status.OPTED_OUT)

    def reject(self, mrid: bytes, status: Status = Status.NOT_SUPPORTED) -> None:
        if status == Status.NOT_SUPPORTED and self.edition == "2018":
            status = Status.NOT_APPLICABLE
        if self.entries[mrid].outcome is None:
            self._finish(self.entries[mrid], "rejected", status)

    def confirm(self, entry: Entry, applied: Collection[str], failed: Collection[str] = ()) -> None:
        """The application's word on the modes that an event holds."""
        waiting = entry.modes & entry.unconfirmed.keys()
        if refused := frozenset(c for c in entry.held if c[0] in failed):
            self._refuse(entry, refused, Status.NOT_APPLICABLE)
            entry.claims -= refused
            entry.held -= refused
            entry.lost -= refused
            if not entry.claims:
                self._finish(entry, "rejected", None)
        ready = waiting.intersection(applied).difference(failed)
        if ready == waiting or self._answers_by_mode(entry):
            statuses = {mode: entry.unconfirmed.pop(mode) for mode in ready}
            for status in sorted(set(statuses.values())):
                claims = frozenset(c for c in entry.held if statuses.get(c[0]) == status)
                self.owe(entry, Status(status), claims)

    def _refuse(self, entry: Entry, claims: Claims, status: Status) -> None:
        """Of some modes. The rest still run; a 2018 response cannot say so, so none follows."""
        by_mode = self._answers_by_mode(entry)
        self.owe(entry, status if by_mode else Status.NOT_APPLICABLE, claims)
        entry.refused = not by_mode

    def _answers_by_mode(self, entry: Entry) -> bool:
        return self.edition != "2018" and isinstance(entry.event, m.DERControl)

    def owe(self, entry: Entry, status: Status, claims: Claims | None = None) -> None:
        self.changed.add(entry.mrid)
        if is_asked_for(entry.event, status) and not entry.refused:
            modes = frozenset(mode for mode, _ in claims or entry.claims)
            self.owed.append(Owed(entry, status, self.now + entry.listed.program.skew, modes))

    def _finish(self, entry: Entry, outcome: Outcome, status: Status | None) -> None:
        if status is not None:
            self.owe(entry, status, entry.applied_claims if outcome == "completed" else None)
        entry.outcome, entry.held = outcome, frozenset()
        self.changed.add(entry.mrid)

    def _admit(self, listed: Listed) -> Entry | None:
        event, now, (start, end) = listed.event, self.now, _nominal(listed)
        if not claims_of(event, self._category, frozenset()):
            return None  # it is for other kinds of device, and gets no response
        entry = Entry(listed, claims_of(event, self._category, self.disabled), start, end)
        earlier = [e for e in self.live() if _nominal(e.listed)[1] == start and not e.cancelled]
        self.entries[event.mrid] = entry
        if end <= now:
            self._finish(entry, "rejected", Status.EXPIRED)
            return entry
        start_spread, duration_spread = _spreads(event)
        if before := [e for e in earlier if self._rivals(e, entry) and e.claims & entry.claims]:
            entry.start = min(before, key=lambda e: e.rank).end  # no gap and no overlap
            entry.end += entry.start - start
        elif start < now:
            delay = self._draw(abs(start_spread))
            entry.start = now + delay if delay else start
        else:
            entry.start = max(now, start + self._draw(start_spread))
            entry.end += entry.start - start
        entry.late = start < now
        entry.end = max(entry.start, entry.end + self._draw(duration_spread))
        self.owe(entry, Status.RECEIVED)
        lacking = frozenset(claim for claim in entry.claims if claim[0] in self.unsupported)
        if lacking == entry.claims:
            self.reject(entry.mrid)
        elif lacking:
            self._refuse(entry, lacking, Status.NOT_SUPPORTED)
            entry.claims -= lacking
        self._follow_status(entry)
        return entry

    def _revise(self, entry: Entry, listed: Listed | None, snapshot: ProgramSnapshot) -> None:
        key = entry.listed.program.key
        if listed is not None and entry.vanished and _nominal(listed)[1] > self.now:
            if listed.event.event_status.current_status < _CANCELLED:
                del self.entries[entry.mrid]  # the list that lacked it was wrong, so it is new
        elif listed is not None:
            # Only an event's status may change, and its program's primacy.
            event = replace(entry.event, event_status=listed.event.event_status)
            if entry.outcome is None and (event, listed.program) != (
                entry.event,
                entry.listed.program,
            ):
                later = entry.listed.program.skew - listed.program.skew
                entry.start, entry.end = entry.start + later, entry.end + later
                entry.listed = replace(entry.listed, event=event, program=listed.program)
                self.changed.add(entry.mrid)
                self._follow_status(entry)
        elif entry.outcome is not None:
            kept = _REMEMBERED_UNREAD if snapshot.may_lack_event(entry.listed) else _REMEMBERED
            if self.now > max(entry.end, _nominal(entry.listed)[1]) + kept:
                del self.entries[entry.mrid]
                self.changed.add(entry.mrid)
        elif snapshot.may_lack_event(entry.listed):
            return
        elif self.now >= min(entry.end, _nominal(entry.listed)[1]):
            return  # a server may drop an event at its nominal end, while a random offset runs on
        elif key not in self.programs or self.edition == "2023":
            entry.vanished = True
            self._finish(entry, "cancelled", Status.CANCELLED)

    def _follow_status(self, entry: Entry) -> None:
        status = entry.event.event_status.current_status
        if entry.outcome or entry.cancelled or entry.end <= self.now:
            return
        if status == _SUPERSEDED:
            self._finish(entry, "superseded", Status.SUPERSEDED)
        elif status == _CANCELLED_RANDOMLY and entry.held:
            delay = self._draw(max(map(abs, _spreads(entry.event))))
            entry.cancelled, entry.end = True, min(entry.end, self.now + delay)
        elif status in (_CANCELLED, _CANCELLED_RANDOMLY):
            self._finish(entry, "cancelled", Status.CANCELLED)

    def _rivals(self, one: Entry, other: Entry) -> bool:
        ours, theirs = one.listed.program, other.listed.program
        if type(one.event) is not type(other.event):
            return False
        if ours.rate and ours.key != theirs.key:
            flows = {(p.unit and (p.unit.flow_direction or 1, p.unit.uom)) for p in (ours, theirs)}
            if ours.resource.mrid == theirs.resource.mrid or len(flows) > 1:
                return False  # the components of a tariff run side by side
        return self.scope(one.listed) == self.scope(other.listed)

    def _catch_up(self, now: int) -> None:
        """Go through the moments before `now` at which something begins or ends."""
        if now > self.now:
            self._settle()
        while (moment := self.next_change()) is not None and max(moment, self.now) < now:
            self._pass_time(max(moment, self.now))
            self._settle()
        self._pass_time(now)

    def _pass_time(self, now: int) -> None:
        for entry in self.live():
            if entry.opted_out and entry.begun and now > self.now:
                entry.seconds_out += now - self.now
                self.changed.add(entry.mrid)
        self.now = now

    def _doomed(self, entry: Entry, better: list[Entry], memo: dict[Entry, Claims]) -> Claims:
        """2018: what a better event, already known, will take from it at some time."""
        if entry.begun:
            return entry.lost
        if entry not in memo:
            (start, end), taken = _nominal(entry.listed), entry.lost
            until = max(entry.start, self.now) + 1 if entry.late else entry.end
            for index, other in enumerate(better):
                theirs = _nominal(other.listed)
                meet = other.start < until and entry.start < other.end
                meet = meet and theirs[0] < end and start < theirs[1]
                if meet and not other.opted_out and self._rivals(entry, other):
                    taken |= other.claims - self._doomed(other, better[:index], memo)
            memo[entry] = taken & entry.claims
        return memo[entry]

    def _settle(self) -> None:
        now, gains = self.now, []
        for entry in self.live():
            if entry.end <= now and entry.cancelled:
                self._finish(entry, "cancelled", Status.CANCELLED)
            elif entry.end <= now:
                self._finish(entry, "completed", closing_status(entry))
        ranked, holders = sorted(self.live(), key=lambda e: e.rank), list[Entry]()
        for index, entry in enumerate(ranked):
            if entry.start > now:
                continue
            if not entry.begun:
                if self.edition == "2018":
                    entry.lost = self._doomed(entry, ranked[:index], {})
                entry.begun = True
                self.changed.add(entry.mrid)
            winners = [other for other in holders if self._rivals(entry, other)]
            free = (entry.claims - entry.lost).difference(*(other.held for other in winners))
            before, entry.held = entry.held, frozenset() if entry.opted_out else free
            if entry.held != before:
                self.changed.add(entry.mrid)
            if not entry.opted_out:
                self._note_loss(entry, before, ranked[:index])
            if entry.held:
                holders.append(entry)
                gains.append((entry, before))
        for entry, before in gains:  # a loser answers before its winner does
            self._note_gain(entry, before)

    def _per_mode(self, entry: Entry, claims: Claims, others: Claims) -> Claims:
        """The claims whose mode is not among the others. Only 2023's DER answers by mode."""
        if not self._answers_by_mode(entry):
            return frozenset() if others else claims
        kept = {mode for mode, _ in others}
        return frozenset(claim for claim in claims if claim[0] not in kept)

    def _note_loss(self, entry: Entry, before: Claims, better: list[Entry]) -> None:
        if self.edition == "2018":
            entry.lost |= before - entry.held
            if entry.lost == entry.claims:
                self._finish(entry, "superseded", self._superseded(entry, better))
            return
        wanted = before if entry.ran or entry.told_superseded else entry.claims
        if lost := self._per_mode(entry, wanted, entry.held):
            entry.told_superseded = True
            self.owe(entry, self._superseded(entry, better), lost)

    def _superseded(self, entry: Entry, better: list[Entry]) -> Status:
        keys = {
            other.listed.program.key
            for other in better
            if other.start < entry.end and other.claims & entry.claims
        }
        return Status.SUPERSEDED if entry.listed.program.key in keys else self._other_program

    def _note_gain(self, entry: Entry, before: Claims) -> None:
        gained = self._per_mode(entry, entry.held, before)
        first = self._per_mode(entry, gained, entry.ran)
        if first:
            self._announce(entry, Status.STARTED, first)
        if gained - first and entry.told_superseded:
            self._announce(entry, Status.RESUMED, gained - first)
        entry.ran |= entry.held
        if entry.confirmed_early:
            self.confirm(entry, entry.confirmed_early)

    def _announce(self, entry: Entry, status: Status, claims: Claims) -> None:
        if self.confirming and isinstance(entry.event, m.DERControl | m.EndDeviceControl):
            entry.unconfirmed = {mode: int(status) for mode, _ in claims} | entry.unconfirmed
        else:
            self.owe(entry, status, claims)
