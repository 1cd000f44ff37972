"""The names and units on which appliances and their client agree."""

from types import MappingProxyType

TYPE_PREFIX = "tieline."
KINDS = ("meter", "thermostat", "shiftable-load", "ev-charger", "battery")

Value = float | bool | None

UNITS = MappingProxyType(
    dict.fromkeys(("power", "max_power", "limit", "export_limit", "pv"), "W")
    | dict.fromkeys(("battery_power", "battery_target"), "W")
    | dict.fromkeys(("energy", "stored", "capacity", "job_energy"), "Wh")
    | dict.fromkeys(("temperature", "setpoint"), "Cel")
    | dict.fromkeys(("job_earliest", "job_deadline"), "s")
)
JOB_FIELDS = ("job_energy", "job_earliest", "job_deadline")
