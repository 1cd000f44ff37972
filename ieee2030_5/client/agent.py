"""One EndDevice at work: its schedule, what it remembers, and what it owes the server."""

from __future__ import annotations

import asyncio
import difflib
import logging
from collections.abc import Awaitable, Callable, Collection, Sequence
from dataclasses import replace
from datetime import timedelta
from typing import Any

from gridcore.errors import TielineError
from gridcore.vocabulary import UNITS, Reading
from ieee2030_5 import codec
from ieee2030_5 import model as m
from ieee2030_5.client import effective, limits, modes
from ieee2030_5.client.averaging import Averager
from ieee2030_5.client.change import Change
from ieee2030_5.client.courier import ROUTED, Courier
from ieee2030_5.client.entries import Entry, Status, is_asked_for
from ieee2030_5.client.memory import packed, unpacked
from ieee2030_5.client.mirrors import mirrors_of
from ieee2030_5.client.programs import Survey, modes_of
from ieee2030_5.client.schedule import Scheduler
from ieee2030_5.client.session import Session
from ieee2030_5.values import amount, bits, digest

log = logging.getLogger(__name__)

_DEFAULT_POST_RATE = 300
_ALARMS, _DER_FUNCTION_SET, _IEEE_PEN, _IEEE_PROFILE = 11, 11, 40732, 2


