"""Local days, and which of them are working days."""

from collections.abc import Container
from datetime import UTC, date, datetime, time, tzinfo
from functools import cached_property

from gridcore.vocabulary import InvalidValueError


class Calendar:
    """`holidays` is a country's ISO code, perhaps with a subdivision's: "NZ", "AU-NSW"."""

    def __init__(self, zone: tzinfo = UTC, holidays: str | None = None) -> None:
        self.zone, self._region = zone, holidays

    @cached_property
    def _holidays(self) -> Container[date]:
        return holidays_of(self._region) if self._region else ()

    def day_of(self, moment: datetime) -> date:
        return moment.astimezone(self.zone).date()

    def at(self, day: date, wall: time = time()) -> datetime:
        """The moment at which the clocks show that time on that day; by default its start."""
        return datetime.combine(day, wall, self.zone).astimezone(UTC)

    def is_working_day(self, day: date) -> bool:
        return day.weekday() < 5 and day not in self._holidays


def holidays_of(region: str) -> Container[date]:
    import holidays

    country, _, subdivision = region.upper().partition("-")
    try:
        return holidays.country_holidays(country, subdivision or None)
    except NotImplementedError:
        raise InvalidValueError(
            f"no holidays are known for {region!r}; give a code such as NZ, AU-NSW or US-CA"
        ) from None
