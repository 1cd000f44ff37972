"""What the utility learns of the neighbourhood: totals, and nothing of any appliance."""

from datetime import datetime, timedelta

from gridcore.bus import on
from gridcore.facts import IntervalClosed, ReadingReceived
from gridcore.fleet import Fleet, NotFoundError
from gridcore.telemetry.usage import TELLS_DEMAND
from gridcore.vocabulary import Quality, Reading
from tieline.agents.fog.settings import UpstreamSettings

_CORRECTS_WITHIN = timedelta(days=1)


def totals_handler(settings: UpstreamSettings) -> object:
    interval = timedelta(seconds=settings.interval)

    class Totals:
        """Reports each interval's mean power, and again if a home's readings for it come late."""

        handler_name = "tieline.totals"

        @on(ReadingReceived)
        async def note_late(self, fact: ReadingReceived, fleet: Fleet) -> None:
            reading = fact.reading
            if reading.quantity not in TELLS_DEMAND or reading.quality == "forecast":
                return
            owed = await fleet.state.get("owed from", datetime)
            if owed is not None and fleet.now() - _CORRECTS_WITHIN < reading.start < owed:
                await fleet.state.set("owed from", reading.start)

        @on(IntervalClosed, every=interval, after=min(interval / 4, timedelta(seconds=5)))
        async def report(self, fact: IntervalClosed, fleet: Fleet) -> None:
            owed = await fleet.state.get("owed from", datetime) or fact.start
            start = min(fact.start + (owed - fact.start) // interval * interval, fact.start)
            totals = []
            while start < fact.end:
                totals += await _totals(fleet, settings, start, interval)
                start += interval
            if totals:
                await fleet.upstream.report(totals)
            await fleet.state.set("owed from", fact.end)

    return Totals()


async def _totals(
    fleet: Fleet, settings: UpstreamSettings, start: datetime, interval: timedelta
) -> list[Reading]:
    try:
        homes = await fleet.mean_power(settings.group, start, start + interval)
        members = [d for d in await fleet.devices(settings.group) if d.kind != "aggregator"]
    except NotFoundError:  # the group has yet to be made
        return []
    # With one home of several reporting, the "total" would be that home's own use.
    if not homes or (len(homes) == 1 < len(members) and settings.report == "total"):
        return []
    quality: Quality = "good" if len(homes) == len(members) else "estimated"

    def reading(watts: float, resource: str, quality: Quality) -> Reading:
        return Reading(
            quantity="power",
            value=round(watts, 1),
            start=start,
            duration=interval,
            resource=resource,
            quality=quality,
        )

    each = [reading(w, name, "good") for name, w in homes.items() if settings.report == "homes"]
    return [reading(sum(homes.values()), "", quality), *each]
