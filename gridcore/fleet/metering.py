"""The part of the Fleet that tells what sites used, and what they would have."""

from collections.abc import Callable, Sequence
from datetime import datetime, timedelta
from typing import TYPE_CHECKING, TypeVar

from gridcore.calendar import Calendar
from gridcore.control.adapter import Adapters
from gridcore.devices import registry
from gridcore.store import Snapshot, Store
from gridcore.verification.baselines.results import BackTest, GroupBaseline, SiteUse
from gridcore.vocabulary import Device

if TYPE_CHECKING:
    from gridcore.verification.baselines.queries import Context

T = TypeVar("T")

_COMPARED = (
    *(("10-in-10", 0, False), ("10-in-10", 0.2, False), ("10-in-10", 0.2, True)),
    *(("high-4-of-5", 0, False), ("hour-before", 0, False), ("control-group", 0, False)),
)


def _sites(db: Snapshot, named: str | Sequence[str]) -> list[Device]:
    names = [named] if isinstance(named, str) else named
    found = {device.id: device for name in names for device in registry.audience_of(db, name)}
    return [device for device in found.values() if device.kind != "aggregator"]


class Metering:
    """Internal: `calendar`."""

    calendar: Calendar
    _store: Store
    _adapters: Adapters

    async def _of_sites(
        self, group: str | Sequence[str], query: Callable[["Context", list[Device]], T]
    ) -> T:
        from gridcore.verification.baselines.queries import Context  # numpy

        return await self._store.read_long(
            lambda db: query(Context(db, self._adapters, self.calendar), _sites(db, group))
        )

    async def metered(
        self,
        group: str | Sequence[str],
        start: datetime,
        duration: timedelta,
        *,
        step: timedelta | None = None,
    ) -> list[SiteUse]:
        """What each site of `group`, one name or several, used for `duration` from `start`.

        `step` also gives it slot by slot. Revenue-meter data outranks the device's own, and the
        two are never added. A slot that is under nine tenths covered is missing. Raises
        NotFoundError for an unknown name, and InvalidValueError for a period over 400 days.
        """
        from gridcore.verification.baselines import queries

        period = start, queries.end_of(start, duration), step
        return await self._of_sites(group, lambda context, own: queries.use(context, own, *period))

    async def baseline(
        self,
        group: str | Sequence[str],
        start: datetime,
        duration: timedelta,
        *,
        method: str = "10-in-10",
        adjust: float = 0.0,
        together: bool = False,
        control: str | Sequence[str] = registry.ALL,
        step: timedelta | None = None,
    ) -> GroupBaseline:
        """What each site of `group` would have used for `duration` from `start`, and did use.

        `method` is "10-in-10", "high-X-of-Y", "hour-before", or "control-group", which compares
        with the sites of `control` that were not called. `adjust` scales by the same day's use, by
        at most that share: each site, or all `together`. `step` is as in `metered`. Raises as that
        does, and InvalidValueError for another method or a period over a day.
        """
        from gridcore.verification.baselines import queries

        def query(context: "Context", own: list[Device]) -> GroupBaseline:
            period = start, queries.end_of(start, duration), step
            choice = queries.Choice(method, adjust, together)
            compares = queries.checked(choice).kind == "control-group"
            others = _sites(context.db, control) if compares else []
            return queries.baseline(context, own, period, choice, others)

        return await self._of_sites(group, query)

    async def back_test(
        self,
        group: str | Sequence[str],
        start: datetime,
        duration: timedelta,
        *,
        days: int = 30,
        method: str | None = None,
        adjust: float = 0.0,
        together: bool = False,
    ) -> list[BackTest]:
        """How baselines would have done for `group`, for `duration` on each of so many `days`.

        `start` is that of the last day, and days with an event are left out. It compares several
        methods, unless `method`, `adjust` or `together` choose one as in `baseline`. A method that
        has no day to go by is absent. Raises as `baseline` does.
        """
        from gridcore.verification.baselines import queries

        chosen = [(method or "10-in-10", adjust, together)] if method or adjust else _COMPARED
        terms = queries.end_of(start, duration), days, [queries.Choice(*one) for one in chosen]
        return await self._of_sites(
            group, lambda context, own: queries.back_test(context, own, start, *terms)
        )