class Agent:
    """`on_news` hears of new events before they start, and `on_step` of each step."""

    def __init__(self, session: Session, lfdi: bytes, pin: int | None = None) -> None:
        self.lfdi, self.pin = lfdi, pin
        self.end_device: m.EndDevice | None = None  # None until it is known to be registered
        self.problem: TielineError | None = None  # why it is not
        self.current: Change | None = None
        self.mirror_rate: int | None = None
        supported = session.settings.modes
        self.scheduler = Scheduler(
            unsupported=frozenset() if supported is None else modes.ALL_MODES.difference(supported),
            confirming=session.settings.confirm,
            category=session.settings.category,
            other_program_status=session.settings.other_program_status,
        )
        self.on_news: Callable[[list[Entry], Survey], Awaitable[None]] | None = None
        self.on_step: Callable[[], Awaitable[None]] | None = None
        self.courier = Courier(session.connection)
        self.averager = Averager(_DEFAULT_POST_RATE)
        self.sampled: set[tuple[str, str]] = set()  # the series whose mirror is declared
        self.streams: list[asyncio.Queue[Change | None]] = []
        self.session = session
        self._survey: Survey | None = None
        self._unseen = False
        self._restored = False
        self._stepping = False  # new events wait for their answers before they start
        self._notes: dict[str, Any] = {}
        self._status_due: int | None = None

    @property
    def post_rate(self) -> int:
        own = self.end_device.post_rate if self.end_device else None
        return self.mirror_rate or own or _DEFAULT_POST_RATE

    def mrid(self, *parts: object) -> bytes:
        return digest(self.lfdi, *parts)[:12] + self.session.settings.pen.to_bytes(4)

    def send(self, *resources: m.Resource) -> None:
        self.restore()
        for resource in resources:
            if (name := type(resource).__name__) not in ROUTED:
                raise TielineError(f"a device sends no {name}; it sends {', '.join(ROUTED)}")
            _check(resource, self.session.connection.profile)
        with self.session.state.durably():
            for resource in resources:
                self.session.queue(self.lfdi, "", resource)
                if isinstance(resource, m.DERStatus):
                    self._log_alarms(resource)
                    self._note("status", resource)
                    self._status_due = self.session.now() + self.post_rate
                    self.session.think.set()
                elif isinstance(resource, m.DERSettings):
                    self._note("settings", resource)
                    self.scheduler.disabled = modes.disabled_by(resource)
                    self.session.think.set()
                elif isinstance(resource, m.DERCapability):
                    self._note("capability", resource)
                    self.session.think.set()

    def report(self, readings: Sequence[Reading]) -> None:
        self.send(*mirrors_of(readings, self.lfdi, self.mrid))

    def sample(self, resource: str, values: dict[str, float]) -> None:
        now, start, period = self.session.now(), self.session.clock.now(), timedelta(minutes=1)
        readings = [  # they refuse what is not finite
            Reading(quantity=name, value=value, start=start, duration=period, resource=resource)
            for name, value in values.items()
        ]
        if new := [one for one in readings if (resource, one.quantity) not in self.sampled]:
            self._declare(new)
        if self.averager.due is None:  # a new period, whose end the schedule must know
            self.session.think.set()
        self.averager.add(now, resource, values)

    def _declare(self, readings: list[Reading]) -> None:
        """Make their mirror before it has data, since the mirror says how often to post."""
        for mirror in mirrors_of(readings, self.lfdi, self.mrid):
            meters = [replace(one, mirror_reading_set=[]) for one in mirror.mirror_meter_reading]
            self.send(replace(mirror, mirror_meter_reading=meters))
        for one in readings:
            _warn_if_unknown(one.quantity)
            self.sampled.add((one.resource, one.quantity))

    def offer_shed(self, available: m.LoadShedAvailability) -> None:
        self.restore()
        for key, program in list(self.scheduler.programs.items()):
            asking = program.resource
            is_load = isinstance(asking, m.DemandResponseProgram)
            if is_load and _worth_telling(asking, self._notes.get(key), available):
                link = m.DemandResponseProgramLink(href=asking.href) if asking.href else None
                self.send(replace(available, demand_response_program_link=link))
                self._note(key, available)

    def opt(self, mrid: bytes, accept: bool, applied: dict[str, Any]) -> None:
        entry = self._entry(mrid)
        if applied:
            _check(m.DrResponse(end_device_lfdi=self.lfdi, subject=mrid, **applied))
        again, entry.applied = accept and applied != entry.applied, applied
        if not self._stepping:
            self.scheduler.advance(self.session.now())
        self.scheduler.opt(mrid, accept=accept, again=again)
        self._save()
        self.session.think.set()

    def confirm(self, change: Change, failed: Collection[str]) -> None:
        if not self.session.settings.confirm:
            raise TielineError("this client reports starts by itself; set confirm=True to confirm")
        modes.check_modes(failed if isinstance(failed, str) else set(failed) - {"load"})
        if not self._stepping:
            self.scheduler.advance(self.session.now())
        for listed in change.events:
            entry = self.scheduler.entries.get(listed.event.mrid)
            if entry is not None and entry.outcome is None:
                shown = _modes_shown(change, listed.event)
                self.scheduler.confirm(entry, shown.difference(failed), shown.intersection(failed))
        self._save()
        self.session.think.set()

    def acknowledge(self, mrid: bytes, shown: bool) -> None:
        entry = self._entry(mrid)
        if not self._stepping:
            self.scheduler.advance(self.session.now())
        self.scheduler.owe(entry, Status.ACKNOWLEDGED if shown else Status.NOT_DISPLAYED)
        self._save()
        self.session.think.set()

    def _entry(self, mrid: bytes) -> Entry:
        self.restore()
        if mrid not in self.scheduler.entries:
            raise TielineError(f"this device knows no event {mrid.hex().upper()}")
        return self.scheduler.entries[mrid]

    def _log_alarms(self, status: m.DERStatus) -> None:
        old = self._notes.get("status")
        was, now = bits(old.alarm_status) if old else 0, bits(status.alarm_status)
        for bit in range(_ALARMS):
            if (was ^ now) >> bit & 1:
                self._note("logged", (self._notes.get("logged", 0) + 1) % 2**16)
                event = m.LogEvent(
                    created_date_time=status.reading_time,
                    function_set=_DER_FUNCTION_SET,
                    log_event_code=2 * bit + (was >> bit & 1),
                    log_event_id=self._notes["logged"],
                    log_event_pen=_IEEE_PEN,
                    profile_id=_IEEE_PROFILE,
                )
                self.session.queue(self.lfdi, "", event)

    def _note(self, key: str, value: Any) -> None:
        if self._notes.get(key) != value:
            self._notes[key] = value
            self.session.state.put(f"note {self.lfdi.hex()}", key, packed(value))

    def restore(self) -> None:
        """Take up the schedule from before a restart."""
        if self._restored:
            return
        self._restored, state, scheduler = True, self.session.state, self.scheduler
        self._notes = unpacked(state.load(f"note {self.lfdi.hex()}"))
        entries = unpacked(state.load(f"event {self.lfdi.hex()}")).values()
        scheduler.entries = {entry.mrid: entry for entry in entries}
        scheduler.programs = self._notes.get("programs", {})
        scheduler.now = self._notes.get("saved", 0)
        scheduler.edition = self.session.connection.edition
        if "settings" in self._notes:
            scheduler.disabled = modes.disabled_by(self._notes["settings"])

    def erase(self) -> None:
        """Drop all that is stored for it."""
        state = self.session.state
        for kind in (f"note {self.lfdi.hex()}", f"event {self.lfdi.hex()}"):
            for key in state.load(kind):
                state.drop(kind, key)
        for letter in state.letters():
            if letter.lfdi == self.lfdi:
                state.unqueue(letter.number)

    def end_streams(self) -> None:
        for stream in self.streams:
            stream.put_nowait(None)

    def learn(self, survey: Survey) -> None:
        if survey != self._survey:
            self._survey, self._unseen = survey, True
            self.session.think.set()

    def next_step(self) -> int | None:
        moments = self.scheduler.next_change(), self.averager.due, self._status_due
        return min((moment for moment in moments if moment is not None), default=None)

    async def step(self) -> Change | None:
        """Bring the schedule up to now, and return what is in force if that has changed."""
        self.restore()
        scheduler, now = self.scheduler, self.session.now()
        scheduler.edition = self.session.connection.edition
        if self._unseen and (survey := self._survey) is not None:
            self._unseen, before = False, scheduler.programs
            fresh = scheduler.update(now, survey)
            self._answer_defaults(before)
            if self.on_news:
                self._stepping = True
                try:
                    await self.on_news(fresh, survey)
                finally:
                    self._stepping = False
        scheduler.advance(now := self.session.now())
        self._save()
        if self.on_step:
            await self.on_step()
        running = scheduler.running()
        left_out = scheduler.disabled | scheduler.unsupported
        base, curves, settings, sources = effective.resolve(
            running, scheduler.programs.values(), left_out
        )
        ratings = limits.ratings_of(self._notes.get("settings"), self._notes.get("capability"))
        change = Change(
            self.lfdi,
            base,
            curves,
            settings,
            tuple(entry.listed for entry in running),
            now,
            **limits.limits_in_force(base, sources, ratings),
            provisional=self._survey is None and "programs" not in self._notes,
        )
        self._report_due(change)
        before_now, self.current = self.current, change
        return None if before_now and self._gist(before_now) == self._gist(change) else change

    def _gist(self, change: Change) -> object:
        """What a device acts on; an event's status and its program's counts are not part of it."""
        watts = change.export_watts, change.import_watts, change.generation_watts
        events = [one.event.mrid for one in change.events]
        awaited = change.provisional and self.session.settings.confirm
        return change.effective, change.curves, change.settings, watts, events, awaited

    def _report_due(self, change: Change) -> None:
        self.averager.post_rate = self.post_rate
        if closed := self.averager.close(change.at):
            self.report(closed)
        if self._status_due is not None and self._status_due <= change.at:
            self._status_due = change.at + self.post_rate
            if not self.session.state.waiting():  # repeats must not pile up in an outage
                self.send(replace(self._notes["status"], reading_time=change.at))
        known = self._notes.get("settings")
        if known and any(getattr(known, k) != value for k, value in change.settings.items()):
            self.send(replace(known, **change.settings, updated_time=change.at))

    def _answer_defaults(self, before: dict[str, Any]) -> None:
        for key, program in self.scheduler.programs.items():
            default = program.default
            if not default or default == getattr(before.get(key), "default", None):
                continue
            if self.scheduler.edition == "2023" and is_asked_for(default, Status.RECEIVED):
                response = effective.default_response(default, self.lfdi, self.scheduler.now)
                self.session.queue(self.lfdi, default.reply_to or "", response)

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
            self._note("programs", scheduler.programs)
            self._note("saved", scheduler.now)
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


