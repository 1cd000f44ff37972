"""Demand Response and Load Control, and LoadShedAvailability as the fleet's Offer."""

from __future__ import annotations

from datetime import timedelta
from typing import Any

from gridcore.devices import reports
from gridcore.telemetry import readings
from gridcore.vocabulary import Offer
from ieee2030_5 import model as m
from ieee2030_5.server import values
from ieee2030_5.server.routing import ResolvedPath
from ieee2030_5.server.sets.programs import BY_PRIMACY, Family, event_lists
from ieee2030_5.server.view import View
from ieee2030_5.server.writing import device_list

_REPORT_CHANGE_WATTS = 100  # with no threshold above zero, a client must not report availability


def _program(_view: View, **fields: Any) -> m.DemandResponseProgram:
    threshold = m.ActivePower(multiplier=0, value=_REPORT_CHANGE_WATTS)
    return m.DemandResponseProgram(**fields, availability_update_power_change_threshold=threshold)


PROGRAMS = Family("DemandResponseProgram", "dr", BY_PRIMACY, _program)


def _offered(view: View, path: ResolvedPath, available: m.LoadShedAvailability | None) -> None:
    device = view.owner(path)
    available = available or next(iter(view.stored_in(path.holder)), m.LoadShedAvailability())
    watts = values.amount(available.sheddable_power)
    if watts is None and available.sheddable_percent:
        demand = readings.demand_of(view.db, [device]).get(device.id, 0.0)
        watts = demand * available.sheddable_percent / 10_000
    seconds = available.availability_duration
    duration = None if seconds is None else timedelta(seconds=seconds)
    reports.record_offer(view.tx, device, Offer(watts=max(0.0, watts or 0.0), duration=duration))


RESOURCES = (
    *PROGRAMS.resources(),
    *event_lists("EndDeviceControl", "/dr/*/edc"),
    *device_list(
        "LoadShedAvailability",
        "/edev/*/lsl",
        "href+",
        identity=lambda one: getattr(one.demand_response_program_link, "href", ""),
        stored=_offered,
    ),
)
