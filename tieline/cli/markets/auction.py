"""`tieline market run auction`."""

from datetime import tzinfo
from decimal import Decimal, InvalidOperation
from functools import partial
from pathlib import Path
from typing import get_args

import click

from market.auction.settings import Mode
from tieline.cli import markets, options


def _amount(_: click.Context, __: click.Parameter, text: str | None) -> Decimal | None:
    try:
        if text is None or 0 <= Decimal(text) <= 10**9:
            return None if text is None else round(Decimal(text), 12)
    except InvalidOperation:
        pass
    raise click.BadParameter(f"give a number from 0 to 1000000000, such as 12.5, not {text!r}")


@click.command("auction")
@click.option(
    "--mode",
    type=click.Choice(get_args(Mode), case_sensitive=False),
    help="The rebate: cavallo (the default), the paper's, which can be gamed, or none.",
)
@click.option("--bids", type=markets.FILE, help="A CSV file of bids: bidder, kwh, price a kWh.")
@click.option("--supply", metavar="KWH", callback=_amount, help="What is on sale to --bids.")
@click.option("--ask", metavar="PRICE", callback=_amount, help="The least a kWh is sold for.")
@markets.scenario
@markets.load
@markets.seed
@markets.out("auction")
@options.as_json
def command(
    mode: Mode | None,
    bids: Path | None,
    supply: Decimal | None,
    ask: Decimal | None,
    scenario: Path | None,
    load: Path | None,
    encoding: str | None,
    zone: tzinfo,
    seed: int,
    out: Path,
    as_json: bool,
) -> None:
    """A community auction with VCG payments and rebates.

    It clears the paper's worked example, then holds an evening of auctions among homes on both
    protocols. With --bids it clears your own bids instead.

    \b
    Examples:
      tieline market run auction --mode paper
      tieline market run auction --bids bids.csv --supply 12
    """
    from msgspec.structs import replace

    from gridcore.results import joined
    from market.auction.bids import read_bids
    from market.auction.clearing import Step, clear
    from tieline.cli.results import show
    from tieline.simulation.markets.auction.examples import awards_of, describe, worked_example

    if bids is not None and supply is not None:
        if scenario or load:
            raise click.UsageError("--bids clears one auction, so leave out --scenario and --load")
        given, mode = read_bids(bids, encoding), mode or "cavallo"
        outcome = clear(given, [Step(round(1000 * supply), ask or Decimal(0))], mode)
        show(describe(given, outcome, mode), out, as_json, {"awards": awards_of(outcome)})
        return
    if (bids, supply, ask) != (None, None, None):
        raise click.UsageError("to clear your own bids, give both --bids FILE and --supply KWH")

    from tieline.simulation import loads
    from tieline.simulation.markets.auction import studies, wire
    from tieline.simulation.markets.auction.scenario import Community, Scenario

    case = markets.scenario_in(scenario, Scenario)
    real = markets.profiles_in(load, zone, encoding)
    case = replace(case, auction=replace(case.auction, mode=mode or case.auction.mode))
    town = Community(case, real or loads.synthetic_homes(case.homes, seed, days=28))
    example, outcome = worked_example(case.auction.mode)
    evening = markets.on_the_wire(partial(wire.run, case, town, seed))
    result = joined(example, evening, title=f"{example.title}; {evening.title}")
    if case.studies:
        result = joined(result, studies.run(case, town, seed))
    show(result, out, as_json, {"awards": awards_of(outcome)})
