"""When a client tries again: what its server asks for, and its own back-off."""

import random
from collections.abc import Mapping
from datetime import UTC
from email.utils import parsedate_to_datetime

# One wrong header must not keep a device from its server for days.
LONGEST_RETRY_AFTER = 3600.0


def http_date(text: str | None) -> float | None:
    """An HTTP date in any of its three forms as seconds since 1970, or None if it is not one."""
    try:
        moment = parsedate_to_datetime(text or "")
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    except (ValueError, OverflowError):
        return None


def retry_after(
    headers: Mapping[str, str], now: float | None, longest: float = LONGEST_RETRY_AFTER
) -> float:
    """The seconds that an answer's Retry-After asks for, from 0 to `longest`.

    A date is taken against the answer's own Date, so that the device's clock does not matter.
    `now`, in seconds since 1970, stands in for a missing Date; give None while time is unknown.
    A header that is absent, unreadable or past gives 0. It raises nothing.
    """
    text = headers.get("Retry-After", "").strip()
    if text.isascii() and text.isdigit():
        return min(float(text), longest)
    until, sent = http_date(text), http_date(headers.get("Date"))
    since = now if sent is None else sent
    if until is None or since is None:
        return 0.0
    return min(max(until - since, 0.0), longest)


class Backoff:
    """The pauses after failures in a row: `first` seconds, doubling up to `longest`.

    Each is shortened by up to the share `jitter`, so that a fleet does not return all at once.
    Give each device its own `seed`.
    """

    def __init__(
        self,
        first: float = 1.0,
        longest: float = 300.0,
        *,
        jitter: float = 0.1,
        seed: str | int | None = None,
    ) -> None:
        self.failures = 0
        self._first, self._longest, self._jitter = first, longest, jitter
        self._random = random.Random(seed)

    def failed(self, *, at_least: float = 0.0, at_most: float | None = None) -> float:
        """Count a failure, and return the seconds to wait on the monotonic clock.

        `at_most` lowers the ceiling, say to the poll period. `at_least` is the server's
        Retry-After, and wins over both ceilings.
        """
        ceiling = self._longest if at_most is None else min(self._longest, at_most)
        pause = min(self._first * 2.0 ** min(self.failures, 32), ceiling)
        self.failures += 1
        return max(pause * (1 - self._random.uniform(0, self._jitter)), at_least)

    def reset(self) -> None:
        """After a success."""
        self.failures = 0
