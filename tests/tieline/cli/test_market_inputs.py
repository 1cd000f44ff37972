"""`market prices`, `market forecasts` and `market terms`."""

from pathlib import Path

import pytest

PRICES = "start,duration_s,price\n2030-06-01T00:00Z,1800,0.25\n2030-06-01T00:30Z,1800,-0.04\n"
FORECASTS = "site,start,duration_s,w\nhome,2030-06-01T00:00Z,1800,-1500\n"


def load(run, kind, text, more="", code=0):
    Path("table.csv").write_text(text)
    return run(f"market {kind} load table.csv {more}", code)


def prices(run, group="all"):
    found = run(f"market prices show --to {group} --since 2030-06-01T00:00Z --for 1h --json")
    return [(one["start"][14:16], one["per_kwh"]) for one in found]


def test_newer_prices_replace_their_own_time_and_a_group_falls_back_on_all(run):
    run("enroll device home --group street")
    load(run, "prices", PRICES)
    load(run, "prices", "Start;Duration_s;Price_per_MWh\n2030-06-01T00:10Z;300;1250,5\n")
    general = [("00", "0.25"), ("10", "1.2505"), ("15", "0.25"), ("30", "-0.04")]
    assert prices(run) == general
    load(run, "prices", "start,duration_s,price\n2030-06-01T00:20Z,1200,7\n", "--to street")
    assert prices(run, "street") == [*general[:3], ("20", "7.0"), ("40", "-0.04")]
    assert prices(run) == general


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("-0.04", "NaN", "line 3"),
        ("-0.04", "", "line 3: column price_per_kwh: '' is no price"),
        ("1800,0.25", "3600,0.25", "line 3: this price overlaps that of line 2"),
        ("1800,0.25", "60,0.25", "line 2: column duration_s: '60' is not from 300 to 3600"),
        ("00:30Z", "00:30", "line 3"),
        (",price", ",cost", "needs one of the columns price_per_kwh and price_per_mwh"),
    ],
)
def test_a_bad_table_of_prices_is_named_and_loads_nothing(run, old, new, message):
    run("enroll device home")
    assert message in load(run, "prices", PRICES.replace(old, new), code=1)
    assert prices(run) == []


def test_a_forecast_replaces_those_that_it_overlaps_and_an_unknown_site_is_named(run):
    run("enroll device home --nmi 4102000001")
    load(run, "forecasts", FORECASTS + "home,2030-06-01T00:30Z,1800,700\n")
    newer = "site,start,duration_s,w\n4102000001,2030-06-01T00:10Z,600,-900\n"
    newer += "nobody,2030-06-01T00:00Z,600,1\n"
    assert "line 3: no device has the name" in load(run, "forecasts", newer, code=1)
    assert load(run, "forecasts", newer, "--skip-unknown --json")["skipped"] == ["nobody"]
    found = run("readings home --forecast --since 2030-06-01T00:00Z --json")
    assert [(one["value"], one["quality"]) for one in found] == [
        (-900, "forecast"),
        (700, "forecast"),
    ]


def test_terms_are_set_for_a_group_replaced_for_a_device_and_cleared(run):
    for name in "ab":
        run(f"enroll device {name} --group street")
    assert run("market terms set street --shed 1.5kW --json") == ["a", "b"]
    run("market terms set b --generation 5kW --capacity 10kWh --bid 2kWh@0.30")
    shown = run("market terms show --json")
    assert (shown["a"]["shed_watts"], shown["b"]["shed_watts"]) == (1500, None)
    assert shown["b"]["capability"] == {"max_watts": 5000, "capacity_wh": 10_000}
    assert "2000 Wh at 0.30" in run("market terms show b")
    assert "2kWh@0.30" in run("market terms set a --bid 2kWh", 2)
    assert "0 or more" in run("market terms set a --bid 2kWh@-1", 2)
    run("market terms clear street")
    assert run("market terms show --json") == {}
