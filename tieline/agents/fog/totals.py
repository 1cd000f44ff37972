"""What the utility learns of the neighbourhood: totals, and nothing of any appliance."""

from datetime import UTC, datetime, timedelta

from gridcore.bus import on
from gridcore.facts import IntervalClosed, ReadingReceived, TimerFired
from gridcore.fleet import Fleet, NotFoundError
from gridcore.telemetry.usage import TELLS_DEMAND
from gridcore.vocabulary import Quality, Reading
from tieline.agents.fog.settings import UpstreamSettings

_CORRECTS_WITHIN = timedelta(days=1)


def totals_handler(settings: UpstreamSettings) -> object:
    interval = timedelta(seconds=settings.interval)
    after = min(interval / 4, timedelta(seconds=5))

    def last_end(now: datetime) -> datetime:
        return datetime.fromtimestamp(now.timestamp() // settings.interval * settings.interval, UTC)

    class Totals:
        """Reports each interval's mean power, and again if a home's readings for it come late."""

        handler_name = "tieline.totals"

        @on(ReadingReceived)
        async def note_late(self, fact: ReadingReceived, fleet: Fleet) -> None:
            reading = fact.reading
            if reading.quantity not in TELLS_DEMAND or reading.quality == "forecast":
                return
            owed = await fleet.state.get("owed from", datetime)
            if owed is not None and owed > fleet.now() + interval:  # the clock was put back
                start = last_end(min(reading.start, fleet.now()))
                await fleet.state.set("owed from", max(start, last_end(fleet.now()) - interval))
                await fleet.set_timer("catch up", last_end(fleet.now()) + after, owed.timestamp())
            elif owed is not None and fleet.now() - _CORRECTS_WITHIN < reading.start < owed:
                await fleet.state.set("owed from", reading.start)

        @on(TimerFired)
        async def catch_up(self, fact: TimerFired, fleet: Fleet) -> None:
            """No interval closes twice, so this stands in until the clock is back where it was."""
            end = last_end(fleet.now())
            await self.report(IntervalClosed(end - interval, end), fleet)
            if end.timestamp() < fact.data:
                await fleet.set_timer(fact.name, end + interval + after, fact.data)

        @on(IntervalClosed, every=interval, after=after)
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
