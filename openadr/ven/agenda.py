"""Which of a VEN's exchanges comes next. Each kind fails, and backs off, by itself. No I/O."""

import math
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass

from gridcore.clients.errors import TransportError
from gridcore.clients.retry import Backoff


@dataclass(eq=False)
class Activity:
    """One kind of exchange. Without one that `is_vital`, events cannot be followed."""

    run: Callable[[], Awaitable[None]]
    backoff: Backoff
    is_vital: bool = False
    not_before: float = -math.inf
    error: Exception | None = None


class Agenda:
    """Times are on the monotonic clock."""

    def __init__(self) -> None:
        self._quiet_until = -math.inf

    def first(
        self, wanted: Sequence[tuple[Activity, float]], now: float
    ) -> tuple[Activity | None, float]:
        """Of activities and their times, the most urgent first: one that is due, or else when.

        Those that are failing take turns behind the others, as each try may last until a timeout.
        """
        timed = [(each, max(due, each.not_before, self._quiet_until)) for each, due in wanted]
        if ready := [each for each, due in timed if due <= now]:
            return min(ready, key=lambda each: each.not_before if each.error else -math.inf), now
        return None, min((due for _, due in timed), default=math.inf)

    def succeeded(self, activity: Activity) -> None:
        activity.error = None
        activity.backoff.reset()

    def failed(self, activity: Activity, error: Exception, now: float, poll_period: float) -> None:
        asked = error.retry_after if isinstance(error, TransportError) else 0
        activity.error = error
        activity.not_before = now + activity.backoff.failed(
            at_least=asked, at_most=max(poll_period, 1)
        )
        if asked and activity.is_vital:  # a busy report service must not keep the events away
            self._quiet_until = now + asked
