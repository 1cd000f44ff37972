"""`tieline audit`."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from tieline.cli import options, output, session
from tieline.services.quantities import show_time

if TYPE_CHECKING:
    from tieline.services.operator import Operator


@click.command("audit")
@click.option("--last", default=50, type=options.COUNT, show_default=True, help="How many.")
@options.data_dir
@options.as_json
def command(last: int, folder: Path, as_json: bool) -> None:
    """Show who changed what, by the command line, the API or the console. Newest first.

    \b
    Example:
      tieline audit --last 10
    """
    from tieline.services import audit

    async def show(operator: "Operator") -> None:
        entries = await operator.read(lambda db: audit.entries(db, last))
        if as_json:
            output.print_json(entries)
        else:
            rows = ([show_time(e.at, operator.zone), e.actor, e.action, e.detail] for e in entries)
            output.print_table(["at", "who", "what", "detail"], rows, "Nothing has been changed.")

    session.run(folder, show)
