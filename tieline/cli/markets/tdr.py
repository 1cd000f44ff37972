"""`tieline market run tdr`."""

import tempfile
from datetime import tzinfo
from pathlib import Path

import click

from tieline.cli import markets, options, session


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

    from gridcore.settings import load_settings
    from gridcore.sheets import read_profiles
    from tieline.cli.results import show
    from tieline.simulation import loads
    from tieline.simulation.markets.tdr import Scenario, run_event
    from tieline.simulation.markets.tdr_studies import Homes, with_studies

    case = load_settings(scenario, Scenario) if scenario else Scenario()
    real = read_profiles(load, zone=zone, encoding=encoding) if load else None
    profiles = real or loads.synthetic_homes(case.homes, seed, days=21)
    case = replace(case, homes=min(case.homes, len(profiles.kw)))
    available = Homes(case, real, seed).first(case.homes)
    with tempfile.TemporaryDirectory(prefix="tieline-tdr-") as folder:
        event = session.run_loop(run_event(case, profiles, available, Path(folder)))
    show(with_studies(event, case, profiles, real is not None, seed), out, as_json)
