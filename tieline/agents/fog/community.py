"""Each home's use beside its neighbourhood's, with no other home identifiable."""

from bisect import bisect_left
from collections.abc import Mapping
from datetime import datetime, timedelta

from msgspec import Struct

from gridcore.bus import on
from gridcore.facts import IntervalClosed
from gridcore.fleet import Fleet
from gridcore.vocabulary import Notice, Reading
from tieline.agents.fog.settings import CommunitySettings

FEWEST_HOMES = 5  # with fewer, a home could work out its neighbours' use


class CommunityView(Struct, frozen=True, kw_only=True):
    """Mean W over a period. Rank 1 uses least, and equal use shares a rank."""

    own: float
    minimum: float
    average: float
    maximum: float
    rank: int
    homes: int

    def sentence(self) -> str:
        """Short enough for the 100 bytes that every IEEE 2030.5 display handles."""
        return (
            f"You {self.own:.0f} W, rank {self.rank} of {self.homes}. Neighbourhood: min "
            f"{self.minimum:.0f} W, average {self.average:.0f} W, max {self.maximum:.0f} W."
        )


def community_views(watts: Mapping[str, float]) -> dict[str, CommunityView]:
    if len(watts) < FEWEST_HOMES:
        return {}
    ranked = sorted(watts.values())
    average = sum(ranked) / len(ranked)
    return {
        name: CommunityView(
            own=own,
            minimum=ranked[0],
            average=average,
            maximum=ranked[-1],
            rank=bisect_left(ranked, own) + 1,
            homes=len(ranked),
        )
        for name, own in watts.items()
    }


def _notice(view: CommunityView, start: datetime, end: datetime) -> Notice:
    figures = {
        "own": ("power", view.own),
        "minimum": ("power", view.minimum),
        "average": ("power", view.average),
        "maximum": ("power", view.maximum),
        "rank": ("rank", view.rank),
        "homes": ("count", view.homes),
    }
    readings = tuple(
        Reading(quantity=quantity, value=value, resource=name, start=start, duration=end - start)
        for name, (quantity, value) in figures.items()
    )
    shown_until = end + (end - start)
    return Notice(
        topic="community", text=view.sentence(), start=end, end=shown_until, readings=readings
    )


def community_handler(settings: CommunitySettings) -> object:
    interval = timedelta(seconds=settings.interval)

    class Community:
        handler_name = "tieline.community"

        @on(IntervalClosed, every=interval, after=min(interval / 4, timedelta(minutes=1)))
        async def tell(self, fact: IntervalClosed, fleet: Fleet) -> None:
            if fleet.now() >= fact.end + interval:
                return  # the node was down, and a later view follows at once
            watts = await fleet.mean_power(settings.group, fact.start, fact.end)
            for name, view in community_views(watts).items():
                await fleet.send(_notice(view, fact.start, fact.end), to=name)

    return Community()
