"""The resources that a client watches, each read again when its poll rate says so."""

import dataclasses
import logging
import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from gridcore.clients.errors import TransportError
from gridcore.clients.retry import Backoff
from ieee2030_5 import model as m
from ieee2030_5.client.connection import EmptyAnswerError, Fetched, Pages, item_field, items_of
from ieee2030_5.client.pacing import Pacer, Part, new_backoff
from ieee2030_5.client.session import Session
from ieee2030_5.client.timekeeping import ServerTime
from ieee2030_5.codec import FlawedItem

log = logging.getLogger(__name__)

DEFAULT_RATE = 900
NOT_YET = TransportError("the server has not answered yet")
_FASTEST_TIME_RATE = 60
_NEEDED = (m.DeviceCapability, m.Time, m.Registration)


@dataclass(slots=True)
class Watched:
    """After a failure it holds the error, and the model from before."""

    kind: type[Any] | None = None
    model: Any = None
    error: TransportError | None = None
    flawed: tuple[FlawedItem, ...] = ()  # the items of a list that could not be read
    is_partial: bool = False  # a list of which pages are missing
    failing_since: float | None = None
    absences: int = 0  # answers in a row that said that there is no such thing
    rate: float = DEFAULT_RATE
    due: float = -math.inf
    version: Hashable = None
    subscribed: bool = False
    pages: Pages = field(default_factory=dict)
    part: Part = field(default_factory=Part)

    @property
    def has_gaps(self) -> bool:
        """Whether the server may list items that the model lacks."""
        unread = self.model is None and self.error is not None
        return unread or self.is_partial or bool(self.flawed)


def key_of(item: Any) -> bytes | None:
    """What a FlawedItem's key is compared with."""
    return getattr(item, "mrid", None) or getattr(item, "lfdi", None)


