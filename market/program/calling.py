"""Enrolling in a program, and calling it within its terms."""

import secrets
from collections.abc import Collection, Iterable
from datetime import date, datetime, timedelta

from msgspec.structs import replace

from gridcore.calendar import Calendar
from gridcore.fleet import ConflictError, Fleet, UnreachableError
from gridcore.vocabulary import Action, InvalidValueError, Level, Setpoint, Shed
from market import local_hours
from market.mechanism import keep, members_of, show
from market.program.performance import result_of
from market.program.record import Absence, Call, Enrolment, Period
from market.program.settings import ProgramSettings

_DAY, _HOUR = timedelta(days=1), timedelta(hours=1)
_GRACE = timedelta(minutes=1)  # so that "+2h" is two hours' notice when it is checked


def without(enrolments: Iterable[Enrolment], first: date, last: date | None) -> list[Enrolment]:
    """What is left of a site's enrolments outside those days."""
    left = []
    for one in enrolments:
        if one.first < first:
            left.append(replace(one, last=min(one.last or date.max, first - _DAY)))
        if last and last < (one.last or date.max):
            left.append(replace(one, first=max(one.first, last + _DAY)))
    return left


def season_of(terms: ProgramSettings, day: date) -> object:
    """Days with the same season share one cap on events."""
    if terms.per == "week":
        return day.isocalendar()[:2]
    if terms.per == "month":
        return day.year, day.month
    return day.year - (day.month < terms.first_month)


def check(
    terms: ProgramSettings,
    calendar: Calendar,
    now: datetime,
    period: Period,
    earlier: Collection[Period],
) -> None:
    (start, end), name = period, terms.name
    day = calendar.day_of(start)
    if end - start > _DAY:
        raise InvalidValueError("a program's event lasts at most a day")
    if start + _GRACE < (soonest := now + timedelta(seconds=terms.notice_seconds)):
        raise InvalidValueError(
            f"{name} needs {terms.notice_seconds / 3600:g} h of notice; "
            f"start it at {soonest.astimezone(calendar.zone):%F %R} or later"
        )
    is_any_hour = terms.hours[0] == terms.hours[1]
    opened = [
        one
        for one in (day, day - _DAY)
        for opens, closes in [local_hours.window(calendar, one, terms.hours)]
        if opens <= start < closes and (is_any_hour or end <= closes)
    ]
    if not opened:
        raise InvalidValueError(
            f"{name} can be called from {terms.hours[0]:%R} to {terms.hours[1]:%R} "
            f"({calendar.zone}); keep the whole event within those hours"
        )
    if not local_hours.is_among(calendar, opened[0], terms.days):
        kind = "working days" if terms.days == "working" else "weekends and holidays"
        raise InvalidValueError(f"{name} is for {kind}, and {opened[0]} is none")
    if any(since < end and start < until for since, until in earlier):
        raise ConflictError(f"{name} is called for that time already; cancel that call first")
    season = season_of(terms, day)
    count = sum(season_of(terms, calendar.day_of(since)) == season for since, _ in earlier)
    if terms.most_events is not None and count >= terms.most_events:
        raise ConflictError(
            f"{name} has had its {terms.most_events} event(s) of that {terms.per}; "
            "cancel one that has not begun, or raise most_events"
        )


async def enrolments(fleet: Fleet) -> list[Enrolment]:
    found = await fleet.state.items("enrolment/", list[Enrolment])
    return [one for own in found.values() for one in own]


async def _away(fleet: Fleet, start: datetime, end: datetime) -> set[str]:
    return {
        one.site
        for one in (await fleet.state.items("away/", Absence)).values()
        if any(since < end and start < (until or end) for since, until in one.windows)
    }


def _action(terms: ProgramSettings, watts: float, usual_watts: float | None) -> Action:
    if terms.signal == "level":
        return Level(2)
    return Setpoint(-watts) if terms.signal == "discharge" else Shed(watts, usual_watts)


async def call(fleet: Fleet, terms: ProgramSettings, period: Period, busy: dict[str, str]) -> Call:
    """Send each enrolled site its own event. `busy` says why some serve elsewhere at that time."""
    start, end = period
    day, away = fleet.calendar.day_of(start), await _away(fleet, start, end)
    members = {device.name: device for device in await members_of(fleet, terms.group)}
    enrolled = {one.site: one.watts for one in await enrolments(fleet) if one.covers(day)}
    made = Call(id=f"c{secrets.token_hex(6)}", start=start, end=end, sent={})
    reasons = dict.fromkeys(enrolled.keys() - members.keys(), f"it is not in {terms.group}")
    reasons |= busy | dict.fromkeys(away, "it has opted out for that time")
    made.left_out = {site: reasons[site] for site in enrolled if site in reasons}
    asked = [site for site in enrolled if site not in reasons]
    # A shed reaches some as a level, which should lie below the baseline and not today's demand.
    by_level = [
        s for s in asked if terms.signal == "shed" and fleet.abilities(members[s]).sheds_to_level
    ]
    usual = {
        site.device: max(0, round(site.baseline_wh / ((end - start) / _HOUR)))
        for site in (await fleet.baseline(by_level, start, end - start)).sites
        if site.baseline_wh is not None
    }
    for site in asked:
        action = _action(terms, enrolled[site], usual.get(site))
        try:
            sent = await fleet.dispatch(
                action, to=site, start=start, duration=end - start, program=terms.name, run=made.id
            )
        except UnreachableError as error:
            made.left_out[site] = " ".join(str(error).split())
        else:
            made.sent[site], made.nominated[site] = sent.id, enrolled[site]
    if not made.sent:
        why = next((f"{site}: {why}" for site, why in made.left_out.items()), None)
        raise ConflictError(
            f"no site of {terms.name} can be called ({why})"
            if why
            else f"no site is enrolled in {terms.name} on {day}; see `tieline dr enroll`"
        )
    await fleet.state.set(f"call/{made.id}", period)
    await keep(fleet, made, end + timedelta(seconds=terms.settle_seconds))
    await show(fleet, made.id, "committed", result_of(made))
    return made
