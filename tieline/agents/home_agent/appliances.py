"""Loads that can give way, each as far as the household's comfort allows."""

import math
from dataclasses import dataclass
from typing import Protocol


class Appliance(Protocol):
    watts: float  # what it draws if left alone
    rated: float

    def sheddable(self, hours: float) -> float:
        """The W that it can do without for so long."""

    def run(self, cut: float, hours: float) -> float:
        """Pass that time with `cut` W less, or as near as comfort allows. Gives its mean W."""


@dataclass
class Thermal:
    """A heater or cooler. Its room drifts while it is held back, by at most `comfort` kelvin."""

    watts: float
    rated: float
    comfort: float = 2.0
    kelvin_per_kw: float = 5.0
    time_constant_hours: float = 10.0
    drift: float = 0.0

    def _cut_to_reach(self, drift: float, hours: float) -> float:
        kept = math.exp(-hours / self.time_constant_hours)
        return 1000 * (drift - self.drift * kept) / (self.kelvin_per_kw * (1 - kept))

    def sheddable(self, hours: float) -> float:
        return max(0.0, min(self.watts, self._cut_to_reach(self.comfort, hours)))

    def run(self, cut: float, hours: float) -> float:
        recovering = max(self.watts - self.rated, self._cut_to_reach(0, hours))
        cut = min(cut, self.sheddable(hours)) if cut else recovering
        kept = math.exp(-hours / self.time_constant_hours)
        self.drift = self.drift * kept + cut / 1000 * self.kelvin_per_kw * (1 - kept)
        return self.watts - cut


@dataclass
class Deferrable:
    """A charger or dryer. It may fall `slack_wh` behind, and catches up afterwards."""

    watts: float
    rated: float
    slack_wh: float = 4000.0
    behind_wh: float = 0.0

    def sheddable(self, hours: float) -> float:
        return max(0.0, min(self.watts, (self.slack_wh - self.behind_wh) / hours))

    def run(self, cut: float, hours: float) -> float:
        recovering = max(self.watts - self.rated, -self.behind_wh / hours)
        cut = min(cut, self.sheddable(hours)) if cut else recovering
        self.behind_wh += cut * hours
        return self.watts - cut
