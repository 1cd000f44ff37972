"""What one device tells its server unasked: ratings, status, alarms and readings."""

from __future__ import annotations

import difflib
import logging
from collections.abc import Sequence
from dataclasses import replace
from datetime import timedelta
from typing import Any

from gridcore.errors import TielineError
from gridcore.vocabulary import UNITS, Reading
from ieee2030_5 import codec
from ieee2030_5 import model as m
from ieee2030_5.client.averaging import Averager
from ieee2030_5.client.memory import Notes
from ieee2030_5.client.mirrors import mirrors_of
from ieee2030_5.client.programs import Program
from ieee2030_5.client.publisher import AS_GIVEN, ROUTED
from ieee2030_5.client.session import Session
from ieee2030_5.values import amount, bits, digest

log = logging.getLogger(__name__)

DEFAULT_POST_RATE = 300
_ALARMS, _DER_FUNCTION_SET, _IEEE_PEN, _IEEE_PROFILE = 11, 11, 40732, 2
_LEAST_SHIFT = 5
_KEPT = {m.DERStatus: "status", m.DERSettings: "settings", m.DERCapability: "capability"}


class Reporter:
    """It stores each report for the outbox. Times are on the server's clock."""

    def __init__(self, session: Session, lfdi: bytes, notes: Notes) -> None:
        self.sampled: set[tuple[str, str]] = set()  # the series whose mirror is declared
        self._session, self._lfdi, self._notes = session, lfdi, notes
        self._averager = Averager(DEFAULT_POST_RATE)
        self._status_sent: float | None = None
        self._offset = session.time.offset

    @property
    def due(self) -> float | None:
        averages = self._averager.due if self._session.time.plausible else None
        status = self._status_sent and self._status_sent + self._averager.post_rate
        return min((at for at in (averages, status) if at is not None), default=None)

    def mrid(self, *parts: object) -> bytes:
        return digest(self._lfdi, *parts)[:12] + self._session.settings.pen.to_bytes(4)

    def send(self, *resources: m.Resource, mirror_route: str = AS_GIVEN) -> None:
        session, notes = self._session, self._notes
        state = session.state  # opening it recalls the server's profile
        for resource in resources:
            if (name := type(resource).__name__) not in ROUTED:
                raise TielineError(f"a device sends no {name}; it sends {', '.join(ROUTED)}")
            check_writable(resource, session.connection.profile)
        self._follow_clock()
        with state.durably():
            for resource in resources:
                is_mirror = isinstance(resource, m.MirrorUsagePoint)
                session.queue(self._lfdi, mirror_route if is_mirror else "", resource)
                if isinstance(resource, m.DERStatus):
                    self._log_alarms(resource)
                    self._status_sent = session.now()
                if key := _KEPT.get(type(resource)):
                    notes.put(key, resource)
                    session.wake_schedule.set()

    def report(self, readings: Sequence[Reading]) -> None:
        self.send(*mirrors_of(readings, self._lfdi, self.mrid), mirror_route="")

    def sample(self, resource: str, values: dict[str, float]) -> None:
        start, period = self._session.clock.now(), timedelta(minutes=1)
        readings = [  # they refuse what is not finite
            Reading(quantity=name, value=value, start=start, duration=period, resource=resource)
            for name, value in values.items()
        ]
        if new := [one for one in readings if (resource, one.quantity) not in self.sampled]:
            self._declare(new)
        self._follow_clock()
        if self._averager.due is None:  # a new period, whose end the schedule must know
            self._session.wake_schedule.set()
        self._averager.add(self._session.now(), resource, values)

    def _declare(self, readings: list[Reading]) -> None:
        """Make their mirror before it has data, since the mirror says how often to post."""
        for mirror in mirrors_of(readings, self._lfdi, self.mrid):
            meters = [replace(one, mirror_reading_set=[]) for one in mirror.mirror_meter_reading]
            self.send(replace(mirror, mirror_meter_reading=meters), mirror_route="")
        for one in readings:
            _warn_if_unknown(one.quantity)
            self.sampled.add((one.resource, one.quantity))
        self._session.request_round()

    def offer_shed(self, available: m.LoadShedAvailability, programs: dict[str, Program]) -> None:
        for key, program in programs.items():
            asking = program.resource
            is_load = isinstance(asking, m.DemandResponseProgram)
            if is_load and _worth_telling(asking, self._notes.get(key), available):
                link = m.DemandResponseProgramLink(href=asking.href) if asking.href else None
                self.send(replace(available, demand_response_program_link=link))
                self._notes.put(key, available)

    def send_due(self, post_rate: int, default_settings: dict[str, int]) -> None:
        """Close the period, repeat the status, and take up the settings of the default control."""
        self._follow_clock()
        self._averager.post_rate, now = post_rate, self._session.now()
        # Samples wait for a time that they can be dated by.
        if self._session.time.plausible and (closed := self._averager.close(now)):
            self.report(closed)
        if self._status_sent is not None and self._status_sent + post_rate <= now:
            self._status_sent = now
            if not self._session.state.is_waiting(self._lfdi, m.DERStatus):  # as in an outage
                self.send(replace(self._notes.get("status"), reading_time=now))
        known = self._notes.get("settings")
        if known and any(getattr(known, k) != value for k, value in default_settings.items()):
            self.send(replace(known, **default_settings, updated_time=now))

    def _follow_clock(self) -> None:
        """When the server's time turns out to be another, so do the times that are held."""
        before, self._offset = self._offset, self._session.time.offset
        if abs(shift := round(self._offset - before)) >= _LEAST_SHIFT:
            self._averager.shift(shift)
            self._status_sent = self._status_sent and self._status_sent + shift

    def _log_alarms(self, status: m.DERStatus) -> None:
        old = self._notes.get("status")
        was, now = bits(old.alarm_status) if old else 0, bits(status.alarm_status)
        for bit in range(_ALARMS):
            if (was ^ now) >> bit & 1:
                self._notes.put("logged", (self._notes.get("logged", 0) + 1) % 2**16)
                event = m.LogEvent(
                    created_date_time=status.reading_time,
                    function_set=_DER_FUNCTION_SET,
                    log_event_code=2 * bit + (was >> bit & 1),
                    log_event_id=self._notes.get("logged"),
                    log_event_pen=_IEEE_PEN,
                    profile_id=_IEEE_PROFILE,
                )
                self._session.queue(self._lfdi, "", event)


