"""The server's time, kept on the monotonic clock so that no step of the device's own moves it."""

import logging
import math
from typing import Literal

from gridcore.clock import Clock

log = logging.getLogger(__name__)

_TOLERANCE = 1.5  # Time has whole seconds, and takes a while to arrive
_LEAST_STEP_BACK = 60
_SLOWED = 0.5
_SURPRISE = 5  # more than two sound clocks drift apart between readings
_BADLY_SET = 300
_YEAR_2000 = 946_684_800  # a clock that reads less has never been set


class ServerTime:
    """An offset from a local clock. No I/O.

    It steps forward, and back by a minute or more. Less than that it makes up by slowing.
    """

    def __init__(self, offset: float = 0.0) -> None:
        self.offset = offset
        self._slow_until = -math.inf

    def at(self, local: float) -> float:
        return local + self.offset + _SLOWED * max(0.0, self._slow_until - local)

    def local(self, moment: float) -> float:
        """What the local clock will read at the server's `moment`."""
        plain = moment - self.offset
        return plain - _SLOWED / (1 - _SLOWED) * max(0.0, self._slow_until - plain)

    def observe(self, server: int, asked: float, answered: float, *, gently: bool = True) -> None:
        """The server said `server` between two readings of the local clock."""
        middle = (asked + answered) / 2
        if abs(server + 0.5 - middle - self.offset) <= _TOLERANCE + (answered - asked) / 2:
            return
        offset = server - middle
        ahead = self.at(answered) - answered - offset
        slows = gently and 0 < ahead < _LEAST_STEP_BACK
        self._slow_until = answered + ahead / _SLOWED if slows else -math.inf
        self.offset = offset


class GridClock:
    """The time that events run on.

    It is unknown after each start, until the server has told it. Until then it is certainly not
    before `earliest`, which is the last time stored plus the time since the start, and probably
    not after `latest`, which is what the device's own clock makes it.
    """

    def __init__(self, clock: Clock) -> None:
        self.source: Literal["server", "device"] | None = None
        self.tells_no_time = False  # the server has no Time, or none that can be read
        self._clock = clock
        self._time = ServerTime(clock.time() - clock.monotonic())
        self._stored_offset: float | None = None  # from the device's time of day
        self._floor: float | None = None  # these two are offsets from the monotonic clock
        self._ceiling: float | None = None
        self._unconfirmed: float | None = None

    @property
    def known(self) -> bool:
        return self.source is not None

    @property
    def plausible(self) -> bool:
        """Whether `now` is known, or else agrees with what was stored."""
        return self.known or self._ceiling is not None

    @property
    def offset(self) -> float:
        """From the monotonic clock."""
        return self._time.offset

    @property
    def device_offset(self) -> float:
        """How far it is ahead of the device's time of day."""
        return self.offset + self._clock.monotonic() - self._clock.time()

    @property
    def earliest(self) -> float | None:
        if self.known:
            return self.now()
        return None if self._floor is None else self._floor + self._clock.monotonic()

    @property
    def latest(self) -> float:
        return math.inf if self._ceiling is None else self._ceiling + self._clock.monotonic()

    def now(self) -> float:
        """Seconds since 1970; the best guess while it is not `known`."""
        return self._time.at(self._clock.monotonic())

    def monotonic_at(self, moment: float) -> float:
        return self._time.local(moment)

    def restore(self, device_offset: float, earliest: float) -> None:
        """Take up what was stored before a restart."""
        self._stored_offset, self._floor = device_offset, earliest - self._clock.monotonic()
        self._time = ServerTime(self._floor)
        self.guess()

    def guess(self) -> None:
        """Look at the device's clock, which may have been set meanwhile."""
        if self.known or self._floor is None or self._stored_offset is None:
            return
        if_corrected = self._clock.time() - self._clock.monotonic()
        if_untouched = if_corrected + self._stored_offset
        likely = [one for one in (if_untouched, if_corrected) if one >= self._floor - _SURPRISE]
        if not likely:
            return
        if self._ceiling is None:
            best = min(likely) if self._stored_offset > _BADLY_SET else likely[0]
            self._time, self._ceiling = ServerTime(best), self._floor
        self._ceiling = max(self._ceiling, likely[0])

    def observe(self, server: int, asked: float, answered: float) -> bool:
        """Take a reading of the server's Time, and return whether it was as expected.

        An old answer may come twice, so one that contradicts what is certain counts only once
        the next agrees with it.
        """
        offset, slack = server - (asked + answered) / 2, _SURPRISE + answered - asked
        expected = abs(offset - self.offset) <= slack or not (self.known or self._floor is not None)
        confirmed = self._unconfirmed is not None and abs(offset - self._unconfirmed) <= slack
        self._unconfirmed = None if expected or confirmed else offset
        too_early = not self.known and self._floor is not None and offset < self._floor - slack
        if self._unconfirmed is not None and (self.source == "server" or too_early):
            return False
        if confirmed and not expected:
            log.warning("the server's time has moved by %+.0f s", offset - self.offset)
        self._time.observe(server, asked, answered, gently=self.source == "server")
        self.source = "server"
        return expected or confirmed

    def use_device_clock(self) -> None:
        """For a server that tells no time. A clock that was never set stays untrusted."""
        if self.source != "server" and self._clock.time() >= _YEAR_2000:
            if self.source is None or abs(self.device_offset) > _TOLERANCE:
                self._time = ServerTime(self._clock.time() - self._clock.monotonic())
            self.source = "device"
