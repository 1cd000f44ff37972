"""`tieline meters`."""

from datetime import tzinfo
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from tieline.cli import options, output, session
from tieline.services.quantities import show_time

if TYPE_CHECKING:
    from tieline.server.headend import HeadEnd
    from tieline.services.meters import ImportedMeters


@click.group("meters")
def command() -> None:
    """Revenue-meter data, for baselines and settlement.

    \b
    Example:
      tieline meters import june.csv
    """


@command.command("import")
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
@click.option("--site", metavar="NAME", help="The site that a Green Button file is of.")
@click.option("--skip-unknown", is_flag=True, help="Leave out unknown sites, and list them.")
@options.optional_timezone(
    "For a table's times that have no offset. NEM12 is at +10:00 unless this is given."
)
@options.encoding
@options.data_dir
@options.as_json
def import_(file: Path, folder: Path, as_json: bool, **more: Any) -> None:
    """Import NEM12, Green Button XML, or CSV with site, start, duration_s and wh.

    An interval replaces what was imported before for its time.

    \b
    Example:
      tieline meters import nem12.csv --skip-unknown
    """

    async def work(head_end: "HeadEnd") -> tuple["ImportedMeters", tzinfo]:
        with output.working("Importing"):
            return await head_end.meters.load(file, **more), head_end.core.zone

    done, zone = session.run_on(folder, work)
    if as_json:
        output.print_json(done)
        return
    span = done.start and f", from {show_time(done.start, zone)} to {show_time(done.end, zone)}"
    click.echo(f"Imported {done.intervals:,} interval(s) of {done.sites:,} site(s){span or ''}.")
    if done.replaced or done.unchanged or done.estimated:
        click.echo(
            f"{done.replaced:,} earlier ones were replaced, {done.unchanged:,} were there already, "
            f"and {done.estimated:,} are estimates."
        )
    if done.uncovered:
        output.warn(
            f"{done.uncovered:,} earlier interval(s) were covered only in part, and the rest of "
            "their time now has no data; import that too."
        )
    gaps = [f"{name} ({count})" for name, count in done.gaps.items()]
    output.warn_of(gaps, "Intervals with no value: {}.")
    output.warn_of(done.skipped, "Skipped as unknown: {}.")
    output.warn_of(done.left_out, "Left out, as it is not active energy by the interval: {}.")
