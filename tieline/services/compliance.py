"""Whether sites obeyed, as an operator asks it. numpy is loaded only once someone does."""

from __future__ import annotations

import math
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from datetime import datetime, timedelta
from itertools import islice
from typing import TYPE_CHECKING, Annotated, TypeVar

from msgspec import Meta, Struct
from msgspec.structs import replace

from gridcore.control import audiences, backstops, dispatches, instructions
from gridcore.control.claims import Claim, Source
from gridcore.core import Core
from gridcore.devices import history, registry
from gridcore.store import Snapshot
from gridcore.telemetry.scans import in_steps
from gridcore.verification.compliance.results import (
    Allowance,
    ComplianceRow,
    Measured,
    SiteCompliance,
)
from gridcore.vocabulary import InvalidValueError
from tieline.config.settings import ComplianceSettings
from tieline.services.readings import Moment

if TYPE_CHECKING:
    from gridcore.verification.compliance.scan import Judged

__all__ = ["Compliance", "ComplianceRow", "Measured", "SiteCompliance"]

T = TypeVar("T")

_LONGEST = timedelta(days=35)
_SITE_DAYS_EXAMINED, _LEAST_EXAMINED = 2000, 50
_LONGEST_INTERVAL = 3600  # that may have begun before an event, and is still counted for it


