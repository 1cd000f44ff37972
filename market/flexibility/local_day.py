"""The market file's day, laid over a real one: its length, its prices and its forecasts."""

from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta, tzinfo
from decimal import Decimal
from typing import Any, TypeVar

from msgspec import Struct
from msgspec.structs import replace

from gridcore.fleet import DatedPrice
from gridcore.fleet.prices import mean_over
from market.flexibility.case import Market
from market.flexibility.record import DAY, Day

S = TypeVar("S", bound=Struct)

_PROFILES = ("prices", "load_shape", "kw", "wanted_kw", "outdoor", "charging")


def slots_in(length: timedelta, usual: int) -> int:
    """Slots keep their length if a change of the clocks is whole slots, and else their number."""
    count, rest = divmod(length * usual, DAY)
    return usual if rest else count


def _laid(thing: S, sources: Sequence[int], **more: Any) -> S:
    for name in _PROFILES:
        if values := getattr(thing, name, ()):
            more[name] = tuple(values[slot] for slot in sources)
    for name in ("arrival", "due", "departure"):  # counted from 1
        if given := getattr(thing, name, None):
            if name == "arrival":
                more[name] = min(1 + sum(slot < given - 1 for slot in sources), len(sources))
            else:
                more[name] = max(sum(slot < given for slot in sources), more["arrival"])
    return replace(thing, **more)


def on_the_day(market: Market, day: Day, zone: tzinfo) -> Market:
    """Each real slot takes the file's values for its time on the wall clock."""
    if day.length == DAY:
        return market

    def wall(moment: datetime) -> datetime:
        return moment.astimezone(zone).replace(tzinfo=None)

    sources = list(range(day.slots))
    if day.slots != market.slots:
        sources = [
            (wall(day.slot_start(n)) - wall(day.start)) * market.slots // DAY for n in sources
        ]
    hours = day.length / timedelta(hours=1)
    return _laid(
        market,
        sources,
        day_hours=hours,
        loads=tuple(_laid(load, sources) for load in market.loads),
        generators=tuple(_laid(generator, sources) for generator in market.generators),
        facilities=tuple(
            replace(one, day_hours=hours, assets=tuple(_laid(a, sources) for a in one.assets))
            for one in market.facilities
        ),
    )


def with_news(
    market: Market,
    day: Day,
    prices: Sequence[DatedPrice],
    forecast_watts: Mapping[str, Sequence[float | None]],
) -> Market:
    """Loaded prices, and generators' forecasts, take the place of the file's."""
    dated = tuple(
        float(mean_over(prices, day.slot_start(n), day.slot_start(n + 1), Decimal(str(price))))
        for n, price in enumerate(market.prices)
    )
    generators = []
    for one in market.generators:
        both = zip(one.kw, forecast_watts.get(one.name, [None] * day.slots), strict=True)
        kw = tuple(own if watts is None else max(0.0, -watts / 1000) for own, watts in both)
        generators.append(replace(one, kw=kw))
    return replace(market, prices=dated, generators=tuple(generators))
