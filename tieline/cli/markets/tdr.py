"""`tieline market run tdr`."""

from datetime import tzinfo
from functools import partial
from pathlib import Path

import click

from tieline.cli import markets, options


@click.command("tdr")
@markets.scenario
@markets.load
@markets.seed
@markets.out("tdr")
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
    """Transactive demand response: homes negotiate a cut.

    A utility asks a transformer's agent for 12 kW. The agent negotiates with ten homes over both
    protocols, verifies their meters and pays them. The paper's statistics follow.

    \b
    Example:
      tieline market run tdr --load homes.csv
    """
    from msgspec.structs import replace

    from gridcore.results import joined
    from tieline.cli.results import show
    from tieline.simulation import loads
    from tieline.simulation.markets.tdr import studies, wire
    from tieline.simulation.markets.tdr.scenario import Homes, Scenario

    case = markets.scenario_in(scenario, Scenario)
    real = markets.profiles_in(load, zone, encoding)
    profiles = real or loads.synthetic_homes(case.homes, seed, days=21)
    case = replace(case, homes=min(case.homes, len(profiles.kw)))
    available = Homes(case, real, seed).first(case.homes)
    result = markets.on_the_wire(partial(wire.run, case, profiles, available))
    if case.studies:
        result = joined(result, studies.run(case, profiles, real is not None, seed))
    show(result, out, as_json)
