"""How an inverter supports the grid by itself: its curves, trip limits and ramps."""

from gridcore.control.grid_settings.model import (
    EnterService,
    FixedPowerFactor,
    FrequencyDroop,
    FrequencyStage,
    FrequencyWatt,
    GridSettings,
    Ramps,
    RideThrough,
    VoltageStage,
    VoltVar,
    VoltWatt,
    WattPowerFactor,
    WattVar,
)

__all__ = [
    "EnterService",
    "FixedPowerFactor",
    "FrequencyDroop",
    "FrequencyStage",
    "FrequencyWatt",
    "GridSettings",
    "Ramps",
    "RideThrough",
    "VoltVar",
    "VoltWatt",
    "VoltageStage",
    "WattPowerFactor",
    "WattVar",
]