def _warn_if_unknown(quantity: str) -> None:
    if quantity.removesuffix("_max").removesuffix("_min").removeprefix("phase_") not in UNITS:
        close = difflib.get_close_matches(quantity, UNITS, n=1)
        hint = f"did you mean {close[0]}?" if close else f"it knows {', '.join(UNITS)}"
        log.warning(
            "sample() knows no quantity %r, and mirrors it with no unit; %s", quantity, hint
        )


def check_writable(model: Any, profile: str | None = None) -> None:
    """Refuse now what could not be written later."""
    only_2023 = ("CurrentDERControls", "DERComponent", "ProxiedDevice", "Aggregat")
    name = type(model).__name__
    profile = "csip-aus" if name == "ConnectionPoint" else profile
    codec.write(model, "2023" if name.startswith(only_2023) else "2018", profile)


def _worth_telling(
    program: m.DemandResponseProgram,
    old: m.LoadShedAvailability | None,
    new: m.LoadShedAvailability,
) -> bool:
    share = program.availability_update_percent_change_threshold or 0
    watts = amount(program.availability_update_power_change_threshold) or 0
    if old is None:
        return share > 0 or watts > 0
    moved_share = abs((new.sheddable_percent or 0) - (old.sheddable_percent or 0))
    moved_watts = abs((amount(new.sheddable_power) or 0) - (amount(old.sheddable_power) or 0))
    return 0 < share < moved_share or 0 < watts < moved_watts
