"""One EndDevice at work: its schedule, what it remembers, and what it owes the server."""

from __future__ import annotations

import asyncio
import math
from collections.abc import Collection
from dataclasses import replace
from typing import Any, Protocol

from gridcore.errors import TielineError
from ieee2030_5 import model as m
from ieee2030_5.client import effective, limits, modes
from ieee2030_5.client.change import Change
from ieee2030_5.client.entries import Entry, Status, is_asked_for
from ieee2030_5.client.memory import Notes, packed, unpacked
from ieee2030_5.client.programs import Listed, ProgramSnapshot, modes_of
from ieee2030_5.client.provisional import TimeBounds, assume_running
from ieee2030_5.client.publisher import Publisher
from ieee2030_5.client.reporter import DEFAULT_POST_RATE, Reporter, check_writable
from ieee2030_5.client.schedule import Scheduler
from ieee2030_5.client.session import Session


class ScheduleObserver(Protocol):
    async def on_news(self, fresh: list[Entry], snapshot: ProgramSnapshot) -> None:
        """New events are known, and wait for its answers before they start."""

    async def on_step(self, running: list[Entry]) -> float:
        """These are in force. It returns the seconds after which it wants another step."""


class Agent:
    def __init__(self, session: Session, lfdi: bytes, pin: int | None = None) -> None:
        self.session, self.lfdi, self.pin = session, lfdi, pin
        self.end_device: m.EndDevice | None = None  # None until it is known to be registered
        self.problem: TielineError | None = None  # why it is not
        self.current: Change | None = None
        self.mirror_rate: int | None = None
        self.observer: ScheduleObserver | None = None
        self.streams: list[asyncio.Queue[Change | None]] = []
        supported = session.settings.modes
        self.scheduler = Scheduler(
            unsupported=frozenset() if supported is None else modes.WITH_LOAD.difference(supported),
            confirming=session.settings.confirm,
            category=session.settings.category,
            other_program_status=session.settings.other_program_status,
        )
        self._notes = Notes(session, lfdi)
        self.reporter = Reporter(session, lfdi, self._notes)
        self.publisher = Publisher(session.connection)
        self._snapshot = ProgramSnapshot(whole=False)
        self._unseen = False
        self._restored = False
        self._is_current = False  # the schedule has caught up with a known time, and may advance
        self._wait = math.inf

    @property
    def post_rate(self) -> int:
        own = self.end_device.post_rate if self.end_device else None
        return self.mirror_rate or own or DEFAULT_POST_RATE

    def offer_shed(self, available: m.LoadShedAvailability) -> None:
        self.restore()
        self.reporter.offer_shed(available, self.scheduler.programs)

    def opt(self, mrid: bytes, accept: bool, applied: dict[str, Any]) -> None:
        entry = self._entry(mrid)
        if applied:
            check_writable(m.DrResponse(end_device_lfdi=self.lfdi, subject=mrid, **applied))
        again, entry.applied = accept and applied != entry.applied, applied
        self._advance()
        self.scheduler.opt(mrid, accept=accept, again=again)
        self._save_and_wake()

    def acknowledge(self, mrid: bytes, shown: bool) -> None:
        entry = self._entry(mrid)
        self._advance()
        self.scheduler.owe(entry, Status.ACKNOWLEDGED if shown else Status.NOT_DISPLAYED)
        self._save_and_wake()

    def restrict(self, supported: Collection[str]) -> None:
        modes.check_modes(supported)
        self.scheduler.unsupported = modes.WITH_LOAD.difference(supported)
        self.scheduler.confirming = True
        self.session.wake_schedule.set()

    def confirm(self, change: Change, failed: Collection[str]) -> None:
        if not self.scheduler.confirming:
            raise TielineError("this client reports starts by itself; set confirm=True to confirm")
        modes.check_modes(failed)
        for listed in change.events:
            shown = _modes_shown(change, listed.event)
            self.confirm_event(listed.event.mrid, shown - set(failed), shown & set(failed))

    def confirm_event(self, mrid: bytes, applied: set[str], failed: Collection[str] = ()) -> None:
        self._advance()
        if (entry := self.scheduler.entries.get(mrid)) is None or entry.outcome is not None:
            return
        if self.session.time.known:
            self.scheduler.confirm(entry, applied, failed)
        elif not applied.issubset(entry.confirmed_early):
            entry.confirmed_early = sorted(applied.union(entry.confirmed_early))
            self.scheduler.changed.add(mrid)
        if self.scheduler.changed:
            self._save_and_wake()

    def _entry(self, mrid: bytes) -> Entry:
        self.restore()
        if mrid not in self.scheduler.entries:
            raise TielineError(f"this device knows no event {mrid.hex().upper()}")
        return self.scheduler.entries[mrid]

    def _advance(self) -> None:
        if self._is_current:
            self.scheduler.advance(self.session.now())

    def _save_and_wake(self) -> None:
        self._save()
        self.session.wake_schedule.set()

    def restore(self) -> None:
        """Take up the schedule from before a restart."""
        if self._restored:
            return
        state, scheduler = self.session.state, self.scheduler
        entries = unpacked(state.load(f"event {self.lfdi.hex()}")).values()
        scheduler.entries = {entry.mrid: entry for entry in entries}
        scheduler.programs = self._notes.get("programs", {})
        scheduler.now = self._notes.get("saved", 0)
        scheduler.edition = self.session.connection.edition
        self._restored = True

    def erase(self) -> None:
        """Drop all that is stored for it."""
        state = self.session.state
        for kind in (self._notes.kind, f"event {self.lfdi.hex()}"):
            for key in state.load(kind):
                state.drop(kind, key)
        for message in state.outbound():
            if message.lfdi == self.lfdi:
                state.unqueue(message.number)

    def end_streams(self) -> None:
        for stream in self.streams:
            stream.put_nowait(None)

    def learn(self, snapshot: ProgramSnapshot) -> None:
        if snapshot != self._snapshot:
            self._snapshot, self._unseen = snapshot, True
            self.session.wake_schedule.set()

    def next_step(self) -> float:
        """When to step again, on the monotonic clock."""
        time = self.session.time
        moments = self.reporter.due, self.scheduler.next_change() if time.known else None
        return min([self._wait, *(time.monotonic_at(at) for at in moments if at is not None)])

    async def step(self) -> Change | None:
        """Bring the schedule up to now, and return what is in force if that has changed."""
        self.restore()
        scheduler, session, settings = self.scheduler, self.session, self._notes.get("settings")
        scheduler.edition = session.connection.edition
        scheduler.disabled = modes.disabled_by(settings) if settings else frozenset()
        self._wait = math.inf
        running = await self._run_schedule() if session.time.known else self._assume_schedule()
        change = self._change(running)
        if self.observer:
            wait = await self.observer.on_step(running)
            self._wait = min(self._wait, session.clock.monotonic() + wait)
        before, self.current = self.current, change
        return None if before and self._gist(before) == self._gist(change) else change

    def send_due(self) -> None:
        self.reporter.send_due(self.post_rate, self.current.settings if self.current else {})

    def _with_waiting(self) -> ProgramSnapshot:
        """The last snapshot, with what it may lack of the events that wait for the time."""
        snapshot = self._snapshot
        listed = {one.event.mrid for one in snapshot.events}
        waiting: list[Listed] = [
            one
            for one in self._notes.get("waiting", [])
            if one.event.mrid not in listed and snapshot.may_lack_event(one)
        ]
        return replace(snapshot, events=snapshot.events + waiting) if waiting else snapshot

    def _assume_schedule(self) -> list[Entry]:
        """While the time is unknown nothing starts, ends or is answered."""
        time, snapshot = self.session.time, self._with_waiting()
        if self._unseen:
            self.scheduler.adopt_programs(snapshot)
            with self.session.state.durably():
                self._save()
                self._notes.put("waiting", snapshot.events)
        likely = self.session.now() if time.plausible else None
        bounds = TimeBounds(int((time.earliest or 0) + 1e-4), time.latest + 1e-4, likely)
        running, wait = assume_running(self.scheduler, snapshot, bounds)
        self._wait = self.session.clock.monotonic() + max(wait, 0.01)
        return running

    async def _run_schedule(self) -> list[Entry]:
        scheduler = self.scheduler
        if self._unseen or self._notes.get("waiting"):
            self._is_current, self._unseen, snapshot = False, False, self._with_waiting()
            fresh = scheduler.update(self.session.now(), snapshot)
            if self.observer:
                await self.observer.on_news(fresh, snapshot)
            scheduler.advance(self.session.now())
            with self.session.state.durably():
                self._answer_defaults()
                self._refuse_flawed(snapshot)
                self._notes.put("waiting", [])
                self._save()
        self._is_current = True
        self._advance()
        for entry in scheduler.live():
            if entry.confirmed_early:  # it is not in force after all, or has been reported
                entry.confirmed_early = []
                scheduler.changed.add(entry.mrid)
        self._save()
        return scheduler.running()

    def _change(self, running: list[Entry]) -> Change:
        scheduler, notes, snapshot = self.scheduler, self._notes, self._snapshot
        left_out = scheduler.disabled | scheduler.unsupported
        base, curves, settings, sources = effective.resolve(
            running, scheduler.programs.values(), left_out
        )
        if snapshot.whole and "der" not in snapshot.partial_sets and not snapshot.der_unread:
            notes.put("informed", True)
        ratings = limits.ratings_of(notes.get("settings"), notes.get("capability"))
        return Change(
            self.lfdi,
            base,
            curves,
            settings,
            tuple(entry.listed for entry in running),
            self.session.now(),
            **limits.limits_in_force(base, sources, ratings),
            provisional=not (self.session.time.known and notes.get("informed")),
        )

    def _gist(self, change: Change) -> object:
        """What a device acts on; an event's status and its program's counts are not part of it."""
        watts = change.export_watts, change.import_watts, change.generation_watts
        events = [one.event.mrid for one in change.events]
        awaited = change.provisional and self.scheduler.confirming
        return change.effective, change.curves, change.settings, watts, events, awaited

    def _answer_defaults(self) -> None:
        """2023 lets a default control ask for a receipt, which each version of it gets once."""
        asking = [
            default
            for program in self.scheduler.programs.values()
            if (default := program.default) and is_asked_for(default, Status.RECEIVED)
        ]
        if self.scheduler.edition == "2023":
            for default in asking:
                if default not in self._notes.get("defaults answered", []):
                    response = effective.default_response(default, self.lfdi, self.scheduler.now)
                    self.session.queue(self.lfdi, default.reply_to or "", response)
            self._notes.put("defaults answered", asking)

    def _refuse_flawed(self, snapshot: ProgramSnapshot) -> None:
        """Each once. One that is already known stands, and one that is mended is taken up."""
        before: dict[str, str] = self._notes.get("flawed", {})
        refused = {
            mrid: key
            for mrid, key in before.items()
            if key in snapshot.unread or snapshot.may_lack(key)
        }
        for program, item in snapshot.flawed:
            if item.key is None or item.key in self.scheduler.entries:
                continue
            response = effective.refusal_of(item, self.lfdi, self.scheduler.now + program.skew)
            if response and (name := item.key.hex()) not in before and name not in refused:
                self.session.queue(self.lfdi, item.reply_to or "", response)
            refused[item.key.hex()] = program.key
        self._notes.put("flawed", refused)

    def _save(self) -> None:
        scheduler, state, kind = self.scheduler, self.session.state, f"event {self.lfdi.hex()}"
        if not scheduler.changed and scheduler.programs == self._notes.get("programs", {}):
            return
        with state.durably():
            for mrid in scheduler.changed:
                if mrid in scheduler.entries:
                    state.put(kind, mrid.hex(), packed(scheduler.entries[mrid]))
                else:
                    state.drop(kind, mrid.hex())
            for owed in scheduler.owed:
                response = effective.response_for(owed, self.lfdi)
                self.session.queue(self.lfdi, owed.entry.event.reply_to, response)
            self._notes.put("programs", scheduler.programs)
            self._notes.put("saved", scheduler.now)
        scheduler.changed.clear()
        scheduler.owed.clear()


def _modes_shown(change: Change, event: Any) -> set[str]:
    """The modes in which a change passed this event's values on to the application."""
    if not isinstance(event, m.DERControl):
        return {"load"}
    asked = {
        mode: None if getattr(value, "disabled", False) else value
        for mode, value in modes_of(event.der_control_base)
    }
    shown = {mode for mode, value in asked.items() if getattr(change.effective, mode) == value}
    return shown if asked else {""}
