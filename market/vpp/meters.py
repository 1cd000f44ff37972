"""Reading the members' meters: what they deliver, and who has lapsed."""

from datetime import datetime, timedelta

import numpy as np

from gridcore.fleet import Fleet
from gridcore.vocabulary import Reading
from market.mechanism import readings_of
from market.vpp import tracking
from market.vpp.record import HOUR, Activation, Shortfall, Span
from market.vpp.settings import VppSettings

_SECOND = timedelta(seconds=1)
_DRIFT = 0.05  # of the site's VA, by which its W or var move before the plan is made again


def now_to_the_second(fleet: Fleet) -> datetime:
    return fleet.now().replace(microsecond=0)


class DeliveryMonitor:
    def __init__(self, settings: VppSettings) -> None:
        self._settings = settings
        self._group = settings.group
        self._control, self._beat = tracking.intervals(settings)

    async def listen(self, fleet: Fleet) -> None:
        """Readings could not arrive while we were away, which is no member's fault."""
        await fleet.state.set("listening_since", fleet.now())

    async def readings(
        self, fleet: Fleet, start: datetime, end: datetime, of: str | None = None
    ) -> list[Reading]:
        return await readings_of(fleet, of or self._group, start, end + _SECOND)

    async def track(self, fleet: Fleet, one: Activation, now: datetime) -> None:
        control, since = self._control, one.reported or one.start
        readings = await self.readings(fleet, min(since, now - 2 * control) - control, now)
        meters = tracking.meters_of(readings, one.reactive)
        if not await self.just_started(fleet):
            for name, commitment in one.serving(now).items():
                if lapse := tracking.shortfall_of(
                    commitment, meters.get(name, ()), now, self._settings
                ):
                    await self.mark(fleet, one, name, lapse)
        # Up to here, every member in good order has sent its readings.
        known, spans = min(now - control / 2, one.end), []
        while since < one.end and (end := min(since + self._beat, one.end)) <= known:
            spans.append(Span(since, end, tracking.delivery(one, meters, since, end, control)))
            one.reported = since = end
        if spans and one.from_upstream:
            await fleet.upstream.report(
                [tracking.reading_of(*tracking.DELIVERED[one.reactive], s) for s in spans]
            )
        if one.service == "power_factor" and spans:
            site = await self.site(fleet, one, spans[-1].start, spans[-1].end)
            moved = np.hypot(*np.subtract(site or 0, one.site or (0, 0)))
            if site and moved > _DRIFT * np.hypot(*site):
                one.site, one.asked_at = site, one.asked_at or fleet.now()

    async def site(
        self, fleet: Fleet, one: Activation, start: datetime, end: datetime
    ) -> tuple[float, float] | None:
        """Its W and var, as they would have been without the plant's vars."""
        own = await self.readings(fleet, start - self._control, end)
        found = await self.readings(fleet, start - HOUR, end, self._settings.meter)
        watts, var = (
            [
                w
                for each in meters.values()
                if (w := tracking.mean_watts(each, start, end)) is not None
            ]
            for meters in (tracking.meters_of(found), tracking.meters_of(found, reactive=True))
        )
        given = tracking.delivery(one, tracking.meters_of(own, True), start, end, self._control)
        return (sum(watts), sum(var) + given) if watts and var else None

    async def just_started(self, fleet: Fleet) -> bool:
        since = await fleet.state.get("listening_since", datetime)
        return since is not None and fleet.now() < since + self._control / 2

    async def lapses(self, fleet: Fleet) -> dict[str, Shortfall]:
        known = await fleet.state.get("lapses", dict[str, Shortfall]) or {}
        return {name: lapse for name, lapse in known.items() if lapse.until > fleet.now()}

    async def mark(self, fleet: Fleet, one: Activation, name: str, lapse: Shortfall) -> None:
        await fleet.state.set("lapses", await self.lapses(fleet) | {name: lapse})
        one.note(now_to_the_second(fleet), f"{name}: {lapse.reason}")
        one.asked_at = one.asked_at or fleet.now()
