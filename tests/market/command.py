import json

from click.testing import CliRunner

from tieline.cli import cli


def invoke(*arguments):
    """In this process, where the solvers are already loaded."""
    return CliRunner().invoke(cli, ["market", *map(str, arguments)], catch_exceptions=False)


def run(name, out, *arguments, scenario=None):
    """What `tieline market run NAME --json` prints, and its figures by name."""
    if scenario:
        (out / "case.toml").write_text(scenario)
        arguments += ("--scenario", out / "case.toml")
    done = invoke("run", name, "--out", out, "--json", *arguments)
    assert done.exit_code == 0, done.output
    said = json.loads(done.stdout)
    return said, {one["name"]: one["value"] for one in said["figures"]}
