"""Hours of the day and kinds of day, by the head-end's clocks and holidays."""

from datetime import date, datetime, time, timedelta
from typing import Annotated, Literal

from msgspec import Meta

from gridcore.calendar import Calendar

_WallTime = Annotated[time, Meta(tz=False)]
Hours = tuple[_WallTime, _WallTime]  # an end that is not after the start is on the next day
Days = Literal["all", "working", "off"]

WHOLE_DAY = (time(), time())


def is_among(calendar: Calendar, day: date, days: Days) -> bool:
    return days == "all" or calendar.is_working_day(day) == (days == "working")


def window(calendar: Calendar, day: date, hours: Hours) -> tuple[datetime, datetime]:
    """When the hours that begin on `day` begin and end."""
    first, last = hours
    return calendar.at(day, first), calendar.at(day + timedelta(days=last <= first), last)
