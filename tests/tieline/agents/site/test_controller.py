"""The pure controller in a loop with models of inverters, one step a second. Values are by hand."""

from collections import deque
from dataclasses import replace
from datetime import date

import pytest

from benchmarks.site_control import run_homes, together
from tests.support.environment import shared
from tieline.agents.site.controller import SiteController, Unit
from tieline.agents.site.controls import Controls
from tieline.agents.site.hardware import InverterReading, Ratings
from tieline.simulation.inverter_model import Commands, Conditions, InverterModel, Nameplate


def solar(rating=5000, sun=None, lag=0.5, **conditions):
    plate = Nameplate(max_watts=rating, battery_wh=0, lag_seconds=lag)
    model = InverterModel(plate, Conditions(sun_watts=rating if sun is None else sun, **conditions))
    return model, Ratings(max_watts=rating)


def battery(charge=0.5, sun=0, **conditions):
    """It charges at 3 kW and discharges at 5 kW. With sun, it is a hybrid."""
    model = InverterModel(Nameplate(), Conditions(sun_watts=sun, **conditions), charge)
    abilities = frozenset({"limit", "target"})
    return model, Ratings(
        max_watts=5000, charge_watts=3000, is_battery=not sun, abilities=abilities
    )


class Home:
    def __init__(self, *units, load=0, meter_delay=0, **options):
        self.models, self.ratings = zip(*units, strict=True)
        self.controller, self.load, self.now = SiteController(**options), load, 0
        self.has_meter, self.informed, self.silent = options.get("has_meter", True), True, set()
        self._meter = deque([load] * meter_delay, meter_delay + 1)

    @property
    def outputs(self):
        return [model.watts for model in self.models]

    def run(self, seconds, **controls):
        """The export at the end of each second."""
        exports = []
        for _ in range(seconds):
            self._meter.append(self.load - sum(self.outputs))
            units = {
                n: Unit(ratings, None if n in self.silent else InverterReading(watts=watts))
                for n, (ratings, watts) in enumerate(zip(self.ratings, self.outputs, strict=True))
            }
            meter = self._meter[0] if self.has_meter else None
            self.commands = self.controller.step(
                self.now, Controls(**controls), meter, units, informed=self.informed
            )
            for n, told in self.commands.items():
                self.models[n].command(
                    Commands(generation_watts=told.limit_watts, target_watts=told.target_watts)
                )
            for model in self.models:
                model.advance(1)
            self.now += 1
            exports.append(sum(self.outputs) - self.load)
        return exports


def near(watts, by=10):
    return pytest.approx(watts, abs=by)


@pytest.mark.parametrize("lag", [0.2, 1, 2])
@pytest.mark.parametrize("meter_delay", [0, 1, 3])
@pytest.mark.parametrize("cause", ["limit", "load"])
def test_it_is_within_the_limit_in_15_seconds_and_then_still(cause, meter_delay, lag):
    home = Home(solar(lag=lag), load=3500, meter_delay=meter_delay)
    home.run(40, export_watts=5000 if cause == "limit" else 500)
    home.load -= 3000 * (cause == "load")
    exports = home.run(90, export_watts=500)
    assert max(exports[14:]) <= 500 + 10
    assert exports[45:] == near([500] * 45)


@pytest.mark.parametrize(
    ("units", "controls", "outputs"),
    [
        ([solar()], {}, [5000]),
        ([solar()], {"export_watts": 1500}, [2200]),
        ([solar()], {"export_watts": 1500, "generation_watts": 1000}, [1000]),
        ([solar()], {"target_watts": 3000}, [3000]),
        ([solar()], {"energize": False}, [0]),
        ([solar(excess_watts=300)], {"export_watts": 1500}, [2200]),
        ([solar(6000), solar(2000)], {"export_watts": 3300}, [3000, 1000]),
        ([solar(6000, sun=500), solar(2000)], {"export_watts": 1300}, [500, 1320]),
        (
            [solar(2000, ignores={"generation_watts"}), solar()],
            {"export_watts": 2300},
            [2000, 1000],
        ),
        ([solar(), battery()], {}, [5000, 0]),
        ([solar(), battery()], {"export_watts": 0}, [3700, -3000]),
        ([solar(sun=3000), battery()], {"export_watts": 1000}, [3000, -1350]),
        ([solar(), battery(1)], {"export_watts": 0}, [700, 0]),
        ([solar(), battery()], {"export_watts": 0, "load_watts": 1000}, [1700, -1000]),
        ([solar(sun=100), battery()], {"import_watts": 200}, [100, 400]),
        ([solar(sun=0), battery(owner_watts=-3000)], {"import_watts": 1700}, [0, -1000]),
        ([solar(sun=0), battery(owner_watts=-3000)], {"load_watts": 500}, [0, -500]),
        ([solar(sun=1000), battery(owner_watts=4000)], {"export_watts": 1300}, [1000, 1000]),
        ([solar(sun=1000), battery()], {"target_watts": 4000}, [1000, 3000]),
        ([solar(sun=1000), battery()], {"target_watts": 4000, "export_watts": 800}, [1000, 500]),
        ([solar(sun=0), battery()], {"target_watts": -2000}, [0, -2000]),
        ([solar(sun=4000), battery()], {"battery_watts": -2000}, [4000, -2000]),
        ([battery(sun=100)], {"import_watts": 0}, [700]),
        ([battery(sun=4000)], {"export_watts": 300}, [1000]),
    ],
)
def test_where_it_settles_beside_a_load_of_700_watts(units, controls, outputs):
    home = Home(*units, load=700)
    home.run(10)
    exports = home.run(90, **controls)
    assert home.outputs == near(outputs, 15)
    assert max(exports[-30:]) - min(exports[-30:]) < 20


