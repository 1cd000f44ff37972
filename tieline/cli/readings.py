"""`tieline readings`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING

import click

from tieline.cli import options, output, session
from tieline.services.quantities import parse_time, show_time

if TYPE_CHECKING:
    from tieline.services.operator import Operator


@click.command("readings")
@click.argument("name")
@click.option(
    "--since", type=options.TIME, metavar="-2h|ISO", help="Only readings from this time on."
)
@click.option(
    "--until", type=options.TIME, metavar="-2h|ISO", help="Only readings before this time."
)
@click.option("--quantity", help="Only this one, such as power or energy.")
@click.option("--resource", help="Only this part of a site, such as der; '' is the whole site.")
@click.option("--forecast", is_flag=True, help="The device's forecasts, not its measurements.")
@click.option("--last", type=options.COUNT, help="Only the newest N.  [default: 50 in a table]")
@click.option(
    "--csv",
    "as_csv",
    is_flag=True,
    help="Print CSV: time,device,quantity,value,unit,duration_s,resource,channel,quality",
)
@options.data_dir
@options.as_json
def command(
    name: str,
    since: str | None,
    until: str | None,
    quantity: str | None,
    resource: str | None,
    forecast: bool,
    last: int | None,
    as_csv: bool,
    folder: Path,
    as_json: bool,
) -> None:
    """Print the readings of a device, a group or `all`, oldest first. Consumption is positive.

    \b
    Example:
      tieline readings inverter-1 --since -24h --csv
    """
    from gridcore.devices.registry import in_audience
    from gridcore.telemetry.readings import between
    from tieline.services.readings import COLUMNS, cells

    if as_csv and as_json:
        raise click.UsageError("Choose --csv or --json.")
    most = last or (None if as_csv or as_json or since else 50)

    async def show(operator: "Operator") -> None:
        fleet, zone = operator.fleet, operator.zone
        start, end = (parse_time(t, fleet.now(), zone) if t else None for t in (since, until))
        found = await operator.read(
            lambda db: between(
                db,
                in_audience(db, name),
                start,
                end,
                quantity=quantity,
                resource=resource,
                forecast=forecast,
                last=most,
            )
        )
        if as_csv:
            from gridcore.sheets import write_csv

            write_csv(sys.stdout, COLUMNS, (cells(r) for r in found))
            if len(parts := sorted({r.resource for r in found})) > 1:
                output.warn(
                    f"The rows mix the resources {', '.join(map(repr, parts))}, so a sum may count "
                    "twice. Choose one with --resource, or sum by the column `resource`."
                )
        elif as_json:
            output.print_json([dict(zip(COLUMNS, cells(r), strict=True)) for r in found])
        else:
            rows = ([show_time(r.start, zone), *cells(r)[1:7]] for r in found)
            is_narrowed = since or until or quantity or forecast or resource is not None
            empty = f"No readings from {name} {'match those options' if is_narrowed else 'yet'}."
            output.print_table(COLUMNS[:7], rows, empty)
            if len(found) == most and not last:
                click.echo(f"These are the newest {most}; --csv prints all.", err=True)

    session.run(folder, show)
