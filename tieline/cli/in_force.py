"""`tieline in-force`."""

from datetime import tzinfo
from pathlib import Path
from typing import TYPE_CHECKING

import click

from tieline.cli import options, output, session
from tieline.services.quantities import parse_time, show_in_force, show_source, show_time

if TYPE_CHECKING:
    from gridcore.fleet import InForce
    from tieline.services.operator import Operator


@click.command("in-force")
@click.argument("name")
@click.option("--at", type=options.TIME, default="now", metavar="now|-2h|ISO", help="The moment.")
@click.option(
    "--until", type=options.TIME, metavar="+6h|ISO", help="List every change up to this time."
)
@options.data_dir
@options.as_json
def command(name: str, at: str, until: str | None, folder: Path, as_json: bool) -> None:
    """What holds at a site, and where each value comes from. NAME is a device or an NMI.

    This is what the head-end asks of the site. `tieline compliance` says what it did.

    \b
    Example:
      tieline in-force inverter-1 --until +2h
    """

    async def show(operator: "Operator") -> None:
        fleet, zone = operator.fleet, operator.zone
        start = parse_time(at, now := fleet.now(), zone)
        if until is None:
            periods = [await fleet.in_force(name, start)]
        else:
            periods = await fleet.timeline(name, start=start, until=parse_time(until, now, zone))
        if as_json:
            output.print_json(periods if until else periods[0])
        else:
            _print(periods, zone)

    session.run(folder, show)


def _print(periods: list["InForce"], zone: tzinfo) -> None:
    rows = []
    for period in periods:
        said = show_in_force(period)
        for mode, text in said.items() or [("", "nothing")]:
            source = show_source(period.sources[mode]) if mode else ""
            why = period.not_sent.get(mode)
            rows.append([show_time(period.start, zone), text, source, why and f"NOT SENT: {why}"])
    output.print_table(["from", "in force", "source", "note"], rows)
    if end := periods[-1].end:
        click.echo(f"Up to {show_time(end, zone)}.")
    if spread := max(period.spread_seconds for period in periods):
        click.echo(f"The device may begin and end up to {spread:g} s later.")
    for warning in dict.fromkeys(one for period in periods for one in period.warnings):
        click.echo(output.printable(f"Warning: {warning}."), err=True)
