"""Keeping today's and tomorrow's prices sent. It stores day/DATE, a SentDay."""

import contextlib
import logging
from datetime import datetime, timedelta

from msgspec import Struct

from gridcore.bus import on
from gridcore.facts import Started, TimerFired
from gridcore.fleet import Fleet, NotFoundError, UnreachableError
from gridcore.vocabulary import Schedule
from market.tariff.schedule import prices_on
from market.tariff.settings import TariffSettings

log = logging.getLogger(__name__)

_DAY, _RETRY = timedelta(days=1), timedelta(minutes=1)


class SentDay(Struct, frozen=True):
    dispatch: str
    terms: tuple[str, datetime, Schedule]  # to whom, from when, and what


class TariffPublisher:
    def __init__(self, settings: TariffSettings) -> None:
        self.handler_name = f"tariff:{settings.name}"
        self._settings = settings

    @on(Started)
    @on(TimerFired)
    async def send(self, fact: Started | TimerFired, fleet: Fleet) -> None:
        """A day whose prices have changed in the settings is sent anew."""
        tariff, calendar = self._settings, fleet.calendar
        today, sent = calendar.day_of(fleet.now()), await fleet.state.items("day/", SentDay)
        due = calendar.at(today + _DAY)
        for day in (today, today + _DAY):
            start, prices = calendar.at(day), prices_on(tariff, calendar, day)
            earlier, terms = sent.pop(f"day/{day}", None), (tariff.group, start, prices)
            if earlier and earlier.terms == terms:
                continue
            try:
                made = await fleet.dispatch(
                    prices, to=tariff.group, start=start, program=tariff.name
                )
            except (NotFoundError, UnreachableError) as error:  # as when nobody is enrolled yet
                if isinstance(fact, Started):
                    log.warning("the tariff %s is not sent yet: %s", tariff.name, error)
                due = fleet.now() + _RETRY
                break
            if earlier:
                with contextlib.suppress(NotFoundError):
                    await fleet.cancel((await fleet.delivery(earlier.dispatch)).id)
            await fleet.state.set(f"day/{day}", SentDay(made.id, terms))
        for key in sent:
            if key < f"day/{today}":
                await fleet.state.delete(key)
        await fleet.set_timer("send", due)


def handler(settings: TariffSettings) -> object:
    return TariffPublisher(settings)