def _warn_if_unknown(quantity: str) -> None:
    if quantity.removesuffix("_max").removesuffix("_min").removeprefix("phase_") not in UNITS:
        close = difflib.get_close_matches(quantity, UNITS, n=1)
        hint = f"did you mean {close[0]}?" if close else f"it knows {', '.join(UNITS)}"
        log.warning(
            "sample() knows no quantity %r, and mirrors it with no unit; %s", quantity, hint
        )


def _check(model: Any, profile: str | None = None) -> None:
    """Refuse now what could not be written later."""
    only_2023 = ("CurrentDERControls", "DERComponent", "ProxiedDevice", "Aggregat")
    name = type(model).__name__
    profile = "csip-aus" if name == "ConnectionPoint" else profile
    codec.write(model, "2023" if name.startswith(only_2023) else "2018", profile)


def _worth_telling(
    program: m.DemandResponseProgram,
    old: m.LoadShedAvailability | None,
    new: m.LoadShedAvailability,
) -> bool:
    share = program.availability_update_percent_change_threshold or 0
    watts = amount(program.availability_update_power_change_threshold) or 0
    if old is None:
        return share > 0 or watts > 0
    moved_share = abs((new.sheddable_percent or 0) - (old.sheddable_percent or 0))
    moved_watts = abs((amount(new.sheddable_power) or 0) - (amount(old.sheddable_power) or 0))
    return 0 < share < moved_share or 0 < watts < moved_watts