class Question(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    to: Annotated[str, Meta(description="A device, an NMI, a group or a tag")] = registry.ALL
    since: Annotated[Moment, Meta(description="By default a day before `until`")] | None = None
    until: Annotated[Moment, Meta(description="By default now")] | None = None
    tolerance: Annotated[float, Meta(ge=0, le=1e9, description="In W")] | None = None
    grace: Annotated[float, Meta(ge=0, le=3600, description="In seconds")] | None = None


class Compliance:
    """Each site's readings, held against what was in force there.

    Internal: `__init__`, `csv`, `page`, `ranked`, `watch`.
    """

    def __init__(self, core: Core, settings: ComplianceSettings) -> None:
        self._store, self._adapters, self._settings = core.store, core.adapters, settings
        self._usual = Allowance(settings.tolerance_watts, settings.grace_seconds)

    async def sites(
        self,
        to: str = registry.ALL,
        since: datetime | None = None,
        until: datetime | None = None,
        *,
        tolerance: float | None = None,
        grace: float | None = None,
    ) -> list[SiteCompliance]:
        """How each site of the device, NMI, group or tag `to` did, the worst first.

        The period from `since` to `until` is by default the last day, and at most 35. A site may be
        `tolerance` W over, and take `grace` seconds to follow a limit; both default to the
        settings. Raises NotFoundError, or InvalidValueError for a period that cannot be judged.
        """
        asked = Question(to=to, since=since, until=until, tolerance=tolerance, grace=grace)
        return await self.ranked(asked)

    async def rows(
        self,
        to: str = registry.ALL,
        since: datetime | None = None,
        until: datetime | None = None,
        *,
        tolerance: float | None = None,
        grace: float | None = None,
    ) -> AsyncIterator[ComplianceRow]:
        """A row for each site, limit and metered interval, in that order.

        `to`, `since`, `until`, `tolerance`, `grace` and the errors are those of `sites`.
        """
        from gridcore.verification.compliance.summaries import every_row

        asked = Question(to=to, since=since, until=until, tolerance=tolerance, grace=grace)
        async for some in self._each(
            asked, lambda _, judged: [row for _, row in every_row(judged)]
        ):
            for row in some:
                yield row

    async def ranked(self, asked: Question) -> list[SiteCompliance]:
        from gridcore.verification.compliance.summaries import summarize, worst_first

        found = [site async for some in self._each(asked, summarize) for site in some]
        return sorted(found, key=worst_first)

    async def csv(self, asked: Question) -> AsyncIterator[bytes]:
        from tieline.services import compliance_csv

        lead = compliance_csv.HEADER  # held back until the question has proved sound
        async for lines in self._each(asked, lambda _, judged: compliance_csv.lines(judged)):
            yield lead + lines
            lead = b""
        yield lead

    async def page(
        self, asked: Question, after: str, limit: int
    ) -> tuple[list[ComplianceRow], str | None]:
        """`after` is the id of a device and how many of its rows have been given."""
        from gridcore.verification.compliance.summaries import every_row

        first, skipped = map(int, after.split("-")) if after else (0, 0)
        found: list[tuple[int, ComplianceRow]] = []

        def some_rows(_db: Snapshot, judged: Judged) -> list[tuple[int, ComplianceRow]]:
            skip = skipped if judged.devices[0].id == first else 0
            return list(islice(every_row(judged, skip), limit + 1))

        async for some in self._each(asked, some_rows, first):
            if len(found := found + some) > limit:
                last = found[limit][0]
                given = sum(number == last for number, _ in found[:limit]) + skipped * (
                    last == first
                )
                return [row for _, row in found[:limit]], f"{last}-{given}"
        return [row for _, row in found], None

    def _each(
        self, asked: Question, digest: Callable[[Snapshot, Judged], T], first_device: int = 0
    ) -> AsyncIterator[T]:
        from gridcore.verification.compliance.scan import scan

        allowance = Allowance(
            self._usual.watts if asked.tolerance is None else asked.tolerance,
            self._usual.seconds if asked.grace is None else asked.grace,
        )
        if not (0 <= allowance.watts < math.inf and 0 <= allowance.seconds <= 3600):
            raise InvalidValueError("give a tolerance of 0 W or more, and a grace of up to an hour")

        def steps(db: Snapshot) -> Iterator[T]:
            since, until = _period(db, asked)
            ids = _sites_in(db, audiences.code_for(db, asked.to), since, until)
            ids = [number for number in ids if number >= first_device]
            for judged in scan(db, self._adapters, ids, since, until, allowance):
                yield digest(db, judged)

        return in_steps(self._store, steps)

    async def of_event(self, dispatch_id: str) -> Measured:
        """What the meters show of the dispatch with the id `dispatch_id`. Raises NotFoundError."""

        def period(db: Snapshot) -> tuple[datetime, datetime]:
            dispatch = dispatches.get(db, dispatch_id)
            end = min(dispatch.changed, dispatch.end) if dispatch.cancelled else dispatch.end
            return max(dispatch.start, dispatch.created), end + dispatch.randomize

        return await self._measured(Source("dispatch", dispatch_id), period)

    async def of_backstop(self, backstop_id: str) -> Measured:
        """What the meters show of the backstop with the id `backstop_id`. Raises NotFoundError."""
        backstop = await self._store.read(lambda db: backstops.get(db, backstop_id))
        since = backstop.start.timestamp()
        ceilings = list(instructions.of_backstop(backstop, since, backstop.end.timestamp()))
        span = backstop.start, backstop.over
        return await self._measured(Source("backstop", backstop_id), lambda _: span, ceilings)

    async def _measured(
        self,
        source: Source,
        period: Callable[[Snapshot], tuple[datetime, datetime]],
        ceilings: Sequence[Claim] = (),
    ) -> Measured:
        def steps(db: Snapshot) -> Iterator[Measured]:
            start, end = period(db)
            until = int(min(end, db.now).timestamp())
            since = int(max(start.timestamp(), until - _LONGEST.total_seconds()))
            kind: instructions.Kind = "backstop" if source.kind == "backstop" else "dispatch"
            code = instructions.audience_of(db, kind, source.id)
            if since >= until or code is None:
                return
            from gridcore.verification.compliance.scan import scan
            from gridcore.verification.compliance.summaries import measured

            ids = _sites_in(db, code, since, until)
            most = max(_LEAST_EXAMINED, _SITE_DAYS_EXAMINED // math.ceil((until - since) / 86_400))
            chosen = _spread_over(ids, most)
            yield Measured(unexamined=len(ids) - len(chosen))
            earlier = since - _LONGEST_INTERVAL
            for judged in scan(db, self._adapters, chosen, earlier, until, self._usual):
                yield measured(judged, source, ceilings)

        total = Measured()
        async for part in in_steps(self._store, steps):
            names = Measured.__struct_fields__
            total = replace(total, **{n: getattr(total, n) + getattr(part, n) for n in names})
        return total

    async def watch(self) -> None:
        from gridcore.verification.compliance import breaches

        lasting = self._settings.breach_minutes * 60
        await breaches.follow(self._store, self._adapters, self._usual, lasting)


def _period(db: Snapshot, asked: Question) -> tuple[int, int]:
    for moment in filter(None, (asked.since, asked.until)):
        if moment.tzinfo is None or not 1971 <= moment.year < 2106:
            raise InvalidValueError("give times with a time zone, between 1971 and 2105")
    until = asked.until or db.now
    since = asked.since or until - timedelta(days=1)
    if not timedelta(0) <= min(until, max(since, db.now)) - since <= _LONGEST or until <= since:
        raise InvalidValueError(
            f"the period must end after it starts, and last at most {_LONGEST.days} days; "
            "ask for a longer one in parts"
        )
    return math.ceil(since.timestamp()), math.ceil(until.timestamp())


def _sites_in(db: Snapshot, code: str, since: int, until: int) -> list[int]:
    """Those of a group at any time in the period."""
    if code[0] == "g":
        return sorted(history.members_of(db, int(code[1:]), since, until))
    return sorted(audiences.site_ids(db, code))


def _spread_over(ids: Sequence[int], most: int) -> Sequence[int]:
    return ids if len(ids) <= most else [ids[n * len(ids) // most] for n in range(most)]


def show_measured(found: Measured) -> str | None:
    """In a few words; None if there is nothing to say."""
    counts = {
        "within": len(found.within),
        "exceeded": len(found.exceeded),
        "with no data": len(found.no_data),
        "not examined": found.unexamined,
    }
    return ", ".join(f"{count:,} {words}" for words, count in counts.items() if count) or None
