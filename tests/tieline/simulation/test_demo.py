import json

import pytest

from gridcore.sheets import read_profiles
from tests.support.environment import shared
from tests.support.headend import tieline


def demo(tmp_path, *arguments):
    return json.loads(tieline(tmp_path, "demo", "--json", "--out", tmp_path, *arguments).stdout)


def test_the_peak_day_of_fifty_real_homes(tmp_path):
    path = shared("data/homes_load_kw.csv.gz")
    day, load = demo(tmp_path, "--load", path), read_profiles(path)
    first = [time.isoformat() for time in load.times].index("2013-06-22T00:00:00+10:00")
    totals = [sum(kw[index] for kw in load.kw.values()) for index in range(first, first + 48)]
    assert day["homes"] == {"device": 25, "ven": 25}
    assert day["without_kw"] == pytest.approx([total for total in totals for _ in range(2)])
    assert day["readings"] == 50 * 96
    assert day["stored_kwh"] == pytest.approx(day["sent_kwh"], abs=1e-9)
    assert day["stored_kwh"] == pytest.approx(sum(day["with_kw"]) / 4)
    assert max(day["with_kw"]) < max(day["without_kw"]) - 3
    assert day["replies"]["opted_in"] == day["replies"]["started"] == 25 * len(day["dispatches"])
    assert (tmp_path / "feeder.png").read_bytes().startswith(b"\x89PNG")


def test_a_seed_repeats_exactly(tmp_path):
    first, second = (demo(tmp_path, "--homes", 4, "--seed", 5) for _ in range(2))
    assert first["with_kw"] == second["with_kw"] != first["without_kw"]
    assert first["negotiation"] == second["negotiation"]
    talks = {figure["name"]: figure["value"] for figure in first["negotiation"]}
    assert 0.8 < talks["compliance"] <= 1 and talks["paid"] > 0
