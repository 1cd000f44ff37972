"""OpenADR 2.0b: events, reports and opts as plain values. The roles are `ven` and `vtn`."""

from openadr.errors import ApplicationError, Code
from openadr.events import Baseline, Event, Interval, Signal
from openadr.opts import Window
from openadr.reports import LoadState, Offering, Point, Report, Request, ResourceStatus, Sample
from openadr.terms import Target, Unit

__all__ = [
    "ApplicationError",
    "Baseline",
    "Code",
    "Event",
    "Interval",
    "LoadState",
    "Offering",
    "Point",
    "Report",
    "Request",
    "ResourceStatus",
    "Sample",
    "Signal",
    "Target",
    "Unit",
    "Window",
]
