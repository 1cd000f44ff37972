"""What a smart inverter does by itself about the grid's voltage and frequency. No I/O."""

import itertools
import math
from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Curve:
    """Points joined by lines, and level beyond the first and the last."""

    points: tuple[tuple[float, float], ...]

    def at(self, x: float) -> float:
        points = sorted(self.points, key=lambda point: point[0])
        if x <= points[0][0]:
            return points[0][1]
        for (x0, y0), (x1, y1) in itertools.pairwise(points):
            if x <= x1:
                return y0 + (y1 - y0) * (x - x0) / (x1 - x0)
        return points[-1][1]


@dataclass(frozen=True)
class TripPoint:
    """Cease once the voltage (per unit) or frequency (Hz) has been past `level` for `seconds`."""

    quantity: Literal["voltage", "frequency"]
    over: bool
    level: float
    seconds: float

    def is_passed(self, per_unit: float, hertz: float) -> bool:
        measured = per_unit if self.quantity == "voltage" else hertz
        return measured > self.level if self.over else measured < self.level


@dataclass(frozen=True)
class FrequencyDroop:
    """Dead bands in Hz. A gain is the per-unit change of frequency that moves the whole rating."""

    over_hz: float
    under_hz: float
    over_gain: float
    under_gain: float

    def share(self, hertz: float, nominal: float) -> float:
        """The change of output, as a share of the rating."""
        over, under = hertz - nominal - self.over_hz, nominal - self.under_hz - hertz
        if over > 0:
            return -over / (nominal * self.over_gain) if self.over_gain else -1
        if under > 0:
            return under / (nominal * self.under_gain) if self.under_gain else 1
        return 0


def var_at(watts: float, power_factor: float) -> float:
    """The vars injected at a power factor, which is negative for absorbing them."""
    cosine = min(max(abs(power_factor), 1e-3), 1)
    return math.copysign(abs(watts) * math.tan(math.acos(cosine)), power_factor)


@dataclass(frozen=True, kw_only=True)
class GridSupport:
    """Voltages are per unit, and a positive var is injected."""

    volt_watt: Curve | None = None  # the most watts, by voltage
    volt_watt_of_sun: Curve | None = None  # the same, as a share of what the sun gives
    frequency_watt: Curve | None = None  # the most watts, by Hz
    droop: FrequencyDroop | None = None
    volt_var: Curve | None = None
    watt_var: Curve | None = None
    watt_power_factor: Curve | None = None  # by watts, 1 - power factor; negative absorbs
    trips: tuple[TripPoint, ...] = ()

    def most_watts(self, per_unit: float, hertz: float, sun_watts: float) -> float:
        return min(
            self.volt_watt.at(per_unit) if self.volt_watt else math.inf,
            self.volt_watt_of_sun.at(per_unit) * sun_watts if self.volt_watt_of_sun else math.inf,
            self.frequency_watt.at(hertz) if self.frequency_watt else math.inf,
        )

    def vars_asked(self, per_unit: float, watts: float) -> list[float]:
        """What each reactive curve asks for."""
        asked = [self.volt_var.at(per_unit)] if self.volt_var else []
        if self.watt_var:
            asked.append(self.watt_var.at(watts))
        if self.watt_power_factor:
            below_unity = self.watt_power_factor.at(watts)
            asked.append(var_at(watts, math.copysign(1 - abs(below_unity), below_unity)))
        return asked
