"""Reading sites' history, and working out their baselines from it."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from typing import Any, NamedTuple

import numpy as np

from gridcore.calendar import Calendar
from gridcore.control import sites
from gridcore.control.adapter import Adapters
from gridcore.store import Snapshot, batches
from gridcore.verification import metered
from gridcore.verification.baselines import methods
from gridcore.verification.baselines.methods import ADJUSTED_BY, LOOK_BACK_DAYS, Method
from gridcore.verification.baselines.results import BackTest, GroupBaseline, SiteBaseline, SiteUse
from gridcore.verification.compliance.axis import Flags, Floats, Keys
from gridcore.vocabulary import Device, InvalidValueError

_DAY = 86_400
_SITES_AT_ONCE, _MOST_SLOTS, _LONGEST_USE = 50, 10_000, 400 * _DAY
_SOURCES: dict[tuple[bool, bool], Any] = {
    (True, True): "both",
    (True, False): "revenue",
    (False, True): "device",
    (False, False): None,
}
_HOUR_BEFORE = (-3600, 0)
_EARLIER = 2  # the columns before the slots: the hours to adjust by, and the hour before


@dataclass(frozen=True)
class Context:
    db: Snapshot
    adapters: Adapters
    calendar: Calendar


class Choice(NamedTuple):
    method: str = "10-in-10"
    adjust: float = 0.0
    together: bool = False


class _History(NamedTuple):
    """By site and day, the latest first. `wh` also has _EARLIER columns and then the slots."""

    days: list[date]
    wh: Floats
    is_eventful: Flags

    def from_day(self, place: int) -> "_History":
        some = slice(place, place + LOOK_BACK_DAYS + 1)
        return _History(self.days[some], self.wh[:, some], self.is_eventful[:, some])

    def of_sites(self, chosen: Any) -> "_History":
        return _History(self.days, self.wh[chosen], self.is_eventful[chosen])


def end_of(start: datetime, duration: timedelta) -> datetime:
    if start.tzinfo is None or not 1971 < start.year < 2500 or abs(duration.days) > 400:
        raise InvalidValueError("give a start with a zone, in 1972 to 2499, and at most 400 days")
    return start.astimezone(UTC) + duration


def slot_edges(start: datetime, end: datetime, step: timedelta | None, longest: int) -> Keys:
    """In seconds from the start. The last slot may be short."""
    length = int(end.timestamp()) - int(start.timestamp())
    if not 0 < length <= longest:
        raise InvalidValueError(f"the period must last from a second to {longest // 3600} hours")
    seconds = length if step is None else int(step.total_seconds())
    if seconds < 1 or length / seconds > _MOST_SLOTS:
        raise InvalidValueError(f"the step must give from 1 to {_MOST_SLOTS} slots")
    return np.array([*range(0, length, seconds), length])


def use(
    context: Context,
    devices: Sequence[Device],
    start: datetime,
    end: datetime,
    step: timedelta | None,
) -> list[SiteUse]:
    edges, found = int(start.timestamp()) + slot_edges(start, end, step, _LONGEST_USE), []
    db, (since, until) = context.db, edges[[0, -1]].tolist()
    for some in batches(devices, _SITES_AT_ONCE):
        meters = metered.Meters(db, context.adapters, some, since, until)
        flagged = metered.estimated(db, [device.id for device in some], since, until)
        for device, wh, is_revenue in zip(some, *meters.energy(edges[:-1], edges[1:]), strict=True):
            used = set(is_revenue[~np.isnan(wh)].tolist())
            found.append(
                SiteUse(
                    device=device.name,
                    actual_wh=_number(wh.sum()),
                    actual_by_slot=[*map(_number, wh)],
                    source=_SOURCES[True in used, False in used],
                    estimated=not used.isdisjoint(flagged.get(device.id, ())),
                )
            )
    return found


def _number(value: float) -> float | None:
    return None if math.isnan(value) else round(float(value), 6)


def _event_days(
    context: Context, devices: Sequence[Device], since: int, until: int
) -> list[set[date]]:
    """The days on which each site was called. A limit that stands for over a day is no event."""
    found = []
    for site in sites.load(context.db, context.adapters, devices, since, until, rows={}):
        calls = {
            moment
            for claim in site.claims
            if not (claim.fallback or claim.refusal or claim.mode == "price")
            and claim.start < claim.end
            and claim.planned[1] - claim.planned[0] <= _DAY
            for moment in (claim.start, claim.end - 1)
        }
        found.append({context.calendar.day_of(datetime.fromtimestamp(t, UTC)) for t in calls})
    return found


def _history(
    context: Context, devices: Sequence[Device], start: datetime, edges: Keys, count: int
) -> _History:
    """The same hours by the local clock, on the day of `start` and on `count` days before it."""
    calendar = context.calendar
    local = start.astimezone(calendar.zone)
    days = [local.date() - timedelta(days=back) for back in range(count + 1)]
    origins = np.array([int(calendar.at(day, local.time()).timestamp()) for day in days])[:, None]
    starts, ends = (
        (origins + np.concatenate([[ADJUSTED_BY[side], _HOUR_BEFORE[side]], slots])).ravel()
        for side, slots in enumerate((edges[:-1], edges[1:]))
    )
    since, until = int(starts.min()), int(ends.max())
    wh, is_eventful = [np.empty((0, len(starts)))], []
    for some in batches(devices, _SITES_AT_ONCE):
        wh.append(
            metered.Meters(context.db, context.adapters, some, since, until).energy(starts, ends).wh
        )
        called = _event_days(context, some, since - _DAY, until + _DAY)
        is_eventful += [[day in own for day in days] for own in called]
    shape = len(devices), len(days)
    return _History(
        days,
        np.concatenate(wh).reshape(*shape, len(edges) - 1 + _EARLIER),
        np.array(is_eventful, bool).reshape(shape),
    )


def _estimate(
    history: _History, calendar: Calendar, method: Method, choice: Choice, edges: Keys
) -> tuple[Floats, Flags, Floats]:
    """For the first day: the baseline by site and slot, the earlier days used, and the factors."""
    today, count = history.wh[:, 0], len(history.wh)
    if method.kind == "hour-before":
        no_days = np.zeros((count, len(history.days) - 1), bool)
        return today[:, 1:2] * np.diff(edges) / 3600, no_days, np.ones(count)
    is_working, *others = map(calendar.is_working_day, history.days)
    past, eligible = history.wh[:, 1:], ~history.is_eventful[:, 1:]
    totals = past[:, :, _EARLIER:].sum(axis=2)
    if method.kind == "recent-days":
        chosen = methods.recent_days(totals, eligible, method.latest)
    else:
        alike = np.array(others) == is_working
        chosen = methods.choose_days(totals, eligible & alike, *method.on(is_working))
    usual = methods.mean_of(past, chosen)
    factors = methods.adjustment(today[:, 0], usual[:, 0], choice.adjust, choice.together)
    return usual[:, _EARLIER:] * factors[:, None], chosen, factors


def _shift(control: _History, calendar: Calendar, method: Method, edges: Keys) -> Floats | None:
    uncalled = control.of_sites(~control.is_eventful[:, 0])
    expected, _, _ = _estimate(uncalled, calendar, method, Choice(), edges)
    return methods.shift_by_control(uncalled.wh[:, 0, _EARLIER:], expected)


def checked(choice: Choice) -> Method:
    method = methods.parse(choice.method)
    if not 0 <= choice.adjust <= 1:
        raise InvalidValueError("an adjustment is capped at between 0 % and 100 %")
    if choice.adjust and method.kind not in ("like-days", "recent-days"):
        raise InvalidValueError(f"{choice.method} follows the day already, so it is not adjusted")
    return method


def baseline(
    context: Context,
    devices: Sequence[Device],
    period: tuple[datetime, datetime, timedelta | None],
    choice: Choice,
    control: Collection[Device] = (),
) -> GroupBaseline:
    """`control` holds the sites to compare with. Those that were called that day are left out."""
    (start, end, _), method = period, checked(choice)
    edges = slot_edges(*period, _DAY)
    back = 0 if method.kind == "hour-before" else LOOK_BACK_DAYS
    history = _history(context, devices, start, edges, back)
    expected, chosen, factors = _estimate(history, context.calendar, method, choice, edges)
    lacking = f"it has too few like days with readings and no event in the last {back}"
    if method.kind == "hour-before":
        lacking = "it has no readings for the hour before"
    elif method.kind == "control-group":
        own = {device.id for device in devices}
        others = _history(context, [d for d in control if d.id not in own], start, edges, back)
        if (shift := _shift(others, context.calendar, method, edges)) is None:
            lacking = "no site that was not called has both a history and readings for the period"
        expected = expected + (np.nan if shift is None else shift)
    found = []
    for place, used in enumerate(use(context, devices, *period)):
        total = _number(expected[place].sum())
        unread = "it has no readings for the period" if used.actual_wh is None else None
        found.append(
            SiteBaseline(
                **{name: getattr(used, name) for name in used.__struct_fields__},
                baseline_wh=total,
                baseline_by_slot=[*map(_number, expected[place])],
                days=[
                    day
                    for day, counts in zip(history.days[1:], chosen[place], strict=True)
                    if counts
                ],
                factor=round(float(factors[place]), 6),
                missing=lacking if total is None else unread,
            )
        )
    whole = [site for site in found if site.missing is None]
    counted = whole or [site for site in found if site.baseline_wh is not None]
    return GroupBaseline(
        start=start,
        end=end,
        method=choice.method,
        baseline_wh=_number(sum(s.baseline_wh or 0 for s in counted)) if counted else None,
        actual_wh=_number(sum(site.actual_wh or 0 for site in whole)) if whole else None,
        sites=found,
        missing=[site.device for site in found if site.missing is not None],
    )


def back_test(
    context: Context,
    devices: Sequence[Device],
    start: datetime,
    end: datetime,
    days: int,
    choices: Sequence[Choice],
) -> list[BackTest]:
    """The period is that of the last day. For a control group, each half is the other's."""
    if not 0 < days <= 366:
        raise InvalidValueError("a back-test is over 1 to 366 days")
    edges, chosen = slot_edges(start, end, None, _DAY), [checked(choice) for choice in choices]
    history, calendar = (
        _history(context, devices, start, edges, days - 1 + LOOK_BACK_DAYS),
        context.calendar,
    )
    results = []
    for choice, method in zip(choices, chosen, strict=True):
        figures = []
        for back in range(days):
            day = history.from_day(back).of_sites(~history.is_eventful[:, back])
            expected, _, _ = _estimate(day, calendar, method, choice, edges)
            if method.kind == "control-group":
                for half in (0, 1):
                    shift = _shift(day.of_sites(slice(1 - half, None, 2)), calendar, method, edges)
                    expected[half::2] += np.nan if shift is None else shift
            actual = day.wh[:, 0, _EARLIER]
            if (known := ~np.isnan(over := expected[:, 0] - actual)).any():
                over, net = over[known], over[known].sum()
                figures.append(
                    (actual[known].sum(), net, abs(net), over.clip(0).sum(), max(net, 0))
                )
        if figures:
            names = ("actual_wh", "bias_wh", "error_wh", "credit_alone_wh", "credit_netted_wh")
            means = dict(zip(names, np.mean(figures, axis=0).round(3).tolist(), strict=True))
            results.append(BackTest(**choice._asdict(), days=len(figures), **means))
    return results
