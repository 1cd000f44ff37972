"""A server's time, as an offset from the device's own clock. No I/O."""

_TOLERANCE = 1.5  # Time has whole seconds, and takes a while to arrive
_LEAST_STEP_BACK = 60
_SLOWED = 0.5


class ServerTime:
    """It steps forward, and back by a minute or more. Less than that it makes up by slowing."""

    def __init__(self, offset: float = 0.0) -> None:
        self.offset = offset
        self._slow_until = float("-inf")

    def at(self, local: float) -> float:
        return local + self.offset + _SLOWED * max(0.0, self._slow_until - local)

    def local(self, moment: float) -> float:
        """When the device's clock will show the server's `moment`."""
        plain = moment - self.offset
        return plain - _SLOWED / (1 - _SLOWED) * max(0.0, self._slow_until - plain)

    def observe(self, server: int, asked: float, answered: float) -> None:
        """The server said `server` between two readings of the device's clock."""
        offset = server + 0.5 - (asked + answered) / 2
        if abs(offset - self.offset) <= _TOLERANCE + (answered - asked) / 2:
            return
        offset = server - round((asked + answered) / 2)
        ahead = self.at(answered) - answered - offset
        slows = 0 < ahead < _LEAST_STEP_BACK
        self._slow_until = answered + ahead / _SLOWED if slows else float("-inf")
        self.offset = offset