def test_a_battery_is_left_to_itself_again_when_the_limit_ends():
    home = Home(solar(), battery())
    home.run(60, export_watts=0)
    home.run(20)
    assert home.outputs == near([5000, 0]) and home.commands[1].target_watts is None


@pytest.mark.parametrize(
    ("ramp", "halfway", "done"),
    [({"ramp_seconds": 42}, 20, 42), ({"ramp_watts_per_second": 50}, 40, 83)],
    ids=["control", "gradient"],
)
def test_a_fall_takes_its_ramp_and_no_longer(ramp, halfway, done):
    home = Home(solar())
    home.run(10, export_watts=9000)
    exports = home.run(done, export_watts=1000, **ramp)
    assert (exports[halfway], exports[-1]) == (near(3000, 30), near(1000))


def test_its_own_ramp_paces_a_rise_and_not_a_fall():
    home = Home(solar(), ramp_percent_per_minute=60)
    home.run(30, export_watts=1000)
    assert home.run(21, export_watts=5000)[-1] == near(2000, 30)
    assert home.run(5, export_watts=0)[-1] == near(0)


def test_a_load_that_stops_during_a_ramp_is_not_ramped():
    home = Home(solar(), load=3000)
    home.run(30, export_watts=0)
    home.run(10, export_watts=1000, ramp_seconds=100)
    home.load = 0
    assert home.run(5, export_watts=1000, ramp_seconds=100)[-1] <= 1000


@pytest.mark.parametrize(("limit", "safe"), [(None, 1500), (4000, 1500), (400, 400)])
def test_a_silent_meter_gives_the_safe_output_after_five_seconds(limit, safe):
    home = Home(solar(), battery(owner_watts=2000), load=2500, fallback_export_watts=1500)
    home.run(30, export_watts=limit)
    home.has_meter = False
    home.run(4, export_watts=limit)
    assert home.controller.fallback is None
    home.run(1, export_watts=limit, ramp_seconds=600)
    assert [told.limit_watts for told in home.commands.values()] == [safe, 0]
    assert [told.safe_watts for told in home.commands.values()] == [safe, 0]
    home.has_meter = True
    home.run(30, export_watts=limit)
    assert home.controller.fallback is None and home.outputs[0] > safe + 2000


def test_the_fallback_holds_only_while_no_limit_is_known():
    home = Home(solar(), load=700, fallback_export_watts=1500)
    home.informed = False
    assert home.run(20)[-1] == near(1500)
    assert home.run(20, export_watts=3000)[-1] == near(3000)


def test_without_a_meter_the_limit_holds_at_the_inverter():
    home = Home(solar(), load=700, has_meter=False)
    assert home.run(20, export_watts=1500)[-1] == near(800)


@pytest.mark.parametrize("limit", ["export_watts", "generation_watts"])
def test_the_others_make_up_for_an_inverter_that_stops_answering(limit):
    home = Home(solar(), solar())
    home.run(30, **{limit: 6000})
    home.silent = {0}
    home.run(30, **{limit: 4000})
    assert home.outputs == near([3000, 1000])


def test_a_cloud_over_one_roof_frees_its_share_and_its_end_breaks_no_limit():
    home = Home(solar(), solar())
    home.run(30, export_watts=4000)
    shaded = home.models[0]
    shaded.conditions = replace(shaded.conditions, sun_watts=200)
    assert home.run(20, export_watts=4000)[-1] > 3800
    shaded.conditions = replace(shaded.conditions, sun_watts=5000)
    assert max(home.run(20, export_watts=4000)) < 4010


def test_a_day_of_two_real_homes_meets_the_targets():
    files = shared("data/homes_load_kw.csv.gz"), shared("data/homes_pv_kw.csv.gz")
    both = together([*run_homes(*files, date(2012, 12, 3), slice(2)).values()])
    assert both.least_curtailed_wh > 1000
    assert both.above_percent < 1 and both.more_curtailed_percent < 5 and both.longest_excess <= 15
