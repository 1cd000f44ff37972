"""`tieline market`."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from tieline.cli import LazyGroup, options, output, session, settlement
from tieline.cli.markets.inputs import forecasts, prices, terms
from tieline.cli.markets.requests import activate, cancel, request
from tieline.services.quantities import show_time

if TYPE_CHECKING:
    from tieline.services.operator import Operator

_MECHANISMS = {
    "tdr": ("markets.tdr", "Transactive demand response: homes negotiate a cut."),
    "pricing": ("markets.pricing", "Retail pricing and the day-ahead schedule."),
    "auction": ("markets.auction", "The community auction, with VCG payments and rebates."),
    "vpp": ("markets.vpp", "The virtual power plant."),
    "flexibility": ("markets.flexibility", "The flexibility market on a radial feeder."),
    "placement": ("markets.placement", "Where that market's tasks run: edge, fog or cloud."),
}


@click.group("market")
def command() -> None:
    """Try a mechanism on a scenario, or see what those of a head-end have done.

    \b
    Example:
      tieline market run tdr
    """


command.add_command(request)
command.add_command(activate)
command.add_command(cancel)
command.add_command(settlement.ledger)
command.add_command(settlement.statement)
command.add_command(prices)
command.add_command(forecasts)
command.add_command(terms)


@command.group(cls=LazyGroup, modules=_MECHANISMS)
def run() -> None:
    """Run a mechanism on its built-in example or on your own files.

    \b
    Example:
      tieline market run pricing --load homes.csv --seed 7
    """


@command.command()
@click.argument("run_id", metavar="[RUN]", required=False)
@click.option("--last", default=30, type=options.COUNT, show_default=True, help="How many.")
@options.data_dir
@options.as_json
def runs(run_id: str | None, last: int, folder: Path, as_json: bool) -> None:
    """The head-end's negotiations, auctions and clearings; or one of them in full.

    \b
    Example:
      tieline market runs
    """
    from tieline.cli.results import print_result

    async def show(operator: "Operator") -> None:
        found = await operator.market_runs(run=run_id, last=last)
        if as_json:
            output.print_json(found)
        elif run_id and found:
            for one in found:
                print_result(one.result)
                if one.settlement:
                    click.echo(f"Its settlement is {one.settlement}.")
        else:
            rows = (
                [show_time(r.at, operator.zone), r.mechanism, r.run, r.status, r.settlement]
                for r in found
            )
            output.print_table(
                ["at", "mechanism", "run", "status", "settlement"], rows, "No such runs yet."
            )

    session.run(folder, show)
