"""The site controller against a perfect one, second by second, over a day of each home.

    python -m benchmarks.site_control LOAD.csv PV.csv [--homes N] [--day 2013-01-10]

The files have `time` and a column of kW for each home. Each home gets clouds, a 3 kW appliance, a
load that flickers, and an export limit that is drawn anew every five minutes. The meter's reading
is a second old, and the inverter takes its limit in steps of 0.1 %.
"""

import argparse
import math
import random
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import NamedTuple

from gridcore.sheets import read_profiles
from tieline.agents.site.controller import SiteController, Unit
from tieline.agents.site.controls import Controls
from tieline.agents.site.hardware import InverterReading, Ratings
from tieline.simulation.inverter_model import Commands, Conditions, InverterModel, Nameplate
from tieline.simulation.weather import Appliance, Clouds

_HALF_HOUR = 1800
_TOLERANCE = 0.01  # of the rating, for the time to get within the limit


class Outcome(NamedTuple):
    exported_wh: float
    above_wh: float
    curtailed_wh: float
    least_curtailed_wh: float  # by a controller that knows all, and acts at once
    longest_excess: float  # seconds on end

    @property
    def above_percent(self) -> float:
        return 100 * self.above_wh / self.exported_wh if self.exported_wh else 0

    @property
    def more_curtailed_percent(self) -> float:
        least = self.least_curtailed_wh
        return 100 * (self.curtailed_wh / least - 1) if least else 0


def _seconds(load_kw: Sequence[float], pv_kw: Sequence[float]) -> Iterator[tuple[float, float]]:
    """The load in steps, and the sun joined by lines, while there is any."""
    for load, before, after in zip(load_kw, pv_kw, pv_kw[1:], strict=False):
        for second in range(_HALF_HOUR) if max(before, after) > 0.02 * max(pv_kw) else ():
            yield 1000 * load, 1000 * (before + (after - before) * second / _HALF_HOUR)


def run_home(name: str, load_kw: Sequence[float], pv_kw: Sequence[float], rating: float) -> Outcome:
    draw, clouds, appliance = random.Random(name), Clouds(name), Appliance(name)
    inverter = InverterModel(Nameplate(max_watts=rating, battery_wh=0))
    controller, ratings, controls = SiteController(), Ratings(max_watts=rating), Controls()
    exported = above = curtailed = least = flicker = meter = 0.0
    excess = longest = 0
    for now, (load, sun) in enumerate(_seconds(load_kw, pv_kw)):
        if not now % 300:
            controls = Controls(export_watts=draw.uniform(0.1, 0.5) * rating)
        limit = controls.export_watts or 0.0
        unit = Unit(ratings, InverterReading(watts=round(inverter.watts)))
        told = controller.step(now, controls, meter, {0: unit})[0].limit_watts
        meter = -round(inverter.export_watts)
        inverter.command(
            Commands(generation_watts=math.floor(told / rating * 1000) * rating / 1000)
        )
        flicker = 0.9 * flicker + draw.gauss(0, 0.01)  # 2.3 % of the load, over ten seconds
        load = load * (1 + flicker) + 3000 * appliance.is_on(1)
        sun = min(sun * (1 - 0.7 * clouds.shade(1)), rating)
        inverter.conditions = replace(Conditions(), sun_watts=sun, load_watts=load)
        before = inverter.exported_wh - inverter.imported_wh
        inverter.advance(1)
        export = (inverter.exported_wh - inverter.imported_wh - before) * 3600
        exported, above = exported + max(export, 0), above + max(export - limit, 0)
        curtailed, least = curtailed + sun - load - export, least + max(sun - load - limit, 0)
        excess = excess + 1 if export > limit + _TOLERANCE * rating else 0
        longest = max(longest, excess)
    return Outcome(exported / 3600, above / 3600, curtailed / 3600, least / 3600, longest)


def run_homes(load: Path, pv: Path, day: date, names: slice = slice(None)) -> dict[str, Outcome]:
    """Each inverter is rated at the most that its panels give in the file."""
    loads, suns = read_profiles(load), read_profiles(pv)
    rows = [index for index, time in enumerate(loads.times) if time.date() == day]
    if not rows:
        raise SystemExit(f"{load} has no row of {day}")
    span = slice(rows[0], rows[-1] + 1)
    return {
        name: run_home(name, loads.kw[name][span], suns.kw[name][span], 1000 * max(suns.kw[name]))
        for name in [*loads.kw][names]
    }


def together(outcomes: Sequence[Outcome]) -> Outcome:
    *energies, excesses = zip(*outcomes, strict=True)
    return Outcome._make([*map(sum, energies), max(excesses)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("load", type=Path)
    parser.add_argument("pv", type=Path)
    parser.add_argument("--homes", type=int)
    parser.add_argument("--day", type=date.fromisoformat, default=date(2012, 12, 3))
    given = parser.parse_args()
    outcomes = run_homes(given.load, given.pv, given.day, slice(given.homes))
    print("home      exported kWh  above %  least curtailed kWh  more %  longest excess s")
    for name, one in (outcomes | {"all": together([*outcomes.values()])}).items():
        print(
            f"{name:9} {one.exported_wh / 1000:12.2f} {one.above_percent:8.2f} "
            f"{one.least_curtailed_wh / 1000:20.2f} {one.more_curtailed_percent:7.1f} "
            f"{one.longest_excess:17.0f}"
        )


if __name__ == "__main__":
    main()
