"""`tieline market run pricing`."""

from datetime import tzinfo
from functools import partial
from pathlib import Path

import click

from tieline.cli import markets, options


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
    from gridcore.results import joined
    from tieline.cli.results import show
    from tieline.simulation import loads
    from tieline.simulation.markets.pricing import studies, wire
    from tieline.simulation.markets.pricing.scenario import Scenario, Street

    if pv and not load:
        raise click.UsageError("--pv needs --load, with the same homes and hours")
    case = markets.scenario_in(scenario, Scenario)
    real = markets.profiles_in(load, zone, encoding)
    profiles = real or loads.synthetic_homes(min(case.homes, 100), seed, days=35)
    street = Street(case, profiles, markets.profiles_in(pv, zone, encoding), seed)
    result = markets.on_the_wire(partial(wire.run, case, wire.wired_day(street, case)))
    if case.studies:
        result = joined(result, studies.run(case, street, seed))
    show(result, out, as_json)