class Poller:
    """A round follows every link, but asks the server only for what is due.

    Times are on the monotonic clock.
    """

    def __init__(self, session: Session, pacer: Pacer) -> None:
        self.connection = session.connection
        self.watched: dict[str, Watched] = {}
        self.time_url: str | None = None  # of the server's own Time
        self._other_times: dict[str, ServerTime] = {}
        self._session, self._clock, self._pacer = session, session.clock, pacer
        self._origin = self._clock.monotonic()
        self._rediscovered = self._shortest = -math.inf
        self._time_checks = new_backoff()
        self._visited: set[str] = set()
        settings = session.settings
        # A notification does not tell of a change in a link's count.
        self._trusts_counts = settings.trust_counts and settings.listen is None
        pacer.next_poll = self.next_tick

    def begin(self) -> None:
        self._visited = set()
        self._pacer.begin_round()

    def finish(self) -> None:
        """Forget what no link leads to any more."""
        for url in self.watched.keys() - self._visited:
            del self.watched[url]
            self._other_times.pop(url, None)
        read = [one.rate for one in self.watched.values() if one.model is not None]
        # What has not been read may have the shortest rate.
        if any(one.model is None and one.error for one in self.watched.values()):
            read.append(self._session.poll_period)
        if read:
            self._session.note_poll_period(min(read))
            shortest, self._shortest = self._shortest, min(read)
            if self._shortest < shortest:  # as at a commissioning, which hurries the posts too
                for one in self.watched.values():
                    if one.kind is m.MirrorUsagePointList:
                        one.due = min(one.due, self.next_tick())

    @property
    def due(self) -> float:
        waiting = (one for one in self.watched.values() if one.part.task is None)
        return min((max(one.due, one.part.not_before) for one in waiting), default=math.inf)

    def expire(self, *urls: str) -> None:
        """Have these read in the next round, or else all."""
        for url in urls or self.watched:
            if url in self.watched:
                self.watched[url].due = -math.inf

    def discard(self, kind: type[Any]) -> None:
        """Forget the answers of one type, which are known to be out of date."""
        self.watched = {url: one for url, one in self.watched.items() if one.kind is not kind}

    def url_of(self, link: m.Link | None) -> str | None:
        try:
            return self.connection.locate(link) if link else None
        except TransportError:
            return None

    def again(self, one: Watched) -> None:
        """Have it read at its next poll, even if its version stays."""
        one.due = min(one.due, self._tick(one.rate))

    def next_tick(self) -> float:
        """When the next poll would be, had none failed."""
        return self._tick(self._session.poll_period)

    def rediscover(self, period: float = DEFAULT_RATE) -> bool:
        """Have every link read afresh, unless that was done within the period."""
        allowed = self._pacer.is_due(self._rediscovered + period)
        if allowed:
            self._rediscovered = self._clock.monotonic()
            self.expire()
        return allowed

    def failed_for(self, one: Watched) -> float:
        return 0 if one.failing_since is None else self._clock.monotonic() - one.failing_since

    def skew_of(self, link: m.Link | None) -> int | None:
        """How far the Time at a link is ahead of the server's own; None if that is not known."""
        if (url := self.url_of(link)) is None or url == self.time_url:
            return 0
        other = self._other_times.get(url)
        return round(other.offset - self._session.time.offset) if other else None

    def _tick(self, rate: float) -> float:
        elapsed = self._clock.monotonic() - self._origin
        return self._origin + (math.floor((elapsed + 1e-3) / rate) + 1) * rate

    async def read(
        self,
        link: m.Link | None,
        expect: type[Any],
        rate: float = DEFAULT_RATE,
        version: Hashable = None,
    ) -> Watched:
        """What is known of a resource, after asking for it if that is due. It raises nothing.

        `rate` is that of the resource above. With a `version` it is read only when that changes.
        """
        if link is None or (self._trusts_counts and getattr(link, "all", None) == 0):
            return Watched(rate=rate)
        try:
            url = self.connection.locate(link)
        except TransportError as error:
            return Watched(rate=rate, error=error)
        if (one := self.watched.get(url)) is None:
            one = self.watched[url] = Watched(expect, error=NOT_YET, rate=rate)
        if url in self._visited:  # an aggregator's devices share programs
            if one.kind is not expect:
                return Watched(rate=rate, error=TransportError(f"{url} is of two types", 400))
            await self._pacer.wait_for(one.part)
            return one
        if one.kind is not expect:
            one = self.watched[url] = Watched(expect, error=NOT_YET, rate=rate)
        self._visited.add(url)
        if one.version != version:
            one.version, one.due = version, -math.inf
        if one.rate != (own_rate := self._rate_of(one, rate)):
            one.rate = own_rate
            self._schedule(one)
        if self._pacer.is_due(one.due) and self._pacer.may_try(one.part):
            await self._pacer.attempt(one.part, partial(self._refresh, url, one, rate))
        return one

    def _rate_of(self, one: Watched, above: float) -> float:
        own = getattr(one.model, "poll_rate", above)
        if one.kind is m.Time:
            is_aus = (self.connection.profile or "").startswith("csip-aus")
            return max(own or DEFAULT_RATE, _FASTEST_TIME_RATE if is_aus else DEFAULT_RATE)
        return own or (above if one.kind is m.MirrorUsagePointList else DEFAULT_RATE)

    def _schedule(self, one: Watched) -> None:
        if one.error or one.version is None:
            # A notification can be lost, so what is subscribed to is still read now and then.
            quiet = one.subscribed and not one.error
            one.due = min(one.due, self._tick(max(one.rate, DEFAULT_RATE * quiet)))

    async def _refresh(self, url: str, one: Watched, above: float) -> None:
        assert one.kind is not None
        asked, one.due = self._clock.monotonic(), math.inf  # it may be expired again meanwhile
        try:
            fetched = await self.connection.fetch(url, one.kind, one.pages)
            if fetched.model is None and one.kind in _NEEDED:
                raise EmptyAnswerError(f"{url} is empty", 204)
        except TransportError as error:
            self._note_failure(one, error)
        except Exception:
            one.due = -math.inf
            raise
        else:
            self._take(one, fetched)
            if fetched.error is not None:
                self._note_failure(one, fetched.error)
            else:
                if isinstance(one.model, m.Time):
                    self._observe(url, one, asked)
                one.part.backoff.reset()
        one.rate = self._rate_of(one, above)
        self._schedule(one)

    def _take(self, one: Watched, fetched: Fetched) -> None:
        model, old = fetched.model, items_of(one.model)
        one.flawed, one.is_partial = fetched.flawed, fetched.error is not None
        if (one.flawed or one.is_partial) and old and model is not None:
            # An item that cannot be read now stands as it was.
            new, flawed = items_of(model), {item.key for item in fetched.flawed}
            listed, unsure = set(map(key_of, new)), one.is_partial or None in flawed
            kept = [
                item
                for item in old
                if key_of(item) not in listed
                and (key_of(item) in flawed or (unsure and not isinstance(item, m.Event)))
            ]
            model = dataclasses.replace(model, **{str(item_field(one.kind)): new + kept})
        one.model = model
        if fetched.error is None:
            one.error, one.failing_since, one.absences = None, None, 0
            self._pacer.succeeded(one.part)

    def _note_failure(self, one: Watched, error: TransportError) -> None:
        if self._pacer.failed(one.part, error):
            one.due = -math.inf  # the pacer says when the server is tried again
            return
        is_root = one.kind is m.DeviceCapability
        if is_root and error.status in (404, 501):
            error.args = (f"{error}; give the URL of a DeviceCapability, which is often /dcap",)
        if str(error) != str(one.error) and error is not self._pacer.outage:
            log.warning("%s", error)
        is_absent = error.status in (404, 410) or isinstance(error, EmptyAnswerError)
        one.error, one.absences = error, one.absences + 1 if is_absent else 0
        if one.failing_since is None:
            one.failing_since = self._clock.monotonic()
        is_needed = one.kind in (*_NEEDED, m.EndDeviceList)
        if error.is_outage or is_needed or one.model is None:
            self._retry_soon(one, one.part.backoff)

    def _retry_soon(self, one: Watched, backoff: Backoff) -> None:
        pause = backoff.failed(at_most=self._session.poll_period)
        one.due = min(one.due, self._clock.monotonic() + pause)

    def _observe(self, url: str, time: Watched, asked: float) -> None:
        clock = self._session.time
        reading = time.model.current_time, asked, self._clock.monotonic()
        if url != self.time_url:
            self._other_times.setdefault(url, ServerTime(clock.offset)).observe(*reading)
            return
        before = clock.offset, clock.known
        # The first answer after a failure may be the one that went missing.
        may_be_late = not clock.known and time.part.backoff.failures
        if clock.observe(*reading) and not may_be_late:
            self._time_checks.reset()
        else:
            self._retry_soon(time, self._time_checks)
        if (clock.offset, clock.known) != before:
            self._session.wake_schedule.set()
