"""`tieline market run vpp`."""

from datetime import tzinfo
from functools import partial
from pathlib import Path

import click

from tieline.cli import markets, options


@click.command("vpp")
@markets.scenario
@markets.load
@markets.seed
@markets.out("vpp")
@options.as_json
def command(
    scenario: Path | None,
    load: Path | None,
    encoding: str | None,
    zone: tzinfo,
    seed: int,
    out: Path,
    as_json: bool,
) -> None:
    """The virtual power plant.

    A utility asks a plant to follow a curve for an hour. The plant chooses among 50 members on both
    protocols, tracks their meters and pays them. The exact solver and the paper's genetic
    algorithm are then compared on the three services.

    \b
    Example:
      tieline market run vpp --load homes.csv
    """
    from gridcore.results import joined
    from tieline.cli.results import show
    from tieline.simulation.markets.vpp import studies, wire
    from tieline.simulation.markets.vpp.scenario import Scenario

    case = markets.scenario_in(scenario, Scenario)
    real = markets.profiles_in(load, zone, encoding)
    result = markets.on_the_wire(partial(wire.run, case, real, seed))
    if case.studies:
        result = joined(result, studies.run(case, real, seed))
    show(result, out, as_json)
