"""A VEN's status reports, ratings and clock, as the fleet's alarms."""

from collections.abc import Sequence

from gridcore.devices import reports
from gridcore.devices.alarms import DeviceAlarms
from gridcore.store import Transaction
from gridcore.vocabulary import Device
from openadr import model as m
from openadr.mapping.report_parser import ParsedReport

# By a status reading's quantity: the alarm, and the value that raises it.
_STATES = {"online": ("offline", 0), "manual_override": ("manual_override", 1)}


def follow(
    tx: Transaction, device: Device, parsed: Sequence[ParsedReport], given: Sequence[m.OadrReport]
) -> None:
    """Call it before the reports' ratings are stored."""
    own = DeviceAlarms(tx, device)
    if given:
        own.follow_clock(max(report.created_date_time for report in given).timestamp())
    states = (r for each in parsed for r in each.readings if r.quantity in _STATES)
    for reading in sorted(states, key=lambda reading: reading.start):
        code, raising = _STATES[reading.quantity]
        change = own.raise_ if reading.value == raising else own.clear
        change(code, origin="log", at=reading.start.timestamp(), resource=reading.resource)
    for rating in (
        each.capability["max_watts"] for each in parsed if "max_watts" in each.capability
    ):
        if known := reports.capabilities_of(tx, [device]).get(device.id):
            own.follow_rating("rating", known.max_watts, rating)
