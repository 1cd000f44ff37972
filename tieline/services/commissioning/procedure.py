"""The test of one device, from its first contact to its fall back to the default."""

import math
from collections.abc import Awaitable, Callable
from datetime import datetime, timedelta
from typing import Any, TypeVar

from msgspec.structs import replace
from sqlalchemy import select

from gridcore.core import Core
from gridcore.devices import alarms, reports
from gridcore.devices.tables import alarms as alarm_table
from gridcore.devices.tables import devices
from gridcore.errors import TielineError
from gridcore.fleet import UnreachableError, connection_points
from gridcore.store import Snapshot
from gridcore.telemetry import readings, usage
from gridcore.verification import commissionings
from gridcore.verification.commissionings import Commissioning, CommissioningStep, MeteredPeriod
from gridcore.vocabulary import (
    Action,
    Connect,
    Device,
    Dispatch,
    ExportLimit,
    GenerationLimit,
    Modes,
    Ramp,
)
from tieline.services.commissioning import verdicts
from tieline.services.commissioning.verdicts import Finding, watts

T = TypeVar("T")

MOST_DISPATCHES = 4
_SECOND, _MINUTE = timedelta(seconds=1), timedelta(minutes=1)
_LOOK_SECONDS = 2
_CONTACT = 6 * _MINUTE  # one that subscribes is silent between its posts, five minutes apart
_READINGS = 12 * _MINUTE  # two such periods, for a device that has yet to see its faster rate
_LONGEST_STEP = 20 * _MINUTE  # after which a dispatch ends by itself, whatever has crashed
_SETTLING = 20 * _SECOND
_NOTICE = 12 * _SECOND  # for the device to fetch a step before it starts
_SHORTEST_PERIOD = 45 * _SECOND
_SECOND_CHANCE = 3 * _MINUTE
_CLOCK_AHEAD, _CLOCK_BEHIND = _MINUTE, 6 * _MINUTE
_LARGEST_RATING = 1e9


def dispatch_key(commissioning_id: str, number: int) -> str:
    return f"commissioning/{commissioning_id}/{number}"


class EndedError(TielineError):
    """The commissioning was aborted, or its device removed."""


