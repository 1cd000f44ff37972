"""The loop at a site: read the hardware, step the controller, write, and tell the utility."""

import asyncio
import contextlib
import logging
import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

from gridcore.clients.retry import Backoff
from gridcore.clock import Clock, SystemClock
from gridcore.errors import TielineError
from gridcore.uplink import Follower, Uplink
from ieee2030_5.client import Client
from tieline.agents.site.controller import SiteController, Unit
from tieline.agents.site.controls import Controls
from tieline.agents.site.hardware import (
    GridSettings,
    HardwareError,
    Inverter,
    InverterCommand,
    InverterReading,
    Meter,
    MeterReading,
    Ratings,
)
from tieline.agents.site.sep2_link import Sep2Link
from tieline.agents.site.sunspec.device import share_connections
from tieline.agents.site.uplink_link import SiteFollower, UplinkLink
from tieline.agents.site.utility import UtilityLink, combined_ratings, combined_reading

log = logging.getLogger(__name__)

PERIOD = 1.0
SERVER_SILENCE = 60.0  # seconds of failed exchanges, after which "no limit" is no longer believed
_DESCRIBED_EVERY = 60.0


@dataclass(frozen=True, kw_only=True)
class SiteStatus:
    """One round of the loop. `fallback` says why the site is on its fallback, if it is."""

    controls: Controls
    meter: MeterReading | None
    inverters: InverterReading | None  # of all together; None if one does not answer
    limit_watts: float  # the sum of the limits that the inverters were given
    fallback: str | None


