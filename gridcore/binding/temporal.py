"""Times and durations as XML Schema and iCalendar spell them."""

import re
from datetime import UTC, datetime, timedelta, timezone
from typing import Any, Self

from gridcore.binding.errors import shown

_TIME = re.compile(
    r"(\d{4})-(\d\d)-(\d\d)T(\d\d):(\d\d):(\d\d)(?:\.(\d+))?(?:Z|([+-])(\d\d):([0-5]\d))?", re.ASCII
)
# The schema's pattern makes the T optional, and has weeks only without the P.
_DURATION = re.compile(
    r"([+-])?P(?:(\d+)Y)?(?:(\d+)M)?(?:(\d+)D)?T?(?:(\d+)H)?(?:(\d+)M)?(?:(\d+)S)?|(\d+)W"
)


class CalendarDuration(timedelta):
    """A duration in years or months, which have no fixed length.

    It computes with 365 and 30 days, and is written back as it came.
    """

    text: str

    @classmethod
    def of(cls, text: str, seconds: int) -> Self:
        """A duration of `seconds` that is written as `text`, such as "P1M"."""
        duration = cls(seconds=seconds)
        duration.text = text
        return duration

    def __reduce__(self) -> tuple[Any, ...]:
        return parse_duration, (self.text,)


def parse_time(text: str) -> datetime:
    """An aware time in UTC; one without a zone is taken to be UTC."""
    match = _TIME.fullmatch(text)
    if not match:
        raise ValueError(f"{shown(text)} is not a time like 2030-06-03T12:00:00Z")
    year, month, day, hour, minute, second = map(int, match.groups()[:6])
    fraction = match[7] or ""
    offset = timedelta(hours=int(match[9] or 0), minutes=int(match[10] or 0))
    midnight = (hour, minute, second) == (24, 0, 0) and not fraction.strip("0")
    try:
        if offset > timedelta(hours=14):
            raise ValueError("the zone is out of range")
        zone = timezone(-offset if match[8] == "-" else offset)
        micro = int(fraction[:6].ljust(6, "0"))
        time = datetime(year, month, day, 0 if midnight else hour, minute, second, micro, zone)
        return (time + timedelta(days=midnight)).astimezone(UTC)
    except (ValueError, OverflowError) as error:
        raise ValueError(f"{shown(text)} is not a time: {error}") from None


def format_time(time: datetime) -> str:
    if time.tzinfo is not UTC:
        if time.utcoffset() is None:
            raise ValueError(f"{time} has no time zone; give it one")
        time = time.astimezone(UTC)
    return time.isoformat()[:-6] + "Z"


def parse_duration(text: str) -> timedelta:
    match = _DURATION.fullmatch(text)
    if not match:
        raise ValueError(
            f"{shown(text)} is not a duration like PT15M or P7D (write weeks as days, no fractions)"
        )
    sign, *counts = match.groups(0)
    try:
        years, months, days, hours, minutes, seconds, weeks = map(int, counts)
        days += 365 * years + 30 * months + 7 * weeks
        total = (((days * 24 + hours) * 60 + minutes) * 60 + seconds) * (-1 if sign == "-" else 1)
        return CalendarDuration.of(text, total) if years or months else timedelta(0, total)
    except (ValueError, OverflowError):
        raise ValueError(f"the duration {shown(text)} is too long") from None


def format_duration(duration: timedelta) -> str:
    if isinstance(duration, CalendarDuration):
        return duration.text
    if duration.microseconds:
        raise ValueError(f"{duration} has a fraction of a second; round it")
    if duration.days < 0:
        return "-" + format_duration(-duration)
    hours, rest = divmod(duration.seconds, 3600)
    minutes, seconds = divmod(rest, 60)
    time = f"{hours}H" * bool(hours) + f"{minutes}M" * bool(minutes) + f"{seconds}S" * bool(seconds)
    if duration.days:
        return f"P{duration.days}DT{time}" if time else f"P{duration.days}D"
    return f"PT{time or '0S'}"
