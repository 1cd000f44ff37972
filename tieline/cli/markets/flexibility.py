"""`tieline market run flexibility`, and `tieline market request` for a head-end's own market."""

import secrets
import tempfile
from datetime import timedelta, tzinfo
from pathlib import Path
from typing import TYPE_CHECKING

import click

from gridcore.errors import TielineError
from gridcore.vocabulary import ExportLimit, ImportLimit, Shed
from tieline.cli import instructions, markets, options, output, session
from tieline.quantities import parse_time, parse_watts

if TYPE_CHECKING:
    from tieline.headend import HeadEnd

_STANDARD_FEEDER = "case33bw"
_MOST_ON_THE_WIRE = 200
_WATTS = options.Parsed("power", parse_watts)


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

    from gridcore.settings import load_settings
    from gridcore.sheets import read_profiles
    from market.flexibility.case import Market
    from market.flexibility.cluster import open_executor
    from market.flexibility.feeder_files import read_feeder
    from tieline.cli.results import joined, show
    from tieline.simulation.markets import flexibility_examples as examples
    from tieline.simulation.markets.flexibility import Scenario, run_day
    from tieline.simulation.markets.flexibility_studies import Comparison, case_of, studies

    given = load_settings(scenario, Scenario) if scenario else Scenario()
    if feeder == Path(_STANDARD_FEEDER) and not feeder.exists():
        grid = examples.feeder33()
    else:
        grid = read_feeder(feeder, encoding) if feeder else examples.feeder15()
    homes = read_profiles(load, zone=zone, encoding=encoding) if load else None
    case = case_of(given, grid, load_settings(market, Market) if market else None, homes, seed)
    settings = given.flexibility
    where = (cluster, workers) if cluster or workers else (settings.cluster, settings.workers)
    with open_executor(*where) as executor:
        compared = Comparison.of(case, settings, executor)
    results = [compared.result()]
    if given.wire and len(case.market.facilities) > _MOST_ON_THE_WIRE:
        results[0].notes.append(f"With over {_MOST_ON_THE_WIRE} facilities, no clients are run.")
    elif given.wire:
        limit_kw = compared.usual_limit_kw(given) if given.limit_kw is None else given.limit_kw
        with tempfile.TemporaryDirectory(prefix="tieline-flexibility-") as folder:
            results.append(session.run_loop(run_day(compared.case, given, limit_kw, Path(folder))))
    if not (feeder or market) if given.studies is None else given.studies:
        results.append(studies(seed, settings))
    show(joined(results[0].title, *results), out, as_json)


@click.command("request")
@click.option("--group", help="The market's group, if there are several.")
@click.option("--start", default="now", metavar="now|+10m|ISO", help="When it begins.")
@click.option("--for", "duration", type=instructions.DURATION, help="Such as 3h.")
@click.option("--import-limit", type=_WATTS, help="The most that the feeder may draw.")
@click.option("--export-limit", type=_WATTS, help="The most that it may export.")
@click.option("--shed", type=_WATTS, help="How much less it is to draw than with no market.")
@click.option("--withdraw", metavar="ID", help="Take back an earlier request.")
@options.data_dir
@options.as_json
def request(
    group: str | None,
    start: str,
    duration: timedelta | None,
    import_limit: float | None,
    export_limit: float | None,
    shed: float | None,
    withdraw: str | None,
    folder: Path,
    as_json: bool,
) -> None:
    """Ask the flexibility market to clear. Quantities are for the whole feeder.

    With no quantity, it clears within the feeder's own limits.

    \b
    Example:
      tieline market request --start +2h --for 3h --import-limit 150kW
    """
    from market.flexibility import requests

    kinds = ((ImportLimit, import_limit), (ExportLimit, export_limit), (Shed, shed))
    asked = [kind(watts) for kind, watts in kinds if watts is not None]
    if len(asked) > 1 or bool(withdraw) == bool(duration) or (withdraw and asked):
        raise click.UsageError("give --for and at most one quantity, or --withdraw alone")
    name = withdraw or f"r{secrets.token_hex(6)}"

    async def publish(head_end: "HeadEnd") -> None:
        chosen, now = await _market_group(head_end, group), head_end.fleet.now()
        fact: requests.FlexibilityRequested | requests.FlexibilityWithdrawn
        if duration:
            begins = parse_time(start, now, head_end.operator.zone)
            made = requests.Request(
                id=name, start=begins, duration=duration, instruction=asked[0] if asked else None
            )
            made.check(now)
            fact = requests.FlexibilityRequested(chosen, made)
        else:
            fact = requests.FlexibilityWithdrawn(chosen, name)
        await head_end.fleet.write(lambda tx: tx.publish(fact))

    session.run_on(folder, publish)
    if as_json:
        output.print_json({"id": name})
    else:
        click.echo(f"The market has {name} to consider; `tieline market runs` shows the outcome.")


async def _market_group(head_end: "HeadEnd", group: str | None) -> str:
    from sqlalchemy import select

    from gridcore.bus.tables import places

    tables = head_end.config.settings.market.flexibility
    groups = [table.group for table in (tables if isinstance(tables, tuple) else [tables])]
    if not groups:
        raise TielineError(
            "there is no flexibility market; add [market.flexibility] to tieline.toml"
        )
    if (chosen := group or groups[0]) not in groups or (group is None and len(groups) > 1):
        raise TielineError(f"give the market's --group, one of: {', '.join(groups)}")
    # A handler hears only of what happens after its first start.
    place = select(places).where(places.c.handler == f"flexibility:{chosen}")
    if not await head_end.fleet.read(lambda db: db.execute(place).first()):
        raise TielineError("this market has never run; start `tieline serve` with it first")
    return chosen
