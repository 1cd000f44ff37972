"""The time that a VEN's events run on: the VTN's, carried forward by the monotonic clock.

OpenADR has no time service, so the VTN's time is the Date of its HTTP answers. No I/O but the
checkpoint, by which a restart knows how late it is at the least.
"""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from msgspec import Struct

from gridcore.clock import Clock
from openadr.ven.state import State

log = logging.getLogger(__name__)

_TOLERANCE = 2.0
_NEVER_SET = 1_104_537_600  # 2005: a clock that reads less has only counted since it was powered
_ABSURD = 30 * 86_400  # a VTN so far behind, that has never agreed with us, has no clock to go by
_STEP_STANDS_AFTER = 86_400  # where the VTN gives no time
_CHECKPOINT_EVERY = 600


class _Checkpoint(Struct):
    time: float
    skew: float = 0.0
    newest_date: float | None = None
    was_known: bool = True

    @property
    def device_time(self) -> float:
        return self.time - self.skew


@dataclass
class _Dissent:
    """Answers in a row whose Dates agree with each other, and not with this clock."""

    offset: float
    date: float
    count: int = 1


class VtnClock(Clock):
    """A step of the `device`'s clock does not move it. `watchers` are called when either moves.

    While `is_known` is false, its time is only the earliest that it can be.
    """

    def __init__(self, device: Clock, state: State, name: str, follows_vtn: bool = True) -> None:
        self.watchers: list[Callable[[], None]] = []
        self._device, self._state, self._name, self._follows_vtn = device, state, name, follows_vtn
        now, elapsed = device.time(), device.monotonic()
        self._saved = saved = state.load("clock", _Checkpoint).get("") or _Checkpoint(0)
        # The device's clock may or may not have been corrected while the VEN was not running.
        floor = max(saved.time - _TOLERANCE, _NEVER_SET)
        # One that was never set may have started again, so its old skew says nothing.
        possible = {time for time in (now, now + saved.skew) if time >= floor and now >= _NEVER_SET}
        self.is_known = len(possible) == 1 and saved.was_known
        if saved.device_time < _NEVER_SET <= now and now >= floor:  # it has been set meanwhile
            possible, self.is_known = {now}, True
        # Both offsets are from the monotonic clock.
        self._device_offset = now - elapsed
        self._offset = min(possible, default=max(now, saved.time)) - elapsed
        self._newest_date = saved.newest_date
        self._is_confirmed = False
        self._dissent: _Dissent | None = None
        self._stepped_at = elapsed
        self._has_warned = False
        if not self.is_known:
            log.warning("%s: the device's clock is in doubt, until the VTN gives the time", name)

    def monotonic(self) -> float:
        return self._device.monotonic()

    def time(self) -> float:
        elapsed = self._device.monotonic()
        if abs(step := self._device.time() - elapsed - self._device_offset) > 1:
            self._note_step(step, elapsed)
        return elapsed + self._offset

    @property
    def skew(self) -> float:
        """The whole seconds by which the device's clock is behind; 0 if it is near enough."""
        self.time()
        skew = self._offset - self._device_offset
        return float(round(skew)) if abs(skew) > _TOLERANCE else 0.0

    async def wait(self, wake: asyncio.Event, until: float | None) -> None:
        """A watcher is to set `wake`, should this clock be moved meanwhile."""
        await self.wait_for(wake, None if until is None else until - self.time())

    async def wait_for(self, wake: asyncio.Event, seconds: float | None) -> None:
        # What is left after rounding may be too little for a float of that size to advance by.
        least = seconds if seconds is None or seconds <= 0 else max(seconds, 0.001)
        await self._device.wait_for(wake, least)

    def spawn(self, work: Awaitable[None], name: str | None = None) -> asyncio.Task[None]:
        return self._device.spawn(work, name)

    def _note_step(self, step: float, elapsed: float) -> None:
        was_unset = elapsed + self._device_offset < _NEVER_SET
        self._device_offset += step
        self._stepped_at = elapsed
        log.warning("%s: the device's clock stepped by %+.0f s", self._name, step)
        is_possible = self._device_offset >= self._offset and self._is_device_set()
        if not self.is_known and is_possible and (was_unset or self._newest_date is None):
            self._move(self._device_offset)
        else:
            self._tell()

    def _is_device_set(self) -> bool:
        return self._device.time() >= _NEVER_SET

    def _move(self, offset: float) -> None:
        if abs(offset - self._offset) > _TOLERANCE:
            log.warning("%s: its time is corrected by %+.0f s", self._name, offset - self._offset)
        self._offset, self.is_known = offset, True
        self._is_confirmed, self._dissent = False, None
        self._tell()

    def _tell(self) -> None:
        for watcher in self.watchers:
            watcher()

    def hear_date(self, date: float | None, took: float) -> bool:
        """Learn from an answer that took so many seconds. Returns whether it is an old one again.

        One wrong Date moves nothing: it takes a second witness, or once the VTN's time has been
        confirmed, three answers in a row.
        """
        now, elapsed, newest = self.time(), self.monotonic(), self._newest_date
        if date is None or not self._follows_vtn or self._is_absurd(date, now):
            has_stood = elapsed - self._stepped_at >= _STEP_STANDS_AFTER and newest is None
            if self._is_device_set() and (not self.is_known or (has_stood and self.skew)):
                self._move(self._device_offset)
            return False
        earliest, latest = date - _TOLERANCE, date + 1 + took + _TOLERANCE
        is_old = newest is not None and (date < newest or (date == newest and now > latest))
        if earliest <= now <= latest:
            self._dissent = None
            if not self.is_known:
                self._move(self._offset)
            elif newest is None or date > newest:
                self._is_confirmed = True
        elif not is_old and earliest <= elapsed + self._device_offset <= latest:
            self._move(self._device_offset)
        elif self._is_outvoted(date, date - elapsed, took, strict=is_old or self._is_confirmed):
            self._move(date - elapsed)
            is_old = False
        else:
            if newest is not None and date < now:  # a Date from the future would outlast them all
                self._newest_date = max(newest, date)
            return is_old
        if not is_old:
            self._newest_date = date
        return is_old

    def _is_absurd(self, date: float, now: float) -> bool:
        is_absurd = self._newest_date is None and date < max(now - _ABSURD, _NEVER_SET)
        if is_absurd and not self._has_warned:
            self._has_warned = True
            log.warning("%s: the VTN's Date is over 30 days behind, and is ignored", self._name)
        return is_absurd

    def _is_outvoted(self, date: float, offset: float, took: float, strict: bool) -> bool:
        dissent = self._dissent
        if dissent is None or abs(offset - dissent.offset) > 1 + took + _TOLERANCE:
            self._dissent = _Dissent(offset, date)
            return False
        if date > dissent.date or not strict:
            dissent.date, dissent.count = date, dissent.count + 1
        return dissent.count >= (3 if strict else 2)

    def hear_past(self, moment: float) -> None:
        """The VTN says that this moment has passed, which may bear out a step of the device."""
        if self._newest_date is None and self.time() + 60 < moment <= self._device.time() + 60:
            self._move(self._device_offset)

    def save(self, *, if_due: bool = False) -> None:
        """Write the checkpoint. `if_due` spares the disk while there is little to add."""
        saved = self._saved
        now = _Checkpoint(self.time(), self.skew, self._newest_date, self.is_known)
        if not if_due or now.skew != saved.skew or abs(now.time - saved.time) >= _CHECKPOINT_EVERY:
            self._state.put("clock", "", now)
            self._saved = now
