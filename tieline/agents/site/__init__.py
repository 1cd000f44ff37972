"""The site controller: makes inverters follow a utility, over any of our protocols."""

from tieline.agents.site.controls import Controls
from tieline.agents.site.hardware import (
    GridCurve,
    HardwareError,
    Inverter,
    InverterCommand,
    InverterReading,
    Meter,
    MeterReading,
    Ratings,
)
from tieline.agents.site.site import Site, SiteStatus
from tieline.agents.site.sunspec.device import SunSpecMeter
from tieline.agents.site.sunspec.inverter import SunSpecInverter

__all__ = [
    "Controls",
    "GridCurve",
    "HardwareError",
    "Inverter",
    "InverterCommand",
    "InverterReading",
    "Meter",
    "MeterReading",
    "Ratings",
    "Site",
    "SiteStatus",
    "SunSpecInverter",
    "SunSpecMeter",
]