class _Watched:
    """Logs a device's failure when it begins and ends, not each second."""

    def __init__(self, device: object) -> None:
        self._device = device
        self.problem: str | None = None

    @contextlib.contextmanager
    def trying(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # a maker's driver must not stop the others' control
            problem = re.sub(r"[\d.]+", "", str(error))  # its numbers may change each second
            if problem != self.problem:
                log.warning(
                    "%s: %s", self._device, error, exc_info=not isinstance(error, HardwareError)
                )
            self.problem = problem

    def recovered(self) -> None:
        if self.problem is not None:
            log.info("%s works again", self._device)
        self.problem = None


class _DrivenInverter(_Watched):
    def __init__(self, inverter: Inverter) -> None:
        super().__init__(inverter)
        self.inverter = inverter
        self.ratings: Ratings | None = None
        self.reading: InverterReading | None = None
        self.command: InverterCommand | None = None
        self.refused: frozenset[str] = frozenset()
        self._settings: GridSettings | None = None
        self._backoff = Backoff(first=0.5, longest=10, jitter=0)
        self._retry_at = self._describe_at = -math.inf

    async def read(self, now: float) -> None:
        self.reading = None
        if now < self._retry_at:  # each try may hold up the others until its timeout
            return
        with self.trying():
            if now >= self._describe_at:
                self.ratings = await self.inverter.describe()
                self._describe_at = now + _DESCRIBED_EVERY
            self.reading = await self.inverter.read()
            self._backoff.reset()
            return
        self._retry_at, self._describe_at = now + self._backoff.failed(), now
        self._settings = None  # it may have restarted

    async def apply(self, command: InverterCommand, settings: GridSettings | None) -> bool:
        with self.trying():
            self.command = command
            await self.inverter.apply(command)
            if settings is not None and settings != self._settings:
                self.refused, self._settings = await self.inverter.configure(settings), settings
            self.recovered()
            return True
        return False


class Site:
    """Makes inverters follow a utility, with the export limit held at the site's meter.

    `inverters` is one Inverter or several. Without a `meter`, an export limit holds at the
    inverters. `fallback_export_watts` is the export limit while none is known, and the most that is
    generated while the meter is silent or after this program has stopped.
    `ramp_percent_per_minute` paces a rise for which the utility gives no ramp; 0 is at once. `nmi`
    is told to a CSIP-AUS server. `on_status` is called after each round, with what `status` then
    holds. `clock` must be the client's. Raises TielineError for a value out of range.
    """

    def __init__(
        self,
        inverters: Inverter | Sequence[Inverter],
        meter: Meter | None = None,
        *,
        fallback_export_watts: float = 0,
        ramp_percent_per_minute: float = 0,
        nmi: str | None = None,
        on_status: Callable[[SiteStatus], None] | None = None,
        clock: Clock | None = None,
    ) -> None:
        every = [*inverters] if isinstance(inverters, Sequence) else [inverters]
        if not every:
            raise TielineError("a site needs at least one inverter")
        if not 0 <= fallback_export_watts < math.inf:
            raise TielineError(
                f"the fallback export is 0 W or more, not {fallback_export_watts:g} W"
            )
        if not 0 <= ramp_percent_per_minute <= 6000:
            raise TielineError("the ramp is from 0 to 6000 percent a minute; 0 is at once")
        share_connections([*every, meter])
        self.status: SiteStatus | None = None
        self.follower: Follower = SiteFollower()
        self._inverters = [_DrivenInverter(one) for one in every]
        self._meter, self._meter_watch = meter, _Watched(meter)
        self._controller = SiteController(
            fallback_export_watts, ramp_percent_per_minute, has_meter=meter is not None
        )
        self._ramp, self._nmi, self._on_status = ramp_percent_per_minute, nmi, on_status
        self._clock = clock or SystemClock()
        self._heard = -math.inf
        self._reports = _Watched("the report to the utility")

    async def follow(self, utility: Client | Uplink) -> None:
        """Run until cancelled, and then leave the inverters at the safe output.

        `utility` is a started IEEE 2030.5 Client, or a started Uplink that was made with this
        site's `follower`. Hardware and servers that fail are logged and tried again.
        """
        link: UtilityLink
        if isinstance(utility, Client):
            link = Sep2Link(utility, self._ramp, self._nmi)
        else:
            assert isinstance(self.follower, SiteFollower)
            link = UplinkLink(utility, self.follower, self._clock)
        try:
            while True:
                began = self._clock.monotonic()
                await self._round(link, began)
                await self._clock.sleep(max(began + PERIOD - self._clock.monotonic(), 0.05))
        finally:
            await self._leave()

    async def _read_meter(self) -> MeterReading | None:
        if self._meter:
            with self._meter_watch.trying():
                reading = await self._meter.read()
                self._meter_watch.recovered()
                return reading
        return None

    async def _round(self, link: UtilityLink, began: float) -> None:
        reading = asyncio.gather(*(one.read(began) for one in self._inverters))
        meter, _ = await asyncio.gather(self._read_meter(), reading)
        now = self._clock.monotonic()
        units = {
            n: Unit(one.ratings, one.reading)
            for n, one in enumerate(self._inverters)
            if one.ratings
        }
        if not units:
            return
        ratings = combined_ratings([unit.ratings for unit in units.values()])
        asked, before = link.asked(ratings), self._controller.fallback
        if link.connected:
            self._heard = now
        commands = self._controller.step(
            now,
            asked.controls,
            meter.watts if meter else None,
            units,
            informed=asked.is_sure and now - self._heard < SERVER_SILENCE,
        )
        if (fallback := self._controller.fallback) != before:
            log.info("on the fallback, as %s", fallback) if fallback else log.info(
                "off the fallback"
            )
        settings = asked.settings if asked.is_sure or asked.settings else None
        taken = await asyncio.gather(
            *(self._inverters[n].apply(c, settings) for n, c in commands.items())
        )
        readings = [one.reading for one in self._inverters]
        self.status = SiteStatus(
            controls=asked.controls,
            meter=meter,
            inverters=combined_reading(readings),
            limit_watts=sum(command.limit_watts for command in commands.values()),
            fallback=fallback,
        )
        with self._reports.trying():
            if len(units) == len(self._inverters):
                await link.describe(ratings)
            if sum(taken) == len(self._inverters):
                await link.applied(frozenset().union(*(one.refused for one in self._inverters)))
            await link.report(meter, self.status.inverters)
            self._reports.recovered()
        if self._on_status:
            self._on_status(self.status)

    async def _leave(self) -> None:
        for one in self._inverters:
            if last := one.command:
                safe = replace(last, limit_watts=last.safe_watts, target_watts=None)
                await one.apply(safe, None)
        for device in filter(None, [*(one.inverter for one in self._inverters), self._meter]):
            await device.close()