class Procedure:
    """It sends only mandatory dispatches, which can lower an envelope or a backstop and never
    raise one. Its caller cancels them, and stores the result."""

    def __init__(self, core: Core, record: Commissioning, device: Device) -> None:
        self.record = record
        self._store, self._fleet, self._clock, self._device = (
            core.store,
            core.fleet,
            core.clock,
            device,
        )
        self._callers = core.callers
        self._own = devices.c.id == device.id
        self._sent: list[Dispatch] = []
        self._site = verdicts.Site(0)

    async def run(self) -> None:
        if (rest := await self._check_at_rest()) is None:
            return
        if (signs := verdicts.signs_at_rest(self._site, rest)) is None:
            await self._probe_signs(rest)
        else:
            await self._note("signs", signs, rest)
        if self.record.steps[-1].verdict == "failed":
            return  # its readings could not be believed
        held = await self._step_export(rest)
        if held and self.record.disconnect:
            held = await self._disconnect(rest) or held
        elif self.record.disconnect:
            await self._note(
                "disconnect",
                ("inconclusive", "it is tried only after an export limit has been followed"),
            )
        if held:
            await self._fall_back(held)

    async def _save(self, **changes: Any) -> None:
        record = self.record = replace(self.record, **changes)
        if not await self._store.write(lambda tx: commissionings.save(tx, record)):
            raise EndedError

    async def _note(self, name: str, finding: Finding, *periods: MeteredPeriod) -> None:
        await self._save(steps=(*self.record.steps, CommissioningStep(name, *finding, periods)))

    async def _wait(self, look: Callable[[], Awaitable[T | None]], until: datetime) -> T | None:
        while (found := await look()) is None and self._clock.now() < until:
            await self._clock.sleep(_LOOK_SECONDS)
        return found

    async def _check_at_rest(self) -> MeteredPeriod | None:
        began, read = self._clock.now(), self._store.read
        newest = await read(self._newest_end)
        caller = devices.c.id == (self._device.aggregator_id or self._device.id)
        seen = select(devices.c.id).where(caller, devices.c.last_seen >= began.timestamp() - 60)

        async def heard() -> int | None:
            await self._callers.flush()
            return await read(lambda db: db.execute(seen).scalar())

        await self._save(result="running", detail="waiting for the device to connect")
        if not await self._wait(heard, began + _CONTACT):
            await self._note(
                "contact",
                (
                    "failed",
                    f"it was not heard from in {_CONTACT // _MINUTE} minutes; check its network, "
                    "URL and certificate",
                ),
            )
            return None
        await self._note("contact", ("passed", "it is connected"))
        await self._save(detail="waiting for its readings")

        async def fresh() -> datetime | None:
            end = await read(self._newest_end)
            return end if end != newest else None

        end = await self._wait(fresh, self._clock.now() + _READINGS)
        ahead = None if end is None else end - self._clock.now()
        is_timely = ahead is not None and -_CLOCK_BEHIND < ahead < _CLOCK_AHEAD
        rest = await self._metered(None) if is_timely else None
        await self._note("nmi", await read(self._nmi))
        await self._note("ratings", await read(lambda db: self._ratings(db, rest)))
        await self._note("clock", await read(lambda db: self._own_clock(db, ahead, is_timely)))
        if rest is None:
            if ahead is not None and not is_timely:
                await self._note("telemetry", ("inconclusive", "its readings are of another time"))
            else:
                await self._note(
                    "telemetry",
                    (
                        "failed",
                        "it sent no power or energy of the site's meter in "
                        f"{_READINGS // _MINUTE} minutes",
                    ),
                )
        elif rest.generation_watts is None and self._is_australian:
            await self._note(
                "telemetry",
                ("failed", "it mirrors the site but not the DER, and CSIP-AUS asks for both"),
                rest,
            )
        else:
            parts = "the site" if rest.generation_watts is None else "the site and the DER"
            await self._note("telemetry", ("passed", f"it reports the power of {parts}"))
        return rest

    @property
    def _is_australian(self) -> bool:
        return (self._device.profile or "").startswith("csip-aus")

    def _newest_end(self, db: Snapshot) -> datetime | None:
        found = (
            readings.between(db, self._own, quantity=q, resource="", last=1)
            for q in usage.TELLS_DEMAND
        )
        return max((one.end for some in found for one in some), default=None)

    def _nmi(self, db: Snapshot) -> Finding:
        number = self._device.id
        if conflict := connection_points.conflicts(db, [number]).get(number):
            return "failed", conflict
        if reported := connection_points.reported_by(db, [number]).get(number):
            return "passed", f"it reports {reported}"
        return "skipped", "it reports no NMI"

    def _ratings(self, db: Snapshot, rest: MeteredPeriod | None) -> Finding:
        device = self._device
        known = reports.capabilities_of(db, [device]).get(device.id)
        rating, output = (known and known.max_watts) or 0, (rest and rest.generation_watts) or 0
        self._site = verdicts.Site(
            max(rating, output) if rating <= _LARGEST_RATING else output,
            stores=bool(known and (known.kind == "storage" or known.max_charge_watts)),
            caps_generation=device.kind != "ven" and not self._is_australian,
        )
        if not rating:
            return "skipped" if device.kind == "ven" else "failed", "it reports no maximum power"
        if rating > _LARGEST_RATING or output > 1.1 * rating:
            return (
                "failed",
                f"it is rated {watts(rating)}, and delivers {watts(output)}; check the multipliers",
            )
        return "passed", f"it is rated {watts(rating)}"

    def _own_clock(self, db: Snapshot, ahead: timedelta | None, is_timely: bool) -> Finding:
        active = self._own & (alarm_table.c.code == "clock") & alarm_table.c.cleared.is_(None)
        if raised := alarms.find(db, active):
            return "failed", raised[0].message
        if ahead is None:
            return "inconclusive", "it sent no reading to tell by"
        seconds = ahead.total_seconds()
        side = "after" if seconds > 0 else "before"
        told = f"its reading ended {abs(seconds):.0f} s {side} it arrived"
        return "passed" if is_timely else "failed", told

    def _period(self, db: Snapshot, since: datetime | None) -> MeteredPeriod | None:
        """All that was metered from `since` on, or else the last minute that was."""
        earliest = since or db.now - _READINGS
        found = [
            r for r in readings.between(db, self._own, earliest) if r.quantity in usage.TELLS_DEMAND
        ]
        site, der = ([r for r in found if r.resource == part] for part in ("", "der"))
        if not site:
            return None
        end = max(one.end for one in site)
        start = site[0].start if since else max(site[0].start, end - _MINUTE)
        demand, drawn = (
            usage.mean_power(part, start, end, 0.5).get(self._device.name) for part in (site, der)
        )
        if demand is None or end - start < _SHORTEST_PERIOD:
            return None
        output = None if drawn is None else 0.0 - drawn
        return MeteredPeriod(
            start=start, end=end, export_watts=0.0 - demand, generation_watts=output
        )

    async def _metered(
        self, since: datetime | None, limit: float | None = None
    ) -> MeteredPeriod | None:
        def look() -> Awaitable[MeteredPeriod | None]:
            return self._store.read(lambda db: self._period(db, since))

        period = await self._wait(look, (since or self._clock.now()) + _READINGS)
        for _ in range(5):  # the DER's readings come in a post of their own
            if period and period.generation_watts is None:
                await self._clock.sleep(_LOOK_SECONDS)
                period = await look()
        return period and replace(period, limit_watts=limit)

    async def _send(self, action: Action) -> tuple[datetime, datetime]:
        """When it starts, and when the device should have settled, which is on a whole minute."""
        ready = (self._clock.now() + _NOTICE + _SETTLING).timestamp()
        start = (
            datetime.fromtimestamp(math.ceil(ready / 60) * 60, self._clock.now().tzinfo) - _SETTLING
        )
        # A VEN would refuse the whole event for a ramp that it does not know.
        is_ramped = self._device.kind != "ven" and not isinstance(action, Connect)
        sent = await self._fleet.dispatch(
            Modes((action, Ramp(5))) if is_ramped else action,
            to=self._device.name,
            start=start,
            duration=_LONGEST_STEP,
            mandatory=True,
            key=dispatch_key(self.record.id, len(self._sent)),
        )
        self._sent.append(sent.dispatch)

        async def answered() -> datetime | None:
            return self._clock.now() if await self._fleet.replies(sent.id) else None

        heard = await self._wait(answered, start + 2 * _MINUTE)  # it may still poll slowly
        return start, max(start, heard or self._clock.now()) + _SETTLING

    async def _cancel(self, keep: int = 0) -> None:
        for dispatch in self._sent[: len(self._sent) - keep]:
            await self._fleet.cancel(dispatch.id)

    async def _try(
        self, name: str, action: Action, limit: float | None = None
    ) -> tuple[datetime, MeteredPeriod] | None:
        """Its start, and the first period after it. If there is none, the step is noted."""
        await self._save(detail=f"trying: {name}")
        try:
            start, settled = await self._send(action)
        except UnreachableError as error:
            await self._note(name, ("inconclusive", f"it could not be sent: {error}"))
            return None
        if isinstance(action, Connect):  # a limit of 0 W would look the same
            await self._clock.sleep(max((start - self._clock.now()).total_seconds(), 0))
            await self._cancel(keep=1)
        if (period := await self._metered(settled, limit)) is None:
            await self._note(
                name, ("failed", f"its readings stopped for {_READINGS // _MINUTE} minutes")
            )
            return None
        return start, period

    async def _probe_signs(self, rest: MeteredPeriod) -> None:
        """A site that generates and imports has a large load, or a reversed meter."""
        if tried := await self._try(
            "signs", GenerationLimit(round((rest.generation_watts or 0) / 2, -1))
        ):
            await self._note(
                "signs", verdicts.signs_in_motion(self._site, rest, tried[1]), rest, tried[1]
            )
        await self._cancel()

    async def _step_export(self, rest: MeteredPeriod) -> MeteredPeriod | None:
        """The last period under a limit, if it followed one."""
        site, now = self._site, await self._fleet.in_force(self._device.name)
        source, level = now.sources.get("export"), site.limited(rest)
        default = now.export_watts if source and source.kind == "default" else None
        room = min(level, math.inf if now.export_watts is None else now.export_watts)
        if room >= 4 * site.tolerance:
            limits = [round(room / 2, -1), 0.0]
        elif (
            default is not None
            and default < 4 * site.tolerance
            and level >= default - site.tolerance
        ):
            limits = [round(default + max(4 * site.tolerance, 0.2 * site.rating), -1)]
        else:
            why = f"too little sun to tell: the site exports {watts(rest.export_watts)}"
            if source and room < level + site.tolerance and room == now.export_watts:
                why = f"the {source.kind} in force allows only {watts(room)}, and is not loosened"
            await self._note("export limit", ("inconclusive", why), rest)
            return None
        before, followed = replace(rest, limit_watts=now.export_watts), False
        for limit in limits:
            name = f"export limit {watts(limit)}"
            if (tried := await self._try(name, ExportLimit(limit), limit)) is None:
                return None
            start, after = tried[0], [tried[1]]
            while site.exceeds(after[-1], limit) and after[-1].end < start + _SECOND_CHANCE:
                if (later := await self._metered(after[-1].end, limit)) is None:
                    break
                after.append(later)
            finding = verdicts.export_limit(site, limit, start, before, after, default)
            await self._note(name, finding, before, *after)
            if finding[0] == "failed":
                return None
            before, followed = after[-1], followed or finding[0] == "passed"
        return before if followed else None

    async def _disconnect(self, rest: MeteredPeriod) -> MeteredPeriod | None:
        if (tried := await self._try("disconnect", Connect(False))) is None:
            return None
        finding = verdicts.disconnection(self._site, rest, tried[1])
        await self._note("disconnect", finding, rest, tried[1])
        return tried[1] if finding[0] == "passed" else None

    async def _fall_back(self, held: MeteredPeriod) -> None:
        name, site = "fall back", self._site
        await self._save(detail=f"trying: {name}")
        await self._cancel()
        began = self._clock.now()
        now = await self._fleet.in_force(self._device.name, began + 2 * _SECOND)
        over = (now.sources.get(mode) for mode in ("export", "generation", "connect", "energize"))
        if source := next((one for one in over if one and one.kind != "default"), None):
            await self._note(
                name,
                ("inconclusive", f"the {source.kind} {source.id} is in force, and is not lifted"),
            )
            return
        default = None if "export" in now.not_sent else now.export_watts
        periods, since = [held], began + _NOTICE + _SETTLING
        finding: Finding = "failed", f"its readings stopped for {_READINGS // _MINUTE} minutes"
        # It may wait to enter service, and then rise slowly.
        while finding[0] != "passed" and since < began + 2 * _SECOND_CHANCE:
            if (period := await self._metered(since, default)) is None:
                break
            periods.append(period)
            finding, since = verdicts.fall_back(site, default, held, period), period.end
        await self._note(name, finding, *periods)
