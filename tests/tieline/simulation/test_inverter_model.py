"""The pure model of an inverter: 5 kW, with 10 kWh that charge at 3 kW. Values are by hand."""

import math
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gridcore.errors import TielineError
from tieline.simulation.grid_support import GridSupport, TripPoint
from tieline.simulation.inverter_model import Commands, Conditions, InverterModel, Nameplate
from tieline.simulation.scenario import parse_condition

AT_ONCE = Nameplate(lag_seconds=0)


def settled(commands=None, plate=AT_ONCE, charge=0.8, **conditions):
    inverter = InverterModel(plate, Conditions(**conditions), charge)
    inverter.command(commands or Commands())
    inverter.advance(30)
    return inverter


@pytest.mark.parametrize(
    ("told", "conditions", "watts", "battery"),
    [
        ({}, {"sun_watts": 7000}, 5000, 0),
        ({}, {"sun_watts": 2000}, 2000, 0),
        ({"export_watts": 1500}, {"load_watts": 700}, 2200, 0),
        ({"generation_watts": 1500}, {"load_watts": 700}, 1500, 0),
        ({"import_watts": 500}, {"sun_watts": 1000, "load_watts": 4000}, 3500, 2500),
        ({"import_watts": 500}, {"owner_watts": -3000, "load_watts": 200}, -300, -300),
        ({"load_watts": 500}, {"owner_watts": -3000, "load_watts": 200}, -500, -500),
        ({"target_watts": -9000}, {}, -3000, -3000),
        ({"target_watts": 4000, "export_watts": 0}, {"load_watts": 250}, 250, 0),
        ({"import_watts": 0, "generation_watts": 100}, {"load_watts": 900}, 100, 0),
        ({"battery_watts": -2000}, {}, 3000, -2000),
        ({"battery_watts": -2000, "export_watts": 0}, {}, 0, -2000),
        ({"export_watts": 0}, {"ignores": frozenset({"export_watts"})}, 5000, 0),
        ({"export_watts": 1500}, {"excess_watts": 200}, 1700, 0),
        ({}, {"switched_on": False}, 0, 0),
    ],
)
def test_where_it_settles(told, conditions, watts, battery):
    inverter = settled(Commands(**told), **conditions)
    assert (inverter.watts, inverter.battery_watts) == (watts, battery)


@pytest.mark.parametrize(
    ("ramp", "after_20_seconds"),
    [
        ({}, 1000),
        ({"ramp_watts_per_second": 50}, 4000),
        ({"ramp_watts_per_second": 50, "ramp_seconds": 40}, 3000),
        ({"ramp_watts_per_second": 50, "ramp_seconds": 0}, 1000),
    ],
)
def test_a_command_is_ramped(ramp, after_20_seconds):
    inverter = settled()
    inverter.command(Commands(export_watts=1000, **ramp))
    inverter.advance(20)
    assert inverter.watts == pytest.approx(after_20_seconds)


def test_a_falling_load_is_followed_with_the_lag_and_not_the_ramp():
    slow = Commands(export_watts=0, ramp_watts_per_second=100)
    inverter = settled(slow, Nameplate(lag_seconds=2), load_watts=1000)
    inverter.conditions = replace(inverter.conditions, load_watts=0)
    inverter.advance(2)
    assert inverter.export_watts == pytest.approx(1000 / math.e)


def test_it_stops_at_once_and_ramps_back():
    inverter = settled()
    inverter.command(Commands(energize=False, ramp_watts_per_second=10))
    inverter.advance(0.1)
    assert (inverter.watts, inverter.connected, inverter.operating) == (0, True, False)
    inverter.command(Commands(ramp_watts_per_second=10))
    inverter.advance(60)
    assert inverter.watts == pytest.approx(600)


@pytest.mark.parametrize(("target", "imported", "exported"), [(-3000, 2000, 0), (4000, 0, 8000)])
def test_the_battery_fills_and_empties_within_one_long_step(target, imported, exported):
    inverter = settled(Commands(target_watts=target), sun_watts=0)
    inverter.advance(365 * 86_400)
    assert (inverter.watts, inverter.state_of_charge) == (0, target < 0)
    assert (inverter.imported_wh, inverter.exported_wh) == pytest.approx(
        (imported, exported), abs=1
    )


def test_a_trip_waits_its_time_and_ends_with_its_cause():
    trips = GridSupport(trips=(TripPoint("voltage", True, 1.1, 60),))
    inverter = settled(Commands(support=trips), volts=270)
    assert inverter.watts == 5000
    inverter.advance(3600)
    assert (inverter.watts, inverter.exported_wh) == (0, pytest.approx(5000 / 60, abs=1))
    inverter.conditions = Conditions()
    inverter.advance(1)
    assert inverter.watts == 5000


WATTS = st.floats(0, 8000)
LIMIT = st.none() | WATTS
COMMANDS = st.builds(
    Commands,
    export_watts=LIMIT,
    import_watts=LIMIT,
    generation_watts=LIMIT,
    load_watts=LIMIT,
    target_watts=st.none() | st.floats(-8000, 8000),
    battery_watts=st.none() | st.floats(-8000, 8000),
    ramp_watts_per_second=st.sampled_from([0, 500]),
)


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.lists(st.tuples(COMMANDS, WATTS, WATTS), max_size=4), st.sampled_from([0, 0.001, 1]))
def test_whatever_came_before_the_ceilings_and_ratings_hold(spells, charge):
    inverter = InverterModel(state_of_charge=charge)
    for told, sun, load in spells:
        inverter.conditions = Conditions(sun_watts=sun, load_watts=load)
        inverter.command(told)
        inverter.advance(60)
        assert told.export_watts is None or inverter.export_watts <= told.export_watts + 1e-6
        assert told.generation_watts is None or inverter.watts <= told.generation_watts
        assert told.load_watts is None or inverter.watts >= -told.load_watts
        assert -3000 <= inverter.watts <= 5000
        assert -3000.001 <= inverter.battery_watts <= 5000.001
        assert 0 <= inverter.state_of_charge <= 1


@pytest.mark.parametrize(
    ("text", "after", "field", "value"),
    [
        ("load=1.25kW", 0, "load_watts", 1250),
        ("1m30s: Switch = OFF", 90, "switched_on", False),
        ("setpoint=-3kW", 0, "owner_watts", -3000),
        ("2m:frequency=50.5 hz", 120, "hertz", 50.5),
    ],
)
def test_a_condition_is_read(text, after, field, value):
    change = parse_condition(text)
    assert (change.after_seconds, getattr(change.applied_to(Conditions()), field)) == (after, value)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("rain=1", "the names are sun, load"),
        ("load=5", "with its unit"),
        ("sun=-1kW", "out of range"),
        ("soon:load=1kW", "not a duration"),
        ("voltage=nanV", "such as 253V"),
        ("switch=1", "neither on nor off"),
    ],
)
def test_a_wrong_condition_is_explained(text, words):
    with pytest.raises(TielineError, match=words):
        parse_condition(text)
