import csv
import json

import pytest
from click.testing import CliRunner
from msgspec.structs import replace

from gridcore.errors import TielineError
from gridcore.settings import convert_settings
from market.placement.heuristic import place
from tests.support.headend import tieline
from tieline.cli.markets.placement import command
from tieline.simulation.markets.placement import single
from tieline.simulation.markets.placement.scenario import Scenario
from tieline.simulation.markets.placement.single import Audit

OWN = """
weight = 1
[cloud]
machines = 0
[[request]]
facilities = ["EV", 21600]
operator = 10800
deadline = 60
"""


def run(folder, scenario, *more):
    (folder / "case.toml").write_text(scenario)
    arguments = ["--scenario", folder / "case.toml", "--out", folder, "--json", *more]
    return CliRunner().invoke(command, [*map(str, arguments)], catch_exceptions=False)


def figures(text):
    return {figure["name"]: figure["value"] for figure in json.loads(text)["figures"]}


def test_the_studies_agree_with_the_paper_in_kind(tmp_path):
    case = tmp_path / "case.toml"
    case.write_text("exact_sizes = [3]\nextended_sizes = [200]\nsolver_seconds = 100")
    arguments = ("--scenario", case, "--out", tmp_path, "--json")
    shown = figures(tieline(tmp_path, "market", "run", "placement", *arguments).stdout)
    assert shown["cost_w1"] < shown["cost_w0"]
    assert shown["makespan_w0"] < shown["makespan_w1"] < 400
    assert min(shown["cloud_share_w1"], shown["edge_and_fog_share_w0"]) > 60
    assert shown["slower_without_accelerators_w0"] > 5
    assert shown["heuristic_gap_w1"] == 0 < shown["heuristic_gap_w0"] < 0.15
    assert (shown["placements_checked"], shown["checker_faults"]) == (44, 0)
    plots = {path.stem for path in tmp_path.glob("*.png")}
    assert plots == {"gaps", "cost", "makespan", "tiers", "accelerators"}


def test_requests_of_ones_own(tmp_path):
    shown = figures(run(tmp_path, OWN, "--seed", "3").stdout)
    assert shown["cost"] == pytest.approx(0.06 * (120_714 + 21_600 + 10_800) / 10_800, rel=1e-4)
    with (tmp_path / "heuristic.csv").open(encoding="utf-8-sig") as file:
        rows = [(row["task"], row["tier"]) for row in csv.DictReader(file)]
    assert rows == [("1", "fog"), ("2", "fog"), ("operator", "fog")]
    assert run(tmp_path, OWN, "--requests", "2").exit_code == 2


def test_a_deadline_that_cannot_be_met_is_said_and_no_gap_is_claimed():
    case = convert_settings({"request": [{"facilities": ["ramped"], "deadline": 5}]}, Scenario)
    result = single.run(case, 1)
    assert (result.figure("late_requests"), result.figure("heuristic_gap")) == (1, None)
    assert "meets every deadline" in result.notes[0]
    assert result.notes[1] == "Late with the heuristic: request 1"


def test_a_faulty_placement_shows_in_the_figures():
    problem, audit = Scenario().problem(2, "cloud-rich", 0, 1), Audit()
    audit.check(problem, replace(place(problem), cost=0.0))
    assert [figure.value for figure in audit.figures()] == [1, 1]


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        ('[[request]]\nfacilities = ["sauna"]', "'sauna' is no type of facility"),
        ("[edge]\ngip = 3", "did you mean gips"),
        ("requests = 2\n[[request]]\nfacilities = []", "not both"),
        ("edge.machines = 0\nfog.machines = 0\ncloud.machines = 0", "no machine"),
    ],
)
def test_a_bad_scenario_is_refused(tmp_path, scenario, message):
    with pytest.raises(TielineError, match=message):
        run(tmp_path, scenario)
