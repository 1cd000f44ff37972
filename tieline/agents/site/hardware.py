"""What the site controller needs of an inverter and a meter, whoever makes them.

An inverter's watts and vars are positive when it delivers, and a meter's when the site imports.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, Protocol, TypeAlias

from gridcore.errors import TielineError


class HardwareError(TielineError):
    """A device did not answer, or did not take what it was told. It is tried again."""


@dataclass(frozen=True, kw_only=True)
class Ratings:
    """What an inverter is, and what it can be told.

    `abilities` has "limit", and may have "target", "connect", "var", "power_factor" and the names
    of GridSettings. One that `is_battery` has no panels; another that can charge is a hybrid.
    """

    max_watts: float  # the setting
    rated_watts: float | None = None  # the nameplate's, where that is another
    max_var: float = 0
    max_va: float | None = None
    charge_watts: float = 0
    discharge_watts: float = 0
    capacity_wh: float = 0
    volts: float | None = None
    is_battery: bool = False
    abilities: frozenset[str] = frozenset({"limit"})
    maker: str = ""
    model: str = ""
    serial: str = ""
    firmware: str = ""


@dataclass(frozen=True, kw_only=True)
class InverterReading:
    """`alarms` has "over_voltage", "under_frequency" and their like, or the maker's own names."""

    watts: float
    var: float | None = None
    volts: float | None = None
    hertz: float | None = None
    state_of_charge: float | None = None  # 0 to 1
    connected: bool = True
    operating: bool = True
    alarms: frozenset[str] = frozenset()


@dataclass(frozen=True, kw_only=True)
class MeterReading:
    """At the connection point, over all phases. Import is positive."""

    watts: float
    var: float | None = None
    volts: float | None = None
    hertz: float | None = None


@dataclass(frozen=True, kw_only=True)
class InverterCommand:
    """None leaves a mode to the inverter. If no further command comes, `safe_watts` is to hold."""

    limit_watts: float
    safe_watts: float
    target_watts: float | None = None  # negative charges
    connect: bool = True
    energize: bool = True
    var: float | None = None
    power_factor: float | None = None  # negative absorbs vars


@dataclass(frozen=True)
class GridCurve:
    """Voltage and power are in percent, the latter of `reference`.

    A ride-through curve has seconds first, and then percent or Hz.
    """

    points: tuple[tuple[float, float], ...]
    reference: Literal["max_watts", "max_var", "max_va", "available_var", "available_watts"] = (
        "max_watts"
    )
    response_seconds: float | None = None


# A curve by "volt_var", "volt_watt", "watt_var", "lvrt_must_trip", "hfrt_may_trip" and so on.
# Numbers by "freq_droop" (over_hz, under_hz, over_gain, under_gain, response_seconds) and by
# "enter_service" (high_percent, low_percent, high_hz, low_hz, delay_seconds, random_seconds,
# ramp_seconds).
GridSettings: TypeAlias = Mapping[str, GridCurve | Mapping[str, float]]


class Meter(Protocol):
    """The meter at the connection point."""

    async def read(self) -> MeterReading:
        """What it measures now. Raises HardwareError, within about two seconds."""

    async def close(self) -> None:
        """Let go of its connection."""


class Inverter(Protocol):
    """A solar or battery inverter. Each call raises HardwareError within about two seconds."""

    async def describe(self) -> Ratings:
        """Its ratings. It is asked at the start, after a failure, and once a minute."""

    async def read(self) -> InverterReading:
        """What it does now."""

    async def apply(self, command: InverterCommand) -> None:
        """Return once it has taken `command`. One comes each second, changed or not."""

    async def configure(self, settings: GridSettings) -> frozenset[str]:
        """Take these `settings`, and its own for the rest. Returns the names that it refused."""

    async def close(self) -> None:
        """Let go of its connection."""
