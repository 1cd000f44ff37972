"""`tieline market run flexibility`."""

from datetime import tzinfo
from functools import partial
from pathlib import Path

import click

from tieline.cli import markets, options

_STANDARD_FEEDER = "case33bw"
_MOST_ON_THE_WIRE = 200


@click.command("flexibility")
@click.option(
    "--feeder",
    type=markets.FILE,
    help=f"A CSV file of branches, a pandapower network as JSON, or {_STANDARD_FEEDER}.",
)
@click.option("--market", type=markets.FILE, help="A TOML file of prices, loads and facilities.")
@click.option("--cluster", metavar="ADDRESS", help="Solve the facilities on this Dask scheduler.")
@click.option("--workers", type=click.IntRange(1, 256), help="Or on this many Dask workers here.")
@markets.scenario
@markets.load
@markets.seed
@markets.out("flexibility")
@options.as_json
def command(
    feeder: Path | None,
    market: Path | None,
    cluster: str | None,
    workers: int | None,
    scenario: Path | None,
    load: Path | None,
    encoding: str | None,
    zone: tzinfo,
    seed: int,
    out: Path,
    as_json: bool,
) -> None:
    """The flexibility market on a radial feeder.

    A day is cleared by ADMM, and held against a central solve and an AC power flow. Then a utility
    limits the import over the wire, a facility opts out, and the day is metered and settled.

    \b
    Example:
      tieline market run flexibility --feeder feeder.csv --workers 2
    """
    if cluster and workers:
        raise click.UsageError("give either --cluster or --workers")

    from gridcore.results import joined
    from market.flexibility.cluster import open_executor
    from market.flexibility.files import read_feeder, read_market
    from tieline.cli.results import show
    from tieline.simulation.markets.flexibility import examples, studies, wire
    from tieline.simulation.markets.flexibility.scenario import Scenario, case_of

    case = markets.scenario_in(scenario, Scenario)
    real = markets.profiles_in(load, zone, encoding)
    if feeder == Path(_STANDARD_FEEDER) and not feeder.exists():
        grid = examples.feeder33()
    else:
        grid = read_feeder(feeder, encoding) if feeder else examples.feeder15()
    day = case_of(case, grid, read_market(market) if market else None, real, seed)
    settings = case.flexibility
    where = (cluster, workers) if cluster or workers else (settings.cluster, settings.workers)
    with open_executor(*where) as executor:
        compared = studies.Comparison.of(day, settings, executor)
    result = compared.result()
    if case.wire and len(day.market.facilities) > _MOST_ON_THE_WIRE:
        result.notes.append(f"With over {_MOST_ON_THE_WIRE} facilities, no clients are run.")
    elif case.wire:
        limit_kw = compared.usual_limit_kw(case) if case.limit_kw is None else case.limit_kw
        wired = markets.on_the_wire(partial(wire.run, case, compared.case, limit_kw, seed=seed))
        result = joined(result, wired)
    if case.studies and not (feeder or market):
        result = joined(result, studies.run(case, seed))
    show(result, out, as_json)
