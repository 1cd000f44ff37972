"""`tieline market run placement`."""

from pathlib import Path
from typing import get_args

import click

from market.placement.workload import Pool
from tieline.cli import markets, options


@click.command("placement")
@click.option("--requests", type=click.IntRange(1, 100_000), help="Place this many drawn requests.")
@click.option("--weight", type=click.FloatRange(0, 1), help="From 0 (soonest) to 1 (cheapest).")
@click.option(
    "--pool",
    type=click.Choice(get_args(Pool), case_sensitive=False),
    help="Which tier has the most machines.",
)
@markets.scenario
@markets.seed
@markets.out("placement")
@options.as_json
def command(
    requests: int | None,
    weight: float | None,
    pool: Pool | None,
    scenario: Path | None,
    seed: int,
    out: Path,
    as_json: bool,
) -> None:
    """Where a flexibility market's tasks run: edge, fog or cloud.

    It repeats the paper's experiments, and holds the heuristic against the integer program. With
    --requests, --weight, --pool or requests of your own in --scenario, it makes one placement and
    lists each task's machine and start.

    \b
    Examples:
      tieline market run placement
      tieline market run placement --requests 5 --weight 1 --pool edge-rich
    """
    from msgspec.structs import replace

    from tieline.cli.results import show
    from tieline.simulation.markets.placement import single, studies
    from tieline.simulation.markets.placement.scenario import Scenario

    case = markets.scenario_in(scenario, Scenario)
    if requests and case.request:
        raise click.UsageError("the scenario has requests of its own, so leave out --requests")
    given = {"requests": requests, "weight": weight, "pool": pool}
    case = replace(case, **{key: value for key, value in given.items() if value is not None})
    show((single if case.single else studies).run(case, seed), out, as_json)
