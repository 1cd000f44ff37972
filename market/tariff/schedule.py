"""A local day's prices."""

from datetime import date, timedelta
from itertools import pairwise

from gridcore.calendar import Calendar
from gridcore.vocabulary import Price, Schedule, Step
from market import local_hours
from market.tariff.settings import TariffSettings


def prices_on(tariff: TariffSettings, calendar: Calendar, day: date) -> Schedule:
    """From midnight to midnight. A period that passes midnight belongs to the day it begins on."""
    start, end = local_hours.window(calendar, day, local_hours.WHOLE_DAY)
    spans = [
        (*local_hours.window(calendar, begins, period.hours), Price(period.price, period.peak))
        for period in tariff.periods
        for begins in (day - timedelta(days=1), day)
        if begins.month in period.months and local_hours.is_among(calendar, begins, period.days)
    ]
    edges = {start, end, *(edge for span in spans for edge in span[:2] if start < edge < end)}
    steps: list[Step] = []
    for since, until in pairwise(sorted(edges)):
        price = next((p for first, last, p in spans if first <= since < last), Price(tariff.price))
        joined = steps.pop().duration if steps and steps[-1].action == price else timedelta(0)
        steps.append(Step(joined + (until - since), price))
    return Schedule(tuple(steps))
