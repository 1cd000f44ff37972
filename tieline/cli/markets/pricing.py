"""`tieline market run pricing`."""

import tempfile
from datetime import tzinfo
from pathlib import Path

import click

from tieline.cli import markets, options, session


@click.command("pricing")
@markets.scenario
@markets.load
@click.option(
    "--pv", type=markets.FILE, help="PV in kW, laid out like --load. [default: synthetic]"
)
@markets.seed
@markets.out("pricing")
@options.as_json
def command(
    scenario: Path | None,
    load: Path | None,
    encoding: str | None,
    zone: tzinfo,
    pv: Path | None,
    seed: int,
    out: Path,
    as_json: bool,
) -> None:
    """Retail pricing and the day-ahead schedule.

    A utility sends a day's prices to a fog node, which schedules its homes' jobs and batteries
    over both protocols, and bills them. The paper's figures follow, for 100 homes.

    \b
    Example:
      tieline market run pricing --load homes.csv --pv roofs.csv
    """
    from gridcore.settings import load_settings
    from gridcore.sheets import read_profiles
    from tieline.cli.results import show
    from tieline.simulation import loads
    from tieline.simulation.markets.pricing import run_day, wired_day
    from tieline.simulation.markets.pricing_days import Scenario, Street
    from tieline.simulation.markets.pricing_studies import with_studies

    if pv and not load:
        raise click.UsageError("--pv needs --load, with the same homes and hours")
    case = load_settings(scenario, Scenario) if scenario else Scenario()
    real, roofs = (
        read_profiles(f, zone=zone, encoding=encoding) if f else None for f in (load, pv)
    )
    profiles = real or loads.synthetic_homes(min(case.homes, 100), seed, days=35)
    street = Street(case, profiles, roofs, seed)
    day = wired_day(street, case)
    with tempfile.TemporaryDirectory(prefix="tieline-pricing-") as folder:
        wired = session.run_loop(run_day(case, day, Path(folder)))
    show(with_studies(wired, case, street, seed), out, as_json)
