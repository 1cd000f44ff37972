import tomllib
from pathlib import Path

import pytest

VOLT_VAR = '[volt_var]\npercent_of = "max_var"\nvoltage_percent = {}\nvar_percent = {}\n'
TRIP = "[{}]\nmust_trip = [{}]\n"


def apply(run, text, to="all", code=0):
    Path("grid.toml").write_text(text)
    return run(f"grid-settings apply grid.toml --to {to}" + " --json" * (not code), code)


def test_each_table_comes_from_the_nearest_audience_that_has_it(run):
    run("groups add region")
    run("groups add feeder --parent region")
    run("enroll device home --group feeder --nmi 4102000001")
    run("enroll ven building --group feeder")
    example = run("grid-settings example")
    assert [*apply(run, example)["not_sent"]] == ["building"]
    assert apply(run, example)["changed"] == []
    shown = tomllib.loads(run("grid-settings show home"))
    assert {"nominal_hz": 60, **shown} == tomllib.loads(example)

    apply(run, "[ramps]\npercent_per_second = 1\n[power_factor]\nfactor = 1", "region")
    apply(run, 'off = ["volt_watt"]\n[ramps]\npercent_per_second = 2', "feeder")
    apply(run, "[enter_service]\ndelay_seconds = 60", "4102000001")

    def sources(name):
        found = run(f"grid-settings show {name} --json")["sources"]
        tables = ("volt_var", "power_factor", "volt_watt", "ramps", "enter_service")
        return [found[table]["to"] if table in found else None for table in tables]

    assert sources("home") == [None, "region", None, "feeder", "home"]
    assert sources("feeder") == [None, "region", None, "feeder", "all"]
    assert "volt_watt (off), ramps" in run("grid-settings list")
    assert "no grid settings" in run("grid-settings show building --json")["not_sent"]
    run("grid-settings clear --to feeder")
    assert sources("home") == [None, "region", "all", "region", "home"]
    run("groups move feeder --to all")
    assert sources("home") == ["all", None, "all", None, "home"]
    run("groups remove region")
    run("devices remove home")
    assert [one["name"] for one in run("grid-settings list --json")] == ["all"]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (VOLT_VAR.format([98, 92], [44, 0]), "line 1: volt_var: `voltage_percent` must rise"),
        (VOLT_VAR.format([92, 98], [900, 0]), "from -100 to 100 %, not 900"),
        (VOLT_VAR.format([92, 108], [-44, 44]), "further from nominal"),
        (VOLT_VAR.format([207, 258], [44, -60]), "not volts or per unit"),
        (VOLT_VAR.format([92, 98, 102], [44, 0]), "one for each point"),
        (VOLT_VAR.format("[92, nan]", [44, 0]), "not nan"),
        (VOLT_VAR.format([*range(90, 101)], [0] * 11), "2 to 10 points"),
        (VOLT_VAR.format([92, 98], [44, 0]) + "[power_factor]\nfactor = 1", "follows only one"),
        ("[volt_watt]\nvoltage_percent = [106, 110]\nwatt_percent = [1, 0.2]", "not per unit"),
        ("[volt_watt]\nvoltage_percent = [90, 95]\nwatt_percent = [100, 0]", "no output"),
        ("[power_factor]\nfactor = 0.9", "`absorbing`"),
        ("[ramps]\npercent_per_second = 0.001", "would be sent as 0"),
        ("[ramps]\npercent_per_secnod = 1", "did you mean percent_per_second"),
        ("[enter_service]\nmin_voltage_percent = 101", "never start"),
        (TRIP.format("over_frequency", "{hz = 52, seconds = 1}"), "nominal_hz"),
        (
            "nominal_hz = 60\n" + TRIP.format("over_frequency", "{hz = 52, seconds = 1}"),
            "never run",
        ),
        (
            TRIP.format(
                "under_voltage",
                "{voltage_percent = 88, seconds = 2}, {voltage_percent = 50, seconds = 21}",
            ),
            "must be quicker",
        ),
        (
            TRIP.format("over_voltage", "{voltage_percent = 110, seconds = 2}")
            + "[enter_service]\nmax_voltage_percent = 112",
            "where [over_voltage] trips it",
        ),
        (TRIP.format("over_voltage", "{hz = 62, seconds = 2}"), "no such setting"),
        ('off = ["volt-var"]', "`off` takes any of"),
        ("", "no setting in it"),
    ],
    ids=lambda value: value[-24:].replace("\n", " "),
)
def test_what_makes_no_sense_is_refused(run, text, words):
    run("groups add feeder")
    assert words in apply(run, text, code=1)
    assert run("grid-settings list --json") == []
